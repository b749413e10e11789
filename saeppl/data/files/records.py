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
        """Whether the record has the table's width, with any quotation marks in their proper places."""
        if b'"' not in record:
            return record.count(self.delimiter) == self.width - 1
        return self._regular.fullmatch(record) is not None

    def cells(self, record: bytes) -> list[bytes]:
        """The cells of a record, without their quotation marks."""
        return self._split(record)[0]

    def is_closed(self, line: bytes) -> bool:
        """Whether every quotation mark that opens a cell is closed."""
        return b'"' not in line or self._split(line)[1] is None

    def _split(self, record: bytes) -> tuple[list[bytes], int | None]:
        """The cells, and the position of a quotation mark that is never closed, at which they stop."""
        if b'"' not in record:
            return record.rstrip(b"\r\n").split(self.delimiter), None
        cells, at = [], 0
        while cell := self._cell.match(record, at):
            cells.append((cell[1] or b"")[1:-1].replace(b'""', b'"') + cell[2])
            if not record.startswith(self.delimiter, cell.end()):
                return cells, None
            at = cell.end() + 1
        return cells, record.index(b'"', at)

    def records(self, lines: Sequence[bytes], stop: int) -> Iterator[tuple[bytes, int, bool]]:
        """Each record that begins before line `stop`, the line after it, and whether a stray mark was taken out."""
        at = 0
        while at < stop:
            record, end, is_mended = lines[at], at + 1, False
            if b'"' in record and not self.is_regular(record) and not self.is_closed(record):
                if (end := self._end_of_cell(lines, at)) > at + 1:
                    record = b"".join(lines[at:end])
                while (stray := self._split(record)[1]) is not None:
                    record, is_mended = record[:stray] + record[stray + 1 :], True
            yield record, end, is_mended
            at = end

    def _end_of_cell(self, lines: Sequence[bytes], start: int) -> int:
        """The line after a record that has line breaks in its cells; or `start + 1` if its open mark is a stray."""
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
        """Whether the next line has letters in a cell where this one has a whole number, and so is no row."""
        own, following = (line.split(self.delimiter) for line in lines[start : start + 2])
        pairs = [(first.strip(), second) for first, second in zip(own, following, strict=False)]
        numbered = [second for first, second in pairs if first.isdigit()]
        return bool(numbered) and all(re.search(rb"[A-Za-z]{3}", second) for second in numbered)

    def joined(self, cells: Sequence[bytes]) -> bytes:
        """A regular record that has these cells."""
        return self.delimiter.join(b'"%s"' % cell.replace(b'"', b'""') for cell in cells) + b"\n"
