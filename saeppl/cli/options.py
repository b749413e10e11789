"""The flags that several commands share."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

MODEL, AREA_LEVEL, POPULATION, DESIGN = "Model", "Area-level models", "Population", "Survey design"
TARGETS, UNCERTAINTY, RUN, OUTPUT = "Indicators", "Uncertainty", "Run", "Output"


def option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def one_of(names: Iterable[str]) -> str:
    return f"One of: {', '.join(names)}."


Survey = Annotated[Path, typer.Argument(metavar="SURVEY", help="A CSV, Excel, Parquet, Stata, SPSS or SAS file.")]
Formula = Annotated[str, option(MODEL, "TEXT", 'Such as "income ~ age + C(education)".', "--formula")]
Area = Annotated[str, option(MODEL, "COLUMN", "The survey's area codes.", "--area")]
Missing = Annotated[str, option(MODEL, "NAME", "raise, or drop incomplete survey rows.")]
Weights = Annotated[str | None, option(DESIGN, "COLUMN", "The survey weights.")]
Strata = Annotated[str | None, option(DESIGN, "COLUMN", "The strata; by default the areas, unless there are clusters.")]
Clusters = Annotated[str | None, option(DESIGN, "COLUMN", "The primary sampling units.")]
PopulationArea = Annotated[str | None, option(POPULATION, "COLUMN", "Its area codes, if not named as in the survey.")]
Indicators = Annotated[
    str | None,
    option(
        TARGETS,
        "LIST",
        "With commas: mean (the default), total, headcount, gap, severity, gini, median, quintile_share, "
        "or a percentile such as q25. An area-level model reports theta.",
    ),
]
Threshold = Annotated[
    str | None,
    option(
        TARGETS, "LINE", "The poverty line: a number, a column, or a share of the survey's median such as 60%median."
    ),
]
Level = Annotated[float | None, option(UNCERTAINTY, "NUMBER", "The intervals' coverage; 0.95 by default.")]
Out = Annotated[Path | None, option(OUTPUT, "FILE", "Write a .csv, .parquet or .xlsx file instead of printing.")]
CvBands = Annotated[
    str | None, option(OUTPUT, "PAIR", "The CVs at which reliable and caution end; 16.5%,33.3% by default.")
]
