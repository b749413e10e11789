"""The conditional distribution of the effect in conjugate normal models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.independence import DrawsByQuantile

# The trapezoid rule: unlike Gauss-Hermite it stays accurate for a steep function such as a headcount.
_SCORES = np.linspace(-8, 8, 97)
_WEIGHTS = np.exp(-0.5 * _SCORES**2) / np.exp(-0.5 * _SCORES**2).sum()


@dataclass(frozen=True)
class NormalLaw(DrawsByQuantile):
    """A normal distribution for each area's effect. It implements `ScalarLaw`."""

    mean: Array  # (A, B)
    variance: Array  # (A, B) or, if the data sets share their parameters, (A, 1)
    is_discrete = False

    def nodes(self) -> tuple[Array, Array]:
        """Return the nodes and weights of the trapezoid rule, each (A, B, Q)."""
        effects = self.quantile(_SCORES)
        return effects, np.broadcast_to(_WEIGHTS, effects.shape)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance, each (A, B)."""
        return self.mean, np.broadcast_to(self.variance, self.mean.shape)

    def quantile(self, scores: Array) -> Array:
        """Return the effects (A, B, L) that have the given normal scores."""
        return self.mean[..., None] + np.sqrt(self.variance)[..., None] * scores

    def tails(self) -> None:
        """Return None, because normal tails need no check for infinite moments."""
