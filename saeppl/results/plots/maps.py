"""A choropleth of the estimates, on the user's own boundaries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from saeppl.data.places.boundaries import positions_of, read_shapes
from saeppl.errors import InputError, count, listing, warn
from saeppl.results.plots.fonts import legible
from saeppl.results.wording import is_share

_NO_ESTIMATE = "#d9d9d9"


def area_names(settings: Mapping[str, Any]) -> list[str]:
    """Return the names that the survey and the population give their area column, from a result's settings."""
    return [str(name) for name in (settings["by"], settings.get("population_options", {}).get("area")) if name]


@legible
def choropleth(
    rows: pd.DataFrame, shapes: Any, key: str | None, column: str, area_names: Sequence[str], is_signed: bool
) -> Figure:
    """Map one `column` of one indicator's rows. Shapes without an estimate are grey.

    If the figure `is_signed`, as a change is, the colours part at zero.
    """
    shapes = read_shapes(shapes)
    areas = pd.Index(rows["area"])
    position = positions_of(shapes, areas, key, area_names)
    if len(absent := areas[~np.isin(np.arange(len(areas)), position)]):
        warn(f"The boundaries lack {count(len(absent), 'area')}, which the map leaves out: {listing(absent)}.")
    values = np.append(rows[column].to_numpy(float), np.nan)[position]
    known = np.isfinite(values)
    if not known.any():
        raise InputError(f"There is nothing to map: {column} was not computed.")
    # Among many areas, a few extreme ones would leave the rest a single colour.
    low, high = np.quantile(values[known], [0.01, 0.99] if known.sum() > 200 else [0, 1])
    colours = ScalarMappable(Normalize(low, high), "YlOrBr" if column in ("cv", "mse", "root MSE") else "viridis")
    if is_signed:
        colours = ScalarMappable(Normalize(-max(-low, high), max(-low, high)), "RdBu_r")
    figure = plt.figure(figsize=(7.5, 5.8), layout="compressed")
    axes = figure.add_subplot()
    edge_style = {
        "edgecolor": "grey" if is_signed else "white",
        "linewidth": float(np.clip(4 / len(shapes) ** 0.5, 0.05, 0.8)),
    }
    shapes[known].plot(ax=axes, color=colours.to_rgba(values[known]), **edge_style)
    if not known.all():
        shapes[~known].plot(ax=axes, color=_NO_ESTIMATE, **edge_style)
        figure.legend(
            handles=[Patch(color=_NO_ESTIMATE, label="No estimate")], loc="outside lower center", frameon=False
        )
    title = str(rows["indicator"].iloc[0])
    is_percent = column == "cv" or (is_share(title) and column not in ("mse", "n_sample", "n_population"))
    tick_format = PercentFormatter(1) if is_percent else "{x:,.0f}" if high >= 1000 else None
    extend = "both" if known.sum() > 200 else "neither"
    figure.colorbar(colours, ax=axes, shrink=0.7, format=tick_format, extend=extend).outline.set_visible(False)  # type: ignore[operator]
    axes.set_title(title if column == "estimate" else f"{title}: {column.replace('cv', 'CV')}", parse_math=False)
    axes.set_axis_off()
    return figure
