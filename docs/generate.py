"""Write the pages that come from the code: the flags, the glossary, and which method serves which model.

Run `python -m docs.generate` after changing any of those. A test fails if a page is out of date.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer

import saeppl as sp
from saeppl.cli import app
from saeppl.pipeline.options import predict_options
from saeppl.pipeline.request import PredictRequest
from saeppl.pipeline.run import plan_for
from saeppl.results.report.glossary import TERMS
from saeppl.results.wording import INDICATORS

NOTICE = "<!-- docs/generate.py writes this page. -->"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def flags() -> Iterator[str]:
    yield "# Commands and flags"
    yield "`saeppl COMMAND --help` prints the same. [The command line](command-line.md) shows how they go together."
    described: set[tuple[str, str]] = set()
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [one for one in command.params if not one.opts[0].startswith("-")]
        yield f"## saeppl {name}"
        yield command.help
        if arguments:
            yield "\n".join(f"- `{one.metavar}`: {one.help}" for one in arguments)
        panels: dict[str, list[list[str]]] = {}
        shared = []
        for option in (one for one in command.params if one not in arguments):
            if (option.opts[0], option.help) in described:
                shared.append(f"`{option.opts[0]}`")
                continue
            described.add((option.opts[0], option.help))
            usage = ", ".join(
                f"`{' '.join(filter(None, [one, option.metavar]))}`" for one in option.opts + option.secondary_opts
            )
            default = "required" if option.required else f"`{option.default}`" if option.default else ""
            panels.setdefault(option.rich_help_panel or "Options", []).append(
                [usage, option.help.replace("*", r"\*"), default]
            )
        for panel, rows in panels.items():
            yield table([panel, "Meaning", "Default"], rows)
        if shared:
            yield f"These are as above: {', '.join(shared)}."


def glossary() -> Iterator[str]:
    yield "# Glossary"
    yield "A [report](publishing.md#the-report) ends with those of these terms that it uses."
    yield table(["Term", "Meaning"], ([term, meaning] for term, (_, meaning) in TERMS.items()))
    yield "## Indicators"
    yield "[Inputs](inputs.md#indicators-and-thresholds) has their formulas."
    rows = ([f"`{name}`", own.name, own.meaning] for name, own in INDICATORS.items() if name != "change")
    yield table(["In code", "In words", "Meaning"], rows)


@sp.model(level="unit")
def own_units(data: Any) -> None:
    import pymc as pm

    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    pm.Poisson("y", pm.math.exp(data.x @ pm.Normal("beta", dims="term") + u[data.area]), observed=data.y)


@sp.model(level="area")
def own_areas(data: Any) -> None:
    import pymc as pm

    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    theta = pm.Deterministic("theta", pm.math.exp(data.x @ pm.Normal("beta", dims="term") + u), dims="area")
    pm.Poisson("y", theta, observed=data.y)


def examples() -> Iterator[tuple[str, sp.Fit, Any, dict[str, Any]]]:
    """Yield a small fit of each kind of model, with its population and any options of its prediction."""
    rng, area = np.random.default_rng(0), np.arange(20).repeat(20)
    units = pd.DataFrame({"area": area, "x": rng.normal(size=400), "psu": np.arange(400) % 2, "half": area % 2})
    y = np.exp(2 + np.sin(area / 2) + rng.normal(0, 0.4, 20)[area] + units["x"] / 4 + rng.normal(0, 0.3, 400))
    units = units.assign(y=y, k=y.round(), yes=1 * (rng.random(400) < y / (5 + y)), w=20 + 40 * rng.random(400))
    units["some"] = units["y"] * units["yes"]
    areas = units[::20].assign(v=0.2, n=100, c=0.01)
    common = {"area": "area"}
    spatial = sp.effects.BYM2(pd.DataFrame({"from": range(19), "to": range(1, 20)}))
    nested, direct = sp.NestedError("y ~ x", **common), sp.FayHerriot("y ~ x", variance="v", **common)
    for name, model, options in (
        ("`FlexibleNestedError`", sp.FlexibleNestedError("y ~ x", **common), {}),
        ("`NestedError`", nested, {}),
        ("`NestedError`, with clusters", sp.NestedError("y ~ x", cluster="psu", **common), {}),
        ("`NestedError`, spatial", sp.NestedError("y ~ x", effect=spatial, **common), {}),
        ("`NestedError`, informative", sp.NestedError("y ~ x", informative=sp.Informative("w"), **common), {}),
        ("`NestedError`, robust", nested, {"method": "robust"}),
        ("`TwoPart`", sp.TwoPart("some ~ x", **common), {}),
        ("`Logit`", sp.Logit("yes ~ x", **common), {}),
        ("`GammaGamma`", sp.GammaGamma("y ~ x", **common), {}),
        ("`GammaGLMM`", sp.GammaGLMM("y ~ x", **common), {}),
        ("Your own, for units", own_units("k ~ x", **common), {}),
    ):
        yield name, model.fit(units, **options), units, {}
    for name, model, options in (
        ("`FayHerriot`", direct, {}),
        ("`FayHerriot`, spatial", sp.FayHerriot("y ~ x", variance="v", effect=spatial, **common), {}),
        ("`FayHerriot`, robust", direct, {"method": "robust"}),
        ("`BinomialLogit`", sp.BinomialLogit("k ~ x", trials="n", **common), {}),
        ("`PoissonLog`", sp.PoissonLog("k ~ x", exposure="n", **common), {}),
        ("`NormalLognormal`", sp.NormalLognormal("y ~ x", variance="v", **common), {}),
        (
            "`MeasurementError`",
            sp.MeasurementError("np.log(y) ~ x", variance="c", covariate_variance={"x": "c"}, **common),
            {},
        ),
        ("Your own, for areas", own_areas("k ~ x", **common), {}),
    ):
        yield name, model.fit(areas, **options), None, {}
    yield "`FayHerriot`, with `by=`", direct.fit(areas), sp.Population(areas, weights="n"), {"by": "half"}


def capabilities() -> Iterator[str]:
    yield "# Which method serves which model"
    yield (
        "Each model declares what it can do, and each method what it needs. These tables ask both, for a small fit of "
        "each kind. A method that does not apply raises an error that says why, and names those that do. A model with "
        "`time=`, or a graph of your own whose areas depend on each other, is like the spatial one."
    )
    rows: dict[str, list[list[str]]] = {"mse": [], "interval": []}
    methods = {"mse": sp.mse._BY_NAME, "interval": sp.interval._BY_NAME}
    options = predict_options("auto", "auto", 0.95, 20, None, 1, 1, False, None)
    for name, fit, population, asked in examples():
        with ExitStack() as cleanup:
            request = PredictRequest(population, None, None, None, asked.get("by"), options.placement(cleanup))
            plan = plan_for(fit._state, request, options)
        defaults = plan.settle(options)
        for kind, own in methods.items():
            marks = [
                "**default**" if method is getattr(defaults, kind) else "" if method._refusal(plan.targets) else "yes"
                for method in own.values()
            ]
            rows[kind].append([name, *marks])
    for kind, title in (("mse", "MSEs"), ("interval", "Intervals")):
        yield f"## {title}"
        yield table([f"`{kind}=`", *methods[kind]], rows[kind])
    yield "Any model with a graph also gets Bayesian figures from [its posterior](posterior.md)."


def pages() -> dict[Path, str]:
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        return {
            Path(__file__).with_name(f"{page.__name__}.md"): "\n\n".join([*page(), NOTICE]) + "\n"
            for page in (flags, glossary, capabilities)
        }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
