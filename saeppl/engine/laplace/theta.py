"""The distribution of one entry of an area-level model's θ, when it depends on several effects."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, weighted_moments
from saeppl.core.independence import DrawsByQuantile
from saeppl.core.tails import EXTREME_SCORES
from saeppl.engine.laplace.refinement import even_scores, normal_rule

_SORTED_DRAWS = 2048
_SORTED_SCORES = special.ndtri((np.arange(_SORTED_DRAWS) + 0.5) / _SORTED_DRAWS)
_CLOSE = 0.02  # in the log of the variance


class ThetaLaw(DrawsByQuantile):
    """A `ScalarLaw` for a function that takes D independent normal scores (1 or A, 1 or B, L, D) to θ (A, B, L).

    Usually θ rises with one combination of the scores, which then gives its quantiles. Otherwise sorted draws do.
    """

    is_discrete = False

    def __init__(self, theta: Callable[[Array], Array], size: int) -> None:
        self._theta, self._size = theta, size
        self._scores, self._weights = normal_rule(size, {1: 21, 2: 11, 3: 7}.get(size, 5))
        self._values = theta(self._scores[None, None])

    def nodes(self) -> tuple[Array, Array]:
        """Return θ at the nodes of a rule over the scores, and their weights, each (A, B, Q)."""
        return self._values, np.broadcast_to(self._weights, self._values.shape)

    def moments(self) -> tuple[Array, Array]:
        """Return θ's mean and variance, each (A, B)."""
        return weighted_moments(*self.nodes())

    def tails(self) -> None:
        """Return None, since the tails of several effects are not examined."""

    def quantile(self, scores: Array) -> Array:
        """Return θ (A, B, L) at the quantiles of standard normal scores."""
        nodes, weights = normal_rule(1, 15)
        mean, variance = (own[..., None] for own in self.moments())
        along_mean, along_variance = (own[..., None] for own in weighted_moments(self._along(nodes[:, 0]), weights))
        along, ends = self._along(scores), self._along(np.array([EXTREME_SCORES.min(), EXTREME_SCORES.max()]))
        with np.errstate(all="ignore"):
            ratio = np.where(variance > 1e-24 * mean**2, variance / along_variance, 1.0)
            found = np.fmin(np.fmax(mean + (along - along_mean) * np.sqrt(ratio), ends[..., :1]), ends[..., 1:])
            is_close = np.abs(np.log(ratio)) < _CLOSE
        if is_close.all():
            return found
        place = np.broadcast_to(np.interp(scores, _SORTED_SCORES, np.arange(_SORTED_DRAWS)), along.shape)
        below = place.astype(int).clip(max=_SORTED_DRAWS - 2)
        lower, upper = (np.take_along_axis(self._sorted, below + step, axis=-1) for step in (0, 1))
        between = lower + (place - below) * (upper - lower)
        between = np.where(scores > _SORTED_SCORES[-1], np.fmax(between, along), between)
        return np.where(is_close, found, np.where(scores < _SORTED_SCORES[0], np.fmin(between, along), between))

    @cached_property
    def direction(self) -> Array:
        """The unit vector (A, B, D) of scores along which θ rises fastest."""
        slopes = ((self._values - self.moments()[0][..., None]) * self._weights) @ self._scores
        return slopes / np.maximum(np.linalg.norm(slopes, axis=-1, keepdims=True), 1e-300)

    def _along(self, scores: Array) -> Array:
        return self._theta(scores[..., None] * self.direction[:, :, None])

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self._theta(even_scores(self._size, _SORTED_DRAWS)[None, None]))
