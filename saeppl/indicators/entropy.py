"""Theil's index and the mean log deviation, of simulated units and of a large area's distribution.

Both take logs, so they leave out the units at which they are undefined: Theil's index those below zero, and the mean
log deviation those at zero too.
"""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.indicators.distribution import Distribution
from saeppl.indicators.draws import Draws
from saeppl.indicators.functionals import Linearised

_CELLS_NEAR_ZERO = 3  # within these the log bends too much for a cell's middle to stand for it
_MOST_MEAN_NOISE = 0.1  # as a share of the mean, which the indices divide by


def _logs(y: Array) -> Array:
    """Return the log of each positive value, and zero for the others."""
    return np.log(np.where(y <= 0, 1.0, y))


def theil(draws: Draws) -> Array:
    """Return the mean of r log r in each draw, (L,), where r is a response over the mean."""
    y, weights = np.maximum(draws.y, 0), draws.roster.weights
    income, people = y @ weights, (draws.y >= 0) @ weights
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.maximum((y * _logs(y)) @ weights / income - np.log(income / people), 0)


def mean_log_deviation(draws: Draws) -> Array:
    """Return the log of the mean less the mean of the logs in each draw, (L,)."""
    y, weights = np.maximum(draws.y, 0), draws.roster.weights
    people = (y > 0) @ weights
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.maximum(np.log(y @ weights / people) - _logs(y) @ weights / people, 0)


def _counted(area: Distribution, with_zero: bool) -> tuple[Array, Array, Array, Array]:
    """Return each point's shares of the people who count, its weight in a sum over them, and its r and log r."""
    y = area.y
    if y.min() > 0:
        ratio = y / np.vecdot(area.shares, y)[:, None]
        return area.shares, np.ones((len(y), 1)), ratio, np.log(ratio)
    part, logs = 1.0 * (y >= 0 if with_zero else y > 0), _logs(y)
    # Where the responses run through zero, each cell nearby is averaged from its lower edge to its upper.
    width = np.gradient(y, axis=1)
    near = (y[:, :1] < 0) & (y > -width / 2) & (y < _CELLS_NEAR_ZERO * width) & (width > 0) & (y != 0)
    low, high = np.maximum(y - width / 2, 0)[near], (y + width / 2)[near]
    y = np.maximum(y, 0)
    part[near], y[near] = (high - low) / width[near], (high + low) / 2
    logs[near] = (high * _logs(high) - low * _logs(low)) / (high - low) - 1
    part /= np.vecdot(area.shares, part)[:, None]
    shares = area.shares * part
    mean = np.vecdot(shares, y)[:, None]
    return shares, part, y / mean, logs - np.log(mean)


def _noise_share(area: Distribution) -> Array:
    """Return the factor (E,) that turns a covariance between people into that of two means, from the errors alone."""
    points = np.arange(area.y.shape[1])
    spread = area.shares @ points**2 - (area.shares @ points) ** 2
    return np.minimum(area.width**2 / spread, 1) / area.units


def _linearised(value: Array, influence: Array, mean_noise: Array) -> Linearised:
    return Linearised(value, influence, influence * influence, mean_noise <= _MOST_MEAN_NOISE**2)


def theil_of_distribution(area: Distribution) -> Linearised:
    """Return Theil's index, with the bias that a finite number of units gives it."""
    shares, part, ratio, logs = _counted(area, with_zero=True)
    value, rise, noise = np.vecdot(shares, ratio * logs), ratio - 1, _noise_share(area)
    influence = ratio * (logs - value[:, None]) - rise
    # A very rich unit raises the mean that divides its own influence.
    excess = np.abs(rise) * noise[:, None]
    bias = np.vecdot(shares, (rise * rise * noise[:, None] / 2 + influence * rise * noise[:, None]) / (1 + excess))
    return _linearised(value - bias, part * influence / (1 + excess), noise * np.vecdot(shares, rise * rise))


def mean_log_deviation_of_distribution(area: Distribution) -> Linearised:
    """Return the mean log deviation, with the bias that a finite number of units gives it."""
    shares, part, ratio, logs = _counted(area, with_zero=False)
    value, rise = -np.vecdot(shares, logs), ratio - 1
    mean_noise = _noise_share(area) * np.vecdot(shares, rise * rise)
    return _linearised(value - mean_noise / 2, part * (rise - logs - value[:, None]), mean_noise)
