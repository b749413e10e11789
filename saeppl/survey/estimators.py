"""Design-based estimates of one domain, from its own sampled units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.core.contract import POVERTY_ORDER
from saeppl.data.survey_design import Selection
from saeppl.indicators.catalogue import Indicator, evaluate
from saeppl.indicators.draws import Line, Roster

_ROUNDING = 1e-3  # of a replicate weight in a file, as a share of the full weight


class Sum(NamedTuple):
    """What a design variance needs of an indicator. Unlike an indicator, it holds no function and can be pickled."""

    summand: str | None
    is_total: bool
    line: Line | None

    @staticmethod
    def of(indicator: Any) -> Sum:
        """Describe an indicator of units or a function of θ."""
        return Sum(indicator.summand, indicator.is_total, getattr(indicator, "line", None))


@dataclass(frozen=True)
class Observations:
    """The sampled units of one domain. If a row stands for several people, its weight counts all of them."""

    y: Array
    selection: Selection
    threshold: Array | None  # (n, C) the poverty lines that are the units' own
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

    @cached_property
    def freedom(self) -> int:
        """The degrees of freedom: clusters less strata, but at least one if there are two clusters."""
        clusters = len(pd.unique(self.selection.cluster))
        freedom = max(clusters - len(pd.unique(self.selection.stratum)), min(clusters - 1, 1))
        if (replicates := self.selection.replicates) is None:
            return freedom
        # Units of one cluster move together in every replicate, so the rank counts the clusters that the file hides.
        moves = replicates.factors - replicates.factors.mean(axis=0)
        return min(freedom, int(np.linalg.matrix_rank(moves, tol=_ROUNDING * sum(moves.shape) ** 0.5)))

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

    def hajek_variance(self, indicator: Indicator | Sum, is_total: bool) -> float:
        """Return the variance of an additive indicator's Hájek mean or total, or NaN without two clusters."""
        if not len(self.y) or not self.freedom:
            return np.nan
        values = self._summands(indicator)
        weights = self.selection.weights
        residuals = values - np.average(values, weights=weights) if np.ptp(values) else np.zeros(len(values))
        scale = self.population**2 if is_total else 1
        if (replicates := self.selection.replicates) is None:
            return variance_of_sum(weights * residuals / weights.sum(), self.selection) * scale
        with np.errstate(invalid="ignore", divide="ignore"):
            moved = (weights * residuals) @ replicates.factors / (weights @ replicates.factors)
        return float(replicates.variance(moved)) * scale

    def horvitz_thompson(self, indicator: Indicator, is_poisson: bool, people: Array | float) -> tuple[float, float]:
        """Return the Horvitz-Thompson estimate of a mean or total, and its variance.

        If `is_poisson`, the variance takes the units as drawn independently. Otherwise it follows the design.
        `people` is the part of each weight that is not one over a chance of selection.
        """
        values = self._summands(indicator) / (1 if indicator.is_total else self.population)
        weights = self.selection.weights
        if is_poisson:
            return float(weights @ values), float((weights * (weights - people)) @ values**2)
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
        values = [self.reweighted(indicators, factor[cluster]) for factor in factors[factors.any(axis=1)]]
        return np.var(values, axis=0, ddof=1)

    def reweighted(self, indicators: Sequence[Indicator], factors: Array) -> Array:
        """Return the indicators (K,) with the weights multiplied by `factors` (n,). A total is the weighted sum."""
        kept = factors > 0
        if not kept.any():
            return np.array([0.0 if indicator.is_total else np.nan for indicator in indicators])
        threshold = None if self.threshold is None else self.threshold[kept]
        roster = Roster(kept.sum(), (self.selection.weights * factors)[kept], threshold)
        return evaluate(indicators, self.y[None, kept], roster)[:, 0]

    def _summands(self, indicator: Indicator | Sum) -> Array:
        if indicator.summand == "y":
            return self.y
        assert indicator.summand and indicator.line is not None
        line = Roster(len(self.y), None, self.threshold).line(indicator.line)
        return (self.y < line) * np.maximum(1 - self.y / line, 0) ** POVERTY_ORDER[indicator.summand]


def variance_of_sum(values: Array, selection: Selection) -> float:
    """Return the design variance of the sum of `values` (n,), taking clusters as drawn with replacement.

    A stratum with only one cluster contributes its squared total, which overstates the variance. Replicate weights,
    if there are any, take the place of strata and clusters.
    """
    if selection.replicates is not None:
        return float(selection.replicates.variance(values @ (selection.replicates.factors - 1)))
    _, first, cluster = np.unique(selection.cluster, return_index=True, return_inverse=True)
    totals = np.bincount(cluster, values)
    _, leading, stratum = np.unique(selection.stratum[first], return_index=True, return_inverse=True)
    sizes = selection.stratum_size[first[leading]]
    squares = np.bincount(stratum, totals**2)
    spread = np.maximum(sizes * squares - np.bincount(stratum, totals) ** 2, 0) / np.maximum(sizes - 1, 1)
    return float(np.where(sizes > 1, spread, squares).sum())
