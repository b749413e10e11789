"""The estimates for every area and indicator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from saeppl.arrays import Array
from saeppl.errors import check_choice, count, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The result of `fit.predict`.

    Attributes
    ----------
    draws
        Draws of θ given the data and the fitted parameters, with dimensions indicator, area, draw.
    settings
        How the result was made: the methods that "auto" chose, the threshold, the seed, and so on.
    notes
        Everything that needs attention, in sentences. `predict` also gives them as one warning.
    flags
        One row for each area, indicator and problem.
    failed_replicates
        How many bootstrap refits did not converge and were left out.
    out_of_range
        By area, the share of simulated responses that fell outside the transformation's range.
    """

    _table: pd.DataFrame
    draws: xr.DataArray
    settings: Mapping[str, Any]
    notes: tuple[str, ...]
    flags: pd.DataFrame
    failed_replicates: int
    out_of_range: pd.Series

    def to_frame(self) -> pd.DataFrame:
        """One row per area and indicator.

        The columns are area, indicator, estimate, mse, cv (√mse over the estimate's size, as a
        fraction), lower, upper, n_sample, n_population and direct (the indicator on the area's
        own sample). What was not computed is NaN.
        """
        return self._table.copy()

    def plot(self, indicator: str | None = None) -> Figure:
        """Draw the areas in rank order with their intervals, for one indicator or for all."""
        from saeppl.results.plots import ranked_intervals

        table = self._table
        if indicator is not None:
            check_choice("indicator", indicator, list(table["indicator"].unique()))
            table = table[table["indicator"] == indicator]
        return ranked_intervals(table, self.settings["level"])

    def _heading(self) -> str:
        mse, interval = self.settings["mse"], self.settings["interval"]
        return (
            f"Estimates for {count(self.draws.sizes['area'], 'area')}; "
            + (f"{mse} MSE; " if mse else "no MSE; ")
            + (f"{interval} {100 * self.settings['level']:g}% intervals" if interval else "no intervals")
        )

    def __repr__(self) -> str:
        table = self._table.to_string(index=False, max_rows=20, float_format=lambda value: f"{value:.6g}")
        return "\n".join([self._heading(), table, *self.notes])


def label_estimates(
    *,
    areas: pd.Index,
    indicators: Sequence[str],
    columns: Mapping[str, Array],
    n_sample: Array,
    n_population: Array,
    draws: Array,
    out_of_range: Array,
    flags: Mapping[str, Array],
    settings: Mapping[str, Any],
    failed_replicates: int,
    notes: Sequence[str],
) -> Estimates:
    """Label arrays of shape (K, A); the table runs through each area's indicators in turn."""
    values = {name: column.T.ravel() for name, column in columns.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = np.sqrt(values["mse"]) / np.abs(values["estimate"])
    table = pd.DataFrame(
        {
            "area": areas.repeat(len(indicators)),
            "indicator": list(indicators) * len(areas),
            "estimate": values["estimate"],
            "mse": values["mse"],
            "cv": cv,
            "lower": values["lower"],
            "upper": values["upper"],
            "n_sample": n_sample.repeat(len(indicators)),
            "n_population": n_population.repeat(len(indicators)),
            "direct": values["direct"],
        }
    )
    flagged = [table.loc[where.T.ravel(), ["area", "indicator"]].assign(problem=text) for text, where in flags.items()]
    summaries = [
        f"{text}: {listing(rows['indicator'].unique())} in {count(rows['area'].nunique(), 'area')} "
        f"({listing(rows['area'].unique())})."
        for text, rows in zip(flags, flagged, strict=True)
    ]
    coordinates = {"indicator": list(indicators), "area": areas.to_numpy(), "draw": np.arange(draws.shape[-1])}
    return Estimates(
        _table=table,
        draws=xr.DataArray(draws, coords=coordinates, dims=list(coordinates), name="theta"),
        settings=settings,
        notes=(*notes, *summaries),
        flags=pd.concat(flagged, ignore_index=True)
        if flagged
        else pd.DataFrame(columns=["area", "indicator", "problem"]),
        failed_replicates=failed_replicates,
        out_of_range=pd.Series(out_of_range, index=areas.rename("area"), name="out_of_range"),
    )
