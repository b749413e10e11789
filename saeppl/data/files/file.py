"""Read selected columns of a file, interpreting each column the same way in every chunk."""

from __future__ import annotations

import lzma
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from saeppl.core.arrays import Array
from saeppl.data.files.evidence import Evidence
from saeppl.data.files.format import WHOLE, Format, Piece
from saeppl.data.files.notes import Findings, Record
from saeppl.data.files.reading import Column, Reading, Use
from saeppl.data.files.table import Table, advice
from saeppl.data.files.value_labels import with_labels
from saeppl.data.labels import JoinedName, join_columns, source_columns
from saeppl.errors import InputError

_DAMAGED = (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


@dataclass(frozen=True)
class Tally:
    """What one scan of a file found."""

    file: File  # with its `readings`
    cells: pa.Table  # the distinct combinations of raw cells in the counted columns
    rows: Array  # the number of rows with each
    bookmarks: Mapping[int, int]  # the number of rows before each place at which a reading can start

    def pieces(self, most_rows: int) -> list[Piece]:
        """Divide the file into pieces that end at the first bookmark after `most_rows` rows."""
        starts = [0]
        done = 0
        for bookmark, before in self.bookmarks.items():
            if before - done >= most_rows:
                starts.append(bookmark)
                done = before
        return list(zip(starts, [*starts[1:], None], strict=True))


@dataclass(frozen=True)
class File:
    """Selected columns of a file. For a streamed format it holds no rows, so it can be sent to a worker.

    `whole` and `tally` scan all the rows to decide each column's `Reading`. `frame` needs those `readings`, so every
    portion is interpreted in the same way.
    """

    table: Table
    role: str
    sheet: str
    format: Format
    uses: Mapping[str, Use]  # by the name of each column that is wanted
    spellings: Mapping[str, str]  # the file's own name for each column that is read
    notes: Sequence[str] = ()
    readings: Mapping[tuple[str, Use], Reading] = field(default_factory=dict)

    def chunks(
        self, piece: Piece = WHOLE, findings: Findings | None = None, without: Collection[str] = ()
    ) -> Iterator[pa.Table]:
        """Yield the raw cells of a piece of the file in chunks, in row order, leaving out the columns `without`."""
        spellings = {name: spelling for name, spelling in self.spellings.items() if name not in without}
        file_names = list(dict.fromkeys(spellings.values()))
        with explained(self.table, self.role):
            for chunk in self.format.chunks(file_names, findings or Findings(self.role), piece):
                if len(chunk):
                    yield pa.table({name: chunk[spelling] for name, spelling in spellings.items()})

    def whole(self, record: Record, most_rows: float = float("inf")) -> pd.DataFrame | None:
        """Read all the rows into a frame, or return None if there are more than `most_rows`."""
        with explained(self.table, self.role):
            if most_rows < float("inf") and (self.format.n_rows or 0) > most_rows:
                return None
        findings = Findings(self.role)
        chunks = []
        rows = 0
        for chunk in self.chunks(findings=findings):
            chunks.append(chunk)
            if (rows := rows + len(chunk)) > most_rows:
                return None
        decided = self._decided(chunks, findings)
        decided.write_to(record)
        return decided.frame(chunks, record)

    def tally(self, names: Sequence[str], keep: Callable[[pa.Table], None] | None = None) -> Tally:
        """Scan the file to decide its `readings` and to count the combinations of values in the columns `names`.

        `keep` is given every chunk. Without it, columns that are not counted and leave nothing to decide are not read.
        """
        keys = source_columns(names)
        unread = [] if keep else [name for name in self._settled() if name not in (keys or list(self.spellings)[:1])]
        bookmarks: dict[int, int] = {}
        findings = Findings(self.role)
        key_names = [str(position) for position in range(len(keys))]
        parts: list[pa.Table] = []

        def merged() -> pa.Table:
            sums = pa.concat_tables(parts).group_by(key_names, use_threads=False).aggregate([("count_all", "sum")])
            return sums.select([*key_names, "count_all_sum"]).rename_columns([*key_names, "count_all"])

        def counted() -> Iterator[pa.Table]:
            rows = 0
            for chunk in self.chunks(findings=findings, without=unread):
                bookmarks.setdefault(findings.bookmark, rows)
                rows += len(chunk)
                if keep:
                    keep(chunk)
                if keys:
                    cells = pa.table([plain(chunk[key]) for key in keys], names=key_names)
                    counts = cells.group_by(key_names, use_threads=False).aggregate([([], "count_all")])
                    parts.append(counts.select([*key_names, "count_all"]))
                    if len(parts) > 16:
                        parts[:] = [merged()]
                yield chunk

        decided = self._decided(counted(), findings)
        found = merged() if keys else pa.table({"count_all": [0]})
        return Tally(decided, found.select(key_names).rename_columns(keys), found["count_all"].to_numpy(), bookmarks)

    def _settled(self) -> list[str]:
        """Return the columns that will be read as they are stored, whatever their cells hold."""
        with explained(self.table, self.role):
            numbers = self.format.stored_as_numbers(list(dict.fromkeys(self.spellings.values())))
        return [name for name, own in self.spellings.items() if own in numbers and not self.table._missing_in(name)]

    def _decided(self, chunks: Iterable[pa.Table], findings: Findings) -> File:
        """Return a copy of the file with `readings` and `notes` decided from these chunks."""
        wanted = dict.fromkeys(pair for name in self.uses for pair in self._sources(name))
        evidence = {name: Evidence(self.table._missing_in(name), self.format.is_typed) for name in self.spellings}
        schema = None
        for chunk in chunks:
            schema = chunk.schema
            for name in chunk.column_names:
                evidence[name].add(chunk[name])
        if schema is None:
            raise InputError(f"The {self.role} has no rows.")
        readings = {}
        notes = [*self.notes, *findings.told.values()]
        for name, use in wanted:
            column = Column(name, self.role, use, evidence[name], self.table._decimal_mark, self.format.usual_mark)
            stored = schema.field(name).type if name in schema.names else pa.float64()  # a settled column is not read
            readings[name, use], column_notes = column.decide(stored)
            notes += column_notes
        return replace(self, readings=readings, notes=list(dict.fromkeys(notes)))

    def _sources(self, name: str) -> list[tuple[str, Use]]:
        return [(part, "code") for part in name.parts] if isinstance(name, JoinedName) else [(name, self.uses[name])]

    def frame(self, chunks: Iterable[pa.Table], record: Record | None = None) -> pd.DataFrame:
        """Convert chunks of raw cells into a frame of values, with those wanted columns that the chunks contain."""
        filled = list(chunks)
        if not filled:
            raise InputError(f"The {self.role} has no rows.")
        return self.frame_of(self.values(pa.concat_tables(filled)), record)

    def values(self, cells: pa.Table) -> pa.Table:
        """Convert raw cells into values. The result has a column for each reading, since a column may have two."""
        readings = {key: reading for key, reading in self.readings.items() if key[0] in cells.column_names}
        return pa.table({f"{use} {name}": reading.apply(cells[name]) for (name, use), reading in readings.items()})

    def frame_of(self, converted: pa.Table, record: Record | None = None) -> pd.DataFrame:
        """Turn the result of `values` into a frame, with value labels and joined columns."""

        def values(name: str, use: Use) -> pd.Series:
            column = converted[f"{use} {name}"].to_pandas().rename(None)
            if book := self.format.labels(self.spellings[name]):
                column, notes = with_labels(column.rename(name), book, use, self.role)
                if record is not None:
                    record.notes += notes
                    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
                    record.files[self.role]["columns"][name] = "labelled codes" if is_coded else "numbers"
            return column

        columns = {}
        for name in self.uses:
            if all(f"{use} {source}" in converted.column_names for source, use in self._sources(name)):
                parts = [values(*source) for source in self._sources(name)]
                columns[name] = join_columns(parts, name.parts) if isinstance(name, JoinedName) else parts[0]
        return pd.DataFrame(columns, copy=False)

    def write_to(self, record: Record) -> None:
        """Add this file's notes, and a description of how it was read, to `record`."""
        record.notes += [note for note in self.notes if note not in record.notes]
        record.files[self.role] = {
            "file": Path(self.table.path).name,
            **({"sheet": self.sheet} if self.sheet else {}),
            **self.format.settings,
            **({"options": self.table._given} if self.table._given else {}),
            "columns": {name: str(reading) for (name, _), reading in self.readings.items()},
            **({"notes": list(map(str, self.notes))} if self.notes else {}),
        }


def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Decode a dictionary-encoded column. Return any other column unchanged."""
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def positions_in(distinct: pa.Table, chunk: pa.Table) -> pa.ChunkedArray:
    """Return, for each row of the chunk, the position of the row of `distinct` with the same cells, or null."""

    def key(table: pa.Table) -> pa.ChunkedArray:
        columns = [plain(table[name]) for name in distinct.column_names]
        if len(columns) == 1:
            return columns[0]
        texts = [column.cast(pa.string()) for column in columns]
        return pc.binary_join_element_wise(*texts, "\x1f", null_handling="replace", null_replacement="\x1e")

    return pc.index_in(key(chunk), key(distinct).combine_chunks())


@contextmanager
def explained(table: Table, role: str) -> Iterator[None]:
    """Turn a reader's failure into an error that names the file."""
    path = Path(table.path)
    if not path.exists():
        raise InputError(f"The {role} file {str(path)!r} does not exist.")
    try:
        yield
    except InputError:
        raise
    except UnicodeError as error:
        raise InputError(
            f"The {role} file {path.name!r} is not in the encoding {getattr(error, 'encoding', table.encoding)!r}. "
            f"Name the right one, as in {advice(role, 'encoding=' + repr('cp1252'))}."
        ) from error
    except (*_DAMAGED, pa.ArrowException) as error:
        raise InputError(f"The {role} file {path.name!r} cannot be read: {str(error).rstrip('.')}.") from error
