"""Hobza, Marhuenda and Morales's simpler predictors, which take the effect as known at its conditional median.

The marginal predictor averages the indicator over the units' own errors. The plug-in predictor leaves
those out too, and gives each unit its mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters, Rows
from saeppl.core.contract import UnitResponse, is_linear
from saeppl.prediction.unit.given import Given
from saeppl.prediction.unit.integrals import Integrals
from saeppl.prediction.unit.one_area import AreaPredictor, OneAreaDistribution
from saeppl.prediction.unit.simulation import AreaSimulation

PREDICTORS = ("best", "marginal", "plug-in")
_DRAWS_PER_MEAN = 1000  # where a unit's mean has no formula
_CELLS = 1 << 18


@dataclass(frozen=True)
class _MeanResponse:
    """A response that gives each unit its mean given the effect, with no unit-level error."""

    inner: UnitResponse
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        return self.inner.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> np.random.SeedSequence:
        return seed

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: np.random.SeedSequence) -> Array:
        size = _CELLS // (64 if self.inner.is_linear else _DRAWS_PER_MEAN)
        means = [
            self._means(psi, rows.take(slice(start, start + size)), effects.one(0, slice(1)), noise, start)
            for start in range(0, len(rows), size)
        ]
        return np.tile(np.concatenate(means), (effects.draws, 1))

    def _means(self, psi: Parameters, rows: Rows, effect: Effects, seed: np.random.SeedSequence, start: int) -> Array:
        inner = self.inner
        if is_linear(inner):
            centre = inner.coefficients(psi) @ rows.x.T + effect.scalar_draws
            return inner.errors(psi, inner.precision(rows)).moments(centre, ["y"], 0.0)[0, 0, 0]
        noise = inner.noise(rows, _DRAWS_PER_MEAN, np.random.SeedSequence(seed.entropy, spawn_key=(start,)))
        return inner.draw(psi, rows, effect.take(draws=np.zeros(_DRAWS_PER_MEAN, dtype=int)), noise).mean(axis=0)


def stand_in(name: str, best: AreaPredictor) -> AreaPredictor | None:
    """Return a predictor whose mean, at a fixed effect, is the named estimate. Return None for "best"."""
    if name != "plug-in":
        return best if name == "marginal" else None
    own = best.simulation
    response = _MeanResponse(best.simulation.response)
    n_sample = own.roster.size - len(own.area.rows)
    simulation = AreaSimulation(own.area, n_sample, response, own.seed, draws=2)
    return AreaPredictor(simulation, best.indicators, Integrals(response, best.indicators))


class StandInEstimate:
    """One area's marginal or plug-in estimate (K,), which stands in for the conditional mean."""

    def __init__(self, predictor: AreaPredictor, given: Given) -> None:
        self._draws = len(predictor.simulation.scores)
        self._centre = OneAreaDistribution(predictor, given.at_median(self._draws))
        self.estimate = self._centre.mean

    def vary(self, given: Given) -> Array:
        """Return the estimates (K, B) under other parameters or other data."""
        return self._centre.vary(given.at_median(self._draws), draws=False)[0]
