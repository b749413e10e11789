"""Check a survey table and turn it into arrays."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeppl.arrays import Array, Rows, Sample
from saeppl.data.codes import index_codes, one_row_per_area
from saeppl.data.columns import complete_rows, numbers, positive_numbers
from saeppl.data.formula import Coding, Formula
from saeppl.data.selection import Design, Selection
from saeppl.data.tables import Table, column_names, read_table
from saeppl.errors import InputError


@dataclass(frozen=True)
class Column:
    """A column that a model reads besides those in its formula."""

    name: str
    positive: bool = False
    may_be_expression: bool = False  # such as "SD**2", unless the table has a column of that very name
    advice: str = ""  # for a value that is not positive


def _expressions(table: Table, columns: Sequence[Column]) -> dict[str, Formula]:
    open_to = [column.name for column in columns if column.may_be_expression and re.search(r"[*/(`]", column.name)]
    present = column_names(table, "survey") if open_to else []
    return {name: Formula(f"I({name}) ~ 1") for name in open_to if name not in present}


def model_columns(frame: pd.DataFrame, columns: Sequence[Column], area: str, role: str) -> dict[str, Array]:
    return {
        column.name: positive_numbers(frame[column.name], frame[area], role, column.advice)
        if column.positive
        else numbers(frame[column.name], role)
        for column in columns
    }


@dataclass(frozen=True)
class Survey:
    """A checked survey: its arrays, and the labels needed to read a population against it."""

    sample: Sample
    areas: pd.Index
    area_column: str
    response_name: str
    design: Coding
    columns: Sequence[Column]
    sampling: Design
    selection: Selection
    notes: Sequence[str]
    _table: Table
    _table_rows: Array  # the row of the table behind each unit of the sample
    _as_fitted: pd.DataFrame  # the table's area and response columns
    solvers: dict[Any, Any] | None = None  # compiled for one model's earlier surveys, and to be used again

    def by_row(self, values: Array) -> pd.Series:
        """Values in the sample's order, put back in the table's order under its index."""
        order = np.argsort(self._table_rows)
        rows = self._table_rows[order]
        return pd.Series(
            values[order], index=self._table.index[rows] if isinstance(self._table, pd.DataFrame) else rows
        )

    def read_column(self, name: str, *, code: bool = False) -> pd.Series | None:
        """A further column in the sample's order, or None if the survey lacks it."""
        wanted = list(self._as_fitted.columns)
        frame = read_table(self._table, "survey", wanted, [name], codes=[self.area_column, *[name] * code])
        if not frame[wanted].equals(self._as_fitted):
            raise InputError(
                f"The survey has changed since the fit, so its column {name!r} may no longer line up with "
                "the fitted rows. Fit the model again."
            )
        return frame[name].iloc[self._table_rows].reset_index(drop=True) if name in frame else None


def read_survey(
    table: Table,
    formula: Formula,
    area: str,
    columns: Sequence[Column] = (),
    missing: str = "raise",
    *,
    area_level: bool = False,
    sampling: Design,
) -> Survey:
    computed = _expressions(table, columns)
    used = [area, *formula.response_columns, *formula.covariates, *sampling._columns]
    for column in columns:
        used += computed[column.name].response_columns if column.name in computed else [column.name]
    frame = read_table(
        table, "survey", used, codes=[area, *(name for name in sampling._codes if name not in formula.covariates)]
    )
    as_fitted = frame[list(dict.fromkeys([area, *formula.response_columns]))].copy()
    complete, dropped = complete_rows(frame, missing)
    frame, notes = frame[complete].reset_index(drop=True) if dropped else frame, [*formula.notes, *dropped]

    if area_level:
        one_row_per_area(frame[area], "survey of an area-level model")
    frame = frame.assign(**{name: expression.response(frame) for name, expression in computed.items()})
    y = formula.response(frame)
    design, x = formula.design(frame)
    rows = Rows(x, model_columns(frame, columns, area, "survey"))
    area_index, areas = index_codes(frame[area])
    if len(areas) < 2:
        raise InputError(f"Column {area!r} of the survey has one area. An area effect needs at least two.")
    # One canonical order, so that shuffling the table changes no bootstrap replicate.
    selection = Selection.read(frame, sampling, frame[area])
    order = np.lexsort((selection.weights, x @ np.cos(np.arange(x.shape[1])), y, area_index))
    rows = rows.take(order)
    return Survey(
        sample=Sample(rows, {"y": y[None, order]}, np.bincount(area_index), rows if area_level else None),
        areas=areas,
        area_column=area,
        response_name=formula.response_name,
        design=design,
        columns=columns,
        sampling=sampling,
        selection=selection.take(order),
        notes=notes,
        _table=_kept(table),
        _table_rows=np.flatnonzero(complete)[order],
        _as_fitted=as_fitted,
    )


def _kept(table: Table) -> Table:
    """The table for prediction to read more columns from, safe from later edits and changes of directory."""
    if isinstance(table, str | os.PathLike):
        return Path(table).absolute()
    return table.copy() if isinstance(table, pd.DataFrame) else table
