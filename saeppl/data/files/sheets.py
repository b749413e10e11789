"""Read Excel and OpenDocument workbooks. Each is read whole."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import pyarrow as pa

from saeppl.data.files.cells import tidy
from saeppl.data.files.format import WHOLE, Format, Piece
from saeppl.data.files.layout import EDGE_ROWS, Layout
from saeppl.data.files.notes import Findings
from saeppl.data.files.source import Source
from saeppl.data.files.table import Table
from saeppl.data.labels import code_text


@dataclass(frozen=True)
class Sheet(Format):
    """One sheet of a workbook, held in memory."""

    layout: Layout
    rows: list[list[Any]]  # from the first row of data on
    rows_before_data: int

    is_typed: ClassVar[bool] = False  # numbers are often stored as text
    options: ClassVar[Collection[str]] = ("skip", "decimal", "thousands")

    @staticmethod
    def tables(source: Source, table: Table, expected: Collection[str], role: str) -> dict[str, Format]:
        """Read every sheet of the workbook, and return them by name."""
        from python_calamine import CalamineError, CalamineWorkbook

        sheets: dict[str, Format] = {}
        skip = table.skip or 0
        try:
            with source.on_disk() as path, CalamineWorkbook.from_path(path) as book:
                for name in book.sheet_names:
                    sheet = book.get_sheet_by_name(name)
                    rows = sheet.to_python(skip_empty_area=False)[skip:] if sheet.height else []
                    layout = Layout.find(_texts(rows[:EDGE_ROWS]), expected, role)
                    sheets[name] = Sheet(layout, rows[layout.first_row :], skip + layout.first_row)
        except CalamineError as error:
            raise ValueError(str(error)) from error
        return sheets

    @property
    def names(self) -> Sequence[str]:
        """Return the names in the header."""
        return self.layout.header

    @property
    def settings(self) -> dict[str, Any]:
        """Return the number of rows above the data."""
        return {"rows_before_data": self.rows_before_data}

    def chunks(self, wanted: Sequence[str], findings: Findings, piece: Piece = WHOLE) -> Iterator[pa.Table]:
        """Yield the wanted columns as one chunk, without blank rows, footnotes or totals."""
        filled = [index for index, row in enumerate(self.rows) if any(str(cell).strip() for cell in row)]
        stop = filled[-1] + 1 if filled else 0
        start = max(stop - EDGE_ROWS, 0)
        end, notes = self.layout.end_of_data(_texts(self.rows[start:stop]), findings.role)
        for note in (*self.layout.notes, *notes):
            findings.tell(note, note)
        rows = [self.rows[index] for index in filled if index < start + end]
        yield pa.table(
            [_column([row[position] for row in rows]) for position in map(self.names.index, wanted)], names=list(wanted)
        )


def _texts(rows: list[list[Any]]) -> list[list[str]]:
    return [[tidy(code_text(cell)) for cell in row] for row in rows]


def _column(cells: list[Any]) -> pa.Array:
    """Convert cells to an Arrow array of numbers, Booleans or text.

    A mixed column becomes a struct of text and numbers, so that stored numbers need not be parsed again.
    """
    kinds = {type(cell) for cell in cells if cell != ""}
    if kinds == {bool}:
        return pa.array([None if cell == "" else cell for cell in cells], pa.bool_())
    is_number = [type(cell) in (int, float) for cell in cells]
    numbers = pa.array([cell if kept else None for cell, kept in zip(cells, is_number, strict=True)], pa.float64())
    if kinds <= {int, float}:
        with suppress(pa.ArrowInvalid):
            return numbers.cast(pa.int64())
        return numbers
    text = pa.array([None if kept else str(cell) for cell, kept in zip(cells, is_number, strict=True)], pa.string())
    return pa.StructArray.from_arrays([text, numbers], ["text", "number"]) if any(is_number) else text
