"""The built-in indicators as functions of an area's distribution, each with its influence function.

To first order, an indicator of the real units is its value here plus the weighted mean of their influences, less that
mean's expectation. Constants in an influence therefore do not matter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array
from saeppl.indicators.distribution import Distribution

_MOST_CURVATURE = 0.1  # of the quantile function, across two standard errors either side of a percentile
_TIE = 1e-9


@dataclass(frozen=True)
class Linearised:
    """An indicator's value (E,), and the influence (E, G) of a unit at each point of the grid."""

    value: Array
    influence: Array
    square: Array  # the influence's mean square over a cell, which exceeds its square where it has a step
    is_close: Array | bool = True  # whether the first order is enough


def mean(area: Distribution) -> Linearised:
    """Return what the modelled units add to the mean."""
    centred = area.y - area.y[:, area.y.shape[1] // 2, None]
    return Linearised(np.vecdot(area.modelled, area.y), centred, centred**2)


def poverty(order: int, area: Distribution) -> Linearised:
    """Return what the modelled units add to the headcount (order 0), gap (1) or severity (2)."""
    assert area.threshold is not None
    influence = square = area.weights_below(area.position_of(area.threshold))
    if order:
        shortfall = (1 - area.y / area.threshold) ** order
        influence = influence * shortfall
        square = influence * shortfall
    return Linearised(np.vecdot(area.modelled, influence), influence, square)


def gini(area: Distribution) -> Linearised:
    """Return the Gini coefficient: the mean absolute difference over twice the mean."""
    y, shares = area.y, area.shares
    incomes = np.cumsum(shares * y, axis=1)
    average = incomes[:, -1:]
    distance = y * (2 * np.cumsum(shares, axis=1) - 1) - 2 * incomes + average  # from each point to everyone
    within_cells = np.vecdot(shares[:, 1:] * shares[:, :-1], y[:, 1:] - y[:, :-1]) / 6
    value = (np.vecdot(shares, distance) + within_cells) / (2 * average[:, 0])
    influence = (distance - value[:, None] * y) / average
    # A unit is at no distance from itself.
    return Linearised(value * (1 - 1 / area.units), influence, influence**2, average[:, 0] > 0)


def percentile(level: float, area: Distribution) -> Linearised:
    """Return a percentile. Its slope is measured across the range that the units' noise can move it."""
    level += (1 - 2 * level) / (area.people + 1)  # the expected rank of R's type 7 quantile
    reach = min(2 * np.sqrt(level * (1 - level) / area.units), 0.9 * level, 0.9 * (1 - level))
    positions = area.positions_of_shares(level - reach, level - reach / 2, level, level + reach / 2, level + reach)
    y = area.respond(positions)
    slope = (y[:, 3:4] - y[:, 1:2]) / reach
    below = area.weights_below(positions[:, 2])
    ends = y if area.is_smooth else positions
    is_straight = np.abs(ends[:, 0] + ends[:, 4] - 2 * ends[:, 2]) <= 2 * _MOST_CURVATURE * (ends[:, 4] - ends[:, 0])
    value = (y[:, 1] + 2 * y[:, 2] + y[:, 3]) / 4 if area.is_smooth else y[:, 2]
    return Linearised(value, -slope * below, slope**2 * below, is_straight)


def quintile_share(area: Distribution) -> Linearised:
    """Return the mean above the 80th percentile over the mean up to the 20th."""
    positions = area.positions_of_shares(0.2, 0.8)
    cuts = area.respond(positions)
    if not area.is_smooth:  # everyone who ties with a cut lies below it
        ends = [area.position_of(cut + _TIE * np.abs(cut)) for cut in cuts.T]
        positions = np.maximum(positions, np.column_stack(ends))
    parts = area.weights_below(positions[:, 0]), 1 - area.weights_below(positions[:, 1])
    means, terms = [], []
    for part, cut in zip(parts, cuts.T, strict=True):
        people = area.shares * part
        share = people.sum(axis=1)
        means.append(np.vecdot(people, area.y) / share)
        # Noise moves a cut, unless it lies well inside a heap of equal responses.
        pivot = np.where(np.abs(share - 0.2) > 0.4 / np.sqrt(area.units), means[-1], cut)
        terms.append((area.y - pivot[:, None]) / (share * means[-1])[:, None])
    value = means[1] / means[0]
    poor, rich = (term * (sign * value[:, None]) for term, sign in zip(terms, (-1, 1), strict=True))
    of_poor, of_rich = poor * parts[0], rich * parts[1]
    # The ratio is nearly linear only while the poorest fifth's mean is known to within a tenth.
    divisor_variance = np.vecdot(area.shares * of_poor, poor) / (value**2 * area.units)
    is_close = (means[0] > 0) & (divisor_variance < 0.1**2)
    return Linearised(value, of_poor + of_rich, of_poor * poor + of_rich * rich, is_close)
