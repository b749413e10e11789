"""Split delimited text into records and cells, without letting a stray quotation mark swallow rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

LONGEST_CELL = 1 << 20  # in bytes, of a cell that runs over several lines
_QUOTED = rb'"(?:[^"]++|"")*+"'


@dataclass(frozen=True)
class Dialect:
    """The delimiter and row width of a text file. A record is one row of the table, and may span several lines."""

    delimiter: bytes
    width: int = 0  # the number of cells in a row, once that is known

    @cached_property
    def _cell(self) -> re.Pattern[bytes]:
        return re.compile(rb"(?: *(%s)|(?! *\"))([^%s\r\n]*+)" % (_QUOTED, re.escape(self.delimiter)))

    @cached_property
    def _regular(self) -> re.Pattern[bytes]:
        mark = re.escape(self.delimiter)
        cell = rb'(?:%s|(?! *")[^%s\r\n]*+)' % (_QUOTED, mark)
        return re.compile(rb"(?:%s%s){%d}%s\r?\n?" % (cell, mark, max(self.width - 1, 0), cell))

    def is_regular(self, record: bytes) -> bool:
        """Return whether the record has the table's width, with any quotation marks in their proper places."""
        if b'"' not in record:
            return record.count(self.delimiter) == self.width - 1
        return self._regular.fullmatch(record) is not None

    def cells(self, record: bytes) -> list[bytes]:
        """Return the cells of a record, without their quotation marks."""
        return self._split(record)[0]

    def is_closed(self, line: bytes) -> bool:
        """Return whether every quotation mark that opens a cell is closed."""
        return b'"' not in line or self._split(line)[1] is None

    def _split(self, record: bytes) -> tuple[list[bytes], int | None]:
        """Return the cells before any unclosed quotation mark, and the position of that mark or None."""
        if b'"' not in record:
            return record.rstrip(b"\r\n").split(self.delimiter), None
        cells = []
        position = 0
        while cell := self._cell.match(record, position):
            cells.append((cell[1] or b"")[1:-1].replace(b'""', b'"') + cell[2])
            if not record.startswith(self.delimiter, cell.end()):
                return cells, None
            position = cell.end() + 1
        return cells, record.index(b'"', position)

    def records(self, lines: Sequence[bytes], stop: int) -> Iterator[tuple[bytes, int, bool]]:
        """Yield each record that begins before line `stop`.

        With it come the index of the next line, and whether a stray quotation mark was removed.
        """
        start = 0
        while start < stop:
            record = lines[start]
            end = start + 1
            is_mended = False
            if b'"' in record and not self.is_regular(record) and not self.is_closed(record):
                if (end := self._end_of_cell(lines, start)) > start + 1:
                    record = b"".join(lines[start:end])
                while (stray := self._split(record)[1]) is not None:
                    record = record[:stray] + record[stray + 1 :]
                    is_mended = True
            yield record, end, is_mended
            start = end

    def _end_of_cell(self, lines: Sequence[bytes], start: int) -> int:
        """Return the index of the line after a multi-line record, or `start + 1` if its opening quote is a stray."""
        size = 0
        for end in range(start + 1, len(lines)):
            if (size := size + len(lines[end])) > LONGEST_CELL:
                break
            if b'"' not in lines[end].replace(b'""', b""):
                continue
            # Put an opening mark back, and the line reads as the rest of the record.
            rest = self._cell.match(b'"' + lines[end])
            if rest is None or rest[2].strip():
                break
            if self.is_closed(b'"' + lines[end]):
                width = self.width or lines[start].count(self.delimiter) + 1
                like_rows = [line.count(self.delimiter) + 1 == width > 1 for line in lines[start : end + 1]]
                return (
                    start + 1
                    if sum(like_rows) > 0.75 * len(like_rows) and not self._is_prose(lines, start)
                    else end + 1
                )
        return start + 1

    def _is_prose(self, lines: Sequence[bytes], start: int) -> bool:
        """Return whether the next line has words where this one has whole numbers, and so continues a text cell."""
        current, following = (line.split(self.delimiter) for line in lines[start : start + 2])
        pairs = [(first.strip(), second) for first, second in zip(current, following, strict=False)]
        numbered = [second for first, second in pairs if first.isdigit()]
        return bool(numbered) and all(re.search(rb"[A-Za-z]{3}", second) for second in numbered)

    def joined(self, cells: Sequence[bytes]) -> bytes:
        """Join cells into one record, quoting each of them."""
        return self.delimiter.join(b'"%s"' % cell.replace(b'"', b'""') for cell in cells) + b"\n"
