"""Read spreadsheets and the files of Stata, SPSS and SAS. Each is read whole."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from saeppl.data.cells import find_header, typed
from saeppl.data.codes import code_text
from saeppl.errors import listing, optional_module

SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
STATISTICAL = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".sas7bdat": "sas7bdat", ".xpt": "xport"}


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[list[Any]]

    @staticmethod
    def choose(path: Path, required: Collection[str]) -> Sheet:
        """The one sheet that has the most of the required columns."""
        from python_calamine import CalamineError, CalamineWorkbook

        try:
            with CalamineWorkbook.from_path(path) as book:
                sheets = {name: Sheet._from(book.get_sheet_by_name(name).to_python()) for name in book.sheet_names}
        except CalamineError as error:
            raise ValueError(str(error)) from error
        complete = [name for name, sheet in sheets.items() if required and set(required) <= set(sheet.header)]
        if len(complete) > 1:
            raise ValueError(f"its sheets {listing(complete)} all have the columns asked for. Save one by itself")
        return max(sheets.values(), key=lambda sheet: (len(set(required) & set(sheet.header)), len(sheet.rows)))

    @staticmethod
    def _from(rows: list[list[Any]]) -> Sheet:
        at = find_header([[str(cell) for cell in row] for row in rows[:500]])
        if at is None:
            return Sheet([], [])
        filled = [row for row in rows[at + 1 :] if any(cell != "" for cell in row)]
        return Sheet([code_text(name).strip() for name in rows[at]], filled)

    def names(self) -> list[str]:
        return self.header

    def chunks(self, wanted: Sequence[str], hint: tuple[str, pa.Array] | None = None) -> Iterator[pa.Table]:
        positions = [self.header.index(name) for name in wanted]
        yield pa.table([_column([row[at] for row in self.rows]) for at in positions], names=list(wanted))

    def frame(self, table: pa.Table, codes: Collection[str]) -> pd.DataFrame:
        is_text = {name: name not in codes and pa.types.is_string(table[name].type) for name in table.column_names}
        return pa.table(
            {name: typed(table[name], name, False) if text else table[name] for name, text in is_text.items()}
        ).to_pandas()


@dataclass(frozen=True)
class StatisticalFile:
    """Labelled values are read as their labels, and values that the file declares missing as missing."""

    path: Path

    def names(self) -> list[str]:
        return list(self._read(metadataonly=True)[1].column_names)

    def chunks(self, wanted: Sequence[str], hint: tuple[str, pa.Array] | None = None) -> Iterator[pa.Table]:
        frame, about = self._read(usecols=list(wanted))
        columns = []
        for name in wanted:
            labels, values = about.variable_value_labels.get(name, {}), frame[name].tolist()
            columns.append(_column(["" if pd.isna(value) else labels.get(value, value) for value in values]))
        yield pa.table(columns, names=list(wanted))

    def frame(self, table: pa.Table, codes: Collection[str]) -> pd.DataFrame:
        return table.to_pandas()

    def _read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        pyreadstat = optional_module("pyreadstat", "readers", "Reading Stata, SPSS and SAS files")
        try:
            return getattr(pyreadstat, f"read_{STATISTICAL[self.path.suffix.lower()]}")(str(self.path), **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise ValueError(str(error)) from error


def _column(cells: list[Any]) -> pa.Array:
    """Numbers, whole if they all are, or else text. An empty cell is ""."""
    kinds = {type(cell) for cell in cells if cell != ""}
    if not kinds <= {int, float} and kinds != {bool}:
        return pa.array(map(code_text, cells), pa.string())
    values = pa.array([None if cell == "" else cell for cell in cells], pa.bool_() if bool in kinds else pa.float64())
    try:
        return values if bool in kinds else values.cast(pa.int64())
    except pa.ArrowInvalid:
        return values
