"""Weak priors, scaled to the data, for the built-in models' parameters. Only the posterior uses them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from saeppl.core.arrays import Array


@dataclass(frozen=True)
class WeakPriors:
    x: Array
    y: Array  # on the scale of the linear predictor

    def coefficients(self, name: str, at_least: float = 0.0) -> Any:
        """Normal at the least-squares fit, and ten times as wide as one observation would make it."""
        import pymc as pm

        orthonormal, triangle = np.linalg.qr(self.x)
        inverse = np.linalg.inv(triangle)
        width = 10 * max(self._spread, at_least) * np.sqrt(len(self.y)) * np.linalg.norm(inverse, axis=1)
        return pm.Normal(name, inverse @ (orthonormal.T @ self.y), width, dims="term")

    def variance(self, name: str, multiple: float = 1.0) -> Any:
        """The square of a half-normal whose scale is 2.5 standard deviations of the response."""
        import pymc as pm

        return pm.Gamma(name, alpha=0.5, beta=0.5 / (multiple * (2.5 * self._spread) ** 2))

    def shape(self, name: str) -> Any:
        """A gamma's shape. Its inverse is near the variance of a log, and the prior spans four powers of ten."""
        import pymc as pm

        return pm.LogNormal(name, np.log(2 / self._spread**2 + 1), 2.5)

    @property
    def _spread(self) -> float:
        return float(self.y.std()) or 1.0
