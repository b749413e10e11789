"""The distributions of a built-in model's rows given their linear predictors η. Each array is (n, B)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from saeppl.core.arrays import Array
from saeppl.solvers.dependent.model import Values


class Observation(Protocol):
    """A response with its canonical link, so that the log-likelihood is concave in η."""

    @property
    def is_normal(self) -> bool:
        """Whether the response is η plus a normal error."""

    def working(self, y: Array) -> tuple[Array, Array]:
        """Return a finite guess (n,) at η from each row alone, and its precision."""

    def constant(self, y: Array, values: Values) -> Array:
        """Return the part (B,) of the log-likelihood that does not depend on η."""

    def expand(self, y: Array, eta: Array, values: Values) -> tuple[Array, Array, Array]:
        """Return the rest of each row's log-likelihood, its slope, and its information."""

    def information_slope(self, eta: Array) -> Array:
        """Return the derivative of the information."""

    def draw(self, eta: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw the responses."""


@dataclass(frozen=True)
class NormalRows:
    """y = η + e, where e has variance 1 / precision, times "sigma2_e" if the model has it."""

    precision: Array  # (n,)
    is_normal = True

    def _precisions(self, values: Values) -> Array:
        return self.precision[:, None] / values.get("sigma2_e", np.ones(len(values["beta"])))

    def working(self, y: Array) -> tuple[Array, Array]:
        """Return the responses and their precisions."""
        return y, self.precision

    def constant(self, y: Array, values: Values) -> Array:
        """Return the log of the densities' constants."""
        return (np.log(self.precision).sum() - len(y) * np.log(2 * np.pi * values.get("sigma2_e", np.ones(1)))) / 2

    def expand(self, y: Array, eta: Array, values: Values) -> tuple[Array, Array, Array]:
        """Return the squares, the weighted residuals and the precisions."""
        precision, residual = self._precisions(values), y - eta
        return precision * residual**2 / -2, precision * residual, precision

    def information_slope(self, eta: Array) -> Array:
        """Return zeros."""
        return np.zeros_like(eta)

    def draw(self, eta: Array, values: Values, rng: np.random.Generator) -> Array:
        """Add normal errors."""
        return eta + rng.standard_normal(eta.shape) / np.sqrt(self._precisions(values))


@dataclass(frozen=True)
class PoissonRows:
    """Counts with mean exposure × exp(η)."""

    exposure: Array  # (n,)
    is_normal = False

    def working(self, y: Array) -> tuple[Array, Array]:
        """Return the log of each rate, with half a case added."""
        return np.log((y + 0.5) / self.exposure), y + 0.5

    def constant(self, y: Array, values: Values) -> Array:
        """Return the sum of y log(exposure) − log y!."""
        return np.log(self.exposure) @ y - special.gammaln(y + 1).sum(axis=0)

    def expand(self, y: Array, eta: Array, values: Values) -> tuple[Array, Array, Array]:
        """Return yη − μ, y − μ and the mean μ."""
        mean = self.information_slope(eta)
        return y * eta - mean, y - mean, mean

    def information_slope(self, eta: Array) -> Array:
        """Return the mean."""
        return self.exposure[:, None] * np.exp(eta)

    def draw(self, eta: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw the counts."""
        return rng.poisson(np.minimum(self.information_slope(eta), 1e18)).astype(float)


@dataclass(frozen=True)
class BinomialRows:
    """Successes in some trials, each with logit η."""

    trials: Array  # (n,)
    is_normal = False

    def working(self, y: Array) -> tuple[Array, Array]:
        """Return the logit of each share, with half a success and half a failure added."""
        share = (y + 0.5) / (self.trials + 1)
        return special.logit(share), (self.trials + 1) * share * (1 - share)

    def constant(self, y: Array, values: Values) -> Array:
        """Return the sum of the logs of the binomial coefficients."""
        trials = self.trials[:, None]
        return (special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(trials - y + 1)).sum(axis=0)

    def expand(self, y: Array, eta: Array, values: Values) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, y less its mean, and its variance."""
        trials, chance = self.trials[:, None], special.expit(eta)
        return y * eta - trials * np.logaddexp(0, eta), y - trials * chance, trials * chance * (1 - chance)

    def information_slope(self, eta: Array) -> Array:
        """Return the third cumulant of y."""
        chance = special.expit(eta)
        return self.trials[:, None] * chance * (1 - chance) * (1 - 2 * chance)

    def draw(self, eta: Array, values: Values, rng: np.random.Generator) -> Array:
        """Draw the successes."""
        return rng.binomial(self.trials.astype(np.int64)[:, None], special.expit(eta)).astype(float)
