"""The distribution of one area's indicators: integrated where that is possible, simulated elsewhere."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters
from saeppl.core.jit import kernel
from saeppl.indicators.catalogue import Indicator, evaluate
from saeppl.indicators.draws import Roster
from saeppl.prediction.unit.anchors import extend
from saeppl.prediction.unit.integrals import Integrals
from saeppl.prediction.unit.simulation import AreaSimulation

# Given the effect, a sum over units is drawn as a normal if the area has MANY_UNITS, or has
# SOME_UNITS, this noise is at most NOISE_SHARE of the indicator's variance, and no draw hits a bound.
MANY_UNITS, SOME_UNITS, NOISE_SHARE = 10_000, 200, 0.1


@dataclass(frozen=True)
class ScalarEffect:
    """The distribution of one number for an area, as a quadrature rule and as draws."""

    nodes: Array  # (B, Q)
    weights: Array  # (B, Q)
    draws: Array  # (B, L)
    median: Array  # (B, 1)


@dataclass(frozen=True)
class Given:
    """What one area is conditioned on, for B parameter vectors or data sets."""

    psi: Parameters
    kept: Array  # (1 or B, n): the responses that are not simulated
    effects: Effects  # at the area's scores; replicates of a model with several effects get only the anchors
    median: Effects  # one draw, at scores of zero
    scalar: ScalarEffect | None = None  # the one effect, or the pooled one, over which sums are integrated

    def at_median(self, draws: int) -> Given:
        """Return a copy in which the effects are fixed at their conditional median, repeated `draws` times."""
        repeated = self.median.take(draws=np.zeros(draws, dtype=int))
        if self.scalar is None:
            return Given(self.psi, self.kept, repeated, self.median)
        node = self.scalar.median
        scalar = ScalarEffect(node, np.ones_like(node), node.repeat(draws, axis=1), node)
        return Given(self.psi, self.kept, repeated, self.median, scalar)


@dataclass(frozen=True)
class _Integrated:
    """One indicator's moments and draws, found by integration and not by simulating units."""

    mean: Array  # (B,)
    variance: Array  # (B,)
    noise_variance: Array  # (B,) the part that would remain if the effect were known
    draws: Array  # (B, L), or (B, 0) if no draws were asked for


@kernel
def _over_effects(sums: Array, terms: Array, kept: Array, weights: Array, normal_noise: Array) -> tuple[Array, Array]:
    """Average the sums (K, 2, B, Q + L), given at Q quadrature nodes and L drawn effects, over the effect.

    Return the three moments of `_Integrated` (K, 3, B) and its draws (K, B, L). Each row of `terms` holds an
    indicator's divisor, its two bounds, and the sign with which `normal_noise` (L,) enters its draws.
    """
    batch, nodes = weights.shape
    moments = np.empty((len(sums), 3, batch))
    draws = np.empty((len(sums), batch, sums.shape[3] - nodes))
    mean = np.empty(sums.shape[3])
    for index in range(len(sums)):
        share, lowest, highest, sign = 1 / terms[index, 0], terms[index, 1], terms[index, 2], terms[index, 3]
        for row in range(batch):
            sum_mean, sum_variance = sums[index, 0, row], sums[index, 1, row]
            observed = kept[index, row % kept.shape[1]]
            # Cubic weights can undershoot zero far out in a tail.
            least = 0.0 if sign < 0 else -np.inf
            for column in range(len(mean)):
                mean[column] = min(max((max(sum_mean[column], least) + observed) * share, lowest), highest)
            overall = noise = between = 0.0
            for node in range(nodes):
                overall += weights[row, node] * mean[node]
                noise += weights[row, node] * max(sum_variance[node], 0.0) * share * share
            for node in range(nodes):
                between += weights[row, node] * (mean[node] - overall) ** 2
            moments[index, 0, row], moments[index, 1, row], moments[index, 2, row] = overall, between + noise, noise
            for draw in range(draws.shape[2]):
                error = sign * normal_noise[draw] * share * np.sqrt(max(sum_variance[nodes + draw], 0.0))
                draws[index, row, draw] = min(max(mean[nodes + draw] + error, lowest), highest)
    return moments, draws


