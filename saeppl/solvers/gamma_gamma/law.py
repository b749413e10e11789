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
    shape: Array  # (A, B)
    level: Array  # (A, B)
    is_discrete = False

    def nodes(self) -> tuple[Array, Array]:
        """The trapezoid rule in t, where log u = its mode + 2 sinh(t) / √shape.

        It runs far enough towards u = 0 for the highest of the first two moments of 1 / u that exists.
        """
        shape = self.shape[..., None]
        width = 2 / np.sqrt(np.maximum(shape, 1))
        decay = shape - np.minimum(np.ceil(shape) - 1, 2)
        below, above = np.minimum(4.5 * width + 25 / decay, _FURTHEST), np.log1p(4.5 * width + 30 / shape)
        first, last = -np.arcsinh(below / width), np.arcsinh(above / width)
        t = first + (last - first) * _STEPS
        distance = width * np.sinh(t)
        weights = np.exp(shape * (distance - np.expm1(distance))) * np.cosh(t)
        return self._at(distance), weights / weights.sum(axis=-1, keepdims=True)

    def moments(self) -> tuple[Array, Array]:
        return self.level - special.digamma(self.shape), special.polygamma(1, self.shape)

    def quantile(self, scores: Array) -> Array:
        if self.shape.shape[1] == 1 or scores.shape[-1] <= len(_KNOTS):
            return self.level[..., None] - np.log(gamma_quantile(self.shape[..., None], -scores))
        # Replicates interpolate, which is off by under 0.003 standard deviations.
        shapes, index = np.unique(self.shape, return_inverse=True)
        table = np.log(gamma_quantile(shapes[:, None], _KNOTS))
        position = (-scores - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])
        below, row = np.clip(position.astype(int), 0, len(_KNOTS) - 2), index.reshape(*self.shape.shape, 1)
        return self.level[..., None] - table[row, below] - (position - below) * np.diff(table)[row, below]

    def tails(self) -> tuple[Array, Array]:
        shape = self.shape[:, :1, None]
        distance = np.array([_TAIL_DISTANCES, -_TAIL_DISTANCES]) / np.sqrt(shape)
        # The density falls exponentially, so the usual factor of the distance would only blur the exact limits.
        with np.errstate(over="ignore"):
            log_mass = shape * (distance - np.expm1(distance))
        return self.level[:, :1, None] - np.log(shape) - distance, log_mass

    def _at(self, distance: Array) -> Array:
        return (self.level - np.log(self.shape))[..., None] - distance
