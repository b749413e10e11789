"""Get the needed columns of a frame, an Arrow table or a file, as a pandas frame."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from saeppl.data.files import table as described
from saeppl.data.files.cells import tidy, tidy_cells
from saeppl.data.files.choosing import choose_table
from saeppl.data.files.file import File, explained
from saeppl.data.files.layout import name_key
from saeppl.data.files.notes import Record
from saeppl.data.files.parquet import ordinary_type
from saeppl.data.files.reading import Use
from saeppl.data.labels import JoinedName, join_columns, source_columns
from saeppl.errors import InputError, Remark, listing, suggestion

# A pandas or Polars frame, an Arrow table, the path of a file, or a `saeppl.Table`.
Table: TypeAlias = Any


def as_table(table: Table) -> Table:
    """Estimates can stand for their own table."""
    return table._coded_table if isinstance(getattr(table, "__dict__", {}).get("_table"), pd.DataFrame) else table


def is_path(table: Table) -> bool:
    """Whether the table is in a file."""
    return isinstance(table, str | os.PathLike | described.Table)


def anchored(table: Table) -> described.Table:
    """A file with its options, under a path that survives a change of directory."""
    table = table if isinstance(table, described.Table) else described.Table(table)
    return replace(table, path=Path(table.path).absolute())


def open_file(
    table: Table,
    role: str,
    required: Iterable[str],
    optional: Iterable[str] = (),
    codes: Collection[str] = (),
    *,
    categories: Collection[str] = (),
    numbers: Collection[str] = (),
    spare: Collection[str] = (),
    texts: Collection[str] = (),
) -> File:
    """Find the named columns in a file, without reading its rows.

    The columns in `codes` and `texts` stay as typed. `files.reading` explains the other uses.
    """
    required, optional = list(required), list(optional)
    given = table if isinstance(table, described.Table) else described.Table(table)
    with explained(given, role):
        sheet, form = choose_table(given, source_columns(required), role)
        own = list(form.names)
    names = _respelt(own, source_columns([*required, *optional]))
    wanted = _wanted(names, role, required, optional)
    if isinstance(given.missing, dict):
        for name in given.missing:
            _check_column(name, _respelt(names, [name]), role)
    groups: dict[Use, Collection[str]] = {
        "code": [*codes, *texts],
        "number": numbers,
        "category": categories,
        "spare": spare,
    }
    uses: dict[str, Use] = {name: next((use for use in groups if name in groups[use]), "value") for name in wanted}
    spellings = {name: own[names.index(name)] for name in source_columns(wanted)}
    notes = [
        Remark(f"The {role}'s column {spelling!r} was taken for {name!r}.")
        for name, spelling in spellings.items()
        if name != spelling
    ]
    return File(anchored(given), role, sheet, form, uses, spellings, notes)


def read_table(
    table: Table,
    role: str,
    required: Iterable[str],
    optional: Iterable[str] = (),
    codes: Collection[str] = (),
    *,
    record: Record | None = None,
    **uses: Collection[str],
) -> pd.DataFrame:
    """Read the named columns, for the uses that `open_file` takes. `record` receives what was decided."""
    record = record or Record()
    if is_path(table):
        return open_file(table, role, required, optional, codes, **uses).whole(record)
    wanted = _wanted(column_names(table, role), role, required, optional)
    sources = source_columns(wanted)
    if isinstance(table, pd.DataFrame):
        frame = table[sources].reset_index(drop=True)
    else:
        columns = pa.table(table.select(sources) if hasattr(table, "select") else table).select(sources)
        ordinary = pa.schema([(one.name, ordinary_type(one.type)) for one in columns.schema])
        frame = columns.cast(ordinary).to_pandas(ignore_metadata=True)
    if frame.empty:
        raise InputError(f"The {role} has no rows.")
    for name in source_columns(name for name in wanted if name in codes):
        _merge_spellings(frame, name, role, record)
    if sources == wanted:
        return frame
    joined: dict[str, pd.Categorical] = {
        name: join_columns([frame[part] for part in name.parts], name.parts)
        for name in wanted
        if isinstance(name, JoinedName)
    }
    return pd.DataFrame({name: joined[name] if name in joined else frame[name] for name in wanted}, copy=False)


def _merge_spellings(frame: pd.DataFrame, name: str, role: str, record: Record) -> None:
    """Make one code of those that differ only in outer spaces or the form of an accent, as they are in a file."""
    if frame[name].dtype.kind != "O":
        return
    try:
        distinct = pa.array(pd.Series(frame[name].unique()).dropna().to_numpy(), pa.string())
    except pa.ArrowException:  # they are not all text
        return
    tidied = tidy_cells(distinct)
    if tidied.equals(distinct):
        return
    groups = defaultdict(list)
    for code in distinct.to_pylist():
        groups[tidy(code)].append(code)
    if merged := {code: text for text, group in groups.items() if len(group) > 1 for code in group if code != text}:
        frame[name] = frame[name].astype(object).map(lambda code: merged.get(code, code))
        record.notes.append(
            f"Column {name!r} of the {role} spells some codes in two ways, so {listing(merged)} was read as "
            f"{listing(merged.values())}."
        )


def frames_of(
    table: Table, role: str, required: Iterable[str], codes: Collection[str], **uses: Collection[str]
) -> partial[Iterator[pd.DataFrame]]:
    """A job that gives the named columns a chunk at a time. For a file, it can travel to a worker."""
    if is_path(table):
        return partial(_frames, open_file(table, role, required, codes=codes, **uses))
    return partial(iter, [read_table(table, role, required, codes=codes)])  # type: ignore[arg-type]


def _frames(file: File) -> Iterator[pd.DataFrame]:
    if not file.format.is_streamed:
        yield file.whole(Record())
        return
    decided = file.tally([])[0]
    yield from (decided.frame([chunk]) for chunk in decided.chunks())


def column_names(table: Table, role: str, expected: Sequence[str] = ()) -> list[str]:
    """The `expected` columns choose among a file's sheets, and are named as they were asked for."""
    if isinstance(table, pd.DataFrame):
        return list(table.columns)
    if is_path(table):
        given, sources = (
            table if isinstance(table, described.Table) else described.Table(table),
            source_columns(expected),
        )
        with explained(given, role):
            return _respelt(choose_table(given, sources, role)[1].names, sources)
    if hasattr(table, "__arrow_c_stream__"):
        return list(pa.RecordBatchReader.from_stream(table).schema.names)
    raise InputError(
        f"The {role} must be a pandas or Polars frame, an Arrow table or a file path, not {type(table).__name__}."
    )


