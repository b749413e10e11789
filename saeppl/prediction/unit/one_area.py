"""The distribution of one area's indicators: integrated or convolved where that is accurate, simulated elsewhere."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters
from saeppl.core.jit import kernel
from saeppl.core.streams import generator, stream
from saeppl.indicators.catalogue import Indicator, sampled_part
from saeppl.prediction.unit.anchors import extend
from saeppl.prediction.unit.binned import Binner
from saeppl.prediction.unit.convolution import Convolution
from saeppl.prediction.unit.given import Given, WithoutNoise
from saeppl.prediction.unit.integrals import Integrals
from saeppl.prediction.unit.large_area import LargeArea, joint_noise, new_populations
from saeppl.prediction.unit.placing import Cell, placing_of
from saeppl.prediction.unit.simulation import AreaSimulation

# Given the effect, a sum over units is drawn as a normal if the area has MANY_UNITS, or has
# SOME_UNITS, this noise is at most NOISE_SHARE of the indicator's variance, and no draw hits a bound.
MANY_UNITS, SOME_UNITS, NOISE_SHARE = 10_000, 200, 0.1


def _standardised(noise: Array) -> Array:
    noise = noise - noise.sum(axis=-1, keepdims=True) / noise.shape[-1]
    return noise / np.sqrt(np.vecdot(noise, noise) / noise.shape[-1])[..., None]


@kernel
def _rescale(means: Array, variances: Array, share: float, sampled: Array, lowest: float, highest: float) -> None:
    """Turn a sum's means and variances (B, M) into the indicator's means and standard deviations, in place."""
    for row in range(len(means)):
        known = sampled[row % len(sampled)]
        for column in range(means.shape[1]):
            # Cubic weights can undershoot zero far out in a tail.
            mean, variance = means[row, column] * share, variances[row, column]
            mean = (lowest if mean < lowest else mean) + known
            means[row, column] = highest if mean > highest else mean
            variances[row, column] = share * math.sqrt(0.0 if variance < 0 else variance)


class AreaPredictor:
    """One area's simulation and its shortcuts, with the random numbers that all its replicates share."""

    def __init__(
        self,
        simulation: AreaSimulation,
        indicators: Sequence[Indicator],
        integrals: Integrals,
        convolution: Convolution | None = None,
    ) -> None:
        self.simulation = simulation
        self.indicators = [indicator.among(simulation.roster.total) for indicator in indicators]
        self._integrals = integrals
        area, draws = simulation.area, len(simulation.scores)
        self.noise = _standardised(simulation.rng.standard_normal(draws))
        self.shuffle = simulation.rng.permutation(draws)
        weights = area.simulated.weights
        self.effective_units = (
            len(area.rows) if weights is None or not len(weights) else weights.sum() ** 2 / (weights @ weights)
        )
        self._binner = Binner(area.rows, weights)
        placing = placing_of(simulation.response)
        self.cell = None if placing is None else Cell(area, placing, self._binner, simulation.seed)
        if self.cell is not None:
            convolution = Convolution([self.cell], lambda own: [own], simulation.roster, integrals.error_tables)
        self.convolution = convolution if convolution is not None and convolution.is_large else None

    def integrate(self, given: Given, draws: bool) -> dict[int, WithoutNoise]:
        """Integrate the indicators that allow it, and return their results by position."""
        if not self._integrals.has_any or given.scalar is None:
            return {}
        drawn, weights = given.scalar.draws, given.scalar.weights
        effects = np.concatenate([given.scalar.nodes, drawn], axis=1) if draws else np.array(given.scalar.nodes)
        done, sums = self._integrals.sums(given.psi, self.simulation.area, effects, drawn, self._binner)
        if not done:
            return {}
        roster, nodes = self.simulation.roster, weights.shape[1]
        means, variances = sums[:, 0], sums[:, 1]
        for index, mean, variance in zip(done, means, variances, strict=True):
            indicator = self.indicators[index]
            share = 1.0 if indicator.is_total else 1 / roster.total
            _rescale(mean, variance, share, sampled_part(indicator, given.kept, roster), *map(float, indicator.bounds))
        sds, variances = variances[..., nodes:], variances[..., :nodes] ** 2
        overall, noise = np.vecdot(means[..., :nodes], weights), np.vecdot(variances, weights)
        total = np.vecdot((means[..., :nodes] - overall[..., None]) ** 2, weights) + noise
        results = map(WithoutNoise, overall, total, noise, means[..., nodes:], sds)
        return dict(zip(done, results, strict=True))

    def noise_is_normal(self, psi: Parameters, index: int, integrated: WithoutNoise, draws: Array) -> bool:
        """Return whether indicator `index`, given the effect, is close enough to normal to draw it as one."""
        if self.effective_units >= MANY_UNITS:
            return True
        if self.effective_units >= SOME_UNITS and integrated.noise_variance[0] <= NOISE_SHARE * integrated.variance[0]:
            # A normal understates the chance that nobody is poor, and an interval would then leave out zero.
            lowest, highest = self.indicators[index].bounds
            if lowest < draws.min() and draws.max() < highest:
                return True
        return self._integrals.is_linear(psi, self.indicators[index])

    def populations(self, psi: Parameters, effects: Effects, kept: Array, in_batches: bool) -> Array:
        """Return the indicators (K, B) of a new population for each effect. `psi` and `kept` have 1 or B entries."""
        if self.convolution and all(map(self.convolution.serves, self.indicators)):
            arguments = (self.indicators, psi, effects, kept, self.generator("true noise"), self.effective_units)
            if (values := new_populations(self.convolution, *arguments)) is not None:
                return values
        return self.simulation.populations(self.indicators, psi, effects, kept, in_batches)

    def generator(self, purpose: str) -> np.random.Generator:
        """Return this area's random numbers for one purpose."""
        return generator(stream(self.simulation.seed, purpose, self.simulation.area.key))


