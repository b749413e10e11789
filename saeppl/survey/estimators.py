"""Design-based estimates of one domain, from its own sampled units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.core.contract import POVERTY_ORDER
from saeppl.data.survey_design import Selection
from saeppl.indicators.catalogue import Indicator, evaluate
from saeppl.indicators.draws import Roster


@dataclass(frozen=True)
class Observations:
    """The sampled units of one domain. If a row stands for several people, its weight counts all of them."""

    y: Array
    selection: Selection
    threshold: Array | float | None
    population: float  # NaN if it is not known
    units: Array | None = None  # their positions in the survey, if a model was fitted to it

    @staticmethod
    def join(parts: Sequence[Observations]) -> Observations:
        """Pool the samples of several domains into one."""
        threshold = parts[0].threshold
        if isinstance(threshold, np.ndarray):
            threshold = np.concatenate([np.asarray(part.threshold) for part in parts])
        return Observations(
            np.concatenate([part.y for part in parts]),
            Selection.join([part.selection for part in parts]),
            threshold,
            sum(part.population for part in parts),
            None if parts[0].units is None else np.concatenate([np.asarray(part.units) for part in parts]),
        )

    @property
    def freedom(self) -> int:
        """The degrees of freedom: clusters less strata, but at least one if there are two clusters."""
        clusters = len(pd.unique(self.selection.cluster))
        return max(clusters - len(pd.unique(self.selection.stratum)), min(clusters - 1, 1))

    def hajek(self, indicators: Sequence[Indicator]) -> Array:
        """Return each indicator (K,) of the weighted sample. A total is scaled to the population size, if known."""
        if not len(self.y):
            return np.full(len(indicators), np.nan)
        weights = self.selection.weights
        roster = Roster(len(self.y), None if (weights == 1).all() else weights, self.threshold)
        values = evaluate(indicators, self.y[None], roster)[:, 0]
        if not np.isnan(self.population):
            values[[indicator.is_total for indicator in indicators]] *= self.population / roster.total
        return values

    def hajek_variance(self, summand: str, is_total: bool) -> float:
        """Return the linearised variance of a Hájek mean or total, or NaN if there are fewer than two clusters."""
        if not len(self.y) or not self.freedom:
            return np.nan
        values = self._summands(summand)
        weights = self.selection.weights
        residuals = values - np.average(values, weights=weights) if np.ptp(values) else np.zeros(len(values))
        return variance_of_sum(weights * residuals / weights.sum(), self.selection) * (
            self.population**2 if is_total else 1
        )

    def horvitz_thompson(self, summand: str, is_total: bool, is_poisson: bool) -> tuple[float, float]:
        """Return the Horvitz-Thompson estimate of a mean or total, and its variance.

        If `is_poisson`, the variance takes the units as drawn independently. Otherwise it follows the strata and
        clusters.
        """
        values = self._summands(summand) / (1 if is_total else self.population)
        weights = self.selection.weights
        if is_poisson:
            return float(weights @ values), (weights * (weights - 1)) @ values**2
        return float(weights @ values), variance_of_sum(weights * values, self.selection)

    def bootstrap_variance(self, indicators: Sequence[Indicator], replicates: int, rng: np.random.Generator) -> Array:
        """Return each indicator's variance (K,) by Rao and Wu's bootstrap.

        Each stratum redraws one cluster fewer than it has, counting its clusters outside the domain too.
        """
        selection = self.selection
        if not self.freedom:
            return np.full(len(indicators), np.nan)
        _, first, cluster = np.unique(selection.cluster, return_index=True, return_inverse=True)
        factors = np.ones((replicates, len(first)))
        for stratum in np.unique(selection.stratum):
            members = np.flatnonzero(selection.stratum[first] == stratum)
            size = selection.stratum_size[first[members[0]]]
            members = members[np.argsort(first[members])]
            if size == 1:
                factors[:, members] = 2 * rng.integers(2, size=(replicates, 1))
            else:
                chances = np.r_[np.full(len(members), 1 / size), (size - len(members)) / size]
                factors[:, members] = rng.multinomial(size - 1, chances, replicates)[:, :-1] * size / (size - 1)
        values = []
        for factor in factors[factors.any(axis=1)]:
            kept = factor[cluster] > 0
            threshold = self.threshold[kept] if isinstance(self.threshold, np.ndarray) else self.threshold
            roster = Roster(kept.sum(), (selection.weights * factor[cluster])[kept], threshold)
            values.append(evaluate(indicators, self.y[None, kept], roster)[:, 0])
        return np.var(values, axis=0, ddof=1)

    def _summands(self, summand: str) -> Array:
        if summand == "y":
            return self.y
        assert self.threshold is not None
        return (self.y < self.threshold) * np.maximum(1 - self.y / self.threshold, 0) ** POVERTY_ORDER[summand]


def variance_of_sum(values: Array, selection: Selection) -> float:
    """Return the design variance of the sum of `values` (n,), taking clusters as drawn with replacement.

    A stratum with only one cluster contributes its squared total, which overstates the variance.
    """
    _, first, cluster = np.unique(selection.cluster, return_index=True, return_inverse=True)
    totals = np.bincount(cluster, values)
    _, leading, stratum = np.unique(selection.stratum[first], return_index=True, return_inverse=True)
    sizes = selection.stratum_size[first[leading]]
    squares = np.bincount(stratum, totals**2)
    spread = np.maximum(sizes * squares - np.bincount(stratum, totals) ** 2, 0) / np.maximum(sizes - 1, 1)
    return float(np.where(sizes > 1, spread, squares).sum())
