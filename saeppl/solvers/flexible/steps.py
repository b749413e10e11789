"""The loops of the flexible model's sampler. Random numbers are passed in, so that one generator governs them all."""

from __future__ import annotations

import math

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel


@kernel
def log_densities(errors: Array, mixture: Array, found: Array) -> None:
    """Fill `found` (3, n) with each component's log share of the density of `errors` (n,), less the largest of them.

    `mixture` (3, 3) holds the shares, means and standard deviations.
    """
    shares, means, sds = mixture[0], mixture[1], mixture[2]
    heights = (math.log(shares[0] / sds[0]), math.log(shares[1] / sds[1]), math.log(shares[2] / sds[2]))
    centres = (means[0], means[1], means[2])
    curvatures = (0.5 / sds[0] ** 2, 0.5 / sds[1] ** 2, 0.5 / sds[2] ** 2)
    for unit in range(len(errors)):
        first = heights[0] - curvatures[0] * (errors[unit] - centres[0]) ** 2
        second = heights[1] - curvatures[1] * (errors[unit] - centres[1]) ** 2
        third = heights[2] - curvatures[2] * (errors[unit] - centres[2]) ** 2
        largest = max(first, second, third)
        # exp is slow where it underflows.
        found[0, unit] = max(first - largest, -80.0)
        found[1, unit] = max(second - largest, -80.0)
        found[2, unit] = max(third - largest, -80.0)


@kernel
def choose_components(densities: Array, chance: Array, components: Array) -> None:
    """Draw `components` (n,) in proportion to `densities` (3, n), given uniform numbers (n,)."""
    for unit in range(len(chance)):
        first = np.float64(densities[0, unit])
        both = first + densities[1, unit]
        point = chance[unit] * (both + densities[2, unit])
        components[unit] = np.int64(first < point) + np.int64(both < point)


@kernel
def component_sums(errors: Array, components: Array, power: Array, sums: Array) -> None:
    """Fill `sums` (3, 3) with each component's weighted count, sum and sum of squares of the errors."""
    for one in range(sums.shape[1]):
        count = total = squares = 0.0
        for unit in range(len(errors)):
            weight = power[unit] * (components[unit] == one)
            count += weight
            total += weight * errors[unit]
            squares += weight * errors[unit] * errors[unit]
        sums[0, one], sums[1, one], sums[2, one] = count, total, squares


@kernel
def trend_gain(errors: Array, offsets: Array, factors: Array, power: Array) -> float:
    """Return the rise in the normal log-density of `errors` about `offsets`, when `factors` multiply them."""
    gain = 0.0
    for unit in range(len(errors)):
        before, after = errors[unit] - offsets[unit], errors[unit] * factors[unit] - offsets[unit]
        gain += power[unit] * (before * before - after * after)
    return gain / 2


@kernel
def area_sums(errors: Array, offsets: Array, power: Array, sizes: Array, sums: Array) -> None:
    """Fill `sums` (3, A) with each area's weighted count, sum of squared errors, and sum of errors times offsets."""
    start = 0
    for area in range(len(sizes)):
        count = squares = products = 0.0
        for offset in range(sizes[area]):
            unit = np.uint64(start + offset)
            count += power[unit]
            squares += power[unit] * errors[unit] * errors[unit]
            products += power[unit] * errors[unit] * offsets[unit]
        sums[0, area], sums[1, area], sums[2, area] = count, squares, products
        start += sizes[area]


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
def add_cluster_sums(columns: Array, precision: Array, cluster: Array, runs: Array, sums: Array) -> None:
    """Add to `sums` (C, 2, q) each cluster's weighted products of the first two `columns` (q, n), 1 and f, with all.

    `runs` holds the bounds of the stretches of units that share a cluster.
    """
    for run in range(len(runs) - 1):
        start, own = runs[run], cluster[runs[run]]
        for column in range(len(columns)):
            plain = by_f = 0.0
            for offset in range(runs[run + 1] - start):
                unit = np.uint64(start + offset)
                plain += precision[unit] * columns[column, unit]
                by_f += precision[unit] * columns[column, unit] * columns[1, unit]
            sums[own, 0, column] += plain
            sums[own, 1, column] += by_f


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
