"""Quantiles of sorted draws, indexed by normal score and continued beyond the last draw.

The l-th of L draws stands at probability l / (L + 1), so that a finite L costs no coverage.
Beyond the extreme draws the quantile grows by one standard deviation per unit of score.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from saeppl.core.arrays import Array
from saeppl.core.jit import inner, kernel


def last_score(draws: int) -> float:
    """Return the normal score of the largest of this many draws."""
    return float(special.ndtri(draws / (draws + 1)))


@inner
def normal_cdf(score: float) -> float:
    """Return the standard normal distribution function, Φ(score)."""
    return 0.5 * math.erfc(-score / math.sqrt(2))


@inner
def sd_of(draws: Array) -> float:
    """Return the standard deviation of sorted draws (L,)."""
    middle = draws[len(draws) // 2]  # within one standard deviation of the mean, so little cancels
    total = squares = 0.0
    for index in range(len(draws)):
        total += draws[index] - middle
        squares += (draws[index] - middle) * (draws[index] - middle)
    return math.sqrt((squares - total * total / len(draws)) / len(draws))


@inner
def quantile_at(draws: Array, sd: float, last: float, score: float, probability: float) -> float:
    """Return the quantile of sorted draws (L,) at a normal score.

    `probability` is Φ(score), and `last` is the score of the largest draw. `sd` is the draws' standard deviation, which
    matters only beyond that score.
    """
    if score >= last:
        return draws[-1] + sd * (score - last)
    if score <= -last:
        return draws[0] + sd * (score + last)
    position = probability * (len(draws) + 1) - 1
    below = int(position) if position > 0 else 0
    below = below if below < len(draws) - 2 else len(draws) - 2
    return draws[below] + (position - below) * (draws[below + 1] - draws[below])


@inner
def probability_of(draws: Array, sd: float, last: float, value: float, inclusive: bool) -> float:
    """Invert `quantile_at`: return P(θ ≤ value) if `inclusive`, or else P(θ < value). They differ at tied draws."""
    below, span = 0, len(draws)
    while span:
        half = (span + 1) >> 1
        draw = draws[below + half - 1]
        below += half * ((draw < value) | (inclusive & (draw == value)))  # a branch here would be mispredicted
        span -= half
    if below == 0:
        tied = draws[0] == draws[1]  # then the draws sit on a bound, with nothing beyond it
        return 0.0 if tied else normal_cdf((value - draws[0]) / sd - last)
    if below == len(draws):
        return 1.0 if draws[-1] == draws[-2] else normal_cdf((value - draws[-1]) / sd + last)
    onward = (value - draws[below - 1]) / (draws[below] - draws[below - 1])
    return (below + onward) / (len(draws) + 1)


@kernel
def _central(draws: Array, scores: Array, last: float, limits: Array) -> None:
    for row in range(len(draws)):
        sd = sd_of(draws[row])
        for side in range(len(limits)):
            score = (2 * side - 1) * scores[row]
            limits[side, row] = quantile_at(draws[row], sd, last, score, normal_cdf(score))


def central_interval(draws: Array, score: Array | float) -> tuple[Array, Array]:
    """Return the quantiles of sorted draws (..., L) at the normal scores −score and +score."""
    shape = draws.shape[:-1]
    count = draws.shape[-1]
    limits = np.empty((2, math.prod(shape)))
    rows = np.ascontiguousarray(draws.reshape(-1, count))  # another layout would be compiled again
    _central(rows, np.full(shape, score).ravel(), last_score(count), limits)
    return limits[0].reshape(shape), limits[1].reshape(shape)


def two_sided_score(level: float) -> float:
    """Return the z for which a standard normal lies between −z and z with probability `level`."""
    return float(special.ndtri((1 + level) / 2))
