"""The effect of an unsampled area, when areas were sampled with probabilities that depend on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Parameters, weighted_moments
from saeppl.core.contract import ScalarLaw
from saeppl.core.independence import DrawsByQuantile

_GRID = np.linspace(-8, 8, 1601)
_NO_MASS = 1e-6


@dataclass(frozen=True)
class UnsampledAreasLaw(DrawsByQuantile):
    """Their density is the sampled areas' normal one times E[w | u] − 1, cut off at zero. Others keep `inner`."""

    inner: ScalarLaw
    psi: Parameters
    unsampled: Array  # (A,) a mask
    is_discrete = False

    def nodes(self) -> tuple[Array, Array]:
        effects, weights = self.inner.nodes()
        weights = weights.copy()
        weights[self.unsampled] = self._tilted(effects[self.unsampled], weights[self.unsampled])
        return effects, weights

    def moments(self) -> tuple[Array, Array]:
        return weighted_moments(*self.nodes())

    def quantile(self, scores: Array) -> Array:
        effects = self.inner.quantile(scores)
        wanted = np.broadcast_to(scores, effects.shape)[self.unsampled]
        sd, middles = np.sqrt(self.psi["sigma2_u"])[:, None], (_GRID[1:] + _GRID[:-1]) / 2
        masses = self._tilted(sd * middles, np.exp(-(middles**2) / 2))
        below, above = masses.cumsum(axis=1), masses[:, ::-1].cumsum(axis=1)[:, ::-1] - masses
        known = np.clip(np.where(below < 0.5, special.ndtri(below), -special.ndtri(np.clip(above, 0, 1))), -9, 9)
        known = np.broadcast_to(np.maximum.accumulate(known, axis=1), (effects.shape[1], known.shape[1]))
        standard = [np.interp(np.clip(wanted[:, index], -8.9, 8.9), row, _GRID[1:]) for index, row in enumerate(known)]
        effects[self.unsampled] = sd * np.stack(standard, axis=1)
        return effects

    def tails(self) -> tuple[Array, Array] | None:
        return self.inner.tails()

    def _tilted(self, effects: Array, weights: Array) -> Array:
        """Weights (..., B, Q). If nearly no effect has an expected weight above one, those of all areas."""
        psi = self.psi
        level = psi["area_weight_intercept"] + np.maximum(psi["area_weight_variance"], 0) / 2
        logs = np.clip(level[:, None] + psi["area_weight_slope"][:, None] * effects, -300, 300)
        population, rest = weights * np.exp(logs), weights * np.expm1(np.maximum(logs, 0))
        chosen = np.where(rest.sum(-1, keepdims=True) > _NO_MASS * population.sum(-1, keepdims=True), rest, population)
        return chosen / chosen.sum(axis=-1, keepdims=True)
