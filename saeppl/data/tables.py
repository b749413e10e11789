"""Get the needed columns of a frame, an Arrow table or a file, as a pandas frame."""

from __future__ import annotations

import csv
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from saeppl.data.csv_files import CsvFile
from saeppl.data.office_files import SPREADSHEETS, STATISTICAL, Sheet, StatisticalFile
from saeppl.data.parquet_files import ParquetFile
from saeppl.errors import InputError, listing, suggestion

# A pandas or Polars frame, an Arrow table, or the path of a file.
Table: TypeAlias = Any


class Format(Protocol):
    def names(self) -> list[str]: ...

    def chunks(self, wanted: Sequence[str], hint: tuple[str, pa.Array] | None = None) -> Iterator[pa.Table]:
        """The rows in order. `hint` names a column and its values; rows with others may be left out."""

    def frame(self, table: pa.Table, codes: Collection[str]) -> pd.DataFrame:
        """Chunks joined, with their final types. The columns in `codes` stay exactly as typed."""


@dataclass(frozen=True)
class File:
    """Some columns of a file. It holds no rows, so it can travel to a worker."""

    path: Path
    role: str
    format: Format
    wanted: Sequence[str]
    codes: Collection[str]

    @property
    def is_streamed(self) -> bool:
        return isinstance(self.format, CsvFile | ParquetFile)

    def chunks(self, only: tuple[str, pa.Array] | None = None, wanted: Sequence[str] = ()) -> Iterator[pa.Table]:
        with _explained(self.path, self.role):
            for chunk in self.format.chunks(wanted or self.wanted, only):
                yield chunk if only is None else chunk.filter(pc.is_in(plain(chunk[only[0]]), only[1]))

    def frame(self, chunks: Iterable[pa.Table]) -> pd.DataFrame:
        filled = [chunk for chunk in chunks if len(chunk)]
        if not filled:
            raise InputError(f"The {self.role} has no rows.")
        return self.format.frame(pa.concat_tables(filled), self.codes)


def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def as_table(table: Table) -> Table:
    """Estimates can stand for their own table."""
    return table._table if isinstance(getattr(table, "__dict__", {}).get("_table"), pd.DataFrame) else table


def is_path(table: Table) -> bool:
    return isinstance(table, str | os.PathLike)


def open_file(
    table: Table, role: str, required: Iterable[str], optional: Iterable[str] = (), codes: Collection[str] = ()
) -> File:
    path, required = Path(table), list(required)
    with _explained(path, role):
        form = _format(path.absolute(), required)
        return File(path.absolute(), role, form, _wanted(form.names(), role, required, optional), codes)


def read_table(
    table: Table, role: str, required: Iterable[str], optional: Iterable[str] = (), codes: Collection[str] = ()
) -> pd.DataFrame:
    """Read the named columns. In a file, the columns in `codes` stay exactly as typed."""
    if is_path(table):
        file = open_file(table, role, required, optional, codes)
        return file.frame(file.chunks())
    wanted = _wanted(column_names(table, role), role, required, optional)
    if isinstance(table, pd.DataFrame):
        frame = table[wanted].reset_index(drop=True)
    else:
        frame = pa.table(table.select(wanted) if hasattr(table, "select") else table).to_pandas()
    if frame.empty:
        raise InputError(f"The {role} has no rows.")
    return frame


def frames_of(
    table: Table, role: str, required: Iterable[str], codes: Collection[str]
) -> partial[Iterator[pd.DataFrame]]:
    """A job that gives the named columns a chunk at a time. For a file, it can travel to a worker."""
    if is_path(table):
        return partial(_frames, open_file(table, role, required, codes=codes))
    return partial(iter, [read_table(table, role, required)])  # type: ignore[arg-type]


def _frames(file: File) -> Iterator[pd.DataFrame]:
    filled = (chunk for chunk in file.chunks() if len(chunk))
    yield file.frame(islice(filled, 1))
    yield from (file.frame([chunk]) for chunk in filled)


def column_names(table: Table, role: str, expected: Sequence[str] = ()) -> list[str]:
    """The `expected` columns choose among a workbook's sheets."""
    if isinstance(table, pd.DataFrame):
        return list(table.columns)
    if is_path(table):
        with _explained(Path(table), role):
            return _format(Path(table), expected).names()
    if hasattr(table, "__arrow_c_stream__"):
        return list(pa.RecordBatchReader.from_stream(table).schema.names)
    raise InputError(
        f"The {role} must be a pandas or Polars frame, an Arrow table or a file path, not {type(table).__name__}."
    )


def _wanted(names: Sequence[str], role: str, required: Iterable[str], optional: Iterable[str]) -> list[str]:
    wanted = list(dict.fromkeys([*required, *(name for name in optional if name in names)]))
    for name in wanted:
        _check_column(name, names, role)
    return wanted


def _check_column(name: str, names: Sequence[str], role: str) -> None:
    if not names:
        raise InputError(f"The {role} is empty: it has no columns.")
    if name not in names:
        hint = suggestion(name, names)
        if not hint and (len(names) == 1 or names.count("") > 1):
            hint = " Its header must be one row, with fields split by commas, semicolons, tabs or bars."
        raise InputError(f"The {role} has no column {name!r}.{hint} Its columns are {listing(names, most=12)}.")
    if names.count(name) > 1:
        raise InputError(f"The {role} has {names.count(name)} columns named {name!r}. Keep one of them.")


def _format(path: Path, required: Sequence[str]) -> Format:
    suffix = path.suffix.lower()
    if path.is_dir() or suffix in (".parquet", ".pq"):
        return ParquetFile(path)
    if suffix in (".rds", ".rdata", ".rda"):
        raise ValueError("R's own formats are not read. Save it from R as CSV or Parquet")
    if suffix in SPREADSHEETS:
        return Sheet.choose(path, required)
    return StatisticalFile(path) if suffix in STATISTICAL else CsvFile.sniff(path)


@contextmanager
def _explained(path: Path, role: str) -> Iterator[None]:
    if not path.exists():
        raise InputError(f"The {role} file {str(path)!r} does not exist.")
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        raise InputError(f"The {role} file {path.name!r} cannot be read: {str(error).rstrip('.')}.") from error
