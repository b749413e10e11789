"""Get the needed columns of a frame, an Arrow table or a file, as a pandas frame."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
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
from saeppl.data.kept import KeptColumns
from saeppl.data.labels import JoinedName, join_columns, source_columns
from saeppl.errors import InputError, Remark, listing, suggestion

# A pandas or Polars frame, an Arrow table, the path of a file, or a `saeppl.Table`.
Table: TypeAlias = Any


def as_table(table: Table) -> Table:
    """Return the table inside an estimates object, or any other table unchanged."""
    return table._coded_table if isinstance(getattr(table, "__dict__", {}).get("_table"), pd.DataFrame) else table


def is_path(table: Table) -> bool:
    """Return whether the table is a file, given as a path or a `saeppl.Table`."""
    return isinstance(table, str | os.PathLike | described.Table)


def anchored(table: Table) -> described.Table:
    """Return the file as a `saeppl.Table` with an absolute path, so that a change of directory does not lose it."""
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

    `role` names the table in messages, such as "survey". Columns in `codes` and `texts` are kept exactly as written.
    See `files.reading.Use` for how `categories`, `numbers` and `spare` columns are read.
    """
    required = list(required)
    optional = list(optional)
    given = table if isinstance(table, described.Table) else described.Table(table)
    with explained(given, role):
        sheet, file_format = choose_table(given, source_columns(required), role)
        file_names = list(file_format.names)
    names = _respelt(file_names, source_columns([*required, *optional]))
    wanted = _wanted(names, role, required, optional)
    if isinstance(given.missing, Mapping):
        for name in given.missing:
            _check_column(name, _respelt(names, [name]), role)
    groups: dict[Use, Collection[str]] = {
        "code": [*codes, *texts],
        "number": numbers,
        "category": categories,
        "spare": spare,
    }
    uses: dict[str, Use] = {name: next((use for use in groups if name in groups[use]), "value") for name in wanted}
    spellings = {name: file_names[names.index(name)] for name in source_columns(wanted)}
    notes = [
        Remark(f"The {role}'s column {spelling!r} was taken for {name!r}.")
        for name, spelling in spellings.items()
        if name != spelling
    ]
    return File(anchored(given), role, sheet, file_format, uses, spellings, notes)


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
    """Read the `required` columns, and any `optional` ones that exist, into a pandas frame.

    `codes` and `uses` say how each column is read, as in `open_file`. `record` collects notes on how a file was read.
    """
    record = record or Record()
    if is_path(table):
        return open_file(table, role, required, optional, codes, **uses).whole(record)
    if isinstance(table, KeptColumns):
        required, optional = list(required), list(optional)
        names = table.names(source_columns([*required, *optional]))
        return table.frame(_wanted(names, role, required, optional), codes)
    wanted = _wanted(column_names(table, role), role, required, optional)
    sources = source_columns(wanted)
    if isinstance(table, pd.DataFrame):
        frame = table[sources].reset_index(drop=True)
    else:
        columns = pa.table(table.select(sources) if hasattr(table, "select") else table).select(sources)
        ordinary = pa.schema([(field.name, ordinary_type(field.type)) for field in columns.schema])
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
    """Merge, in place, codes that differ only in outer spaces or Unicode form, as reading a file does."""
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
    """Return a function that yields the named columns in chunks. For a file, it can be sent to a worker."""
    if is_path(table):
        return partial(_frames, open_file(table, role, required, codes=codes, **uses))
    return partial(iter, [read_table(table, role, required, codes=codes)])  # type: ignore[arg-type]


def _frames(file: File) -> Iterator[pd.DataFrame]:
    if not file.format.is_streamed:
        yield file.whole(Record())
        return
    decided = file.tally([]).file
    yield from (decided.frame([chunk]) for chunk in decided.chunks())


def column_names(table: Table, role: str, expected: Sequence[str] = ()) -> list[str]:
    """Return the table's column names.

    For a file, the `expected` names select the sheet, and replace header names that differ from them only in case or
    spaces.
    """
    if isinstance(table, pd.DataFrame):
        return list(table.columns)
    if isinstance(table, KeptColumns):
        return table.names(source_columns(expected))
    if is_path(table):
        given = table if isinstance(table, described.Table) else described.Table(table)
        sources = source_columns(expected)
        with explained(given, role):
            return _respelt(choose_table(given, sources, role)[1].names, sources)
    if hasattr(table, "__arrow_c_stream__"):
        return list(pa.RecordBatchReader.from_stream(table).schema.names)
    raise InputError(
        f"The {role} must be a pandas or Polars frame, an Arrow table or a file path, not {type(table).__name__}."
    )


def _respelt(names: Sequence[str], asked: Sequence[str]) -> list[str]:
    """Return a file's column names, using the `asked` spelling where one name differs only in case or spaces."""
    names = list(names)
    for name in asked:
        alike = [position for position, file_name in enumerate(names) if name_key(file_name) == name_key(str(name))]
        if len(alike) == 1 and names[alike[0]] not in asked:
            names[alike[0]] = name
    return names


def _wanted(names: Sequence[str], role: str, required: Iterable[str], optional: Iterable[str]) -> list[str]:
    """Return the required columns and the optional ones that are present. Raise if one is absent or repeated."""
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
