"""Plot the performance measures of a simulation study, with their Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from saeppl.results.plots.fonts import legible
from saeppl.results.plots.intervals import BLUE, GREEN, GREY, ORANGE, add_legend, plain_numbers, tidy

_TITLES = {
    "relative_bias": "Relative bias",
    "rrmse": "Relative root MSE",
    "mse_bias": "Bias of the MSE",
    "coverage": "Coverage",
    "length": "Length",
}


@legible
def study_plot(table: pd.DataFrame, levels: Mapping[str, float]) -> Figure:
    """Plot a row of panels for each indicator, with one panel for each performance measure.

    `table` comes from `Study.to_frame`; a column between indicator and runs groups the areas. `levels` gives each
    procedure's nominal coverage.
    """
    by = table.columns[2] if table.columns[2] != "runs" else None
    labels = table[by].map({True: "Sampled", False: "Unsampled"}) if by == "sampled" else table[by] if by else ""
    table = table.assign(label=labels)
    groups = sorted(table["label"].unique())
    colours = [BLUE, ORANGE, GREEN] if len(groups) <= 3 else plt.get_cmap("viridis")(np.linspace(0, 0.9, len(groups)))
    measures = [name for name in _TITLES if np.isfinite(table[name]).any()]
    procedures = list(table["procedure"].unique())
    indicators = list(table.groupby("indicator", sort=False))
    height = 0.9 + len(procedures) * (0.2 + 0.08 * min(len(groups), 6))
    figure = plt.figure(figsize=(1.5 + 2.3 * len(measures), height * len(indicators) + 0.7), layout="constrained")
    for panels, (indicator, rows) in zip(
        figure.subplots(len(indicators), len(measures), squeeze=False), indicators, strict=True
    ):
        for axes, name in zip(panels, measures, strict=True):
            tidy(axes, _TITLES[name], "x")
            for position, (group, colour) in enumerate(zip(groups, colours, strict=False)):
                group_rows = rows[rows["label"] == group]
                y = group_rows["procedure"].map(procedures.index).to_numpy(float) + 0.5 * (
                    (position + 0.5) / len(groups) - 0.5
                )
                label = str(group) if by and len(groups) <= 12 else None
                axes.errorbar(
                    group_rows[name], y, xerr=2 * group_rows[f"{name}_se"], fmt="none", color=colour, linewidth=1
                )
                axes.plot(group_rows[name], y, "o", color=colour, markersize=4, label=label)
            nominal_levels = {levels[procedure] for procedure in rows.dropna(subset="coverage")["procedure"]}
            for target in {"relative_bias": [0], "mse_bias": [0], "coverage": nominal_levels}.get(name, []):
                axes.axvline(target, color=GREY, linewidth=0.9, zorder=1)
            if name == "length":
                plain_numbers(axes.xaxis)
            else:
                axes.xaxis.set_major_formatter(PercentFormatter(1))
            axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
            axes.set(ylim=(len(procedures) - 0.5, -0.5), yticks=[])
        panels[0].set_yticks(range(len(procedures)), list(map(str, procedures)), parse_math=False)
        panels[0].set_ylabel(str(indicator), parse_math=False, fontweight="bold")
    add_legend(figure, "Bars are two Monte Carlo errors to either side")
    return figure
