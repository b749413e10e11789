"""The report's tables, which have one number format in each column."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

from saeppl.results.display import Part
from saeppl.results.wording import BLANK, STANDING, Wording, cells, number_format

_FIGURES = ["estimate", "lower", "upper", "root MSE", "direct"]
_HEADINGS = {"cv": "CV", "n_sample": "sample", "n_population": "population"}


def figure_format(words: Wording, estimates: pd.Series) -> str:
    """Return the one format for an indicator's estimates, limits and errors."""
    if not words.is_share:
        return number_format(estimates, 3)
    form = number_format(100 * estimates, 2)
    return f".{max(int(form[2:-1]), 1)}%" if form.endswith("f") else ".4%"


def estimates_table(rows: pd.DataFrame, words: Wording) -> str:
    """Return all of one indicator's rows as a table that can be sorted and searched."""
    rows = rows.drop(columns="indicator").assign(**{"root MSE": np.sqrt(rows["mse"])})
    first = [name for name in ("area", "time", *_FIGURES[:-1], "cv", "reliability", "direct") if name in rows]
    rows = rows[[*first, *rows.columns.drop([*first, "mse"])]]
    rows = rows[[name for name in rows if name in ("area", "estimate") or rows[name].notna().any()]]
    formats = dict.fromkeys(_FIGURES, figure_format(words, rows["estimate"])) | {"cv": ".1%"} | STANDING
    formats |= dict.fromkeys(["n_sample", "n_population"], ",.0f")
    # What remains are codes, and a code is text even if it is made of digits.
    rows = rows.astype({name: object for name in rows if name not in formats})
    grades = rows["reliability"] if "reliability" in rows else [""] * len(rows)
    marks = [grade if grade in ("caution", "unreliable", "misfit") else "" for grade in grades]
    return f'<div class="scroll">{table(rows, formats, marks)}</div>'


def table(frame: pd.DataFrame, formats: Mapping[str, str] | None = None, marks: Sequence[str] = ()) -> str:
    """Return a table as HTML. `marks` gives each row's class, if any."""
    frame = frame.reset_index() if any(frame.index.names) else frame
    columns, headings, text_positions = [], [], []
    for position, (name, column) in enumerate(frame.items()):
        is_number = column.dtype.kind in "iuf" and name not in ("area", "time")
        if is_number:
            values = column.to_numpy(float, na_value=np.nan)
            columns.append(cells(values, (formats or {}).get(name) or _showing_all(values)))
        else:
            columns.append(
                [BLANK if absent else escape(str(one)) for one, absent in zip(column, column.isna(), strict=True)]
            )
            text_positions.append(f"t{position + 1}")
        heading = escape(_HEADINGS.get(name, str(name)))
        headings.append(f'<th class="number">{heading}</th>' if is_number else f"<th>{heading}</th>")
    body = "\n".join(
        (f'<tr class="{mark}">' if mark else "<tr>") + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>"
        for row, mark in zip(zip(*columns, strict=True), marks or [""] * len(frame), strict=True)
    )
    head = f"<thead><tr>{''.join(headings)}</tr></thead>"
    return f'<table class="{" ".join(text_positions)}">{head}<tbody>\n{body}\n</tbody></table>'


def _showing_all(values: np.ndarray) -> str:
    """Return a format for figures of unlike sizes, such as parameters, under which none is rounded away."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if (sizes % 1 == 0).all():
        return ",.0f"
    decimals = max(1 - math.floor(math.log10(sizes.min())), 2 - math.floor(math.log10(sizes.max())), 0)
    return f",.{decimals}f" if decimals <= 7 and sizes.max() < 1e12 else ".2e"


def parts_html(parts: Sequence[Part]) -> str:
    """Return sentences and tables as HTML."""
    return "".join(f"<p>{escape(part)}</p>" if isinstance(part, str) else table(part) for part in parts)
