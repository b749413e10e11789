"""Convolve an area's classes with the errors, and find how much the real units make an indicator vary."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel
from saeppl.core.latent import Latent
from saeppl.indicators.distribution import Distribution
from saeppl.indicators.draws import Roster
from saeppl.indicators.functionals import Linearised
from saeppl.prediction.unit.classes import POINTS_PER_WIDTH, Classes

_REACH, _PER_WIDTH = 16, 32  # the errors are tabulated this many widths either side of zero, at this many points each
_POINTS = np.arange(-_REACH * _PER_WIDTH, _REACH * _PER_WIDTH + 1) / _PER_WIDTH
_LOWER_TAIL, _UPPER_TAIL = 1e-7, 1e-11  # the upper tail weighs more in incomes
_MARGIN = 3  # empty cells at each end, for the cubic weights
_MOST_CUT_OFF = 1e-4  # what the errors beyond the table may add to a mean, as a share of the response's spread


class ErrorTable:
    """A latent form with its errors tabulated. One table serves every area."""

    def __init__(self, latent: Latent) -> None:
        self.latent = latent
        self.below = np.array(latent.below(_POINTS), dtype=float, order="C")
        self._beyond = np.column_stack([self.below[:, 0], 1 - self.below[:, -1]])
        self.lowest = _POINTS[max(int(np.argmax(self.below.max(axis=0) > _LOWER_TAIL)) - 1, 0)]
        self.highest = _POINTS[min(int(np.sum(self.below.min(axis=0) < 1 - _UPPER_TAIL)), len(_POINTS) - 1)]
        self.below[:, 0], self.below[:, -1] = 0, 1
        self.fineness = 1 if latent.is_smooth else 2  # the grid's points for each point of the classes
        self._shifted: dict[int, tuple[int, Array]] = {}

    def loses_tails(self, centre: float) -> bool:
        """Return whether the errors that lie beyond the table matter to responses around this centre."""
        if self._beyond.max() < 1e-15:
            return False
        steps = np.array([-2 * _REACH, -_REACH, -1, 1, _REACH, 2 * _REACH])
        rises = np.diff(self.latent.respond(centre + self.latent.width[:, None] * steps), axis=1)
        return not ((self._beyond * rises[:, [0, 4]]).sum(axis=1) <= _MOST_CUT_OFF * rises[:, 2]).all()

    def probabilities(self, spreads: Array, points: int) -> tuple[int, Array]:
        """Return the grid's point at the first class, and each class's chances (cases, classes, G) of each cell.

        `spreads` (cases, classes) counts the classes' steps in a width of their errors, and is zero for an empty class.
        """
        reach = spreads.max() * self.fineness
        first = int(np.ceil(-self.lowest * reach)) + _MARGIN
        size = first + (points - 1) * self.fineness + int(np.ceil(self.highest * reach)) + _MARGIN + 1
        chances = np.zeros((*spreads.shape, size), dtype=np.float32)  # so large that memory sets the pace
        limits = float(self.lowest), float(self.highest)
        _fill_chances(self.below, spreads * self.fineness, points, first, self.fineness, *limits, chances)
        return first, chances

    def shifted_probabilities(self, points: int) -> tuple[int, Array]:
        """Return `probabilities` for errors without spreads, which are the same in every area."""
        if (held := self._shifted.get(points)) is None:
            first, chances = self.probabilities(np.full((len(self.below), points), float(POINTS_PER_WIDTH)), points)
            held = first, chances.astype(float)
            if len(self._shifted) > 8:
                self._shifted.clear()
            self._shifted[points] = held
        return held


@kernel
def _fill_chances(
    below: Array, widths: Array, points: int, first: int, fineness: int, lowest: float, highest: float, chances: Array
) -> None:
    top = below.shape[1] - 1.000001
    for case in range(len(widths)):
        table = below[case * len(below) // len(widths)]
        for index in range(widths.shape[1]):
            width = widths[case, index]
            if width > 0:
                own, centre = chances[case, index], first + index % points * fineness
                start, stop = centre + int(lowest * width), centre + int(highest * width)
                gain, before = _PER_WIDTH / width, 0.0
                for cell in range(start, stop):
                    position = min(max((cell + 0.5 - centre) * gain + _REACH * _PER_WIDTH, 0.0), top)
                    point = np.uint32(position)
                    upto = table[point] + (position - point) * (table[point + np.uint32(1)] - table[point])
                    own[np.uint32(cell)] = upto - before
                    before = upto
                own[stop] = 1 - before


@kernel
def _densities(mixed: Array) -> Array:
    """Turn the chances of cells, `mixed[:, 0]`, into samples of the density by Sheppard's correction."""
    shares = np.zeros((len(mixed), mixed.shape[2]))
    for case in range(len(mixed)):
        cells, own = mixed[case, 0], shares[case]
        for point in range(1, len(cells) - 1):
            own[point] = (26 * cells[point] - cells[point - 1] - cells[point + 1]) * (1 / 24)
    return shares


