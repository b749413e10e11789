"""Tables that turn a draw's errors into scores, and its scores into responses.

Each draw has its own increasing map. It takes that draw's distribution of scores over the surveyed units to the
survey's own distribution of responses, reweighted by a Bayesian bootstrap so that the map's error counts. The highest
responses are too few to trust one by one, so there the log of the response is linear in the score, up to a ceiling.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from saeppl.core.arrays import Array
from saeppl.core.jit import inner, kernel

N_ERRORS = 1024  # equally likely values that stand for the mixture
GRID = np.linspace(-7, 7, 1024)  # the scores at which a map is held
STEP = GRID[1] - GRID[0]
TAIL_SHARE = 0.02
_FEWEST_IN_TAIL = 8
_SIMULATED = 12_000  # scores that give a draw's distribution, unless there are more units than that


def error_tables(mixtures: Array) -> Array:
    """Return evenly spaced quantiles (B, N_ERRORS) of mixtures (B, 3, K) of shares, means and standard deviations."""
    shares, means, sds = np.moveaxis(mixtures[:, :, None], 1, 0)
    points = np.linspace(-6.5, 6.5, 201)[:, None] * np.sqrt((shares * (means**2 + sds**2)).sum(axis=-1, keepdims=True))
    scores = special.ndtri(np.clip((shares * special.ndtr((points - means) / sds)).sum(axis=-1), 1e-12, 1 - 1e-12))
    wanted = special.ndtri((np.arange(N_ERRORS) + 0.5) / N_ERRORS)
    return np.array([np.interp(wanted, *pair) for pair in zip(scores, points[..., 0], strict=True)])


@kernel
def _histograms(centre: Array, scale: Array, weights: Array, errors: Array, firsts: Array, copies: int) -> Array:
    """The weight (B, G) of the scores just below each point of the grid. Each unit takes evenly spaced errors."""
    found = np.zeros((len(centre), len(GRID)))
    for draw in range(len(centre)):
        for unit in range(len(weights)):
            for copy in range(copies):
                error = errors[draw, (firsts[draw, unit] + copy * N_ERRORS // copies) % N_ERRORS]
                point = int((centre[draw, unit] + scale[draw, unit] * error - GRID[0]) / STEP + 1)
                found[draw, min(max(point, 0), len(GRID) - 1)] += weights[unit]
    return found


def response_maps(
    y: Array, weights: Array, centre: Array, scale: Array, errors: Array, rng: np.random.Generator
) -> Array:
    """Return each draw's responses (B, G) at the scores of `GRID`, from the survey's centres and scales (B, n)."""
    firsts = rng.integers(0, N_ERRORS, centre.shape, dtype=np.uint16)
    masses = _histograms(centre, scale, weights, errors, firsts, min(-(-_SIMULATED // len(y)), N_ERRORS))
    masses /= masses.sum(axis=1, keepdims=True)
    order = np.argsort(y, kind="stable")
    ordered = y[order]
    shares = weights[order] * rng.standard_exponential(centre.shape)
    shares /= shares.sum(axis=1, keepdims=True)
    return np.array([_one_map(ordered, *pair, rng.standard_normal()) for pair in zip(shares, masses, strict=True)])


def _one_map(ordered: Array, shares: Array, mass: Array, luck: float) -> Array:
    cumulative, below = shares.cumsum(), mass.cumsum()
    body = np.interp(below, cumulative - shares / 2, ordered)
    count = max(int(TAIL_SHARE * len(ordered)), _FEWEST_IN_TAIL)
    origin = min(0.0, ordered[len(ordered) // 4])
    threshold, highest = ordered[-count - 1] - origin, ordered[-1] - origin
    if threshold <= 0:
        return body
    start = min(cumulative[-count - 1], 1 - 1 / len(ordered))
    excess = np.maximum(GRID - np.interp(start, below, GRID), 0)
    # The slope matches the mean excesses. Its extra noise allows for tails that are not of this form.
    observed = shares[-count:] @ np.log((ordered[-count:] - origin) / threshold) / shares[-count:].sum()
    slope = observed * (1 - start) / max(mass @ np.maximum(excess - STEP / 2, 0), 1e-12) * np.exp(luck / count**0.5)
    is_bounded = ordered[-3] == ordered[-1]  # as when scores have a maximum, or incomes are top-coded
    ceiling = highest if is_bounded else highest * min(highest / threshold, 10)
    tail = origin + np.minimum(threshold * np.exp(np.minimum(slope * excess, 30)), ceiling)
    return np.where(excess > 0, tail, np.minimum(body, ordered[-count - 1]))


@inner
def _interpolate(line: Array, score: float) -> float:
    """Read one map (G,) at a score, which is clipped to the grid."""
    position = min(max((score - GRID[0]) / STEP, 0.0), len(GRID) - 1.001)
    point = np.uint32(position)
    return line[point] + (position - point) * (line[point + np.uint32(1)] - line[point])


@kernel
def mapped(maps: Array, scores: Array) -> Array:
    """Return the responses at scores (B, M), under one map for all rows or one for each."""
    y = np.empty(scores.shape)
    for row in range(len(y)):
        line = maps[row % len(maps)]
        for column in range(scores.shape[1]):
            y[row, column] = _interpolate(line, scores[row, column])
    return y


@kernel
def respond(centre: Array, scale: Array, chosen: Array, errors: Array, maps: Array) -> Array:
    """Return the responses (L, n). `chosen` holds positions in the table of errors; it and the tables may be shared."""
    y = np.empty(centre.shape)
    for draw in range(len(y)):
        own, table, line = chosen[draw % len(chosen)], errors[draw % len(errors)], maps[draw % len(maps)]
        for unit in range(len(own)):
            y[draw, unit] = _interpolate(line, centre[draw, unit] + scale[draw, unit] * table[own[unit]])
    return y
