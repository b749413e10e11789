"""Get the needed columns of a frame, an Arrow table or a file, as a pandas frame."""

from __future__ import annotations

import csv
import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.dataset

from saeppl.errors import InputError, listing, suggestion

# A pandas or Polars frame, an Arrow table, or the path of a CSV or Parquet file.
Table: TypeAlias = Any

_MISSING_NUMBERS = pa.array(["", "NA", "NaN", "nan"])
_OTHER_FORMATS = {".xlsx", ".xls", ".ods", ".dta", ".sav", ".sas7bdat", ".xpt", ".rds", ".rdata"}


def read_table(
    table: Table, role: str, required: Iterable[str], optional: Iterable[str] = (), codes: Collection[str] = ()
) -> pd.DataFrame:
    """Read the named columns. In a CSV file, the columns in `codes` stay exactly as typed."""
    names = column_names(table, role)
    wanted = list(dict.fromkeys([*required, *(name for name in optional if name in names)]))
    for name in wanted:
        _check_column(name, names, role)
    if isinstance(table, pd.DataFrame):
        frame = table[wanted].reset_index(drop=True)
    elif isinstance(table, str | os.PathLike):
        frame = _read_file(Path(table), role, wanted, codes)
    else:
        frame = pa.table(table.select(wanted) if hasattr(table, "select") else table).to_pandas()
    if frame.empty:
        raise InputError(f"The {role} has no rows.")
    return frame


def column_names(table: Table, role: str) -> list[str]:
    if isinstance(table, pd.DataFrame):
        return list(table.columns)
    if isinstance(table, str | os.PathLike):
        return _file_columns(Path(table), role)
    if hasattr(table, "__arrow_c_stream__"):
        return list(pa.RecordBatchReader.from_stream(table).schema.names)
    raise InputError(
        f"The {role} must be a pandas or Polars frame, an Arrow table or a file path, not {type(table).__name__}."
    )


def _check_column(name: str, names: Sequence[str], role: str) -> None:
    if not names:
        raise InputError(f"The {role} is empty: it has no columns.")
    if name not in names:
        hint = suggestion(name, names)
        if len(names) == 1 and any(mark in str(names[0]) for mark in ";\t|"):
            hint = " Its fields are not separated by commas; save it as comma-separated values."
        elif not hint and (len(names) == 1 or names.count("") > 1):
            hint = " If there is a title or a comment above the header, remove it."
        raise InputError(f"The {role} has no column {name!r}.{hint} Its columns are {listing(names, most=12)}.")
    if names.count(name) > 1:
        raise InputError(f"The {role} has {names.count(name)} columns named {name!r}. Keep one of them.")


def _is_parquet(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in {".parquet", ".pq"}


def _file_columns(path: Path, role: str) -> list[str]:
    if not path.exists():
        raise InputError(f"The {role} file {str(path)!r} does not exist.")
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"The {role} file {path.name!r} must be CSV or Parquet. Save it as one of those.")
    try:
        if _is_parquet(path):
            return list(pyarrow.dataset.dataset(path, partitioning="hive").schema.names)
        with pa.input_stream(path) as file:
            head = file.read(1 << 20).lstrip(b"\r\n").splitlines()[:1]
        return next(csv.reader([line.decode("utf-8-sig") for line in head]), [])
    except (OSError, ValueError, csv.Error) as error:
        raise _unreadable(path, role, error) from error


def _read_file(path: Path, role: str, wanted: list[str], codes: Collection[str]) -> pd.DataFrame:
    try:
        if _is_parquet(path):
            table = pyarrow.dataset.dataset(path, partitioning="hive").to_table(columns=wanted)
            return table.to_pandas(ignore_metadata=True)
        as_text = pyarrow.csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string()))
        quoting = pyarrow.csv.ParseOptions(newlines_in_values=True)
        text = pyarrow.csv.read_csv(path, parse_options=quoting, convert_options=as_text)
    except (OSError, ValueError) as error:
        raise _unreadable(path, role, error) from error
    return pa.table({name: text[name] if name in codes else _typed(text[name]) for name in wanted}).to_pandas()


def _typed(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers or Booleans if every filled cell is one; otherwise the text, untouched."""
    cells = pc.utf8_trim_whitespace(text)
    cells = pc.if_else(pc.is_in(cells, _MISSING_NUMBERS), None, cells)
    for kind in (pa.int64(), pa.float64(), pa.bool_()):
        try:
            return cells.cast(kind)
        except pa.ArrowInvalid:
            continue
    return text


def _unreadable(path: Path, role: str, error: Exception) -> InputError:
    not_utf8 = isinstance(error, UnicodeError) or "UTF8" in str(error)
    cause = "it is not UTF-8 text. Save it as UTF-8" if not_utf8 else str(error)
    return InputError(f"The {role} file {path.name!r} cannot be read: {cause}.")
