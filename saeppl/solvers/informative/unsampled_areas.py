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
    """The areas' effects, with those of unsampled areas corrected for how the areas were selected.

    An unsampled area's density is the sampled areas' normal density times E[w | u] − 1, cut off at zero. Sampled
    areas keep the distribution `inner`.
    """

    inner: ScalarLaw
    psi: Parameters
    unsampled: Array  # (A,) whether each area is unsampled
    is_discrete = False

    def nodes(self) -> tuple[Array, Array]:
        """Return quadrature nodes and weights, each (A, B, Q), with the unsampled areas' weights corrected."""
        effects, weights = self.inner.nodes()
        weights = weights.copy()
        weights[self.unsampled] = self._tilted(effects[self.unsampled], weights[self.unsampled])
        return effects, weights

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance, each (A, B)."""
        return weighted_moments(*self.nodes())

    def quantile(self, scores: Array) -> Array:
        """Return the effects (A, B, L) that have the given normal scores, interpolating for unsampled areas."""
        effects = self.inner.quantile(scores)
        wanted = np.broadcast_to(scores, effects.shape)[self.unsampled]
        sd = np.sqrt(self.psi["sigma2_u"])[:, None]
        middles = (_GRID[1:] + _GRID[:-1]) / 2
        masses = self._tilted(sd * middles, np.exp(-(middles**2) / 2))
        below = masses.cumsum(axis=1)
        above = masses[:, ::-1].cumsum(axis=1)[:, ::-1] - masses
        grid_scores = np.clip(np.where(below < 0.5, special.ndtri(below), -special.ndtri(np.clip(above, 0, 1))), -9, 9)
        grid_scores = np.broadcast_to(
            np.maximum.accumulate(grid_scores, axis=1), (effects.shape[1], grid_scores.shape[1])
        )
        standard = [
            np.interp(np.clip(wanted[:, index], -8.9, 8.9), row, _GRID[1:]) for index, row in enumerate(grid_scores)
        ]
        effects[self.unsampled] = sd * np.stack(standard, axis=1)
        return effects

    def tails(self) -> tuple[Array, Array] | None:
        """Return the tails of the uncorrected distribution."""
        return self.inner.tails()

    def _tilted(self, effects: Array, weights: Array) -> Array:
        """Multiply quadrature weights (..., B, Q) by E[w | u] − 1, cut off at zero, and normalise them.

        If that leaves almost no probability, multiply by E[w | u] instead, which gives the distribution of all areas.
        """
        psi = self.psi
        level = psi["area_weight_intercept"] + np.maximum(psi["area_weight_variance"], 0) / 2
        logs = np.clip(level[:, None] + psi["area_weight_slope"][:, None] * effects, -300, 300)
        population = weights * np.exp(logs)
        rest = weights * np.expm1(np.maximum(logs, 0))
        chosen = np.where(rest.sum(-1, keepdims=True) > _NO_MASS * population.sum(-1, keepdims=True), rest, population)
        return chosen / chosen.sum(axis=-1, keepdims=True)
