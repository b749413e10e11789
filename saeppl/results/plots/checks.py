"""Plots that check a fit and its estimates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy import special

from saeppl.errors import InputError
from saeppl.results.plots.fonts import legible
from saeppl.results.plots.intervals import BLUE, GREY, ORANGE, add_legend, marker_size, plain_numbers, tidy
from saeppl.results.wording import is_share

_MOST_POINTS = 3000


def _panels(titles: Sequence[object]) -> tuple[Figure, Iterator[Axes]]:
    """Create a figure with a grid of panels, one for each title."""
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    rows = -(-len(titles) // columns)
    figure = plt.figure(figsize=(max(5.4, 4.4 * columns), 4.1 * rows + 0.3), layout="constrained")
    return figure, (tidy(figure.add_subplot(rows, columns, at + 1), title, "both") for at, title in enumerate(titles))


def _dots(axes: Axes, x: object, y: object, count: int, colour: str = BLUE, **options: object) -> None:
    style = {"markersize": max(marker_size(count), 2), "alpha": 0.9 if count < 300 else 0.45, "mew": 0} | options
    axes.plot(x, y, "o", color=colour, **style)  # type: ignore[arg-type]


@legible
def against_direct(table: pd.DataFrame) -> Figure:
    """Plot the model's estimates against the direct ones, with a panel for each indicator."""
    groups = list(table.dropna(subset="direct").groupby("indicator", sort=False))
    if not groups:
        raise InputError("These results have no direct estimates to plot.")
    figure, panels = _panels([name for name, _ in groups])
    for axes, (name, rows) in zip(panels, groups, strict=True):
        _dots(axes, rows["direct"], rows["estimate"], len(rows), label="Sampled area")
        ends = np.array([axes.get_xlim(), axes.get_ylim()])
        span = ends.min(), ends.max()
        axes.plot(span, span, color=GREY, linewidth=0.9, label="Equal", zorder=1)
        axes.set(xlim=span, ylim=span, xlabel="Direct estimate", ylabel="Model estimate")
        plain_numbers(axes.xaxis, axes.yaxis, percent=is_share(name))
    add_legend(figure)
    return figure


@legible
def cv_against_size(table: pd.DataFrame, cv_bands: Sequence[float], misfits: Sequence[str]) -> Figure:
    """Plot the CVs of the model and direct estimates against the sample size. `table` needs a column direct_cv.

    The indicators in `misfits` failed the model check, so their panels say so and have no bands.
    """
    if table["cv"].isna().all():
        raise InputError("This plot needs MSEs, and these results have none.")
    x_label = "Sample size"
    if table["n_sample"].isna().any():
        # Published estimates often come without sizes; their precision orders them in the same way.
        ranks = table["direct_cv"].groupby(table["indicator"]).rank(method="first", ascending=False)
        table = table.assign(n_sample=ranks.mask(table["n_sample"] == 0, 0))
        x_label = "Areas, from the least precise direct estimate to the most"
        if not (table["n_sample"] > 0).any():
            raise InputError("This plot needs sample sizes or direct variances, and these results have neither.")
    groups = list(table.groupby("indicator", sort=False))
    figure, panels = _panels(
        [f"{name} (misfit: CVs cannot be trusted)" if name in misfits else name for name, _ in groups]
    )
    for axes, (name, rows) in zip(panels, groups, strict=True):
        if rows["direct_cv"].notna().any():
            _dots(axes, rows["n_sample"], rows["direct_cv"], len(rows), GREY, label="Direct")
        for selected, colour, label in (
            (rows["n_sample"] > 0, BLUE, "Model"),
            (rows["n_sample"] == 0, ORANGE, "Model, unsampled"),
        ):
            if selected.any():
                _dots(axes, rows.loc[selected, "n_sample"], rows.loc[selected, "cv"], len(rows), colour, label=label)
        top = min(axes.get_ylim()[1], 2.0)
        for band in () if name in misfits else cv_bands:
            axes.axhline(band, color="black", linewidth=0.7, linestyle=(0, (4, 3)))
        if rows["n_sample"].max() > 10 * max(rows["n_sample"].median(), 1):
            axes.set_xscale("symlog", linthresh=1, linscale=0.3)
            axes.xaxis.set_major_formatter("{x:,.0f}")
            axes.set_xlim(-0.5, 1.3 * rows["n_sample"].max())
        axes.set(ylim=(0, top), xlabel=x_label, ylabel="Coefficient of variation")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(figure, "Dashes mark CVs of {:.1%} and {:.1%}".format(*cv_bands))
    return figure


def normal_quantiles(samples: Mapping[str, pd.Series], correlated: Sequence[str] = ()) -> Figure:
    """Draw a normal Q-Q plot of each sample, with a pointwise 95% band unless its values are `correlated`."""
    figure, panels = _panels(list(samples))
    for axes, (name, sample) in zip(panels, samples.items(), strict=True):
        values = np.sort(sample.dropna())
        count = len(values)
        ranks = np.arange(1, len(values) + 1)
        scores = special.ndtri((ranks - 0.375) / (count + 0.25))
        # Thin the points evenly along the normal scores, which keeps every point in the tails.
        shown = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MOST_POINTS)))
        band = special.ndtri(special.betaincinv(ranks[shown], count + 1 - ranks[shown], [[0.025], [0.975]]))
        if name not in correlated:
            axes.fill_between(scores[shown], *band, color="#e3e3e3", linewidth=0)
        axes.axline((0, 0), slope=1, color=GREY, linewidth=0.9)
        _dots(axes, scores[shown], values[shown], count, alpha=0.9)
        remark = "correlated values may stray far" if name in correlated else "band: 95% at each point"
        axes.set(xlabel=f"Normal quantile ({remark})", ylabel="Standardised value")
    return figure
