"""The estimates for every area and indicator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeppl.arrays import Array
from saeppl.errors import check_choice, count, listing

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The result of `fit.predict`.

    Attributes
    ----------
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
    _draws: Callable[[], Array]
    settings: Mapping[str, Any]
    notes: tuple[str, ...]
    flags: pd.DataFrame
    failed_replicates: int
    out_of_range: pd.Series

    @cached_property
    def draws(self) -> xr.DataArray:
        """Draws of θ given the data and the fitted parameters, with dimensions indicator, area and draw."""
        import xarray as xr

        values = self._draws()
        labels = {"indicator": list(self._table["indicator"].unique()), "area": self.out_of_range.index.to_numpy()}
        coordinates = {**labels, "draw": np.arange(values.shape[-1])}
        return xr.DataArray(values, coords=coordinates, dims=list(coordinates), name="theta")

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the draws themselves, and not the model that could make them."""
        state = vars(self) | {"_draws": partial(np.asarray, self.draws.to_numpy())}
        del state["draws"]
        return state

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

        return ranked_intervals(rows_for(self._table, indicator), self.settings["level"])

    def _heading(self) -> str:
        mse, interval = self.settings["mse"], self.settings["interval"]
        return (
            f"Estimates for {count(len(self.out_of_range), 'area')}; "
            + (f"{mse} MSE; " if mse else "no MSE; ")
            + (f"{interval} {100 * self.settings['level']:g}% intervals" if interval else "no intervals")
        )

    def __repr__(self) -> str:
        table = self._table.to_string(index=False, max_rows=20, float_format=lambda value: f"{value:.6g}")
        return "\n".join([self._heading(), table, *self.notes])


def rows_for(table: pd.DataFrame, indicator: str | None) -> pd.DataFrame:
    if indicator is None:
        return table
    check_choice("indicator", indicator, list(table["indicator"].unique()))
    return table[table["indicator"] == indicator]


def label_estimates(
    *,
    areas: pd.Index,
    indicators: Sequence[str],
    columns: Mapping[str, Array],
    n_sample: Array,
    n_population: Array,
    draws: Callable[[], Array],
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
    return Estimates(
        _table=table,
        _draws=draws,
        settings=settings,
        notes=(*notes, *summaries),
        flags=pd.concat(flagged, ignore_index=True)
        if flagged
        else pd.DataFrame(columns=["area", "indicator", "problem"]),
        failed_replicates=failed_replicates,
        out_of_range=pd.Series(out_of_range, index=areas.rename("area"), name="out_of_range"),
    )
