"""How a survey and a population compare, as `fit.check_population` returns it."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from saeppl.results.display import Displayed, Part


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PopulationCheck(Displayed):
    """A comparison of a survey with a population. Print it for a report.

    Attributes
    ----------
    problems
        What needs attention, in sentences. It is empty if nothing does.
    areas
        Each area's sizes and status: matched, respelt, unsampled or survey only.
    covariates
        The mean of each covariate, or the share of each level, in both tables. `gap` is their
        difference in the population's standard deviations, and `score` is the same difference in
        the survey's standard errors. `outside` is the share of the population beyond the survey's range.
    """

    problems: tuple[str, ...]
    areas: pd.DataFrame
    covariates: pd.DataFrame

    def _parts(self) -> list[Part]:
        statuses = ", ".join(f"{areas:,} {status}" for status, areas in self.areas["status"].value_counts().items())
        return [
            f"Areas: {statuses}.",
            *[self.covariates] * (len(self.covariates) > 0),
            *(self.problems or ["No problem found."]),
        ]
