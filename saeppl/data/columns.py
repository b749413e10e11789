"""Checks on single columns: missing cells, numbers and weights."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.labels import Labelled
from saeppl.errors import InputError, check_choice, count, listing

ZERO_WEIGHT_ADVICE = " Rows of weight zero are left out under missing='drop'."
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME = r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m|z|[+-]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"(?i)(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d|\d{{4}})|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}"
    rf"|{_MONTH} \d\d?, \d{{4}})([ t]{_TIME})?|{_TIME}"
)
_CODE_DISTANCE = 3  # a missing-value code is further from the other values than this many times their range


def is_number(column: pd.Series) -> bool:
    """Return whether the column has a numeric or Boolean type."""
    return pd.api.types.is_numeric_dtype(column)


def is_whole(column: pd.Series) -> bool:
    """Return whether the column has a NumPy integer or Boolean type, which cannot hold missing values."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub"


def holds_dates(column: pd.Series) -> bool:
    """Return whether the column holds dates, times or durations, either typed or written as text."""
    kinds = {"date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"}
    if column.dtype.kind in "mM" or pd.api.types.infer_dtype(column) in kinds:
        return True
    return all(isinstance(cell, str) and _DATE.fullmatch(cell.strip()) for cell in column.unique())


def missing_cells(column: pd.Series) -> Array:
    """Return a mask (n,) of the cells that are NaN, None, NA or blank."""
    if is_whole(column):
        return np.zeros(len(column), dtype=bool)
    if is_number(column):
        return np.isnan(parse_numbers(column))  # in an Arrow column, isna() does not detect NaN
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    index, values = (column.cat.codes.to_numpy(), column.cat.categories) if is_coded else pd.factorize(column)
    blank = [isinstance(value, str) and not value.strip() for value in values]
    return np.array([*blank, True])[index] if any(blank) else index < 0  # pandas gives missing cells the index -1


def find_missing(frame: pd.DataFrame) -> tuple[Array, str]:
    """Return a mask (n,) of the incomplete rows, and a phrase that counts each column's missing cells."""
    incomplete = np.zeros(len(frame), dtype=bool)
    phrases = []
    for name in frame.columns:
        gaps = missing_cells(frame[name])
        if gaps.any():
            incomplete |= gaps
            phrases.append(f"{name!r} in {count(gaps.sum(), 'row')}")
    return incomplete, ", ".join(phrases)


def parse_numbers(column: pd.Series) -> Array:
    """Return the column as floats (n,), with NaN wherever a cell is not a number."""
    if is_number(column):
        is_numpy = isinstance(column.dtype, np.dtype)
        return column.to_numpy(dtype=float) if is_numpy else column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "mM":  # pandas would count dates and durations in nanoseconds
        return np.full(len(column), np.nan)
    index, values = pd.factorize(column)
    cells = [value.code if isinstance(value, Labelled) else value for value in np.asarray(values, dtype=object)]
    parsed = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")
    return np.append(parsed.to_numpy(dtype=float, na_value=np.nan), np.nan)[index]


def numbers(column: pd.Series, role: str) -> Array:
    """Return the column as floats (n,), or raise an InputError if any cell is not a finite number."""
    values = parse_numbers(column)
    if not (is_finite := np.isfinite(values)).all():
        stray = ~is_finite
        raise InputError(
            f"Column {column.name!r} of the {role} must hold finite numbers, but has "
            f"{listing(column[stray].unique())} in {count(stray.sum(), 'row')}. Correct those cells."
        )
    return values


def positive_numbers(column: pd.Series, areas: pd.Series, role: str, advice: str = "") -> Array:
    """Return the column as floats (n,), or raise an InputError that names the areas where it is not positive."""
    values = numbers(column, role)
    bad = values <= 0
    if bad.any():
        raise InputError(
            f"Column {column.name!r} of the {role} must be positive, but is zero or below in "
            f"{count(bad.sum(), 'row')}, in area {listing(areas[bad].unique())}. "
            f"Correct or remove those rows.{advice}"
        )
    return values


def usable_rows(
    frame: pd.DataFrame, missing: str, weights: Sequence[str] = (), may_be_missing: Collection[str] = ()
) -> tuple[Array, list[str]]:
    """Return a mask (n,) of the survey rows to keep, and notes for the user on those dropped.

    Under missing="drop", rows with a missing value are left out, and so are those where one of the `weights` is zero.
    Under missing="raise", a missing value is an error.
    """
    check_choice("missing", missing, ["raise", "drop"])
    incomplete, gaps = find_missing(frame.drop(columns=list(may_be_missing)))
    if incomplete.any() and (missing == "raise" or incomplete.all()):
        raise InputError(
            f"The survey has missing values: {gaps}. Fill them in, or drop those rows with missing='drop'."
        )
    usable = ~incomplete
    notes = [f"Dropped {count(incomplete.sum(), 'survey row')} with missing values: {gaps}."] if gaps else []
    for name in weights if missing == "drop" else ():
        weightless = usable & (parse_numbers(frame[name]) == 0)
        if 0 < weightless.sum() < usable.sum():
            notes.append(f"Dropped {count(weightless.sum(), 'survey row')} whose weight {name!r} is zero.")
            usable &= ~weightless
    return usable, notes


def suspect_codes(frame: pd.DataFrame) -> list[str]:
    """Return a note for each value such as -9999 that is far from the rest of its column and may mean missing."""
    notes = []
    for name in frame:
        values = parse_numbers(frame[name]) if is_number(frame[name]) else np.zeros(0)
        for value in (values.min(), values.max()) if len(values) else ():
            if not re.fullmatch(r"-?(9{2,}[789]?|(\d)\2{3,})", f"{value:.15g}"):
                continue
            others = values[np.abs(values - value) > 2]  # codes come in runs, such as 997, 998 and 999
            if len(np.unique(others)) > 2 and np.abs(others - value).min() > _CODE_DISTANCE * np.ptp(others):
                notes.append(
                    f"Column {name!r} of the survey has {value:.15g} in {count((values == value).sum(), 'row')}, far "
                    "from all its other values. It was used as a number. If it stands for no answer, make it missing."
                )
    return notes


def require_complete(frame: pd.DataFrame) -> None:
    """Raise an InputError if the population's frame has any missing value."""
    incomplete, gaps = find_missing(frame)
    if incomplete.any():
        raise _incomplete(gaps)


def require_complete_tally(distinct: pd.DataFrame, rows: Array) -> None:
    """Raise an InputError if a population's `distinct` rows have a missing value. `rows` counts each one's copies."""
    gaps = {name: rows[missing_cells(distinct[name])].sum() for name in distinct}
    if any(gaps.values()):
        raise _incomplete(", ".join(f"{name!r} in {count(number, 'row')}" for name, number in gaps.items() if number))


def _incomplete(gaps: str) -> InputError:
    return InputError(
        f"The population has missing values: {gaps}. Dropping those rows would change the estimates, so impute or "
        "remove them yourself."
    )
