"""The Python examples of the README and the manual run as written, and their links lead somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer

import saeppl as sp
from docs import generate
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


def test_the_reference_has_every_name():
    listed = re.findall(r":: saeppl\.(\w+)$", PAGES["docs/api.md"].read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(sp.__all__)


def test_the_generated_pages_are_current():
    stale = [path.name for path, text in generate.pages().items() if path.read_text(encoding="utf-8") != text]
    assert not stale, "Run: python -m docs.generate"


def test_every_flag_that_a_page_names_exists():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for option in command.params for flag in option.opts}
    for page in ("README.md", "docs/command-line.md", "docs/first-report.md"):
        named = set(re.findall(r"--[a-z][a-z-]*[a-z]\b(?!-)", PAGES[page].read_text(encoding="utf-8")))
        assert named - flags <= {"--help"}, page
