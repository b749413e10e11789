"""Read delimited text in blocks, detecting its delimiter and encoding.

Arrow parses each block. A block that does not give exactly one row for each line is first repaired line by line.
"""

from __future__ import annotations

import codecs
import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from saeppl.data.files.cells import tidy
from saeppl.data.files.format import WHOLE, Format, Piece
from saeppl.data.files.layout import EDGE_ROWS, Layout, names_found
from saeppl.data.files.notes import Findings
from saeppl.data.files.records import LONGEST_CELL, Dialect
from saeppl.data.files.source import Source, decode
from saeppl.data.files.table import Table

BLOCK_BYTES = 1 << 22
LOOK_AHEAD_BYTES = LONGEST_CELL
_DELIMITERS = (b",", b";", b"\t", b"|")
_BLANK = b',;\t| "\x1a\r\n'


@dataclass(frozen=True)
class TextFile(Format):
    """A delimited text file, such as a CSV file."""

    source: Source
    encoding: str | None  # None if unknown but ASCII-compatible; cells are then decoded one by one
    dialect: Dialect
    layout: Layout
    lines_before_data: int

    is_streamed: ClassVar[bool] = True
    is_typed: ClassVar[bool] = False
    options: ClassVar[Collection[str]] = ("skip", "decimal", "thousands", "encoding")

    @staticmethod
    def tables(source: Source, table: Table, expected: Collection[str], role: str) -> dict[str, Format]:
        """Return the file's one table, choosing the delimiter that finds the most expected names, then regular rows."""
        with source.open() as stream:
            start = stream.read(2000)
        encoding = _encoding(start, table.encoding)
        with closing(_blocks(source, encoding)) as blocks:  # type: ignore[type-var]
            head = b""
            for block in blocks:
                if len(head := head + block) > 2 * LONGEST_CELL:
                    head = head[: _line_end(head, 2 * LONGEST_CELL) or None]
                    break
        skip = table.skip or 0
        lines = head.splitlines(keepends=True)[skip:]

        def first_rows(delimiter: bytes, most: int) -> tuple[list[list[str]], list[int]]:
            dialect = Dialect(delimiter)
            records = list(islice(dialect.records(lines, len(lines)), most))
            return [_row(dialect, record) for record, _, _ in records], [0, *(end for _, end, _ in records)]

        def merit(delimiter: bytes) -> tuple[int, int, int]:
            rows = first_rows(delimiter, 100)[0]
            widths = Counter(len(row) for row in rows if len(row) > 1)
            regular = max(((count, width) for width, count in widths.items()), default=(0, 0))
            return max((names_found(row, expected) for row in rows), default=0), *regular

        delimiter = max(_DELIMITERS, key=merit)
        rows, starts = first_rows(delimiter, EDGE_ROWS)
        layout = Layout.find(rows, expected, role)
        return {
            "": TextFile(
                source, encoding, Dialect(delimiter, len(layout.header)), layout, skip + starts[layout.first_row]
            )
        }

    @property
    def names(self) -> Sequence[str]:
        """Return the names in the header."""
        return self.layout.header

    @property
    def usual_mark(self) -> str | None:
        """Return the decimal mark that usually goes with the delimiter, or None if there is no convention."""
        return {b",": ".", b";": ","}.get(self.dialect.delimiter) if self.dialect.width > 1 else "."

    @property
    def settings(self) -> dict[str, Any]:
        """Return the separator, the encoding and the number of lines above the data."""
        return {
            "separator": self.dialect.delimiter.decode(),
            "encoding": self.encoding or "utf-8, or else cp1252",
            "lines_before_data": self.lines_before_data,
        }

    def chunks(self, wanted: Sequence[str], findings: Findings, piece: Piece = WHOLE) -> Iterator[pa.Table]:
        """Yield the wanted columns as text, one block at a time, without titles, footnotes or totals.

        A bookmark is the number of bytes before a record.
        """
        for note in self.layout.notes:
            findings.tell(note, note)
        places = [str(self.names.index(name)) for name in wanted]
        position, stop = piece
        pending = b""
        line = self.lines_before_data if position else 0
        for block in _blocks(self.source, self.encoding, position):
            pending += block
            if line < self.lines_before_data:
                above = pending.splitlines(keepends=True)[:-1][: self.lines_before_data - line]
                cut = sum(map(len, above))
                pending, position, line = pending[cut:], position + cut, line + len(above)
            if line >= self.lines_before_data and (cut := _line_end(pending, len(pending) - LOOK_AHEAD_BYTES)):
                chunk = self._if_regular(pending[:cut], places, wanted[0])
                n_lines = 0 if chunk is None else len(chunk)
                if chunk is None:
                    lines = pending.splitlines(keepends=True)
                    records, n_lines = self._records(lines, len(pending[:cut].splitlines()), line, findings)
                    chunk = self._mended(records, places)
                    cut = sum(map(len, lines[:n_lines]))
                yield _as_text(chunk, wanted, findings)
                pending, position, line = pending[cut:], position + cut, line + n_lines
                findings.bookmark = position
                if stop is not None and position >= stop:
                    return
        lines = pending.splitlines(keepends=True)[max(self.lines_before_data - line, 0) :]
        ending = self._ending(lines, max(line, self.lines_before_data), places, findings)
        yield _as_text(ending, wanted, findings)

    def _ending(self, lines: list[bytes], before: int, places: list[str], findings: Findings) -> pa.Table:
        """Parse the file's last lines, without any footnotes or totals."""
        parts = []
        start = len(lines) - 2 * EDGE_ROWS
        if start > 0 and self._is_plain(lines[: start + EDGE_ROWS]):
            chunk = self._if_regular(b"".join(lines[:start]), places, self.names[int(places[0])])
            if chunk is not None and all(map(self.dialect.is_regular, lines[start : start + EDGE_ROWS])):
                parts, lines, before = [chunk], lines[start:], before + start
        records = self._records(lines, len(lines), before, findings)[0]
        while records and not records[-1][0].strip(_BLANK):
            records.pop()
        last = [_row(self.dialect, record) for record, _ in records[-EDGE_ROWS:]]
        end, notes = self.layout.end_of_data(last, findings.role)
        for note in notes:
            findings.tell(note, note)
        parts.append(self._mended(records[: len(records) - len(last) + end], places))
        return pa.concat_tables(parts).combine_chunks()

    def _is_plain(self, lines: list[bytes]) -> bool:
        """Return whether no line is blank, could repeat the header, or has a space before a quotation mark."""
        text = b"".join(lines)
        if b' "' in text or max(self.names, key=len).encode() in text:
            return False
        return all(map(bytes.strip, lines, repeat(_BLANK)))

    def _if_regular(self, block: bytes, places: list[str], first_name: str) -> pa.Table | None:
        """Parse a block directly, or return None if it needs repair."""
        last_line = block[_line_end(block, len(block.rstrip(b"\r\n")) - 1) :]
        if b'"' in block and (self.dialect.delimiter + b' "' in block or not self.dialect.is_closed(last_line)):
            return None
        try:
            chunk = self._parse(block, places)
        except pa.ArrowInvalid:
            return None
        octets = np.frombuffer(block, np.uint8)
        n_lines = np.count_nonzero(octets == 10)
        if b"\r" in block:
            n_lines += np.count_nonzero((octets[:-1] == 13) & (octets[1:] != 10)) + block.endswith(b"\r")
        # Such a cell may belong to an empty row or a repeated header, which only the whole line can confirm.
        suspect = pc.is_in(chunk[0], pa.array([b"", b" ", first_name.encode()]))
        return chunk if len(chunk) == n_lines and not pc.any(suspect).as_py() else None

    def _records(
        self, lines: list[bytes], stop: int, before: int, findings: Findings
    ) -> tuple[list[tuple[bytes, int]], int]:
        """Return the records that begin before line `stop` with their line numbers, and the number of lines used."""
        records = []
        lines_used = 0
        longest_name = max(self.names, key=len).encode()
        for record, end, is_mended in self.dialect.records(lines, stop):
            line_number = before + lines_used + 1
            lines_used = end
            if is_mended:
                stray = f"The {findings.role} has a quotation mark that is never closed, first on line {line_number:,}."
                findings.tell("quote", f"{stray} It was ignored, and every row was read.")
            if longest_name in record and _row(self.dialect, record) == list(self.names):
                findings.tell(
                    "header", f"Skipped repeats of the {findings.role}'s header, first on line {line_number:,}."
                )
            else:
                records.append((record, line_number))
        return records, lines_used

    def _mended(self, records: list[tuple[bytes, int]], places: list[str]) -> pa.Table:
        """Parse records after dropping blank ones and fitting irregular ones to the table's width."""
        dialect = self.dialect
        regular = []
        for record, line in records:
            if not record.strip(_BLANK):
                continue
            if not dialect.is_regular(record):
                cells = dialect.cells(record)
                if len(cells) < self.layout.width or any(cell.strip() for cell in cells[dialect.width :]):
                    raise ValueError(
                        f"line {line:,} does not fit the header. Expected {dialect.width} columns, got {len(cells)}: "
                        f"{decode(record[:80]).strip()!r}. A cell that holds the separator needs quotation marks"
                    )
                record = dialect.joined([*cells, *[b""] * dialect.width][: dialect.width])
            regular.append(record)
        if not regular:
            return pa.table({place: pa.array([], pa.binary()) for place in places})
        chunk = self._parse(b"".join([*regular, b"\n"]), places)
        if len(chunk) != len(regular):
            raise ValueError(f"its quotation marks after line {records[0][1]:,} leave unclear where the rows end")
        return chunk

    def _parse(self, block: bytes, places: list[str]) -> pa.Table:
        names = [str(place) for place in range(self.dialect.width)]
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(block) + 1, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=self.dialect.delimiter.decode(), newlines_in_values=True),
            pyarrow.csv.ConvertOptions(include_columns=places, column_types=dict.fromkeys(places, pa.binary())),
        )


