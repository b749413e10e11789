"""Turn the flags that say how files are read into tables and area columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import saeppl as sp
from saeppl.cli.flags import given, refuse
from saeppl.errors import InputError

_OPTIONS = ("sheet", "skip", "missing_values", "decimal", "thousands", "encoding", "labels")


def tables_from(flags: Mapping[str, Any], survey: Path, population: Path | None) -> tuple[sp.Table, sp.Table | None]:
    """Return the survey table and the population table, if any, each with the flags that say how to read it."""

    def options(prefix: str) -> dict[str, Any]:
        return given(**{name: None if flags[prefix + name] in ((), []) else flags[prefix + name] for name in _OPTIONS})

    def table(path: Path, prefix: str) -> sp.Table:
        own = options(prefix)
        return sp.Table(path, missing=_missing_from(own.pop("missing_values", None)), **own)

    if population is None:
        refuse([f"population_{name}" for name in options("population_")], "without a file of the population or areas")
    return table(survey, ""), None if population is None else table(population, "population_")


def _missing_from(lists: Sequence[str] | None) -> list[str] | dict[str, list[str]] | None:
    """Parse --missing-values. Each list is VALUES for all columns, or COLUMN=VALUES for one."""
    if lists is None:
        return None
    by_column: dict[str, list[str]] = {}
    for text in lists:
        column, _, values = text.rpartition("=")
        by_column.setdefault(column.strip(), []).extend(filter(None, map(str.strip, values.split(","))))
    if "" in by_column and len(by_column) > 1:
        raise InputError("Give missing values either for all columns, or as COLUMN=VALUES for each, but not both ways.")
    return by_column.get("", by_column)


def area_from(text: str | None, table: sp.Table | None, role: str) -> Any:
    """Return the column or columns of an area code. Commas separate them, unless a column has that exact name."""
    from saeppl.data.tables import column_names

    if text is None or table is None or "," not in text:
        return text
    parts = [name.strip() for name in text.split(",")]
    return text if text in column_names(table, role, [text, *parts]) else parts


def check_columns(population: sp.Population | sp.AreaMeans | None, area: str, groups: Sequence[Sequence[str]]) -> None:
    """Raise an error before the fit if the population's file cannot be opened, or lacks a column that a flag names."""
    from saeppl.data.population.domains import ALL
    from saeppl.data.tables import column_names, open_file

    if population is None:
        return
    named = [getattr(population, name, None) for name in ("weights", "unit", "size")]
    columns = [
        population.area or area,
        *filter(None, named),
        *(name for group in groups for name in group if name != ALL),
    ]
    try:
        column_names(population.table, "population", columns)
    except InputError as error:
        if "all have the columns" in str(error):  # the covariates may yet single out one sheet
            return
        raise
    open_file(population.table, "population", columns)
