"""Gamma responses given the effect: y = exp(x'coefficients + effect) × G, where G has mean 1 and the fitted shape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Effects, Parameters, Rows
from saeppl.core.contract import POVERTY_ORDER
from saeppl.core.jit import kernel
from saeppl.core.latent import Latent
from saeppl.core.normals import normal_errors

# G is drawn as a function of a normal score, so that replicates with other shapes share their random numbers.
TABLE_REACH = 6.5
_TABLE_SCORES = np.linspace(-TABLE_REACH, TABLE_REACH, 521)


def gamma_quantile(shape: Array | float, scores: Array) -> Array:
    """Return the quantiles of Gamma(shape, 1) at these normal scores, with full precision in both tails."""
    shape, scores = np.broadcast_arrays(shape, scores)
    quantiles = np.empty(scores.shape)
    tail = special.ndtr(-np.abs(scores))
    upper = scores > 0
    quantiles[upper] = special.gammainccinv(shape[upper], tail[upper])
    quantiles[~upper] = special.gammaincinv(shape[~upper], tail[~upper])
    return np.maximum(quantiles, 1e-300)


@lru_cache(maxsize=2048)
def unit_mean_table(shape: float) -> Array:
    """Return the quantiles of G at evenly spaced normal scores.

    Interpolating in this table changes the mean by under 1e-4 / shape.
    """
    return gamma_quantile(shape, _TABLE_SCORES) / shape


@kernel
def from_table(table: Array, score: float) -> float:
    """Interpolate a `unit_mean_table` at one normal score, which is clipped to ±TABLE_REACH."""
    position = (min(max(score, -TABLE_REACH), TABLE_REACH) + TABLE_REACH) * ((len(table) - 1) / (2 * TABLE_REACH))
    below = min(int(position), len(table) - 2)
    return table[below] + (position - below) * (table[below + 1] - table[below])


@kernel
def _scaled(table: Array, scores: Array, by_unit: Array, by_draw: Array) -> Array:
    """Return responses (L, n): `by_draw` (L,) × `by_unit` (n,) × G at the given normal scores."""
    y = np.empty((len(by_draw), len(by_unit)))
    for draw in range(len(by_draw)):
        draw_scores = scores[draw % len(scores)]
        for unit in range(len(by_unit)):
            y[draw, unit] = by_draw[draw] * by_unit[unit] * from_table(table, draw_scores[unit])
    return y


@dataclass(frozen=True)
class GammaErrors:
    """The gamma distribution of a response whose mean is exp(centre). It implements `UnitErrors`."""

    shape: Array  # (B,)
    link: ClassVar[Literal["log"]] = "log"
    is_normal = False

    @property
    def width(self) -> Array:
        """Return the coefficient of variation (B,), capped at one."""
        return np.minimum(self.shape**-0.5, 1)

    @property
    def variance(self) -> Array:
        """Return the variance of log G, (B, 1)."""
        return special.polygamma(1, self.shape[:, None])

    @property
    def latent(self) -> Latent:
        """Return the response as the exponential of the centre plus log G."""
        shape, width = self.shape[:, None], self.width[:, None]
        return Latent(self.width, lambda points: special.gammainc(shape, shape * np.exp(width * points)), np.exp)

    def moments(self, centre: Array, summands: Sequence[str], threshold: float) -> Array:
        """Return each summand's mean and variance (B, summands, 2, M) at centres (B, M), in closed form."""
        shape = self.shape[:, None]
        mean = np.exp(centre)
        highest = 2 * max(POVERTY_ORDER.get(name, 0) for name in summands)
        # E[(y / threshold)^k; y < threshold] for each power k, and from them the shortfall's moments.
        with np.errstate(all="ignore"):
            scaled_threshold = shape * threshold / mean
            partial = [
                np.nan_to_num(
                    special.poch(shape, k) / scaled_threshold**k * special.gammainc(shape + k, scaled_threshold),
                    posinf=0,
                )
                for k in range(highest + 1)
            ]

        def shortfall(power: int) -> Array:
            return np.maximum(sum((-1) ** k * math.comb(power, k) * partial[k] for k in range(power + 1)), 0)

        def of_summand(name: str) -> list[Array]:
            if name == "y":
                return [mean, mean**2 / shape]
            first = shortfall(POVERTY_ORDER[name])
            return [first, np.maximum(shortfall(2 * POVERTY_ORDER[name]) - first**2, 0)]

        return np.moveaxis(np.array([of_summand(name) for name in summands]), 2, 0)

    def score(self, y: Array, centre: Array) -> Array:
        """Return the normal scores (B, M) of responses `y` under their gamma distributions."""
        shape = self.shape[:, None]
        below, above = (tail(shape, shape * y / np.exp(centre)) for tail in (special.gammainc, special.gammaincc))
        return np.sign(above - below) * special.ndtri(np.maximum(np.minimum(below, above), 1e-300))


@dataclass(frozen=True)
class GammaResponse:
    """A gamma response with a log link. It implements `LinearResponse`."""

    name: str  # the name of the parameter that holds the coefficients
    sign: float  # 1 if the coefficients act on the log mean, and −1 if on the log rate
    is_linear = True

    def coefficients(self, psi: Parameters) -> Array:
        """Return the coefficients (B, p) of the log mean."""
        return self.sign * psi[self.name]

    def precision(self, rows: Rows) -> Array:
        """Return ones (n,), because gamma responses take no error weights."""
        return np.ones(len(rows))

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> GammaErrors:
        """Return the gamma distribution of the responses. `precision` is ignored."""
        return GammaErrors(psi["shape"])

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return infinite limits, because the response is not transformed."""
        return -np.inf, np.inf

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Array:
        """Draw a standard normal score for each draw and unit."""
        return normal_errors(seed, draws, len(rows))

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Array) -> Array:
        """Return responses (L, n) under one parameter vector, from L draws of the area's effect."""
        by_unit = np.exp(rows.x @ self.coefficients(psi)[0])
        return _scaled(unit_mean_table(float(psi["shape"][0])), noise, by_unit, np.exp(effects.scalar_draws))
