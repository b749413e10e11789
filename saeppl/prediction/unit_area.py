"""The distribution of one area's indicators: integrated where that is possible, simulated elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saeppl.arrays import Array, Parameters
from saeppl.indicators.catalogue import Indicator, evaluate
from saeppl.indicators.draws import Roster
from saeppl.prediction.anchors import extend
from saeppl.prediction.integrals import Integrals
from saeppl.prediction.simulation import AreaSimulation

# Given the effect, a sum over units is drawn as a normal if the area has MANY_UNITS, or has
# SOME_UNITS, this noise is at most NOISE_SHARE of the indicator's variance, and no draw hits a bound.
MANY_UNITS, SOME_UNITS, NOISE_SHARE = 10_000, 200, 0.1


@dataclass(frozen=True)
class Given:
    """What one area is conditioned on, for B parameter vectors or data sets."""

    psi: Parameters
    kept: Array  # (1 or B, n): the responses that are not simulated
    nodes: Array  # (B, Q)
    weights: Array  # (B, Q)
    effects: Array  # (B, L), at the area's scores
    median: Array  # (B, 1)

    def at_median(self, draws: int) -> Given:
        """As if the effect were known."""
        median = self.median
        return Given(self.psi, self.kept, median, np.ones_like(median), median.repeat(draws, axis=1), median)


@dataclass(frozen=True)
class _Integrated:
    mean: Array  # (B,)
    variance: Array  # (B,)
    noise_variance: Array  # (B,) the part that would remain if the effect were known
    draws: Array  # (B, L), or (B, 0) if they are not wanted


class AreaPredictor:
    def __init__(self, simulation: AreaSimulation, indicators: Sequence[Indicator], integrals: Integrals) -> None:
        self.simulation, self.indicators, self._integrals = simulation, indicators, integrals
        draws = len(simulation.scores)
        self._noise = simulation.rng.standard_normal(draws)
        self._noise = (self._noise - self._noise.mean()) / self._noise.std()
        self.shuffle = simulation.rng.permutation(draws)

    def integrate(self, given: Given, draws: bool) -> dict[int, _Integrated]:
        area, roster = self.simulation.area, self.simulation.roster
        effects = np.hstack([given.nodes, given.effects]) if draws else given.nodes
        sums = self._integrals.sums(given.psi, area, effects, given.effects)
        results, n_nodes = {}, given.nodes.shape[1]
        for index, (mean, variance) in sums.items():
            indicator = self.indicators[index]
            divisor = 1.0 if indicator.is_total else roster.weights.sum()
            mean = np.clip((mean + self._kept_sum(indicator, given.kept)[:, None]) / divisor, *indicator.bounds)
            variance = variance / divisor**2
            overall = (given.weights * mean[:, :n_nodes]).sum(axis=1)
            noise = (given.weights * variance[:, :n_nodes]).sum(axis=1)
            between = (given.weights * (mean[:, :n_nodes] - overall[:, None]) ** 2).sum(axis=1)
            # Luck that raises the mean lowers poverty.
            luck = (1 if indicator.summand == "y" else -1) * self._noise[: effects.shape[1] - n_nodes]
            values = np.clip(mean[:, n_nodes:] + np.sqrt(variance[:, n_nodes:]) * luck, *indicator.bounds)
            results[index] = _Integrated(overall, between + noise, noise, values)
        return results

    def noise_is_normal(self, psi: Parameters, index: int, integrated: _Integrated) -> bool:
        weights = self.simulation.roster.weights[: len(self.simulation.area.rows)]
        units = weights.sum() ** 2 / (weights**2).sum() if len(weights) else 0
        is_minor = integrated.noise_variance[0] <= NOISE_SHARE * integrated.variance[0]
        # A normal understates the chance that nobody is poor, and an interval would then leave out zero.
        hits_bound = np.isin(self.indicators[index].bounds, integrated.draws[0]).any()
        return bool(
            self._integrals.is_linear(psi, self.indicators[index])
            or units >= MANY_UNITS
            or (units >= SOME_UNITS and is_minor and not hits_bound)
        )

    def _kept_sum(self, indicator: Indicator, kept: Array) -> Array:
        surveyed = self.simulation.area.surveyed
        if not kept.size or surveyed is None:
            return np.zeros(1)
        roster = Roster(kept.shape[1], surveyed.weights, surveyed.threshold)
        return evaluate([indicator], kept, roster)[0] * (1.0 if indicator.is_total else roster.weights.sum())


class AreaCentre:
    """One area under one parameter vector: `mean` and `variance` are (K,), `draws` is (K, L)."""

    def __init__(self, predictor: AreaPredictor, given: Given) -> None:
        self._predictor = predictor
        integrated = predictor.integrate(given, draws=True)
        everything = range(len(predictor.indicators))
        self._simulated = [
            index
            for index in everything
            if index not in integrated or not predictor.noise_is_normal(given.psi, index, integrated[index])
        ]
        self.draws = np.empty((len(everything), given.effects.shape[1]))
        for index, result in integrated.items():
            self.draws[index] = result.draws[0]
        if self._simulated:
            indicators = [predictor.indicators[index] for index in self._simulated]
            self.draws[self._simulated] = predictor.simulation.all_draws(
                indicators, given.psi, given.effects[0], given.kept[0]
            )
        self.mean, self.variance = _moments(self.draws)
        for index, result in integrated.items():
            self.mean[index], self.variance[index] = result.mean[0], result.variance[0]

    def vary(self, given: Given, draws: bool) -> tuple[Array, Array, Array]:
        """Means and variances (K, B), and sorted draws (K, B, L) that are valid if asked for."""
        predictor, simulation = self._predictor, self._predictor.simulation
        everything = range(len(predictor.indicators))
        integrated = predictor.integrate(given, draws and len(self._simulated) < len(everything))
        simulated = [index for index in everything if index not in integrated or (draws and index in self._simulated)]
        values = np.empty((len(everything), *given.effects.shape))
        mean, variance = np.empty((2, *values.shape[:2]))
        if simulated:
            indicators = [predictor.indicators[index] for index in simulated]
            effects = given.effects[:, : simulation.anchors]
            anchors = simulation.anchor_draws(indicators, given.psi, effects, given.kept)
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