def _encoding(start: bytes, stated: str | None) -> str | None:
    """Return the encoding that the user stated or the first bytes reveal, or None."""
    if stated:
        return stated
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (start[first::2].count(0) > len(start) / 4 for first in (0, 1))
    if even != odd:
        return "utf-16-be" if even else "utf-16-le"
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"<stata_dta>")) or b"\0" in start.partition(b"\n")[0]:
        raise ValueError("it is not text. Give it the ending of its own format, such as .xlsx, .parquet or .zip")
    return None


def _blocks(source: Source, encoding: str | None, start: int = 0) -> Iterator[bytes]:
    """Yield the file's bytes in blocks, without a byte-order mark, converted to UTF-8 if the encoding is known.

    The first `start` of those bytes are left out, and the blocks end at the same places whatever it is.
    """
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    with source.open() as stream:
        mark = codecs.BOM_UTF8
        while block := stream.read(BLOCK_BYTES):
            block = (decoder.decode(block).encode() if decoder else block).removeprefix(mark)
            mark = b""
            if start < len(block):
                yield block[start:]
            start = max(start - len(block), 0)
            if start and not decoder and not source.is_packed:
                stream.seek(start - start % BLOCK_BYTES, os.SEEK_CUR)
                start %= BLOCK_BYTES


def _line_end(text: bytes, before: int) -> int:
    """Return the position just after the last line break before position `before`, or 0 if there is none."""
    if before <= 0:
        return 0
    end = text.rfind(b"\n", 0, before) + 1 or text.rfind(b"\r", 0, before) + 1
    return end + (end > 0 and text[end - 1 : end + 1] == b"\r\n")


def _row(dialect: Dialect, record: bytes) -> list[str]:
    return [tidy(decode(cell[:1000])) for cell in dialect.cells(record)]


def _as_text(chunk: pa.Table, names: Sequence[str], findings: Findings) -> pa.Table:
    def text(column: pa.ChunkedArray) -> pa.ChunkedArray:
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:
            distinct = column.unique()
            texts = {raw: decode(raw) for raw in distinct.to_pylist()}
            findings.guessed_encoding([text for raw, text in texts.items() if text.encode() != raw])
            return pa.array(texts.values(), pa.string()).take(pc.index_in(column, distinct))

    return pa.table([text(column) for column in chunk.columns], names=list(names))
