"""Find the table among the rows of a text file or a sheet: its header, and what stands above and below its data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from saeppl.data.files.cells import is_figure, is_symbol, tidy
from saeppl.errors import Remark, count

Row: TypeAlias = Sequence[str]  # cells that have been through `tidy`

EDGE_ROWS = 300  # how many rows are looked at, at either end of a table
_MOST_DESCRIPTIONS = 3
_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum|totale|totaal|totalt|insgesamt|gesamt|summe|итого|всего):?")
_CAPTION = re.compile(r"(?i)(sources?|(foot)?notes?|fuentes?|fontes?|notas?|quellen?)\s*:")
_PROSE = re.compile(r"^[^\w\s+-]|^[¹²³_]|^\w{1,2}[).] |: |:$|(\S+\s+){3}\S|^(?i:sources?|(foot)?notes?)\b")


@lru_cache(maxsize=1024)
def name_key(name: str) -> str:
    """Normalise a column's name so that case, spacing and Unicode form are ignored when it is compared."""
    return " ".join(tidy(name).casefold().split())


def names_found(row: Row, expected: Collection[str]) -> int:
    """Count the expected names that appear in the row."""
    return len({name_key(cell) for cell in row} & {name_key(name) for name in expected})


@dataclass(frozen=True)
class Layout:
    """Where a table's header and data lie. It is found from whole rows, whichever columns are used."""

    header: Sequence[str] = ()  # a name for each cell of a row, which may be empty
    header_row: int = 0
    first_row: int = 0  # the index of the first row of data
    numeric: Collection[int] = ()  # the columns whose first cells are figures
    totals: Collection[int] = ()  # the columns in which "Total" is an ordinary value
    notes: Sequence[str] = ()

    @staticmethod
    def find(rows: Sequence[Row], expected: Collection[str], role: str) -> Layout:
        """Find the header and the first row of data among a table's first rows."""
        header_index = _header_row(rows, expected)
        if header_index is None:
            return Layout()
        below = [index for index in range(header_index + 1, len(rows)) if any(rows[index])]
        header, notes = _names_for(rows[header_index], [rows[index] for index in below], role)
        if titles := [row for row in rows[:header_index] if any(row)]:
            skipped = f"Skipped {count(len(titles), 'row')} above the {role}'s header, from {_quoted(titles[0])}."
            notes.append(Remark(skipped))
        body = [rows[index] for index in below if len(rows[index]) >= _width(header)]
        columns = [[row[place] for row in body if place < len(row)] for place in range(len(header))]
        numeric = [place for place, cells in enumerate(columns) if _mostly_figures(cells)]
        totals = [place for place, cells in enumerate(columns) if sum(map(_is_total, cells)) > 1]
        first = header_index + 1
        for index in below[: min(_MOST_DESCRIPTIONS, len(below) - 1)]:
            if _describes(rows[index], numeric, columns):
                what = "a second header row of descriptions or units"
            elif len(below) > 2 and _is_total_row(rows[index], totals):
                what = "a row of totals"
            else:
                break
            notes.append(f"Skipped {what} under the {role}'s header: {_quoted(rows[index])}.")
            first = index + 1
        return Layout(header, header_index, first, numeric, totals, notes)

    @property
    def width(self) -> int:
        """Return the number of cells that a row needs to reach the last named column."""
        return _width(self.header)

    def end_of_data(self, rows: Sequence[Row], role: str) -> tuple[int, list[str]]:
        """Return how many of a table's last `rows` precede its footnotes and totals, and notes on what was skipped."""
        last = max((index for index, row in enumerate(rows) if self._is_data(row)), default=-1)
        end = len(rows)
        notes = []
        for index in range(last + 1, len(rows)):
            filled = [cell for cell in rows[index] if cell]
            follows_gap = index > 0 and not any(rows[index - 1])
            is_lone_word = len(rows[index]) == 1 < self.width and not any(map(str.isdigit, rows[index][0]))
            if filled and (
                is_lone_word or any(map(_PROSE.search, filled)) or (follows_gap and not is_figure(filled[0]))
            ):
                end = index
                footnotes = count(sum(map(any, rows[end:])), "row")
                notes.append(f"Skipped {footnotes} of footnotes under the {role}'s table, from {_quoted(rows[end])}.")
                break
        data = [index for index in range(end) if any(rows[index])]
        if len(data) > 2 and [index for index in data if _is_total_row(rows[index], self.totals)] == data[-1:]:
            end = data[-1]
            notes.append(f"Skipped a row of totals at the end of the {role}: {_quoted(rows[end])}.")
        return end, notes

    def _is_data(self, row: Row) -> bool:
        filled = sum(map(bool, row))
        if len(row) < self.width or not filled or _CAPTION.match(row[0]):
            return False
        if any(is_figure(row[place]) or is_symbol(row[place]) for place in self.numeric if 0 < place < len(row)):
            return True
        if filled <= 2 and self.numeric:
            return filled == self.width and all(is_figure(row[place]) for place in self.numeric if place < len(row))
        return filled > sum(map(bool, self.header)) / 2


