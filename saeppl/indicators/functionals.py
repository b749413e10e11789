"""The built-in indicators as functions of an area's distribution, each with its influence function.

To first order, an indicator of the real units is its value here plus the weighted mean of their influences, less that
mean's expectation. Constants in an influence therefore do not matter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel
from saeppl.indicators.distribution import Distribution

_MOST_CURVATURE = 0.1  # of the quantile function, across two standard errors either side of a percentile
_TIE = 1e-9
_NORMAL_WEIGHTS = np.array([0.04, 0.24, 0.44, 0.24, 0.04])  # at five even steps from −1 to 1
_NORMAL_SD = 0.2**0.5  # of those steps


@dataclass(frozen=True)
class Linearised:
    """An indicator's value (E,), and the influence (E, G) of a unit at each point of the grid."""

    value: Array
    influence: Array
    square: Array  # the influence's mean square over a cell, which exceeds its square where it has a step
    is_close: Array | None = None  # (E,) whether the first order is enough, if that can fail
    most_far: float = 0.25  # the share of cases in which it may fail

    @property
    def too_far(self) -> float:
        """The number of cases in which the first order fails, less the number allowed."""
        if self.is_close is None:
            return 0.0
        return (1 - self.most_far) * len(self.value) - int(np.count_nonzero(self.is_close))


def mean(area: Distribution) -> Linearised:
    """Return what the modelled units add to the mean."""
    centred = area.y - area.y[:, area.y.shape[1] // 2, None]
    return Linearised(np.vecdot(area.modelled, area.y), centred, centred**2)


def poverty(order: int, area: Distribution, line: float) -> Linearised:
    """Return what the modelled units add to the headcount (order 0), gap (1) or severity (2)."""
    influence = square = area.poor(line)
    if order:
        shortfall = 1 - area.y * (1 / line)
        shortfall = shortfall if order == 1 else shortfall * shortfall
        influence = influence * shortfall
        square = influence * shortfall
    return Linearised(np.vecdot(area.modelled, influence), influence, square)


@kernel
def _gini(y: Array, shares: Array, units: float, width: float, values: Array, influence: Array) -> None:
    for case in range(len(y)):
        own, people, distance = y[case], shares[case], influence[case]
        average = middle = square = below = income_below = differences = 0.0
        for point in range(len(own)):
            average += people[point] * own[point]
            middle += people[point] * point
            square += people[point] * point * point
        for point in range(len(own)):
            below += people[point]
            income_below += people[point] * own[point]
            distance[point] = own[point] * (2 * below - 1) - 2 * income_below + average  # to everyone, on average
            differences += people[point] * distance[point]
        for point in range(1, len(own)):  # people in the same cell differ too
            differences += people[point] * people[point - 1] * (own[point] - own[point - 1]) * (1 / 6)
        value = differences / (2 * average) if average > 0 else np.nan
        lost, each = 0.0, 1 / units
        for point in range(len(own)):
            # A very rich unit raises the mean that divides its own influence.
            linear, rise = distance[point] - value * (own[point] + average), abs(own[point] - average) * each
            distance[point] = linear / (average + rise)
            lost += people[point] * distance[point] * rise
        # A unit is at no distance from itself. That, like the loss above, concerns only the errors' part of the spread.
        of_errors = width * width / (square - middle * middle)
        of_errors = of_errors if of_errors < 1 else 1.0
        values[case] = value * (1 - math.sqrt(of_errors) * each) - of_errors * lost / average


def gini(area: Distribution) -> Linearised:
    """Return the Gini coefficient: the mean absolute difference over twice the mean."""
    value, influence = np.empty(len(area.y)), np.empty(area.y.shape)
    _gini(area.y, area.shares, area.units, area.width, value, influence)
    return Linearised(value, influence, influence * influence)


def percentile(level: float, area: Distribution) -> Linearised:
    """Return a percentile. Its slope is measured across the range that the units' noise can move it."""
    level += (1 - 2 * level) / (area.people + 1)  # the expected rank of R's type 7 quantile
    reach = min(2 * math.sqrt(level * (1 - level) / area.units), 0.9 * level, 0.9 * (1 - level))
    positions = area.positions_of_shares(level - reach, level - reach / 2, level, level + reach / 2, level + reach)
    y = area.respond(positions)
    # Averaging across that range keeps the mean and variance right where the response jumps between heaps.
    value = y @ _NORMAL_WEIGHTS
    slope = np.sqrt((y - value[:, None]) ** 2 @ _NORMAL_WEIGHTS)[:, None] / (_NORMAL_SD * reach)
    below = area.weights_below(positions[:, 2])
    ends = y if area.is_smooth else positions
    is_straight = np.abs(ends[:, 0] + ends[:, 4] - 2 * ends[:, 2]) <= 2 * _MOST_CURVATURE * (ends[:, 4] - ends[:, 0])
    return Linearised(value, -slope * below, slope**2 * below, is_straight)


@kernel
def _quintile_share(
    y: Array, shares: Array, cuts: Array, units: float, lowest: Array, most: Array, values: Array, is_close: Array
) -> None:
    """`lowest` and `most` hold the weights below each cut, and are replaced by the influence and its square."""
    for case in range(len(y)):
        own, people, first, second = y[case], shares[case], lowest[case], most[case]
        poor = rich = poor_income = rich_income = divisor_variance = 0.0
        for point in range(len(own)):
            poor += people[point] * first[point]
            rich += people[point] * (1 - second[point])
            poor_income += people[point] * first[point] * own[point]
            rich_income += people[point] * (1 - second[point]) * own[point]
        value = values[case] = rich_income * poor / (poor_income * rich)
        # Noise moves a cut, unless it lies well inside a heap of equal responses.
        poor_pivot = poor_income / poor if (poor - 0.2) ** 2 * units > 0.16 else cuts[case, 0]
        rich_pivot = rich_income / rich if (rich - 0.2) ** 2 * units > 0.16 else cuts[case, 1]
        poor_gain, rich_gain = -value / poor_income, value / rich_income
        for point in range(len(own)):
            if_poor, if_rich = (own[point] - poor_pivot) * poor_gain, (own[point] - rich_pivot) * rich_gain
            of_poor, of_rich = if_poor * first[point], if_rich * (1 - second[point])
            divisor_variance += people[point] * of_poor * if_poor
            first[point], second[point] = of_poor + of_rich, of_poor * if_poor + of_rich * if_rich
        # The ratio is nearly linear only while the poorest fifth's mean is known to within a tenth.
        is_close[case] = poor_income > 0 and divisor_variance < (0.1 * value) ** 2 * units


def quintile_share(area: Distribution) -> Linearised:
    """Return the mean above the 80th percentile over the mean up to the 20th."""
    positions = area.positions_of_shares(0.2, 0.8)
    cuts = area.respond(positions)
    if not area.is_smooth:  # everyone who ties with a cut lies below it
        ends = [area.position_of(cut + _TIE * np.abs(cut)) for cut in cuts.T]
        positions = np.maximum(positions, np.column_stack(ends))
    lowest, most = area.weights_below(positions[:, 0]), area.weights_below(positions[:, 1])
    value, is_close = np.empty(len(cuts)), np.empty(len(cuts), dtype=bool)
    _quintile_share(area.y, area.shares, cuts, area.units, lowest, most, value, is_close)
    # One case with a divisor near zero would rule the ratio's mean and variance.
    return Linearised(value, lowest, most, is_close, most_far=0.0)