class OneAreaDistribution:
    """One area's indicators under one parameter vector. `mean` and `variance` are (K,), and `draws` is (K, L)."""

    def __init__(self, predictor: AreaPredictor, given: Given, may_convolve: bool = True) -> None:
        self._predictor = predictor
        self._given = given
        indicators = predictor.indicators
        everything = range(len(indicators))
        # Sums share one noise draw. Flip its sign for poverty measures, which fall as income rises.
        self._noise = np.array([[-1.0 if one.needs_threshold else 1.0] for one in indicators]) * predictor.noise
        self.draws = np.empty(self._noise.shape)
        found = predictor.integrate(given, draws=True)
        self._draw(found)
        self._rest = [index for index in everything if index not in found]
        skewed = [at for at, one in found.items() if not predictor.noise_is_normal(given.psi, at, one, self.draws[at])]
        self._large = self._convolve(given, skewed) if self._rest and may_convolve else None
        self._simulated = [] if self._large else sorted(self._rest + skewed)
        if self._large:
            found |= dict(zip(self._rest, self._large.centre(), strict=True))
            self._draw({index: found[index] for index in self._rest})
        self.mean, self.variance = np.empty((2, len(everything)))
        if self._simulated:
            simulated = [indicators[index] for index in self._simulated]
            self.draws[self._simulated] = predictor.simulation.all_draws(
                simulated, given.psi, given.effects, given.kept[0]
            )
            self.mean[:], self.variance[:] = _moments(self.draws)
        for index, result in found.items():
            self.mean[index], self.variance[index] = result.mean[0], result.variance[0]

    def _draw(self, found: dict[int, WithoutNoise]) -> None:
        for index, result in found.items():
            result.draw(self._noise[index], self._predictor.indicators[index].bounds, self.draws[index, None])

    def _convolve(self, given: Given, skewed: list[int]) -> LargeArea | None:
        """Convolve the indicators that are not integrated, and correlate the noise of all. Return None if inaccurate.

        If one indicator needs simulated units, the others use them too, which keeps their joint distribution.
        """
        predictor = self._predictor
        convolution, indicators = predictor.convolution, predictor.indicators
        if convolution is None or not all(convolution.serves(indicators[index]) for index in self._rest + skewed):
            return None
        served = [index for index, indicator in enumerate(indicators) if convolution.serves(indicator)]
        large = LargeArea(convolution, [indicators[at] for at in served], list(map(served.index, self._rest)), given)
        if large.found is None or not large.is_accurate(list(map(served.index, skewed)), predictor.effective_units):
            return None
        white = predictor.generator("joint noise").standard_normal((len(served), len(predictor.noise)))
        noise = _standardised(joint_noise(large.found, white))
        orders = (large.drawn.given_effects + large.drawn.noise_sd * noise).argsort(axis=1)
        in_order = np.sort(self.draws, axis=1)
        for at, index in enumerate(served):
            if index in self._rest:
                self._noise[index] = noise[at]
            else:  # an integrated indicator keeps its draws, in the order that the joint ones have
                self.draws[index][orders[at]] = in_order[index]
        return large

    def vary(self, given: Given, draws: bool) -> tuple[Array, Array, Array]:
        """Return the means (K, B), variances (K, B) and sorted draws (K, B, L) of B replicates.

        The draws are valid only if `draws` is true.
        """
        predictor = self._predictor
        simulation = self._predictor.simulation
        everything = range(len(predictor.indicators))
        found = predictor.integrate(given, draws and len(self._simulated) < len(everything))
        if self._large:
            varied = self._large.vary(given, simulation.scores, simulation.anchors)
            if varied is None or len(found) + len(varied) < len(everything):
                return self._vary_by_simulation(given, draws)
            found |= dict(zip(self._rest, varied, strict=True))
        simulated = [index for index in everything if index not in found or (draws and index in self._simulated)]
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
        for index, result in found.items():
            mean[index], variance[index] = result.mean, result.variance
            if draws and index not in simulated:
                result.draw(self._noise[index], predictor.indicators[index].bounds, values[index])
                values[index].sort(axis=1)
        return mean, variance, values

    def _vary_by_simulation(self, given: Given, draws: bool) -> tuple[Array, Array, Array]:
        """Simulate the fit and its replicates alike, and keep only the differences between them."""
        simulated = OneAreaDistribution(self._predictor, self._given, may_convolve=False)
        mean, variance, values = simulated.vary(given, draws)
        shift = (self.mean - simulated.mean)[:, None]
        ratio = np.divide(self.variance, simulated.variance, out=np.ones(len(mean)), where=simulated.variance > 0)
        return mean + shift, variance * ratio[:, None], values + shift[..., None] if draws else values


def _moments(draws: Array) -> tuple[Array, Array]:
    return draws.mean(axis=-1), draws.var(axis=-1, ddof=1)
