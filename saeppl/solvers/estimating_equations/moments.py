"""The moments of a direct estimate r of θ, whose link is normal with mean η = x'β and variance σ²."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from saeppl.core.arrays import Array


@dataclass(frozen=True)
class Moments:
    """The mean and variance of r, and the weights of the two equations, each (B, A).

    The equations are unbiased whatever the weights, which affect only their efficiency.
    """

    mean: Array
    variance: Array
    mean_slope: Array  # in η
    variance_slope: Array  # about how fast the variance grows with σ², when the mean is held fixed

    @property
    def mean_weight(self) -> Array:
        """The weight of r − mean, which is the quasi-likelihood's."""
        return self.mean_slope / self.variance

    @property
    def variance_weight(self) -> Array:
        """The weight of (r − mean)² − variance, which would be the best if r were normal."""
        return self.variance_slope / (2 * self.variance**2)


class Direct(Protocol):
    """How one model's direct estimates depend on θ."""

    def of(self, y: Array) -> Array:
        """Return r (B, A) from the response."""

    def moments(self, eta: Array, sigma2: Array) -> Moments:
        """Return the moments at η (B, A) and σ² (B, 1)."""

    def cumulants(self, link: Array) -> tuple[Array, Array, Array, Array]:
        """Return the first four cumulants of r given x'β + u, each (B, A)."""


def normal_rule(sd: float, reach: float = 8.5) -> tuple[Array, Array]:
    """Return standard normal scores and weights that average a logistic curve of `sd` times the score to 1e-9."""
    step = 0.9 / max(sd, 1.3)
    scores = step * np.arange(-(reach // step), reach // step + 1)
    weights = np.exp(-(scores**2) / 2)
    return scores, weights / weights.sum()


@dataclass(frozen=True)
class NoisyLognormal:
    """A lognormal θ, seen with a normal error of known variance (A,)."""

    sampling: Array

    def of(self, y: Array) -> Array:
        """Return the response itself."""
        return y

    def moments(self, eta: Array, sigma2: Array) -> Moments:
        """Return the moments, which have closed forms."""
        mean = np.exp(eta + sigma2 / 2)
        variance = self.sampling + mean**2 * np.expm1(sigma2)
        return Moments(mean, variance, mean, mean**2 * np.exp(sigma2))

    def cumulants(self, link: Array) -> tuple[Array, Array, Array, Array]:
        """Return θ, the sampling variance and two zeros."""
        zero = np.zeros(link.shape)
        return np.exp(link), zero + self.sampling, zero, zero


@dataclass(frozen=True)
class LogitNormalRate:
    """A logit-normal θ, seen as the share of successes in a known number of trials (A,)."""

    trials: Array

    def of(self, y: Array) -> Array:
        """Return the share of successes."""
        return y / self.trials

    def moments(self, eta: Array, sigma2: Array) -> Moments:
        """Return the moments, by quadrature."""
        sd, mean, square = np.sqrt(sigma2), np.zeros(eta.shape), np.zeros(eta.shape)
        for score, weight in zip(*normal_rule(sd.max(initial=0)), strict=True):
            theta = special.expit(eta + sd * score)
            mean += weight * theta
            square += weight * theta**2
        slope = mean - square  # of the mean in η, and also the variance of one trial given θ
        variance = slope / self.trials + square - mean**2
        return Moments(mean, variance, slope, (1 - 1 / self.trials) * slope**2)

    def cumulants(self, link: Array) -> tuple[Array, Array, Array, Array]:
        """Return the cumulants of a binomial share."""
        theta, n = special.expit(link), self.trials
        one = theta * (1 - theta)
        return theta, one / n, one * (1 - 2 * theta) / n**2, one * (1 - 6 * one) / n**3
