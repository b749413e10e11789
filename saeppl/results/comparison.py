"""Frequentist and Bayesian intervals, side by side."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from saeppl.results.display import Displayed, Part
from saeppl.results.estimates import Estimates, rows_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMPARED = ["estimate", "mse", "lower", "upper"]


@dataclass(frozen=True, eq=False, repr=False)
class IntervalComparison(Displayed):
    """The result of `fit.compare_intervals`. `frequentist` and `bayesian` are ordinary `Estimates`."""

    frequentist: Estimates
    bayesian: Estimates

    def to_frame(self) -> pd.DataFrame:
        """Return a table with one row per area and indicator.

        The frequentist columns are estimate, mse, lower and upper. The Bayesian ones are bayes_estimate, bayes_mse,
        bayes_lower and bayes_upper. length_ratio is the Bayesian interval's length over the frequentist one's.
        """
        frequentist = self.frequentist.to_frame()
        bayesian = self.bayesian.to_frame()
        keys = ["area", "time"] if self.frequentist._has_times else ["area"]
        table = frequentist[[*keys, "indicator", "n_sample", *_COMPARED]].join(bayesian[_COMPARED].add_prefix("bayes_"))
        return table.assign(
            length_ratio=(bayesian["upper"] - bayesian["lower"]) / (frequentist["upper"] - frequentist["lower"])
        )

    def plot(self, indicator: str | None = None) -> Figure:
        """Draw both intervals of every area, in rank order, for one indicator or for all, at the last of any times."""
        from saeppl.results.plots.intervals import paired_intervals

        settings = self.frequentist.settings
        rows = self.frequentist._titled(rows_for(self.frequentist._at_time(self.to_frame(), None), indicator))
        return paired_intervals(rows, settings["interval"], settings["level"])

    def _parts(self) -> list[Part]:
        table = self.to_frame().drop(columns=["mse", "bayes_mse"])
        heading = (
            f"Bayesian intervals beside {self.frequentist.settings['interval']} ones; "
            f"the median ratio of their lengths is {table['length_ratio'].median():.2f}"
        )
        return [heading, table, *dict.fromkeys([*self.frequentist.notes, *self.bayesian.notes])]
