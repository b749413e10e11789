"""Some columns of a file, and the one decision on how each is read."""

from __future__ import annotations

import lzma
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from saeppl.core.arrays import Array
from saeppl.data.files.evidence import Evidence
from saeppl.data.files.format import Format
from saeppl.data.files.notes import Findings, Record
from saeppl.data.files.reading import Column, Reading, Use
from saeppl.data.files.table import Table, advice
from saeppl.data.files.value_labels import with_labels
from saeppl.data.labels import JoinedName, join_columns, source_columns
from saeppl.errors import InputError

_DAMAGED = (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


@dataclass(frozen=True)
class File:
    """A streamed file holds no rows, so it can travel to a worker.

    `whole` and `tally` each go through all the rows, and decide the readings as they go. Only a decided file can
    turn chunks into a frame, so every portion is read in the same way.
    """

    table: Table
    role: str
    sheet: str
    format: Format
    uses: Mapping[str, Use]  # by the name of each column that is wanted
    spellings: Mapping[str, str]  # the file's own name for each column that is read
    notes: Sequence[str] = ()
    readings: Mapping[tuple[str, Use], Reading] = field(default_factory=dict)

    def chunks(self, only: pa.Table | None = None, findings: Findings | None = None) -> Iterator[pa.Table]:
        """The cells, in the order of the rows. `only` keeps the rows that agree with one of its own."""
        hint = None if only is None else (self.spellings[only.column_names[0]], only[0].unique())
        own = list(dict.fromkeys(self.spellings.values()))
        with explained(self.table, self.role):
            for chunk in self.format.chunks(own, findings or Findings(self.role), hint):
                chunk = pa.table({name: chunk[spelling] for name, spelling in self.spellings.items()})
                chunk = chunk if only is None else chunk.filter(pc.is_valid(positions_in(only, chunk)))
                if len(chunk):
                    yield chunk

    def whole(self, record: Record, most_rows: float = float("inf")) -> pd.DataFrame | None:
        """All the rows, or None if there are more than so many."""
        findings, chunks, rows = Findings(self.role), [], 0
        for chunk in self.chunks(findings=findings):
            chunks.append(chunk)
            if (rows := rows + len(chunk)) > most_rows:
                return None
        decided = self._decided(chunks, findings)
        decided.write_to(record)
        return decided.frame(chunks, record)

    def tally(self, names: Sequence[str]) -> tuple[File, pa.Table, Array]:
        """The decided file, the distinct cells of these columns, and the number of rows that have each."""
        keys, findings = source_columns(names), Findings(self.role)
        places = [str(place) for place in range(len(keys))]
        parts: list[pa.Table] = []

        def merged() -> pa.Table:
            sums = pa.concat_tables(parts).group_by(places, use_threads=False).aggregate([("count_all", "sum")])
            return sums.select([*places, "count_all_sum"]).rename_columns([*places, "count_all"])

        def counted() -> Iterator[pa.Table]:
            for chunk in self.chunks(findings=findings):
                if keys:
                    cells = pa.table([plain(chunk[key]) for key in keys], names=places)
                    counts = cells.group_by(places, use_threads=False).aggregate([([], "count_all")])
                    parts.append(counts.select([*places, "count_all"]))
                    if len(parts) > 16:
                        parts[:] = [merged()]
                yield chunk

        decided = self._decided(counted(), findings)
        found = merged() if keys else pa.table({"count_all": [0]})
        return decided, found.select(places).rename_columns(keys), found["count_all"].to_numpy()

    def _decided(self, chunks: Iterable[pa.Table], findings: Findings) -> File:
        wanted = dict.fromkeys(pair for name in self.uses for pair in self._sources(name))
        evidence = {name: Evidence(self.table._missing_in(name), self.format.is_typed) for name in self.spellings}
        schema = None
        for chunk in chunks:
            schema = chunk.schema
            for name, gathered in evidence.items():
                gathered.add(chunk[name])
        if schema is None:
            raise InputError(f"The {self.role} has no rows.")
        readings, notes = {}, [*self.notes, *findings.told.values()]
        for name, use in wanted:
            column = Column(name, self.role, use, evidence[name], self.table._decimal_mark, self.format.usual_mark)
            readings[name, use], more = column.decide(schema.field(name).type)
            notes += more
        return replace(self, readings=readings, notes=list(dict.fromkeys(notes)))

    def _sources(self, name: str) -> list[tuple[str, Use]]:
        return [(part, "code") for part in name.parts] if isinstance(name, JoinedName) else [(name, self.uses[name])]

    def frame(self, chunks: Iterable[pa.Table], record: Record | None = None) -> pd.DataFrame:
        """The values of some chunks, in those of the wanted columns that the chunks can give."""
        filled = list(chunks)
        if not filled:
            raise InputError(f"The {self.role} has no rows.")
        cells = pa.concat_tables(filled)

        def values(name: str, use: Use) -> pd.Series:
            column = self.readings[name, use].apply(cells[name]).to_pandas()
            if book := self.format.labels(self.spellings[name]):
                column, notes = with_labels(column.rename(name), book, use, self.role)
                if record is not None:
                    record.notes += notes
                    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
                    record.files[self.role]["columns"][name] = "labelled codes" if is_coded else "numbers"
            return column

        columns = {}
        for name in self.uses:
            if set(source_columns([name])) <= set(cells.column_names):
                parts = [values(*source) for source in self._sources(name)]
                columns[name] = join_columns(parts, name.parts) if isinstance(name, JoinedName) else parts[0]
        return pd.DataFrame(columns, copy=False)

    def write_to(self, record: Record) -> None:
        """Put the decision on the record."""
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
    """The column with a value in each row, in place of a position in a dictionary."""
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def positions_in(distinct: pa.Table, chunk: pa.Table) -> pa.ChunkedArray:
    """For each row of the chunk, the row of `distinct` that has the same cells, or null."""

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
