"""Compiled indicators of many draws at once. `y` is (L, N); `weights` is (L, N) or shared, (1, N)."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel


def poverty(y: Array, weights: Array, threshold: Array, reciprocal: Array) -> Array:
    """Return the Foster-Greer-Thorbecke headcount, gap and severity, (3, L). Weights and thresholds are (N,)."""
    out = np.empty((3, len(y)))
    _poverty(y, weights, threshold, reciprocal, out)
    return out


@kernel
def _poverty(y: Array, weights: Array, threshold: Array, reciprocal: Array, out: Array) -> None:
    total = 0.0
    for unit in range(len(weights)):
        total += weights[unit]
    for draw in range(len(y)):
        poor = gap = severity = 0.0
        for unit in range(y.shape[1]):
            shortfall = (threshold[unit] - y[draw, unit]) * reciprocal[unit]
            shortfall = 0.0 if shortfall < 0 else shortfall
            poor += weights[unit] * (y[draw, unit] < threshold[unit])
            gap += weights[unit] * shortfall
            severity += weights[unit] * shortfall * shortfall
        out[0, draw], out[1, draw], out[2, draw] = poor / total, gap / total, severity / total


@kernel
def gini(y: Array, weights: Array, cumulative: Array) -> Array:
    """Return the Gini coefficient (L,) of sorted draws: the mean absolute difference over twice the mean."""
    out = np.empty(len(y))
    for draw in range(len(y)):
        row = min(draw, len(weights) - 1)
        people = cumulative[row, -1]
        income = ranked = 0.0
        for unit in range(y.shape[1]):
            share = weights[row, unit] * y[draw, unit]
            income += share
            ranked += share * (2 * cumulative[row, unit] - weights[row, unit] - people)
        out[draw] = 0.0 if y[draw, 0] == y[draw, -1] else ranked / (people * income)
    return out


@kernel
def quantile(y: Array, cumulative: Array, level: float) -> Array:
    """Return R's type 7 quantile (L,) of sorted draws, with each value repeated as often as its weight says."""
    out = np.empty(len(y))
    last = y.shape[1] - 1
    for draw in range(len(y)):
        below = cumulative[min(draw, len(cumulative) - 1)]
        position = (below[-1] - 1) * level
        unit = min(np.searchsorted(below, position, side="right"), last)
        fraction = position + 1 - below[unit]
        out[draw] = y[draw, unit]
        if fraction > 0 and unit < last:
            out[draw] += fraction * (y[draw, unit + 1] - y[draw, unit])
    return out


@kernel
def _cut(y: Array, cumulative: Array, level: float) -> float:
    """Return R's type 2 quantile of one sorted draw."""
    target = cumulative[-1] * level
    unit = np.searchsorted(cumulative, target * (1 - 1e-12))
    if cumulative[unit] <= target * (1 + 1e-12):
        return (y[unit] + y[unit + 1]) / 2
    return y[unit]


@kernel
def quintile_share(y: Array, weights: Array, cumulative: Array) -> Array:
    """Return the mean above the 80th percentile over the mean up to the 20th, (L,), from sorted draws."""
    out = np.empty(len(y))
    for draw in range(len(y)):
        row = min(draw, len(weights) - 1)
        values = y[draw]
        people = weights[row]
        bottom = np.searchsorted(values, _cut(values, cumulative[row], 0.2), side="right")
        top = np.searchsorted(values, _cut(values, cumulative[row], 0.8), side="right")
        top = min(top, len(values) - 1)  # a tiny area has nobody above the cut; take its richest
        rich = (values[top:] * people[top:]).sum() / people[top:].sum()
        out[draw] = rich / ((values[:bottom] * people[:bottom]).sum() / people[:bottom].sum())
    return out


@kernel
def tag_with_positions(y: Array, mask: int) -> Array:
    """Return a copy of `y` with each unit's position in its value's lowest bits, so one sort also gives the order."""
    tagged = y.copy()
    bits = tagged.view(np.int64)
    for draw in range(len(y)):
        for unit in range(y.shape[1]):
            bits[draw, unit] = (bits[draw, unit] & ~mask) | unit
    return tagged


@kernel
def untag(tagged: Array, mask: int, y: Array, counts: Array) -> tuple[Array, Array]:
    """Restore the exact values in sorted, tagged draws. Return the counts in that order and their running sums."""
    bits = tagged.view(np.int64)
    ordered = np.empty(y.shape)
    cumulative = np.empty(y.shape)
    for draw in range(len(y)):
        total = 0.0
        for rank in range(y.shape[1]):
            unit = np.uint64(bits[draw, rank] & mask)
            total += counts[unit]
            tagged[draw, rank] = y[draw, unit]
            ordered[draw, rank] = counts[unit]
            cumulative[draw, rank] = total
    return ordered, cumulative