def _respelt(names: Sequence[str], asked: Sequence[str]) -> list[str]:
    """A file's names, with the one that differs from a missing name only in case or spaces spelt as was asked."""
    names = list(names)
    for name in asked:
        alike = [at for at, own in enumerate(names) if name_key(own) == name_key(str(name))]
        if len(alike) == 1 and names[alike[0]] not in asked:
            names[alike[0]] = name
    return names


def _wanted(names: Sequence[str], role: str, required: Iterable[str], optional: Iterable[str]) -> list[str]:
    wanted = list(dict.fromkeys([*required, *(name for name in optional if name in names)]))
    for name in source_columns(wanted):
        _check_column(name, names, role)
    return wanted


def _check_column(name: str, names: Sequence[str], role: str) -> None:
    if not names:
        raise InputError(f"The {role} is empty: it has no columns.")
    if name not in names:
        hint = suggestion(name, names)
        if not hint and (len(names) == 1 or names.count("") > 1):
            hint = " Its header must be one row, with fields split by commas, semicolons, tabs or bars."
        if not hint and not f"{name}{names}".isascii():
            hint = (
                f" If the names look garbled, give {described.advice(role, 'encoding=' + repr('cp1251'))} or the like."
            )
        raise InputError(f"The {role} has no column {name!r}.{hint} Its columns are {listing(names, most=12)}.")
    if names.count(name) > 1:
        raise InputError(f"The {role} has {names.count(name)} columns named {name!r}. Keep one of them.")
