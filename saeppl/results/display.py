"""Show results as text in a terminal, or as HTML in a notebook, from one list of sentences and tables."""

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
    """Format a number for display: four significant digits, whole numbers from 10,000 up, and a dash for NaN."""
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a named index into a column, and area codes into text so that they are not rounded like numbers."""
    table = table.reset_index() if table.index.name else table
    return table.astype({"area": str}) if "area" in table else table


def _table_html(table: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        return _flat(table).to_html(
            index=False, max_rows=_MOST_ROWS, float_format=figure, na_rep="-", border=0, escape=True
        )


class Displayed:
    """A base class that shows a result as text or HTML. A subclass supplies `_parts`."""

    def _parts(self) -> Sequence[Part]:
        """Return the sentences and tables to show, in order."""
        raise NotImplementedError

    def __repr__(self) -> str:
        def text(part: Part) -> str:
            if isinstance(part, str):
                return part
            return _flat(part).to_string(index=False, max_rows=_MOST_ROWS, float_format=figure, na_rep="-")

        return "\n".join(printable(line) for part in self._parts() for line in text(part).split("\n"))

    def _repr_html_(self) -> str:
        pieces = (f"<p>{html.escape(one)}</p>" if isinstance(one, str) else _table_html(one) for one in self._parts())
        # A notebook would read dollar signs in labels as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'
