"""The loops of the flexible model's sampler. Random numbers are passed in, so that one generator governs them all."""

from __future__ import annotations

import math

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel


@kernel
def assign_components(
    scores: Array,
    limits: Array,
    centre: Array,
    scale: Array,
    mixture: Array,
    power: Array,
    chance: Array,
    normal: Array,
) -> tuple[Array, Array]:
    """Draw each unit's component, and move the scores of heaped units within their `limits` (2, n).

    `mixture` (3, K) holds the shares, means and standard deviations. Return the components (n,), and each one's
    weighted count, sum and sum of squares of the errors, (3, K).
    """
    count = mixture.shape[1]
    components, sums, cumulative = np.empty(len(scores), np.int64), np.zeros((3, count)), np.empty(count)
    for unit in range(len(scores)):
        error, total = (scores[unit] - centre[unit]) / scale[unit], 0.0
        for one in range(count):
            squared = min(((error - mixture[1, one]) / mixture[2, one]) ** 2, 1400.0)
            total += mixture[0, one] / mixture[2, one] * math.exp(-squared / 2)
            cumulative[one] = total
        own = 0
        while own < count - 1 and cumulative[own] < chance[unit] * total:
            own += 1
        # A proposal from the component itself is accepted exactly when it lies within the heap's limits.
        proposed = mixture[1, own] + mixture[2, own] * normal[unit]
        if limits[0, unit] < centre[unit] + scale[unit] * proposed < limits[1, unit]:
            error, scores[unit] = proposed, centre[unit] + scale[unit] * proposed
        components[unit] = own
        sums[0, own] += power[unit]
        sums[1, own] += power[unit] * error
        sums[2, own] += power[unit] * error * error
    return components, sums


@kernel
def _scale_gain(sums: Array, area: int, old: float, new: float) -> float:
    """The rise in an area's log-likelihood when its log scale moves."""
    before, after = math.exp(-old), math.exp(-new)
    return -sums[0, area] * (new - old) - sums[1, area] * (after**2 - before**2) / 2 + sums[2, area] * (after - before)


@kernel
def move_scales(sums: Array, logs: Array, tails: Array, sd: float, prior: float, normal: Array, slack: Array) -> float:
    """Update the areas' log scales in place by Metropolis steps, and return their new spread.

    `sums` (3, A) holds each area's count, sum of squared errors, and sum of errors times their components' means.
    `normal` and `slack` (2, A + 2) are standard normal and exponential draws.
    """
    count = len(logs)
    for turn in range(2):
        squares = 0.0
        for area in range(count):
            precision, old = tails[area] / sd**2, logs[area]
            new = old + 2 * normal[turn, area] / math.sqrt(2 * sums[0, area] + precision)
            if _scale_gain(sums, area, old, new) - precision * (new**2 - old**2) / 2 > -slack[turn, area]:
                logs[area] = new
            squares += tails[area] * logs[area] ** 2
        step = 1.5 * normal[turn, count] / math.sqrt(count)
        new = sd * math.exp(step)
        gain = -(count - 1) * step - squares / 2 * (1 / new**2 - 1 / sd**2) - (new**2 - sd**2) / (2 * prior**2)
        if gain > -slack[turn, count]:
            sd = new
        # A spread near zero moves only if the effects are stretched with it.
        step = (0.2 + 0.6 * turn) * normal[turn, count + 1]
        stretch = math.exp(step)
        gain = step - sd**2 * (stretch**2 - 1) / (2 * prior**2)
        for area in range(count):
            gain += _scale_gain(sums, area, logs[area], logs[area] * stretch)
        if gain > -slack[turn, count + 1]:
            sd *= stretch
            for area in range(count):
                logs[area] *= stretch
    return sd


@kernel
def cluster_sums(columns: Array, precision: Array, cluster: Array, count: int) -> Array:
    """Return each cluster's weighted products (C, 2, q) of the first two columns, 1 and f, with every column."""
    sums = np.zeros((count, 2, columns.shape[1]))
    for unit in range(len(precision)):
        own, weight = sums[cluster[unit]], precision[unit]
        for column in range(columns.shape[1]):
            own[0, column] += weight * columns[unit, column]
            own[1, column] += weight * columns[unit, 1] * columns[unit, column]
    return sums


@kernel
def integrate_effects(sums: Array, areas: Array, power: Array, tails: Array, sds: Array) -> tuple[Array, Array, float]:
    """Integrate out the clusters' effects, and then the areas' levels and slopes, whose spreads are `sds`.

    Return rows (2 A + C, q) whose cross-products the effects explain, with each area's two rows first; the Cholesky
    factors (A, 3) of the areas' conditional precisions; and what the effects add to the log-determinant.
    """
    count, width, log_determinant = tails.shape[1], sums.shape[2], 0.0
    rows, factors = np.zeros((2 * count + len(sums), width)), np.empty((count, 3))
    for cluster in range(len(sums)):
        own, first = sums[cluster], 2 * areas[cluster]
        inflation = 1 + sds[2] ** 2 * own[0, 0]
        gain = sds[2] ** 2 / inflation
        log_determinant += power[cluster] * math.log(inflation)
        for column in range(width):
            rows[2 * count + cluster, column] = math.sqrt(gain * power[cluster]) * own[0, column]
            rows[first, column] += power[cluster] * own[0, column] / inflation
            rows[first + 1, column] += power[cluster] * (own[1, column] - gain * own[0, 1] * own[0, column])
    for area in range(count):
        level, slope = rows[2 * area], rows[2 * area + 1]
        factors[area, 0] = top = math.sqrt(level[0] + tails[0, area] / sds[0] ** 2)
        factors[area, 1] = corner = level[1] / top
        factors[area, 2] = bottom = math.sqrt(slope[1] + tails[1, area] / sds[1] ** 2 - corner**2)
        log_determinant += 2 * math.log(top * bottom * sds[0] * sds[1])
        for column in range(width):
            level[column] /= top
            slope[column] = (slope[column] - corner * level[column]) / bottom
    return rows, factors, log_determinant


@kernel
def move_spreads(
    sums: Array, areas: Array, power: Array, tails: Array, sds: Array, priors: Array, noise: Array
) -> None:
    """Update the spreads of u, b and v in place, with those effects integrated out. A spread of zero stays there.

    `sums` (C, 2, 3) is for the columns 1, f and the residual. `noise` (2, 3) holds the steps and exponential draws.
    """
    current = -np.inf
    for which in range(-1, 3):
        old = sds[max(which, 0)]
        if old == 0:
            continue
        if which >= 0:
            sds[which] = old * math.exp(noise[0, which])
        rows, _, log_determinant = integrate_effects(sums, areas, power, tails, sds)
        value = -log_determinant / 2
        for row in range(len(rows)):
            value += rows[row, 2] ** 2 / 2
        for one in range(3):
            if sds[one] > 0:
                value += math.log(sds[one]) - (sds[one] / priors[one]) ** 2 / 2
        if which < 0 or value - current > -noise[1, which]:
            current = value
        else:
            sds[which] = old
