"""Draw the steps from the national figure to an area's estimate."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from saeppl.results.plots.fonts import legible
from saeppl.results.plots.intervals import BLUE, ORANGE, plain_numbers, tidy
from saeppl.results.wording import in_words

_MOST_COVARIATES = 7
_DARK, _PALE = "#222222", "#6b6b6b"


@legible
def waterfall(
    table: pd.DataFrame,
    area: str,
    indicator: str,
    line: object,
    n_sample: float,
    direct: float,
    labels: Mapping[str, str],
) -> Figure:
    """Plot the table of an `Explanation`, with an arrow for each step."""
    table = _shortened(table)
    words = in_words(indicator, line)
    scale, unit = (100, "%") if words.is_share else (1, "")
    figures, changes = scale * table["figure"].to_numpy(), scale * table["change"].to_numpy()
    span = np.ptp(figures) or abs(figures[0]) or 1.0
    decimals = max(2 - math.floor(math.log10(np.abs(figures).max() or 1)), 1 - math.floor(math.log10(span)), 0)

    def written(value: float, sign: str = "") -> str:
        return f"{value:{sign},.{decimals}f}".replace("-", "−") if round(value, decimals) else "0"

    figure = plt.figure(figsize=(9, 2.1 + 0.52 * len(table)), layout="constrained")
    axes = tidy(figure.add_subplot(), "", "x")
    axes.axvline(figures[0], color=_PALE, linewidth=0.8, linestyle=":")
    alone = "" if math.isnan(direct) else f"alone it gives {written(scale * direct)}{unit}"
    for row, (step, end, change) in enumerate(zip(table.to_dict("records"), figures, changes, strict=True)):
        is_level = math.isnan(change)
        colour = _DARK if is_level else ORANGE if change > 0 else BLUE
        if row:
            axes.plot([figures[row - 1]] * 2, [row - 1, row], color=_PALE, linewidth=0.8, zorder=1)
        if is_level:
            axes.plot(end, row, "o", color=colour, markersize=11)
        else:
            head = min(abs(change), span / 40)
            shape = {"width": 0.42, "head_width": 0.42, "head_length": head, "length_includes_head": True}
            axes.arrow(end - change, row, change, 0, color=colour, linewidth=0, zorder=2, **shape)
        side = -1 if change < 0 else 1
        axes.annotate(
            written(end) + unit if is_level else written(change, "+"),
            (end, row),
            (side * (10 if is_level else 5), 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            color=colour,
            fontweight="bold",
            fontsize=13 if is_level else 10.5,
        )
        name = f"Estimate for {area}" if step["kind"] == "estimate" else labels.get(step["step"], step["step"])
        _name_row(axes, row, name, _detail(step, n_sample, alone), is_level)
    axes.set(yticks=[], ylim=(len(table) - 0.4, -0.6), xlim=(figures.min() - span / 6, figures.max() + span / 5))
    axes.spines["left"].set_visible(False)
    plain_numbers(axes.xaxis)
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}{unit}".replace("-", "−"))
    what = labels.get(indicator, words.name)
    title = f"Why the {what} in {area} is {written(figures[-1])}{unit}"
    figure.suptitle(textwrap.fill(title, 70), fontsize=15, fontweight="bold", parse_math=False)
    caption = "Read from the top: orange arrows raise the figure, and blue ones lower it"
    caption += ", in percentage points." if unit else "."
    caption += f" The poverty line is {line:,.{'6g' if line < 1e5 else '0f'}}." if isinstance(line, float) else ""
    caption += " The steps show how the estimate was reached, and not what causes it or what a policy would change."
    figure.supxlabel(textwrap.fill(caption, 125), fontsize=9, color=_PALE)
    return figure


def _shortened(table: pd.DataFrame) -> pd.DataFrame:
    """Add the covariates that matter least to the remainder, and leave out a remainder that is too small to see."""
    minor = table.index[table["kind"] == "covariate"][_MOST_COVARIATES:]
    is_rest = table["kind"] == "remainder"
    table = table.assign(change=table["change"] + is_rest * table.loc[minor, "change"].sum())
    is_invisible = is_rest & (table["change"].abs() < 1e-4 * np.ptp(table["figure"]))
    return table[~is_invisible].drop(index=minor)


def _detail(step: Mapping[str, Any], n_sample: float, alone: str) -> str:
    """Return the small print under a step's name."""
    if step["kind"] == "sample":
        size = "" if math.isnan(n_sample) else f"{n_sample:,.0f} surveyed"
        return "the survey did not go there" if n_sample == 0 else "; ".join(filter(None, [size, alone]))
    if step["kind"] == "neighbours":
        return "what the survey found there"
    if math.isnan(step["area_mean"]):
        return ""
    here, nation = (
        f"{mean:,.0f}" if abs(mean) >= 100 else f"{mean:.3g}" for mean in (step["area_mean"], step["national_mean"])
    )
    return f"averages {here} here, {nation} nationally"


def _name_row(axes: Any, row: int, name: str, detail: str, is_level: bool) -> None:
    place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "ha": "right", "va": "center"}
    weight = "bold" if is_level else "normal"
    name = name if len(name) <= 45 else name[:44] + "…"
    axes.annotate(name, (0, row), (-6, 6 * bool(detail)), fontsize=11, fontweight=weight, parse_math=False, **place)
    axes.annotate(detail, (0, row), (-6, -7), fontsize=8.5, color=_PALE, parse_math=False, **place)