@kernel
def _add_kept(y: Array, kept: Array, weights: Array, shares: Array) -> None:
    """Share each sampled response between the two points around it, keeping its value on average.

    `kept` and `weights` (1 or B, n) are in increasing order of response. An end point moves out to any beyond it.
    """
    last = y.shape[1] - 1
    for case in range(len(y)):
        row, point = case * len(kept) // len(y), 0
        own, line = shares[case], y[case]
        lowest, highest = line[0], line[last]
        if kept[row, 0] < lowest:
            line[0] = kept[row, 0]
        if kept[row, -1] > highest:
            line[last] = kept[row, -1]
        for unit in range(kept.shape[1]):
            value = kept[row, unit]
            while point < last - 1 and line[point + 1] < value:
                point += 1
            onward = (value - line[point]) / max(line[point + 1] - line[point], 1e-300)
            own[point] += weights[row, unit] * (1 - onward)
            own[point + 1] += weights[row, unit] * onward


class Mixture:
    """One area's distribution in E cases. The cases of each parameter vector, and of each data set, are consecutive."""

    def __init__(self, table: ErrorTable, classes: Classes, roster: Roster, kept: Array) -> None:
        cases, _, points, size = classes.sums.shape
        sums = classes.sums.reshape(cases, -1, size)
        latent = table.latent
        if size == 2:
            first, self._chances = table.shifted_probabilities(points)
        else:
            widths = latent.width.repeat(cases // len(latent.width)) / classes.step
            spreads = np.sqrt(sums[..., 3] / np.maximum(sums[..., 2], 1e-300)) * widths[:, None]
            first, self._chances = table.probabilities(spreads, points)
        masses = np.multiply(sums[..., :2].swapaxes(1, 2), [[1 / roster.total], [1 / roster.total**2]], order="C")
        mixed = self._over_classes(masses)
        self._squares, self._pooled_squares = masses[:, 1], mixed[:, 1]
        step = classes.step[:, None] / table.fineness
        origin = classes.origin[:, None] - first * step

        def respond(positions: Array) -> Array:
            return latent.respond((origin + step * positions).reshape(len(latent.width), -1)).reshape(cases, -1)

        shares = modelled = _densities(mixed)
        y = np.ascontiguousarray(respond(np.arange(shares.shape[1])))
        if kept.size:
            order, shares = kept.argsort(axis=1), shares.copy()
            weights = roster.weights[-kept.shape[1] :][order] / roster.total
            _add_kept(y, np.take_along_axis(kept, order, axis=1).astype(float), weights, shares)
        units = float(1 / self._squares[0].sum())
        self.distribution = Distribution(
            y,
            shares,
            modelled,
            respond,
            latent.is_smooth,
            roster.people,
            units,
            float(POINTS_PER_WIDTH * table.fineness),
        )

    def _over_classes(self, masses: Array) -> Array:
        """Mix the classes' chances with each of two sets of masses (E, 2, classes)."""
        by_table = masses.reshape(len(self._chances), -1, masses.shape[2]).astype(self._chances.dtype, copy=False)
        return (by_table @ self._chances).astype(float, copy=False).reshape(len(masses), 2, -1)

    def noise_variances(self, indicators: Sequence[Linearised]) -> Array:
        """Return the variances (K, E) that the units' errors give the indicators. Each varies about its own mean."""
        influences = np.concatenate(
            [indicator.influence for indicator in indicators], axis=1, dtype=self._chances.dtype
        )
        expected = influences.reshape(len(self._chances), -1, self._chances.shape[2]) @ self._chances.swapaxes(1, 2)
        expected = np.square(expected, dtype=float).reshape(len(influences), len(indicators), -1)
        squares = np.array([np.vecdot(self._pooled_squares, indicator.square) for indicator in indicators])
        return np.maximum(squares - np.vecdot(expected, self._squares[:, None]).T, 0)

    def noise_shape(self, indicators: Sequence[Linearised], case: int, cubes: float) -> tuple[Array, Array]:
        """Return the correlations (K, K) and the skewness (K,) of the indicators' noise in one case.

        `cubes` is the sum of the cubes of the units' shares of the population, over the sum of their squares.
        """
        chances = self._chances[case * len(self._chances) // len(self._squares)].astype(float, copy=False)
        squares, pooled = self._squares[case], self._pooled_squares[case]
        influences = np.array([indicator.influence[case] for indicator in indicators])
        influences /= np.maximum(np.abs(influences).max(axis=1, keepdims=True), 1e-300)
        first, second = influences @ chances.T, influences**2 @ chances.T
        covariance = (influences * pooled) @ influences.T - (first * squares) @ first.T
        third = (influences * influences * influences) @ pooled - (first * (3 * second - 2 * first**2)) @ squares
        sds = np.sqrt(np.maximum(covariance.diagonal(), 1e-100))
        correlation = covariance / sds / sds[:, None]
        np.fill_diagonal(correlation, 1)
        return correlation, cubes * third / sds**3
