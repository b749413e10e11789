"""Prepare estimates for publication, with reliability grades and a record of how they were made."""

from __future__ import annotations

import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeppl.errors import InputError
from saeppl.results.files.export import check_destination, replacing, with_plain_labels, write_table
from saeppl.storage.archive import SUFFIX

CV_BANDS = (0.165, 0.333)
_PACKAGES = ("saeppl", "numpy", "scipy", "pandas", "numba", "pymc", "pytensor")


@dataclass(frozen=True)
class Level:
    """The estimates at one level of aggregation, such as areas or regions, with what is published beside them."""

    table: pd.DataFrame
    settings: Mapping[str, Any]
    notes: Sequence[str]
    benchmarks: pd.DataFrame | None
    is_direct: bool
    misfits: Sequence[str]  # the indicators that failed the model check


def check_bands(cv_bands: Any) -> tuple[float, float]:
    """Check that `cv_bands` is two increasing fractions, and return them as floats."""
    pair = list(cv_bands) if isinstance(cv_bands, Sequence | np.ndarray) else []
    if len(pair) != 2 or not all(isinstance(band, Real) for band in pair) or not 0 < pair[0] <= pair[1] <= 1:
        raise InputError(f"cv_bands must be two increasing fractions, such as {CV_BANDS}, not {cv_bands!r}.")
    return float(pair[0]), float(pair[1])


def with_reliability(level: Level, cv_bands: Sequence[float]) -> pd.DataFrame:
    """Return the level's table with a column that grades each estimate by its CV.

    The grade is "unknown" if there is no CV, or if a direct estimate has zero variance. It is "misfit" if the indicator
    failed the model check, since its CV then means little. Any other change is "not graded": its CV is large
    whenever little has changed, however well that is known.
    """
    table = level.table.copy()
    reliable_limit, caution_limit = check_bands(cv_bands)
    is_misfit = table["indicator"].isin(level.misfits)
    if level.settings.get("change"):
        return table.assign(reliability=np.where(is_misfit, "misfit", "not graded"))
    cv = table["cv"]
    unknown = cv.isna() | ((table["mse"] == 0) & level.is_direct)
    table["reliability"] = np.select(
        [is_misfit, unknown, cv <= reliable_limit, cv <= caution_limit],
        ["misfit", "unknown", "reliable", "caution"],
        "unreliable",
    )
    return table


def record(levels: Mapping[str, Level], cv_bands: Sequence[float]) -> pd.DataFrame:
    """Return a table of the settings and package versions needed to repeat the run.

    A setting that every level shares is listed once.
    """
    rows = []
    settings = [result.settings for result in levels.values()]
    for name in dict.fromkeys(name for one in settings for name in one):
        values = {level: str(result.settings.get(name)) for level, result in levels.items()}
        if len(set(values.values())) > 1:
            rows += [(f"{name} ({level})", value) for level, value in values.items() if name != "by"]
        elif settings[0].get(name) not in (None, {}):
            rows.append((name, str(settings[0][name])))
    if not all(one.get("change") for one in settings):
        grades = "reliable up to a CV of {:.1%}, caution up to {:.1%}, then unreliable".format(*cv_bands)
        rows.append(("reliability", grades))
    if any(one.get("change") for one in settings):
        rows.append(("not graded", "a change has no CV; judge it by its interval"))
    if any(level.misfits for level in levels.values()):
        rows.append(("misfit", "the model does not fit the surveyed units, so the CV and interval cannot be trusted"))
    rows += [("python", platform.python_version()), *((name, version(name)) for name in _PACKAGES)]
    return pd.DataFrame(rows, columns=["setting", "value"])


def _write_stacked(levels: Mapping[str, Level], path: Path, cv_bands: Sequence[float]) -> None:
    """Write the results as one table. If there are several, a column "level" tells them apart."""
    tables = {name: with_reliability(level, cv_bands) for name, level in levels.items()}
    if len(tables) == 1:
        (table,) = tables.values()
    else:
        stacked = [with_plain_labels(table).astype({"area": str}).assign(level=name) for name, table in tables.items()]
        table = pd.concat(stacked, ignore_index=True)
        table = table[["level", *table.columns.drop("level")]]
    write_table(table, path)


def _write_sheets(levels: Mapping[str, Level], path: Path, cv_bands: Sequence[float]) -> None:
    """Write a workbook with a sheet for each result, one for any benchmarks, and one for the record of the run."""
    from saeppl.results.files.workbook import workbook

    sheets = [(name, with_reliability(level, cv_bands)) for name, level in levels.items()]
    sheets += [("Benchmarks", level.benchmarks) for level in levels.values() if level.benchmarks is not None][:1]
    notes = [(f"note ({name})", note) for name, level in levels.items() for note in level.notes]
    about = pd.DataFrame([*record(levels, cv_bands).to_numpy().tolist(), *notes], columns=["setting", "value"])
    content = workbook([(name, with_plain_labels(table)) for name, table in (*sheets, ("About", about))])
    with replacing(path) as file:
        file.write(content)


WRITERS: dict[str, Callable[[Mapping[str, Level], Path, Sequence[float]], None]] = {
    ".csv": _write_stacked,
    ".parquet": _write_stacked,
    ".xlsx": _write_sheets,
}


def save(levels: Mapping[str, Level], path: Path, cv_bands: Sequence[float]) -> None:
    """Write the results in the format that the file's name ends in."""
    check_destination(path, [*WRITERS, SUFFIX])  # the caller stores the last kind
    WRITERS[path.suffix.lower()](levels, path, cv_bands)
