"""The Python examples of the README and the manual run as written, and their links lead somewhere."""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer

import saeppl as sp
from saeppl.cli import app

ROOT = Path(__file__).parents[2]
PAGES = {str(path.relative_to(ROOT)): path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def is_slow(page):
    """Whether the page runs NUTS or starts a cluster."""
    return any(call in example for example in examples(page) for call in (".posterior(", "Client("))


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.slow] * is_slow(page)) for page in PAGES if examples(page)]
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, page, "exec"), names)
    plt.close("all")
    assert "sp" in names


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[page].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


@pytest.mark.parametrize(
    ("home", "name"),
    [(sp, name) for name in sp.__all__]
    + [(home, name) for home in (sp.Fit, sp.Estimates) for name in dir(home) if not name.startswith("_")],
)
def test_the_reference_has_every_name_with_its_arguments(home, name):
    member, lines = getattr(home, name), PAGES["docs/api.md"].read_text(encoding="utf-8").splitlines()
    parts = getattr(member, "__all__", [])
    if callable(member) and name not in ("Fit", "Estimates", "InputError", "ModelError", "SaepplWarning"):
        parts = set(inspect.signature(member).parameters) - {"self", "formula", "area"}
    assert any(all(f"`{word}`" in line for word in (name, *parts)) for line in lines)


def test_every_flag_is_in_the_manual():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for option in command.params for flag in option.opts if flag[0] == "-"}
    assert flags - set(re.findall(r"--[a-z-]+", PAGES["docs/command-line.md"].read_text(encoding="utf-8"))) == set()
