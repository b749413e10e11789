"""An area's distribution of responses, held on an even grid of a latent scale, for E cases at once.

A position is a real index into the grid. The shares are samples of a smooth density, so sums over part of the grid
use cubic weights, and are off by the fourth power of its step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import inner, kernel

_FINE = np.linspace(0, 1, 17)  # points within one cell, at which the response is searched for a value


@inner
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """The weights of points −1 to 2 in the integral, up to t, of the piecewise cubic through a grid's values."""
    return (
        (25 + t * t * (-4 + t * (4 - t))) / 24,
        (12 + t * (24 + t * (-6 + t * (-8 + 3 * t)))) / 24,
        (-1 + t * t * (12 + t * (4 - 3 * t))) / 24,
        t * t * (t * t - 2) / 24,
    )


@kernel
def _weights_below(positions: Array, weights: Array) -> None:
    last = weights.shape[1] - 3
    for case in range(len(positions)):
        position = positions[case]
        if position >= last:
            for point in range(weights.shape[1]):
                weights[case, point] = 1.0
        elif position >= 1:
            cell = int(position)
            for point in range(cell - 1):
                weights[case, point] = 1.0
            cubic = _cubic_weights(position - cell)
            for point in range(4):
                weights[case, cell - 1 + point] = cubic[point]


@kernel
def _positions_of_shares(shares: Array, levels: Array, positions: Array) -> None:
    for case in range(len(shares)):
        own = shares[case]
        cell, before = 1, 0.0  # the sum of the shares at points below cell − 1
        for index in range(len(levels)):
            while True:
                upper = before + own[cell - 1] + (25 * own[cell] + 12 * own[cell + 1] - own[cell + 2]) / 24
                if upper >= levels[index] or cell == len(own) - 3:
                    break
                before += own[cell - 1]
                cell += 1
            lower = before + (25 * own[cell - 1] + 12 * own[cell] - own[cell + 1]) / 24
            t = 0.5
            for _ in range(4):
                a, b, c, d = _cubic_weights(t)
                share = before + a * own[cell - 1] + b * own[cell] + c * own[cell + 1] + d * own[cell + 2]
                t = min(max(t + (levels[index] - share) / max(upper - lower, 1e-300), 0.0), 1.0)
            positions[case, index] = cell + t


@kernel
def _crossings(y: Array, values: Array) -> Array:
    """Return the position (E,) at which the line through each increasing row first reaches its value."""
    positions = np.empty(len(y))
    for case in range(len(y)):
        point = 1
        while point < y.shape[1] - 1 and y[case, point] < values[case]:
            point += 1
        lower = y[case, point - 1]
        positions[case] = point - 1 + min(max((values[case] - lower) / max(y[case, point] - lower, 1e-300), 0.0), 1.0)
    return positions


@dataclass
class Distribution:
    """The expected distribution of an area's people given its effects. Arrays are (E, G), for G points."""

    y: Array  # the response at each point, which never falls along the grid
    shares: Array  # of all its people
    modelled: Array  # the part of `shares` that is not sampled units, whose responses are known
    respond: Callable[[Array], Array]  # the responses (E, M) at any positions (E, M)
    is_smooth: bool  # whether the response has no jumps
    people: float  # as quantiles count them
    units: float  # the number of equally weighted units whose mean would be as precise
    width: float  # of a typical unit's error, in steps of the grid
    _poor: dict[float, Array] = field(default_factory=dict)

    def poor(self, line: float) -> Array:
        """Return the weights (E, G) of a sum over the people below a poverty line."""
        if line not in self._poor:
            self._poor[line] = self.weights_below(self.position_of(np.full(len(self.y), line)))
        return self._poor[line]

    def weights_below(self, positions: Array) -> Array:
        """Return the weights (E, G) of a sum over the people below these positions (E,)."""
        weights = np.zeros(self.y.shape)
        _weights_below(np.ascontiguousarray(positions), weights)
        return weights

    def positions_of_shares(self, *levels: float) -> Array:
        """Return the positions (E, levels) below which these increasing shares of the people lie."""
        positions = np.empty((len(self.y), len(levels)))
        _positions_of_shares(self.shares, np.array(levels), positions)
        return positions

    def position_of(self, values: Array) -> Array:
        """Return the positions (E,) at which the response first reaches these values (E,)."""
        cell = np.floor(_crossings(self.y, values))
        return cell + _crossings(self.respond(cell[:, None] + _FINE), values) / (len(_FINE) - 1)
