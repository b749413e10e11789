"""The columns that a model reads besides those in its formula, such as sampling variances."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.columns import find_missing, missing_cells, numbers, parse_numbers, positive_numbers
from saeppl.data.formulas.coding import Formula
from saeppl.data.formulas.spelling import column_behind, respell
from saeppl.errors import InputError, listing


@dataclass(frozen=True)
class Column:
    """A column that a model reads besides those in its formula."""

    name: str
    positive: bool = False
    may_be_expression: bool = False  # such as "SD**2", unless the table has a column of that very name
    advice: str = ""  # added to the error about a value that is not positive
    is_weight: bool = False  # missing="drop" leaves out the rows where it is zero
    is_survey_weight: bool = False  # a factor of the survey weight, where no design names one
    may_be_missing: bool = False  # the model fills in its gaps

    @property
    def looks_computed(self) -> bool:
        """Return whether the name may be an expression, such as "SD**2", rather than a column."""
        return self.may_be_expression and bool(re.search(r"[*/^(`]", self.name))


class Expression:
    """A variance or a count that is computed from columns, such as "(margin / 1.645)**2"."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._formula = Formula(f"I({text}) ~ 1")
        self.columns = self._formula.response_columns

    def evaluate(self, frame: pd.DataFrame, area: str, signed: Sequence[str]) -> Array:
        """Return the expression's values (n,), with NaN where an input is missing.

        A column used as a size must not be negative, unless it is listed in `signed`.
        """
        known = ~find_missing(frame[self.columns])[0]
        code = ast.parse(respell(f"I({self._text}) ~ 1").response, mode="eval").body
        assert isinstance(code, ast.Call)
        for name in dict.fromkeys(_magnitudes(code.args[0])):
            negative = parse_numbers(frame[name]) < 0
            if name not in signed and negative.any():
                raise InputError(
                    f"Column {name!r} of the survey, which {self._text!r} takes as a size, is negative in area "
                    f"{listing(frame[area][negative].unique())} ({listing(frame[name][negative].unique())}). "
                    "Publishers use such codes where they give no figure. Replace each by the figure that it "
                    "stands for, or make it missing."
                )
        values = np.full(len(frame), np.nan)
        values[known] = self._formula.response(frame[known])
        return values


def _magnitudes(node: ast.expr) -> Iterator[str]:
    """Yield the columns that the expression uses as sizes, where squaring or a product could hide a negative sign."""
    if isinstance(node, ast.Name):
        yield column_behind(node.id)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        yield from _magnitudes(node.left)
        yield from _magnitudes(node.right)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        is_sum = isinstance(node.left, ast.BinOp) and isinstance(node.left.op, ast.Add)
        yield from () if is_sum else _magnitudes(node.left)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        yield from _magnitudes(node.left)
        yield from _magnitudes(node.right)
    elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("np.square", "np.power", "pow") and node.args:
        yield from _magnitudes(node.args[0])


def model_columns(frame: pd.DataFrame, columns: Sequence[Column], area: str, role: str) -> dict[str, Array]:
    """Return each of the model's extra columns as checked numbers (n,), by name."""

    def checked(column: Column) -> Array:
        cells = frame[column.name]
        if column.may_be_missing:
            numbers(cells[~missing_cells(cells)], role)
            return parse_numbers(cells)
        return positive_numbers(cells, frame[area], role, column.advice) if column.positive else numbers(cells, role)

    return {column.name: checked(column) for column in columns}