class AreaPredictor:
    """One area's simulation and integrals, with the random numbers that all its replicates share."""

    def __init__(self, simulation: AreaSimulation, indicators: Sequence[Indicator], integrals: Integrals) -> None:
        self.simulation = simulation
        self.indicators = indicators
        self._integrals = integrals
        draws = len(simulation.scores)
        self._noise = simulation.rng.standard_normal(draws)
        self._noise -= self._noise.sum() / draws
        self._noise /= math.sqrt(self._noise @ self._noise / draws)
        self.shuffle = simulation.rng.permutation(draws)
        weights = simulation.area.simulated.weights
        self._effective_units = (
            len(simulation.area.rows)
            if weights is None or not len(weights)
            else weights.sum() ** 2 / (weights @ weights)
        )

    def integrate(self, given: Given, draws: bool) -> dict[int, _Integrated]:
        """Integrate the indicators that allow it, and return their results by position."""
        if not self._integrals.has_any or given.scalar is None:
            return {}
        drawn = given.scalar.draws
        effects = np.concatenate([given.scalar.nodes, drawn], axis=1) if draws else np.array(given.scalar.nodes)
        done, sums = self._integrals.sums(given.psi, self.simulation.area, effects, drawn)
        if not done:
            return {}
        indicators = [self.indicators[index] for index in done]
        total = self.simulation.roster.total
        # Indicators share one noise draw. Flip its sign for poverty measures, which fall as income rises.
        terms = np.array(
            [(1.0 if one.is_total else total, *one.bounds, 1 if one.summand == "y" else -1) for one in indicators]
        )
        kept = self._kept_sums(indicators, given.kept)
        moments, values = _over_effects(sums, terms, kept, np.array(given.scalar.weights), self._noise)
        return {index: _Integrated(*moments[at], values[at]) for at, index in enumerate(done)}  # type: ignore[call-arg]

    def noise_is_normal(self, psi: Parameters, index: int, integrated: _Integrated) -> bool:
        """Return whether indicator `index`, given the effect, is close enough to normal to draw it as one."""
        if self._effective_units >= MANY_UNITS:
            return True
        if self._effective_units >= SOME_UNITS and integrated.noise_variance[0] <= NOISE_SHARE * integrated.variance[0]:
            # A normal understates the chance that nobody is poor, and an interval would then leave out zero.
            lowest, highest = self.indicators[index].bounds
            if lowest < integrated.draws.min() and integrated.draws.max() < highest:
                return True
        return self._integrals.is_linear(psi, self.indicators[index])

    def _kept_sums(self, indicators: Sequence[Indicator], kept: Array) -> Array:
        """Return what the sampled responses add to each indicator's sum, (K, 1 or B)."""
        surveyed = self.simulation.area.surveyed
        if not kept.size or surveyed is None:
            return np.zeros((len(indicators), 1))
        roster = Roster(kept.shape[1], surveyed.weights, surveyed.threshold)
        return evaluate(indicators, kept, roster) * [[1.0 if one.is_total else roster.total] for one in indicators]


class OneAreaDistribution:
    """One area's indicators under one parameter vector. `mean` and `variance` are (K,), and `draws` is (K, L)."""

    def __init__(self, predictor: AreaPredictor, given: Given) -> None:
        self._predictor = predictor
        integrated = predictor.integrate(given, draws=True)
        everything = range(len(predictor.indicators))
        self._simulated = [
            index
            for index in everything
            if index not in integrated or not predictor.noise_is_normal(given.psi, index, integrated[index])
        ]
        self.draws = np.empty((len(everything), given.effects.draws))
        for index, result in integrated.items():
            self.draws[index] = result.draws[0]
        self.mean, self.variance = np.empty((2, len(everything)))
        if self._simulated:
            indicators = [predictor.indicators[index] for index in self._simulated]
            self.draws[self._simulated] = predictor.simulation.all_draws(
                indicators, given.psi, given.effects, given.kept[0]
            )
            self.mean[:], self.variance[:] = _moments(self.draws)
        for index, result in integrated.items():
            self.mean[index], self.variance[index] = result.mean[0], result.variance[0]

    def vary(self, given: Given, draws: bool) -> tuple[Array, Array, Array]:
        """Return the means (K, B), variances (K, B) and sorted draws (K, B, L) of B replicates.

        The draws are valid only if `draws` is true.
        """
        predictor = self._predictor
        simulation = self._predictor.simulation
        everything = range(len(predictor.indicators))
        integrated = predictor.integrate(given, draws and len(self._simulated) < len(everything))
        simulated = [index for index in everything if index not in integrated or (draws and index in self._simulated)]
        values = np.empty((len(everything), given.effects.batch, len(simulation.scores)))
        mean, variance = np.empty((2, *values.shape[:2]))
        if simulated:
            indicators = [predictor.indicators[index] for index in simulated]
            anchors = simulation.anchor_draws(indicators, given.psi, given.effects, given.kept)
            for index, indicator, few in zip(simulated, indicators, anchors, strict=True):
                lowest, highest = indicator.bounds
                extended = extend(self.draws[index], simulation.scores, few)
                values[index] = np.clip(extended, min(lowest, few.min()), highest)
                mean[index], variance[index] = _moments(values[index])
        for index, result in integrated.items():
            mean[index], variance[index] = result.mean, result.variance
            if draws and index not in simulated:
                values[index] = np.sort(result.draws, axis=1)
        return mean, variance, values


def _moments(draws: Array) -> tuple[Array, Array]:
    return draws.mean(axis=-1), draws.var(axis=-1, ddof=1)
