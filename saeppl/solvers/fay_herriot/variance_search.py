"""Solve for the area variance of many Fay-Herriot data sets, at a cost linear in the number of areas.

Each method's estimate is the root of an estimating equation, called its slope here. The search steps down from a
large variance to bracket every root, and takes the root with the highest likelihood. `basis` is (p, A), and `weights`
are 1 / (variance + sampling variance).
"""

from __future__ import annotations

import math

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel

MOMENTS = 0
ML = 1
REML = 2
_STEP = 4.0  # the ratio between successive variances in the search


@kernel
def _regress(basis: Array, y: Array, weights: Array, factor: Array, beta: Array, residuals: Array) -> None:
    """Fit weighted least squares in place, filling `beta`, `residuals` and the information's Cholesky `factor`."""
    terms, areas = basis.shape
    for row in range(terms):
        for column in range(row + 1):
            total = 0.0
            for area in range(areas):
                total += weights[area] * basis[row, area] * basis[column, area]
            for inner in range(column):
                total -= factor[row, inner] * factor[column, inner]
            factor[row, column] = math.sqrt(max(total, 1e-300)) if row == column else total / factor[column, column]
        total = 0.0
        for area in range(areas):
            total += weights[area] * basis[row, area] * y[area]
        for inner in range(row):
            total -= factor[row, inner] * beta[inner]
        beta[row] = total / factor[row, row]
    for area in range(areas):
        residuals[area] = y[area]
    for row in range(terms - 1, -1, -1):
        for inner in range(row + 1, terms):
            beta[row] -= factor[inner, row] * beta[inner]
        beta[row] /= factor[row, row]
        for area in range(areas):
            residuals[area] -= beta[row] * basis[row, area]


@kernel
def _leverage_sum(basis: Array, weights: Array, factor: Array, whitened: Array) -> float:
    """Return the sum over areas of weight² x' information⁻¹ x, which is REML's term in the slope."""
    total = 0.0
    for row in range(len(basis)):
        for area in range(len(weights)):
            whitened[row, area] = basis[row, area] * weights[area]
        for inner in range(row):
            for area in range(len(weights)):
                whitened[row, area] -= factor[row, inner] * whitened[inner, area]
        inverse = 1 / factor[row, row]
        for area in range(len(weights)):
            whitened[row, area] *= inverse
            total += whitened[row, area] ** 2
    return total


@kernel
def _slope(variance: float, y: Array, problem: tuple, work: tuple, want_value: bool) -> float:
    """Return the method's slope at this variance, times a positive factor that keeps it nearly linear.

    If `want_value` is set, a likelihood method returns twice its log-likelihood instead. Either way, the regression
    at this variance is left in `work`.
    """
    basis, sampling, included, kind, power, bounded = problem
    weights, residuals, factor, beta, whitened = work
    for area in range(len(y)):
        weights[area] = included[area] / (variance + sampling[area])
    _regress(basis, y, weights, factor, beta, residuals)
    count = total = squares = weighted_squares = share_slope = 0.0
    for area in range(len(y)):
        count += included[area]
        total += weights[area]
        squares += weights[area] * residuals[area] ** 2
        weighted_squares += (weights[area] * residuals[area]) ** 2
        share_slope += sampling[area] * weights[area] ** 2
    if kind == MOMENTS:
        return 1 - (count - len(basis)) / max(squares, 1e-300)
    shares = variance * total
    if want_value:
        value = -squares - (included * np.log(variance + sampling)).sum()
        value -= 2 * np.log(np.diag(factor)).sum() if kind == REML else 0.0
        value += 2 * power * math.log(variance) if power else 0.0
        return value + (2 * math.log(math.atan(shares)) / count if bounded else 0.0)
    slope = weighted_squares - total + (_leverage_sum(basis, weights, factor, whitened) if kind == REML else 0.0)
    if power:
        return slope * variance + 2 * power
    if bounded:
        return slope * variance + 2 * variance * share_slope / (count * (1 + shares**2) * math.atan(shares))
    return slope / total


@kernel
def _root(low: float, at_low: float, high: float, at_high: float, y: Array, problem: tuple, work: tuple) -> float:
    """Find the slope's root between `low` and `high` by Anderson and Björck's false position, or return NaN."""
    old = low
    at_old = at_low
    new = high
    at_new = at_high
    for _ in range(100):
        point = (old * at_new - new * at_old) / (at_new - at_old)
        if not min(old, new) < point < max(old, new):
            point = (old + new) / 2
        if abs(point - new) <= 1e-9 * point:
            return point
        at_point = _slope(point, y, problem, work, False)
        if at_point == 0:
            return point
        if at_point * at_new < 0:
            old, at_old = new, at_new
        else:
            shrink = 1 - at_point / at_new
            at_old *= shrink if shrink > 0 else 0.5
        new, at_new = point, at_point
    return np.nan


@kernel
def _best_variance(y: Array, problem: tuple, work: tuple, smallest: float, largest: float) -> float:
    """Return the best area variance for one data set. `smallest` and `largest` bound the sampling variances."""
    high = (y * y).mean() * 2 + largest / _STEP
    at_high = _slope(high, y, problem, work, False)
    for _ in range(40):
        if not at_high >= 0:
            break
        high *= _STEP
        at_high = _slope(high, y, problem, work, False)
    best = np.nan
    zero = 1e-14 * smallest
    while high > zero and np.isfinite(high):
        low = high / _STEP if high > smallest / _STEP else zero
        at_low = _slope(low, y, problem, work, False)
        found = np.nan
        if at_low >= 0 > at_high:
            found = _root(low, at_low, high, at_high, y, problem, work)
        elif low == zero and at_low < 0:
            found = 0.0
        if not np.isnan(found):
            if problem[3] == MOMENTS:  # the moment equation is monotone, so this is its only root
                return found
            if np.isnan(best) or _slope(found, y, problem, work, True) > _slope(best, y, problem, work, True):
                best = found
        high, at_high = low, at_low
    return best


@kernel
def solve(
    basis: Array, sampling: Array, y: Array, omitted: Array, given: Array, kind: int, power: float, bounded: bool
) -> tuple[Array, Array]:
    """Return the area variances (B,) and coefficients (B, p) of data sets `y` (B, A).

    Each data set leaves out its `omitted` area, or none if that is −1. A variance in `given` (B,) is kept unless it
    is NaN. `kind` is MOMENTS, ML or REML. `power` is the exponent in Li and Lahiri's adjustment, and `bounded` asks
    for Yoshimori and Lahiri's adjustment.
    """
    terms, areas = basis.shape
    included = np.ones(areas)
    problem = (basis, sampling, included, kind, power, bounded)
    work = (np.empty(areas), np.empty(areas), np.zeros((terms, terms)), np.empty(terms), np.empty((terms, areas)))
    variances = given.copy()
    coefficients = np.empty((len(y), terms))
    smallest, largest = sampling.min(), sampling.max()
    for index in range(len(y)):
        included[omitted[index]] = omitted[index] < 0
        if np.isnan(given[index]):
            variances[index] = _best_variance(y[index], problem, work, smallest, largest)
        _slope(variances[index], y[index], problem, work, False)
        coefficients[index] = work[3]
        included[omitted[index]] = 1
    return variances, coefficients
