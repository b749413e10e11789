"""Why an area has its figure, as `fit.explain` returns it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from saeppl.results.display import Displayed, Part, figure
from saeppl.results.files.export import PLOT_SUFFIXES, check_destination, write_plot, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".csv", ".parquet", *PLOT_SUFFIXES)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Explanation(Displayed):
    """The steps from the national figure to one area's estimate. Print it, or call `to_frame()` or `plot()`.

    Attributes
    ----------
    n_sample, direct
        The size of the area's own sample, and the estimate from that sample alone.
    settings, notes
        As in `Estimates`.
    """

    area: str
    indicator: str
    n_sample: float
    direct: float
    settings: Mapping[str, Any]
    notes: tuple[str, ...]
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return a row for the national figure, one for each step, and one for the estimate.

        The columns are step, kind, change, figure (the running total), and for a numeric covariate area_mean and
        national_mean. The kinds are national, covariate, remainder, neighbours, sample, benchmark and estimate.
        """
        return self._table.copy()

    def plot(self, labels: Mapping[str, str] | None = None) -> Figure:
        """Draw the steps as a waterfall. `labels` gives plain words for the names of covariates and the indicator."""
        from saeppl.results.plots.waterfall import waterfall

        line = self.settings["threshold"]
        return waterfall(self._table, self.area, self.indicator, line, self.n_sample, self.direct, labels or {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as .csv or .parquet, or the plot as .png, .pdf or .svg."""
        check_destination(path := Path(path), SUFFIXES)
        if path.suffix.lower() not in PLOT_SUFFIXES:
            write_table(self._table, path)
            return
        import matplotlib.pyplot as plt

        drawn = self.plot()
        try:
            write_plot(drawn, path)
        finally:
            plt.close(drawn)

    def _parts(self) -> list[Part]:
        first, last = self._table.iloc[0], self._table.iloc[-1]
        heading = (
            f"The {self.indicator} of area {self.area} is {figure(last['figure'])}; "
            f"{first['step'].lower()} {figure(first['figure'])}"
        )
        return [heading, self._table.drop(columns="kind"), *self.notes]
