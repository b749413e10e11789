"""Weak priors, scaled to the data, for the built-in models' posteriors and penalised likelihoods."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from saeppl.core.arrays import Array


@dataclass(frozen=True)
class WeakPriors:
    """Declares weak priors in the current PyMC model, scaled to a design matrix (n, p) and a response (n,)."""

    x: Array
    y: Array  # on the scale of the linear predictor

    def coefficients(self, name: str, at_least: float = 0.0, dims: str | None = "term") -> Any:
        """Declare normal coefficients at the least-squares fit, ten times as wide as one observation would give.

        `at_least` is a floor on the response's standard deviation, which sets that width.
        """
        import pymc as pm

        orthonormal, triangle = np.linalg.qr(self.x)
        inverse = np.linalg.inv(triangle)
        width = 10 * max(self._spread, at_least) * np.sqrt(len(self.y)) * np.linalg.norm(inverse, axis=1)
        return pm.Normal(name, inverse @ (orthonormal.T @ self.y), width, dims=dims)

    def variance(self, name: str, multiple: Array | float = 1.0) -> Any:
        """Declare a variance: `multiple` times the square of a half-normal with 2.5 times the response's spread."""
        import pymc as pm

        return pm.Gamma(name, alpha=0.5, beta=0.5 / (multiple * (2.5 * self._spread) ** 2))

    def shape(self, name: str) -> Any:
        """Declare a gamma's shape, with a log-normal prior that spans four powers of ten.

        The variance of log y is near 1 / shape, which sets the centre of the prior.
        """
        import pymc as pm

        return pm.LogNormal(name, np.log(2 / self._spread**2 + 1), 2.5)

    @property
    def _spread(self) -> float:
        return float(self.y.std()) if np.ptp(self.y) else 1.0
