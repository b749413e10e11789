"""Estimates as an office publishes them: flagged for reliability, and with the record of how they were made."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeppl.errors import InputError
from saeppl.results.export import TABLE_SUFFIXES, check_destination, replacing, with_plain_labels, write_table

if TYPE_CHECKING:
    from saeppl.results.estimates import Estimates

CV_BANDS = (0.165, 0.333)
_PACKAGES = ("saeppl", "numpy", "scipy", "pandas", "numba", "pymc", "pytensor")


def check_bands(cv_bands: Any) -> tuple[float, float]:
    pair = list(cv_bands) if isinstance(cv_bands, Sequence | np.ndarray) else []
    if len(pair) != 2 or not all(isinstance(band, Real) for band in pair) or not 0 < pair[0] <= pair[1] <= 1:
        raise InputError(f"cv_bands must be two increasing fractions, such as {CV_BANDS}, not {cv_bands!r}.")
    return float(pair[0]), float(pair[1])


def with_reliability(estimates: Estimates, cv_bands: Sequence[float]) -> pd.DataFrame:
    """An estimate without a CV, such as a zero with no variance, is never called reliable."""
    table, (first, second) = estimates.to_frame(), check_bands(cv_bands)
    cv, is_direct = table["cv"], estimates._draws is None
    unknown = cv.isna() | ((table["mse"] == 0) & is_direct)
    table["reliability"] = np.select(
        [unknown, cv <= first, cv <= second], ["unknown", "reliable", "caution"], "unreliable"
    )
    return table


def by_level(results: Sequence[Estimates]) -> dict[str, Estimates]:
    """Each result under the name of its areas or domains."""
    named: dict[str, Estimates] = {}
    for result in results:
        if not hasattr(result, "settings"):
            raise InputError(f"Only what predict or direct returns can be saved, not {type(result).__name__}.")
        name = str(result.settings["by"] or "all areas")
        named[f"{name} ({len(named) + 1})" if name in named else name] = result
    return named


def record(levels: Mapping[str, Estimates], cv_bands: Sequence[float]) -> pd.DataFrame:
    """What it takes to repeat the run. A setting that every level shares stands once."""
    rows, settings = [], [result.settings for result in levels.values()]
    for name in dict.fromkeys(name for one in settings for name in one):
        values = {level: str(result.settings.get(name)) for level, result in levels.items()}
        if len(set(values.values())) > 1:
            rows += [(f"{name} ({level})", value) for level, value in values.items() if name != "by"]
        elif settings[0].get(name) not in (None, {}):
            rows.append((name, str(settings[0][name])))
    rows.append(
        ("reliability", "reliable up to a CV of {:.1%}, caution up to {:.1%}, then unreliable".format(*cv_bands))
    )
    rows += [("python", platform.python_version()), *((name, version(name)) for name in _PACKAGES)]
    return pd.DataFrame(rows, columns=["setting", "value"])


def save(results: Sequence[Estimates], path: Path, cv_bands: Sequence[float]) -> None:
    check_destination(path, TABLE_SUFFIXES)
    levels = by_level(results)
    tables = {name: with_reliability(result, cv_bands) for name, result in levels.items()}
    if path.suffix.lower() == ".xlsx":
        from saeppl.results.workbook import workbook

        notes = [(f"note ({name})", note) for name, result in levels.items() for note in result.notes]
        about = pd.DataFrame([*record(levels, cv_bands).to_numpy().tolist(), *notes], columns=["setting", "value"])
        benchmarks = next((result.benchmarks for result in results if result.benchmarks is not None), None)
        more = [("About", about)] if benchmarks is None else [("Benchmarks", benchmarks), ("About", about)]
        content = workbook([(name, with_plain_labels(table)) for name, table in (*tables.items(), *more)])
        with replacing(path) as file:
            file.write(content)
    elif len(tables) == 1:
        write_table(*tables.values(), path)  # type: ignore[call-arg]
    else:
        stacked = [with_plain_labels(table).astype({"area": str}).assign(level=name) for name, table in tables.items()]
        table = pd.concat(stacked, ignore_index=True)
        write_table(table[["level", *table.columns.drop("level")]], path)
