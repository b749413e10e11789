"""Summarise how a column's cells are written, chunk by chunk, so that streamed and whole files are read alike."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from saeppl.data.files.cells import SYMBOL, tidy_cells, traits


@dataclass
class Evidence:
    """A summary of how one column's cells are written.

    It does not depend on where the chunks end, and does not grow with the number of rows.
    """

    declared: tuple[str, ...] | None  # the values that the user says are missing
    is_typed: bool  # the format tells numbers from text itself
    examples: dict[str, str] = field(default_factory=dict)  # for each trait, a cell that has it
    symbols: Counter[str] = field(default_factory=Counter)  # counts blanks and missing-value symbols
    n_declared: int = 0  # the number of cells that hold a value in `declared`
    n_unclear: Counter[str] = field(default_factory=Counter)  # counts cells like 1.234, by their ambiguous mark
    _shapes: set[str] = field(default_factory=set)

    def add(self, column: pa.ChunkedArray) -> None:
        """Update the summary with another chunk of cells."""
        for cells in column.chunks:
            if pa.types.is_struct(cells.type):  # a spreadsheet's column of both numbers and text
                self.examples.setdefault("figure", "")
                self._count_declared(cells.field("number"))
                cells = cells.field("text")
            if pa.types.is_dictionary(cells.type):
                cells = cells.dictionary_decode() if self.declared else cells.dictionary
            if is_text(cells.type):
                self._add_text(cells.drop_null().cast(pa.string()))
            else:
                self._count_declared(cells)

    def _count_declared(self, cells: pa.Array) -> None:
        if self.declared:
            self.n_declared += pc.sum(is_among(cells, self.declared)).as_py() or 0

    def _add_text(self, cells: pa.Array) -> None:
        if self.declared:
            is_declared = is_among(tidy_cells(cells), self.declared)
            self.n_declared += pc.sum(is_declared).as_py() or 0
            cells = cells.filter(pc.invert(is_declared))
        if not len(cells):
            return
        every_shape = _shapes_of(cells)
        raw_shapes, counts = pc.value_counts(every_shape).flatten()

        def example(position: int) -> str:
            return cells[pc.index(every_shape, raw_shapes[position]).as_py()].as_py()

        def look_for(trait: str, where: pa.Array) -> None:
            if trait not in self.examples and (position := pc.index(where, True).as_py()) >= 0:
                self.examples[trait] = example(position)

        shapes = tidy_cells(raw_shapes)
        look_for("untidy", pc.not_equal(shapes, raw_shapes))
        if self.is_typed:
            return
        look_for("spelling", pc.match_substring_regex(shapes, r"^\d{16}"))  # more digits than a float holds
        is_symbol = pc.match_substring_regex(shapes, f"^(?:{SYMBOL}|)$")
        for symbol, rows in zip(*(array.filter(is_symbol).to_pylist() for array in (shapes, counts)), strict=True):
            self.symbols[symbol] += rows
        for mark in ".,":
            is_unclear = pc.match_substring_regex(shapes, rf"^[^\d.,]*1\d{{0,2}}[{mark}]\d{{3}}([^\d.,eE]|$)")
            self.n_unclear[mark] += pc.sum(counts.filter(is_unclear)).as_py() or 0
        if "words" in self.examples and ("figure" in self.examples or len(self._shapes) > 1000):
            return
        short = pc.if_else(is_symbol, None, pc.replace_substring_regex(shapes, r"(\d{4})\d+(\d)", r"\1\2"))
        for shape in short.drop_null().unique().to_pylist():
            if shape not in self._shapes:
                self._shapes.add(shape)
                for trait in traits(shape) - self.examples.keys():
                    self.examples[trait] = example(pc.index(short, shape).as_py()).strip()


def _shapes_of(cells: pa.Array) -> pa.Array:
    """Replace each nonzero digit by 1, which reduces any number of figures to a few patterns, called shapes."""
    validity, offsets, data = cells.buffers()
    octets = np.frombuffer(data or b"", np.uint8)
    is_digit = octets - np.uint8(ord("1")) < 9
    shapes = pa.py_buffer(octets - (octets - np.uint8(ord("1"))) * is_digit)
    return pa.Array.from_buffers(pa.string(), len(cells), [validity, offsets, shapes], offset=cells.offset)


def is_text(kind: pa.DataType) -> bool:
    """Return whether an Arrow type holds text."""
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def is_among(cells: pa.Array, values: tuple[str, ...]) -> pa.Array:
    """Return a mask of the cells that equal one of `values`. Numbers match by value, so -99 also matches "-99.0"."""
    numbers = [float(value) for value in values if traits(value) & {"whole", "decimal .", "either ."} and _plain(value)]
    if is_text(cells.type):
        padded = [
            f"{number:.0f}{mark}{'0' * zeros}"
            for number in numbers
            if number.is_integer()
            for mark in ".,"
            for zeros in (1, 2)
        ]
        return pc.is_in(cells, pa.array([*values, *padded], cells.type))
    if pa.types.is_floating(cells.type):
        return pc.is_in(cells, pa.array(numbers, pa.float64()).cast(cells.type))
    if pa.types.is_integer(cells.type) or pa.types.is_decimal(cells.type):
        return pc.is_in(cells.cast(pa.float64(), safe=False), pa.array(numbers, pa.float64()))
    return pa.repeat(False, len(cells))


def _plain(value: str) -> bool:
    return "dressed" not in traits(value)
