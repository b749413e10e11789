"""The conditional distribution of the effect in the gamma-gamma model: level − log u, with u ~ Gamma(shape, 1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from saeppl.core.arrays import Array
from saeppl.core.contract import TAIL_STEP
from saeppl.core.independence import DrawsByQuantile
from saeppl.solvers.responses.gamma import gamma_quantile

_STEPS = np.linspace(0, 1, 97)
_FURTHEST = 300.0  # in log u, so that a squared response does not overflow
_KNOTS = np.linspace(-6, 6, 49)
_TAIL_DISTANCES = TAIL_STEP ** np.arange(41)


@dataclass(frozen=True)
class LogGammaLaw(DrawsByQuantile):
    """The distribution of level − log u in each area, where u ~ Gamma(shape, 1). It implements `ScalarLaw`."""

    shape: Array  # (A, B)
    level: Array  # (A, B)
    is_discrete = False

    def nodes(self) -> tuple[Array, Array]:
        """Return quadrature nodes and weights, each (A, B, Q).

        The rule is the trapezoid rule in t, where log u = its mode + 2 sinh(t) / √shape. It reaches far enough
        towards u = 0 to integrate the first two moments of 1 / u, as far as they exist.
        """
        shape = self.shape[..., None]
        width = 2 / np.sqrt(np.maximum(shape, 1))
        decay = shape - np.minimum(np.ceil(shape) - 1, 2)
        below = np.minimum(4.5 * width + 25 / decay, _FURTHEST)
        above = np.log1p(4.5 * width + 30 / shape)
        first, last = -np.arcsinh(below / width), np.arcsinh(above / width)
        t = first + (last - first) * _STEPS
        distance = width * np.sinh(t)
        weights = np.exp(shape * (distance - np.expm1(distance))) * np.cosh(t)
        return self._at(distance), weights / weights.sum(axis=-1, keepdims=True)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance, each (A, B)."""
        return self.level - special.digamma(self.shape), special.polygamma(1, self.shape)

    def quantile(self, scores: Array) -> Array:
        """Return the effects (A, B, L) that have the given normal scores."""
        if self.shape.shape[1] == 1 or scores.shape[-1] <= len(_KNOTS):
            return self.level[..., None] - np.log(gamma_quantile(self.shape[..., None], -scores))
        # For speed, replicates interpolate in a table. The error is under 0.003 standard deviations.
        shapes, index = np.unique(self.shape, return_inverse=True)
        table = np.log(gamma_quantile(shapes[:, None], _KNOTS))
        position = (-scores - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])
        below = np.clip(position.astype(int), 0, len(_KNOTS) - 2)
        row = index.reshape(*self.shape.shape, 1)
        return self.level[..., None] - table[row, below] - (position - below) * np.diff(table)[row, below]

    def tails(self) -> tuple[Array, Array]:
        """Return effects far out in both tails and their log-densities, each (A, 2, T)."""
        shape = self.shape[:, :1, None]
        distance = np.array([_TAIL_DISTANCES, -_TAIL_DISTANCES]) / np.sqrt(shape)
        # The density falls exponentially, so the usual factor of the distance would only blur the exact limits.
        with np.errstate(over="ignore"):
            log_mass = shape * (distance - np.expm1(distance))
        return self.level[:, :1, None] - np.log(shape) - distance, log_mass

    def _at(self, distance: Array) -> Array:
        """Return the effects (A, B, Q) at which log u lies `distance` above its mode."""
        return (self.level - np.log(self.shape))[..., None] - distance
