"""Plots of estimates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from saeppl.results.plots.fonts import legible
from saeppl.results.wording import is_share

BLUE, ORANGE, GREEN, GREY = "#1f5fa8", "#d9730d", "#2f9e44", "#8a8a8a"
_MOST_LABELLED_AREAS = 60


def tidy(axes: Axes, title: object, grid: Literal["x", "both"]) -> Axes:
    """Give a panel its title, grid and plain frame, and return it."""
    # Labels are the user's text: a dollar sign must not start mathematics.
    axes.set_title(str(title), parse_math=False)
    axes.grid(axis=grid, color="#e6e6e6")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plain_numbers(*axis: Axis, percent: bool = False) -> None:
    """Give each axis a few round ticks, written with thousands separators or as percentages."""
    for one in axis:
        one.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        one.set_major_formatter(lambda value, _: f"{100 * value:,.10g}%" if percent else f"{value:,.10g}")


def ranked_panels(table: pd.DataFrame) -> tuple[Figure, Iterator[tuple[Axes, pd.DataFrame]]]:
    """Create a figure with a panel for each indicator and the areas along the y axis.

    Return the figure, and an iterator over each panel with its rows in rank order.
    """
    groups = list(table.groupby("indicator", sort=False))
    n_areas = len(groups[0][1])
    n_columns = min(len(groups), 3)
    n_rows = -(-len(groups) // n_columns)
    labelled = n_areas <= _MOST_LABELLED_AREAS
    height = max(2.8, 1.2 + 0.17 * n_areas) if labelled else 5
    figure = plt.figure(figsize=(max(6.5, 4.4 * n_columns), height * n_rows + 0.4), layout="constrained")

    def panels() -> Iterator[tuple[Axes, pd.DataFrame]]:
        for number, (indicator, rows) in enumerate(groups, start=1):
            # Among many areas the two colours would blend, so sampled and unsampled areas are ranked separately.
            order = ["estimate"] if labelled else ["sampled", "estimate"]
            rows = rows.assign(sampled=rows["n_sample"] != 0).sort_values(order).assign(rank=np.arange(1, n_areas + 1))
            axes = tidy(figure.add_subplot(n_rows, n_columns, number), indicator, "x")
            if labelled:
                axes.set_yticks(rows["rank"], [str(area) for area in rows["area"]], fontsize=8, parse_math=False)
            else:
                axes.set_yticks([])
                axes.set_ylabel(f"{n_areas:,} areas, in rank order")
            axes.margins(y=0.02 if n_areas > 20 else 0.08)
            plain_numbers(axes.xaxis, percent=is_share(indicator))
            yield axes, rows

    return figure, panels()


def marker_size(n_areas: int) -> float:
    """Return a marker size in points, which shrinks as the number of areas grows."""
    return float(np.clip(40 / np.sqrt(n_areas), 1, 4.5))


def draw_intervals(axes: Axes, rows: pd.DataFrame, colour: str, label: str, n_areas: int) -> None:
    """Draw each row's estimate as a dot and its interval as a bar, at the height given by its rank."""
    if len(rows):
        size = marker_size(n_areas)
        # Use an opaque tint, because translucent bars would pile up and hide the estimates.
        tint = tuple(0.55 + 0.45 * channel for channel in to_rgb(colour))
        axes.hlines(rows["rank"], rows["lower"], rows["upper"], color=tint, linewidth=size / 3, zorder=1)
        axes.plot(rows["estimate"], rows["rank"], "o", color=colour, markersize=size, label=label)


def add_legend(figure: Figure, title: str | None = None) -> None:
    """Add one legend below the figure, with the entries of all its panels."""
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    legend = figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, frameon=False, title=title)
    for handle in legend.legend_handles:
        handle.set_markersize(5)  # type: ignore[union-attr]


@legible
def ranked_intervals(table: pd.DataFrame, level: float, mark_zero: bool = False) -> Figure:
    """Plot the estimates and intervals in rank order, with any direct estimates and true values."""
    figure, panels = ranked_panels(table)
    for axes, rows in panels:
        sampled = rows["sampled"]
        if mark_zero:
            axes.axvline(0, color="black", linewidth=0.8)
        if rows["direct"].notna().any() and not rows["direct"].equals(rows["estimate"]):
            size = marker_size(len(rows))
            axes.plot(rows["direct"], rows["rank"], "x", color=GREY, markersize=size, mew=0.7, label="Direct")
        draw_intervals(axes, rows[sampled], BLUE, "Sampled area", len(rows))
        draw_intervals(axes, rows[~sampled], ORANGE, "Unsampled area", len(rows))
        if "truth" in rows:
            axes.plot(rows["truth"], rows["rank"], "|", color="black", markersize=8, mew=1.4, label="Truth")
    add_legend(figure, f"Bars are {100 * level:g}% intervals" if table["lower"].notna().any() else None)
    return figure


@legible
def paired_intervals(table: pd.DataFrame, method: str | None, level: float) -> Figure:
    """Plot each area's frequentist and Bayesian intervals side by side. `method` names the frequentist one."""
    figure, panels = ranked_panels(table)
    for axes, rows in panels:
        bayes = rows.assign(**{name: rows[f"bayes_{name}"] for name in ("estimate", "lower", "upper")})
        draw_intervals(axes, rows.assign(rank=rows["rank"] + 0.2), BLUE, f"Frequentist, {method}", len(rows))
        draw_intervals(axes, bayes.assign(rank=rows["rank"] - 0.2), GREEN, "Bayesian", len(rows))
    add_legend(figure, f"Bars are {100 * level:g}% intervals")
    return figure
