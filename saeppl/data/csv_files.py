"""Read delimited text in chunks, in whatever dialect it was saved."""

from __future__ import annotations

import codecs
import csv
import io
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from saeppl.data.cells import find_header, has_decimal_commas, typed

_HEAD_BYTES, _HEAD_ROWS, _BLOCK_BYTES = 1 << 20, 500, 1 << 22
_DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class CsvFile:
    path: Path
    encoding: str  # "utf8" for any that extends ASCII; cells are then decoded column by column
    delimiter: str
    header: Sequence[str]
    lines_before_data: int
    decimal_commas: bool

    @staticmethod
    def sniff(path: Path) -> CsvFile:
        with pa.input_stream(path) as file:
            head = file.read(_HEAD_BYTES)
        encoding = _wide_encoding(head) or "utf8"
        if len(head) == _HEAD_BYTES and encoding == "utf8":
            head = head[: max(head.rfind(b"\n"), head.rfind(b"\r"))]
        if encoding == "utf8" and b"\0" in head:
            raise ValueError("it is not text. Give it the ending of its own format, such as .xlsx or .parquet")
        text = _decoded(head) if encoding == "utf8" else head.decode(encoding, errors="ignore")
        text = text.removeprefix("\ufeff")
        delimiter = max(_DELIMITERS, key=lambda mark: _regularity(_records(text, mark)[0]))
        rows, last_lines = _records(text, delimiter)
        at = find_header(rows)
        if at is None:
            return CsvFile(path, encoding, delimiter, [], 0, False)
        commas = has_decimal_commas(cell for row in rows[at + 1 :] for cell in row)
        return CsvFile(path, encoding, delimiter, [name.strip() for name in rows[at]], last_lines[at], commas)

    def names(self) -> list[str]:
        return list(self.header)

    def chunks(self, wanted: Sequence[str], hint: tuple[str, pa.Array] | None = None) -> Iterator[pa.Table]:
        positions, done = [str(self.header.index(name)) for name in wanted], 0
        for chunk in self._cells(positions):
            if pc.any(_is_blank(chunk)).as_py():
                break
            done += len(chunk)
            yield _as_text(chunk, wanted)
        else:
            return
        # Only the other columns can tell an empty row from one that lacks just these values.
        for chunk in self._cells([str(position) for position in range(len(self.header))]):
            rest, done = chunk[min(done, len(chunk)) :], max(done - len(chunk), 0)
            yield _as_text(rest.filter(pc.invert(_is_blank(rest))).select(positions), wanted)

    def frame(self, table: pa.Table, codes: Collection[str]) -> pd.DataFrame:
        columns = {
            name: table[name] if name in codes else typed(table[name], name, self.decimal_commas)
            for name in table.column_names
        }
        return pa.table(columns).to_pandas(split_blocks=True)

    def _cells(self, positions: list[str]) -> Iterator[pa.Table]:
        names = [str(position) for position in range(len(self.header))]
        reading = pyarrow.csv.ReadOptions(
            column_names=names, skip_rows=self.lines_before_data, encoding=self.encoding, block_size=_BLOCK_BYTES
        )
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=_skip_if_blank
        )
        raw = pyarrow.csv.ConvertOptions(include_columns=positions, column_types=dict.fromkeys(names, pa.binary()))
        try:
            with pyarrow.csv.open_csv(self.path, reading, parsing, raw) as reader:
                yield from (pa.Table.from_batches([batch]) for batch in reader)
        except pa.ArrowInvalid as error:
            if "Empty CSV" not in str(error) and "Could not skip" not in str(error):  # a header and nothing else
                raise


def _wide_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (head[start:2000:2].count(0) > len(head[:2000]) / 4 for start in (0, 1))
    return None if even == odd else "utf-16-be" if even else "utf-16-le"


def _decoded(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        try:
            return raw.decode("cp1252")
        except UnicodeDecodeError:
            raise ValueError("its text is not UTF-8, UTF-16 or Windows-1252. Save it as UTF-8") from None


def _records(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the line on which each ends."""
    reader, rows, last_lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter), [], []
    for row, _ in zip(reader, range(_HEAD_ROWS), strict=False):
        rows.append(row)
        last_lines.append(reader.line_num)
    return rows, last_lines


def _regularity(rows: list[list[str]]) -> tuple[int, int]:
    """How many rows have the commonest number of fields, and that number."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _skip_if_blank(row: pyarrow.csv.InvalidRow) -> str:
    return "error" if row.text.strip(_DELIMITERS + ' "\x1a') else "skip"


def _is_blank(chunk: pa.Table) -> pa.ChunkedArray:
    blank = pc.equal(pc.binary_length(chunk[0]), 0)
    for column in chunk.columns[1:] if pc.any(blank).as_py() else ():
        blank = pc.and_(blank, pc.equal(pc.binary_length(column), 0))
    return blank


def _as_text(chunk: pa.Table, names: Sequence[str]) -> pa.Table:
    def text(column: pa.ChunkedArray) -> pa.ChunkedArray:
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:
            distinct = column.unique()
            return pa.array(map(_decoded, distinct.to_pylist()), pa.string()).take(pc.index_in(column, distinct))

    return pa.table([text(column) for column in chunk.columns], names=list(names))