def _header_row(rows: Sequence[Row], expected: Collection[str]) -> int | None:
    """Return the index of the row with the most expected names, or else of the first as wide and full as the table."""
    filled = [sum(map(bool, row)) for row in rows]
    kept = [index for index, number in enumerate(filled) if number]
    if not kept:
        return None
    width = max(Counter(len(rows[index]) for index in kept).items(), key=lambda pair: pair[::-1])[0]
    fullest = max(filled[index] for index in kept if len(rows[index]) == width)
    full = [index for index in kept if len(rows[index]) >= width - 1 and filled[index] > fullest / 2]
    # A header cannot come after the data, although a codebook below them may list the same names.
    start = next((index for index in full[1:] if sum(map(is_figure, rows[index])) > filled[index] / 2), len(rows))
    return max(
        (index for index in kept if index <= start),
        key=lambda index: (names_found(rows[index], expected), index in full, -index),
    )


def _names_for(header: Row, body: Sequence[Row], role: str) -> tuple[list[str], list[str]]:
    """Return a name for each cell of the data rows, which may be longer than the header, and any notes."""
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(header)
    usual = [row for row in body if len(row) == width]
    if width == len(header) + 1 and any(row[-1] for row in usual) and len({row[0] for row in usual}) == len(usual):
        note = f"The {role}'s header is one name short, so each row's first cell was taken as a row name, as R writes."
        return ["", *header], [note]
    if width > len(header) and not any(cell for row in usual for cell in row[len(header) :]):
        return [*header, *[""] * (width - len(header))], []
    return list(header[: max(width, _width(header))]), []


def _width(header: Row) -> int:
    return max((place + 1 for place, name in enumerate(header) if name), default=0)


def _mostly_figures(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells[:40] if cell and not is_symbol(cell)]
    return sum(map(is_figure, filled)) >= max(len(filled) / 2, 1)


def _describes(row: Row, numeric: Collection[int], columns: Sequence[Sequence[str]]) -> bool:
    """Return whether the row holds descriptions or units: words in numeric columns, and nothing typical of data."""
    words = [(place, cell) for place, cell in enumerate(row[: len(columns)]) if cell and not is_symbol(cell)]
    if not words:  # units such as (kg) or - look like symbols, but a row of data would have a name or a code too
        return any(cell.startswith(("(", "[", "-")) for cell in row)
    return any(place in numeric for place, _ in words) and not any(
        is_figure(cell) or columns[place].count(cell) > 1 for place, cell in words
    )


def _is_total(cell: str) -> bool:
    return _TOTAL.fullmatch(cell) is not None


def _is_total_row(row: Row, ordinary: Collection[int]) -> bool:
    if not any(map(_TOTAL.fullmatch, row)):
        return False
    words = [(place, cell) for place, cell in enumerate(row) if cell and not is_figure(cell) and not is_symbol(cell)]
    return bool(words) and all(_is_total(cell) and place not in ordinary for place, cell in words)


def _quoted(row: Row) -> str:
    text = ", ".join(filter(None, row))
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
