"""Results as text for a terminal and as HTML for a notebook or a report, from one list of their parts."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import TypeAlias

import pandas as pd

from saeppl.errors import printable

Part: TypeAlias = str | pd.DataFrame
_MOST_ROWS = 20


def figure(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Labels become a column, and stay whole even if they are numbers."""
    table = table.reset_index() if table.index.name else table
    return table.astype({"area": str}) if "area" in table else table


def table_html(table: pd.DataFrame, most_rows: int | None = _MOST_ROWS) -> str:
    with pd.option_context("display.max_colwidth", None):
        return _flat(table).to_html(
            index=False, max_rows=most_rows, float_format=figure, na_rep="-", border=0, escape=True
        )


def parts_html(parts: Sequence[Part], most_rows: int | None = _MOST_ROWS) -> str:
    pieces = (f"<p>{html.escape(part)}</p>" if isinstance(part, str) else table_html(part, most_rows) for part in parts)
    # A notebook would read dollar signs in labels as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'


class Displayed:
    def _parts(self) -> Sequence[Part]:
        raise NotImplementedError

    def __repr__(self) -> str:
        def text(part: Part) -> str:
            if isinstance(part, str):
                return part
            return _flat(part).to_string(index=False, max_rows=_MOST_ROWS, float_format=figure, na_rep="-")

        return "\n".join(printable(line) for part in self._parts() for line in text(part).split("\n"))

    def _repr_html_(self) -> str:
        return parts_html(self._parts())
