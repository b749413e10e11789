"""Each area's integral over its standardised effect z, where a unit's logit is x'β + σz.

Units carry the odds exp(x'β), so that a node costs each of them a division and no exponential.
"""

from __future__ import annotations

import math

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(25)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
GRID_POINTS = 97
_LOWEST = 30.0  # a grid ends where the log-density has fallen by this much


@kernel
def _log_density(odds: Array, successes: float, sd: float, z: float) -> float:
    """The log-density of z and the responses, less the part that is free of z."""
    factor, product, total = math.exp(min(sd * z, 100.0)), 1.0, 0.0
    for unit in range(len(odds)):
        product *= 1 + odds[unit] * factor
        if product > 1e150:
            total += math.log(product)
            product = 1.0
    return successes * min(sd * z, 100.0) - total - math.log(product) - z * z / 2


@kernel
def _peak(odds: Array, successes: float, sd: float) -> tuple[float, float]:
    """The mode of z and its curvature's width, by Newton steps within a bracket."""
    z, width = 0.0, 1.0
    low, high = min(sd * successes, sd * (successes - len(odds))), max(sd * successes, sd * (successes - len(odds)))
    for _ in range(100):
        factor, expected, variance = math.exp(min(sd * z, 100.0)), 0.0, 0.0
        for unit in range(len(odds)):
            failure = 1 / (1 + odds[unit] * factor)
            expected += 1 - failure
            variance += failure * (1 - failure)
        slope, width = sd * (successes - expected) - z, 1 / math.sqrt(1 + sd * sd * variance)
        if abs(slope) * width < 1e-9:
            break
        low, high = (z, high) if slope > 0 else (low, z)
        z += max(min(slope * width * width, 2 / abs(sd)), -2 / abs(sd))
        if not low <= z <= high:
            z = (low + high) / 2
    return z, width


@kernel
def likelihood(x: Array, y: Array, bounds: Array, point: Array, omitted: int, order: int) -> tuple[float, Array, Array]:
    """Return the log-likelihood at (β, σ) and, if `order` is 2, its gradient and Hessian by Louis's formula."""
    size, sd = x.shape[1], point[-1]
    total, gradient, hessian = 0.0, np.zeros(size + 1), np.zeros((size + 1, size + 1))
    odds, weights = np.empty(len(y)), np.empty(len(_NODES))
    factors, nodes, scores = np.empty(len(_NODES)), np.empty(len(_NODES)), np.empty((size + 1, len(_NODES)))
    for area in range(len(bounds) - 1):
        if area == omitted:
            continue
        successes = 0.0
        for unit in range(bounds[area], bounds[area + 1]):
            logit = 0.0
            for term in range(size):
                logit += x[unit, term] * point[term]
            odds[unit] = math.exp(min(logit, 200.0))
            total += y[unit] * min(logit, 200.0)
            successes += y[unit]
        own = odds[bounds[area] : bounds[area + 1]]
        mode, width = _peak(own, successes, sd)
        top, mass = _log_density(own, successes, sd, mode), 0.0
        for node in range(len(_NODES)):
            nodes[node] = mode + width * _NODES[node]
            factors[node] = math.exp(min(sd * nodes[node], 100.0))
            weights[node] = math.exp(_log_density(own, successes, sd, nodes[node]) - top + _LOG_WEIGHTS[node])
            mass += weights[node]
        total += top + math.log(mass * width)
        if order == 0:
            continue
        scores[:] = 0.0
        errors = np.empty(len(_NODES))
        for unit in range(bounds[area], bounds[area + 1]):
            plain = first = second = 0.0
            for node in range(len(_NODES)):
                failure = 1 / (1 + odds[unit] * factors[node])
                errors[node] = y[unit] - 1 + failure
                scores[size, node] += errors[node] * nodes[node]
                variance = weights[node] * failure * (1 - failure)
                plain += variance
                first += variance * nodes[node]
                second += variance * nodes[node] ** 2
            hessian[size, size] -= second / mass
            for row in range(size):
                hessian[size, row] -= x[unit, row] * first / mass
                for node in range(len(_NODES)):
                    scores[row, node] += x[unit, row] * errors[node]
                for column in range(row + 1):
                    hessian[row, column] -= x[unit, row] * plain / mass * x[unit, column]
        for row in range(size + 1):
            mean = 0.0
            for node in range(len(_NODES)):
                mean += weights[node] * scores[row, node] / mass
            gradient[row] += mean
            for node in range(len(_NODES)):
                scores[row, node] -= mean
                for column in range(row + 1):
                    hessian[row, column] += weights[node] * scores[row, node] * scores[column, node] / mass
    return total, gradient, hessian


@kernel
def tabulate(odds: Array, successes: Array, bounds: Array, sds: Array) -> tuple[Array, Array]:
    """Return an even grid (A, B, G) of each area's z and its density there, from odds (B, n) and counts (A, B)."""
    grid = np.empty((len(successes), len(sds), GRID_POINTS))
    density = np.empty(grid.shape)
    for area in range(len(successes)):
        for data in range(len(sds)):
            own, count, sd = odds[data, bounds[area] : bounds[area + 1]], successes[area, data], sds[data]
            mode, width = _peak(own, count, sd)
            top = _log_density(own, count, sd, mode)
            left = right = width * math.sqrt(2 * _LOWEST)
            for _ in range(3):
                left *= (_LOWEST / (top - _log_density(own, count, sd, mode - left))) ** 0.5
                right *= (_LOWEST / (top - _log_density(own, count, sd, mode + right))) ** 0.5
            for point in range(GRID_POINTS):
                grid[area, data, point] = z = mode - left + (left + right) * point / (GRID_POINTS - 1)
                density[area, data, point] = math.exp(_log_density(own, count, sd, z) - top)
    return grid, density
