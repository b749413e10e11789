"""Write tables to an Excel workbook. Text is always stored as text, so no label can run as a formula."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import pandas as pd
import xlsxwriter

from saeppl.errors import InputError

MOST_ROWS = 1_048_575
_FIGURES = {"estimate", "mse", "lower", "upper", "direct", "figure", "model"}


def workbook(sheets: Sequence[tuple[str, pd.DataFrame]]) -> bytes:
    """Return the bytes of an Excel file with a sheet for each (title, table) pair.

    The file is built in memory, because XlsxWriter cannot recover from a full disk.
    """
    if (rows := max(len(table) for _, table in sheets)) > MOST_ROWS:
        raise InputError(f"A sheet would have {rows:,} rows, and Excel's limit is {MOST_ROWS:,}. Write CSV or Parquet.")
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        heading = book.add_format({"bold": True, "bottom": 1})
        kinds = {
            "text": "@",
            "large": "#,##0",
            "small": "0.0000",
            "tiny": "0.00E+00",
            "percent": "0.0%",
            "general": "General",
        }
        formats = {kind: book.add_format({"num_format": form}) for kind, form in kinds.items()}
        for title, table in sheets:
            sheet = book.add_worksheet(_sheet_name(title, [other.name for other in book.worksheets()]))
            sheet.freeze_panes(1, 0)
            for column, name in enumerate(table):
                sheet.write_string(0, column, str(name), heading)
                values = table[name].tolist()
                for row, value in enumerate(values, start=1):
                    if kind := _kind(name, value):
                        write = sheet.write_string if kind == "text" else sheet.write_number
                        write(row, column, str(value) if kind == "text" else value, formats[kind])
                longest = max((len(value) for value in values if isinstance(value, str)), default=0)
                sheet.set_column(column, column, min(max(longest, len(str(name)), 11) + 2, 110))
    return file.getvalue()


def _kind(column: str, value: Any) -> str | None:
    """Return the name of a cell's format, or None if the cell is empty."""
    if pd.isna(value):
        return None
    # Excel has no infinity, and keeps only 15 digits of a code.
    if (
        not isinstance(value, Real)
        or isinstance(value, bool)
        or math.isinf(value)
        or (isinstance(value, int) and abs(value) >= 1e11)
    ):
        return "text"
    if column in ("cv", "adjustment"):
        return "percent"
    size = abs(float(value))
    return "general" if column not in _FIGURES else "large" if size >= 1000 else "tiny" if 0 < size < 0.001 else "small"


def _sheet_name(title: str, taken: list[str]) -> str:
    """Turn a title into a sheet name that Excel allows and that is not yet taken."""
    stem = re.sub(r"[\[\]:*?/\\']", " ", title).strip()[:27] or "Estimates"
    names = (f"{stem} {number}" if number > 1 else stem for number in range(1, len(taken) + 3))
    return next(name for name in names if name.lower() not in ["history", *map(str.lower, taken)])
