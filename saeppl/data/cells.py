"""Make sense of cells as people type them: find the header, and tell numbers from text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from saeppl.errors import InputError

_MISSING_NUMBERS = pa.array(["", "NA", "NaN", "nan"])
_WITH_COMMA = r"^[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][+-]?\d+)?$"
_WHOLE_OR_GROUPED = r"^[+-]?(\d+|[1-9]\d{0,2}\.\d{3})$"
_COULD_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """The first row as wide as the table, and mostly filled. Whatever stands above it is a title."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        return None
    kept = [index for index, number in enumerate(filled) if number]
    width = max(Counter(len(rows[index]) for index in kept).items(), key=lambda pair: pair[::-1])[0]
    fullest = max(filled[index] for index in kept if len(rows[index]) == width)
    return next(index for index in kept if len(rows[index]) == width and filled[index] > fullest / 2)


def has_decimal_commas(cells: Iterable[str]) -> bool:
    """Whether some cell is a number whose comma cannot be a thousands separator."""
    with_commas = (cell.strip() for cell in cells if "," in cell)
    return any(re.match(_WITH_COMMA, cell) and not _COULD_BE_GROUPED.fullmatch(cell) for cell in with_commas)


def typed(text: pa.ChunkedArray, name: str, decimal_commas: bool) -> pa.ChunkedArray:
    """Numbers or Booleans if every filled cell is one; otherwise the text, untouched."""
    cells = pc.utf8_trim_whitespace(text)
    cells = pc.if_else(pc.is_in(cells, _MISSING_NUMBERS), None, cells)
    for kind in (pa.int64(), pa.float64(), pa.bool_()):
        try:
            cells[:100].cast(kind)  # a cast that fails still reads every cell
            values = cells.cast(kind)
        except pa.ArrowInvalid:
            continue
        if kind == pa.float64() and decimal_commas and _all_match(cells, _WHOLE_OR_GROUPED):
            example = cells.filter(pc.match_substring(cells, "."))[:1].to_pylist()
            if example:
                raise InputError(
                    f"Column {name!r} has numbers such as {example[0]} in a file with decimal commas, so the point "
                    "could mark thousands or decimals. Save the file without thousands separators."
                )
        return values
    if _all_match(cells, _WITH_COMMA) and (
        decimal_commas or has_decimal_commas(cells.drop_null().unique().to_pylist())
    ):
        try:
            return pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".").cast(pa.float64())
        except pa.ArrowInvalid:  # a lone sign
            return text
    return text


def _all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    return all(pc.all(pc.match_substring_regex(part, pattern)).as_py() for part in (cells.drop_null()[:100], cells))
