"""The flags that several commands share."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from saeppl.cli import catalogue

MODEL = "Model"
AREA_LEVEL = "Area-level models"
DEPENDENCE = "Space and time"
POPULATION = "Population"
DESIGN = "Survey design"
TARGETS = "Indicators"
UNCERTAINTY = "Uncertainty"
RUN = "Run"
OUTPUT = "Output"
SURVEY_FILE = "Reading the survey"
POPULATION_FILE = "Reading the population"


def option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    """Declare a flag, with its help text and the panel of the help page that lists it."""
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def one_of(names: Iterable[str]) -> str:
    """Return help text that lists a flag's allowed values."""
    return f"One of: {', '.join(names)}."


Survey = Annotated[Path, typer.Argument(metavar="SURVEY", help="A CSV, Excel, Parquet, Stata, SPSS or SAS file.")]
Formula = Annotated[str, option(MODEL, "TEXT", 'Such as "income ~ age + C(education)".', "--formula")]
Area = Annotated[str, option(MODEL, "COLUMNS", "The survey's area codes; commas join several columns.", "--area")]
Missing = Annotated[str, option(MODEL, "NAME", "raise, or drop incomplete survey rows.")]
Weights = Annotated[str | None, option(DESIGN, "COLUMN", "The survey weights.")]
Strata = Annotated[str | None, option(DESIGN, "COLUMN", "The strata; by default the areas, unless there are clusters.")]
Clusters = Annotated[str | None, option(DESIGN, "COLUMN", "The primary sampling units.")]
ReplicateWeights = Annotated[
    str | None, option(DESIGN, "COLUMNS", "The replicate weights, with commas, or a pattern such as 'rep*'.")
]
ReplicateMethod = Annotated[str | None, option(DESIGN, "NAME", "jackknife, brr, bootstrap or successive-difference.")]
AreaCovariates = Annotated[
    Path | None, option(MODEL, "FILE", "Covariates with one row per area, joined to the survey and the population.")
]
PopulationArea = Annotated[str | None, option(POPULATION, "COLUMNS", "Its area codes, if not named as in the survey.")]
Indicators = Annotated[
    str | None,
    option(
        TARGETS,
        "LIST",
        f"With commas: {', '.join(catalogue.INDICATORS)}, or a percentile such as q25. The default is the mean. "
        "An area-level model reports theta.",
    ),
]
Threshold = Annotated[
    list[str] | None,
    option(
        TARGETS,
        "LINE",
        "The poverty line: a number, a column, or a share of the survey's median or mean such as 60%median. "
        "Name several, as in food=4000,upper=60%median. Repeatable.",
    ),
]
Level = Annotated[float | None, option(UNCERTAINTY, "NUMBER", "The intervals' coverage; 0.95 by default.")]
Out = Annotated[
    Path | None, option(OUTPUT, "FILE", f"Write a file instead of printing: {', '.join(catalogue.OUTPUT_SUFFIXES)}.")
]
CvBands = Annotated[
    str | None, option(OUTPUT, "PAIR", "The CVs at which reliable and caution end; 16.5%,33.3% by default.")
]

Sheet = Annotated[str | None, option(SURVEY_FILE, "NAME", "A workbook's sheet, or a file within a zip archive.")]
Skip = Annotated[int | None, option(SURVEY_FILE, "N", "The number of lines above the header.")]
MissingValues = Annotated[
    list[str] | None,
    option(SURVEY_FILE, "LIST", "Values that stand for no figure, such as -99,refused or age=99. Repeatable."),
]
Decimal = Annotated[str | None, option(SURVEY_FILE, "MARK", "The decimal mark, a point or a comma.")]
Thousands = Annotated[str | None, option(SURVEY_FILE, "MARK", "The mark between thousands.")]
Encoding = Annotated[str | None, option(SURVEY_FILE, "NAME", "The text's encoding, such as cp1251.")]
Labels = Annotated[bool | None, option(SURVEY_FILE, None, "Whether to use value labels.", "--labels/--no-labels")]
PopulationSheet = Annotated[str | None, option(POPULATION_FILE, "NAME", "As --sheet.")]
PopulationSkip = Annotated[int | None, option(POPULATION_FILE, "N", "As --skip.")]
PopulationMissingValues = Annotated[list[str] | None, option(POPULATION_FILE, "LIST", "As --missing-values.")]
PopulationDecimal = Annotated[str | None, option(POPULATION_FILE, "MARK", "As --decimal.")]
PopulationThousands = Annotated[str | None, option(POPULATION_FILE, "MARK", "As --thousands.")]
PopulationEncoding = Annotated[str | None, option(POPULATION_FILE, "NAME", "As --encoding.")]
PopulationLabels = Annotated[
    bool | None, option(POPULATION_FILE, None, "As --labels.", "--population-labels/--no-population-labels")
]
