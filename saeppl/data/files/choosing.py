"""Choose a file's reader by the ending of its name, and the table to read among its sheets or members."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path, PurePath

from saeppl.data.files.delimited import TextFile
from saeppl.data.files.format import Format
from saeppl.data.files.layout import names_found
from saeppl.data.files.parquet import ParquetFile
from saeppl.data.files.sheets import Sheet
from saeppl.data.files.source import Source, sources_in
from saeppl.data.files.statistical import READERS, StatisticalFile
from saeppl.data.files.table import Table, advice
from saeppl.errors import listing, suggestion

# A file with any other ending is taken as text, unless it lies in an archive beside others.
FORMATS: dict[str, type[Format]] = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat"), TextFile),
    **dict.fromkeys((".parquet", ".pq"), ParquetFile),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), Sheet),
    **dict.fromkeys(READERS, StatisticalFile),
}
_NOT_READ = {
    **dict.fromkeys((".rds", ".rdata", ".rda"), "R's own formats are not read. Save it from R as CSV or Parquet"),
    **dict.fromkeys((".7z", ".rar", ".tar", ".tgz", ".zip"), "this kind of archive is not read. Unpack it first"),
}


def choose_table(table: Table, expected: Collection[str], role: str) -> tuple[str, Format]:
    """Return the name and reader of the table that `table.sheet` names, or else the one with most expected columns."""
    sources = sources_in(Path(table.path).absolute())
    sources = [candidate for candidate in sources if candidate.suffix in FORMATS or len(sources) == 1]
    tables: dict[str, Format] = {}
    for source in sources:
        try:
            found = _reader(source).tables(source, table, expected, role)
        except ValueError:
            if len(sources) == 1:
                raise
            continue  # an archive's other files do not matter
        tables |= {"/".join(filter(None, [source.member, name])): candidate for name, candidate in found.items()}
    if not tables:
        raise ValueError("the archive holds no table in a format that is read")
    name = _by_columns(tables, expected, role) if table.sheet is None else _by_name(list(tables), table.sheet)
    if inapplicable := [option for option in table._given if option not in ("sheet", "missing", *tables[name].options)]:
        raise ValueError(f"the option {listing(inapplicable)} does not apply to its format. Leave it out")
    return name, tables[name]


def _reader(source: Source) -> type[Format]:
    if source.path.is_dir():
        return ParquetFile
    if source.suffix in _NOT_READ:
        raise ValueError(_NOT_READ[source.suffix])
    return FORMATS.get(source.suffix, TextFile)


def _by_columns(tables: dict[str, Format], expected: Collection[str], role: str) -> str:
    if len(tables) == 1:
        return next(iter(tables))
    found = {name: names_found(candidate.names, expected) for name, candidate in tables.items()}
    complete = [name for name in tables if expected and found[name] == names_found(list(expected), expected)]
    if len(complete) > 1:
        kind = "sheets" if isinstance(tables[complete[0]], Sheet) else "files"
        raise ValueError(
            f"its {kind} {listing(complete)} all have the columns asked for. "
            f"Name one, as in {advice(role, f'sheet={complete[0]!r}')}"
        )
    return max(tables, key=lambda name: (found[name], len(getattr(tables[name], "rows", ())), len(tables[name].names)))


def _by_name(names: list[str], sheet: str | int) -> str:
    if names == [""]:
        raise ValueError("it has no sheets, so the option 'sheet' does not apply. Leave it out")
    text = str(sheet)
    named = [name for name in names if name == text] or [name for name in names if text in PurePath(name).parts]
    if len(named) == 1:
        return named[0]
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return names[int(text) - 1]
    raise ValueError(
        f"it has no sheet {sheet!r}.{suggestion(sheet, names)} It has {listing(names, 12)}, which are numbered from 1"
    )
