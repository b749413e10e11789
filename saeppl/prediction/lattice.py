"""Sum a tabulated function over an area's units, by spreading them onto the table's lattice.

Spreading uses cubic Lagrange weights, so it is exact for cubics. At eight points per standard
deviation a headcount is off by less than 1e-5, and a mean under the log by less than
2e-5 σe⁴ of itself.
"""

from __future__ import annotations

import math

import numpy as np

from saeppl.arrays import Array
from saeppl.indicators.kernels import kernel

_CHUNK_CELLS = 1 << 17


@kernel
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Weights of the points -1, 0, 1 and 2 at a position t between 0 and 1."""
    inner, outer = t * (t - 1), (t + 1) * (t - 2)
    return inner * (2 - t) / 6, outer * (t - 1) / 2, -outer * t / 2, inner * (t + 1) / 6


@kernel
def _spread(positions: Array, weights: Array, origin: int, mass: Array) -> None:
    for row in range(len(positions)):
        for unit in range(positions.shape[1]):
            position = positions[row, unit] - origin
            point = int(position)
            shares = _cubic_weights(position - point)
            weight = weights[unit]
            for offset in range(4):
                mass[row, 0, point - 1 + offset] += weight * shares[offset]
                mass[row, 1, point - 1 + offset] += weight * weight * shares[offset]


def spread_units(x: Array, slopes: Array, weights: Array, most_points: int) -> tuple[int, Array] | None:
    """The lattice point of the first cell, and the masses (B, 2, points) of weights and their squares.

    Units lie at `x @ slopes.T`. None if they span too many points.
    """
    origin, mass = 0, np.zeros((len(slopes), 2, 0))
    size = max(64, _CHUNK_CELLS // len(slopes))
    for start in range(0, len(x), size):
        positions = slopes @ x[start : start + size].T
        first, stop = math.floor(positions.min()) - 2, math.floor(positions.max()) + 4
        origin = origin if start else first
        before, after = max(origin - first, 0), max(stop - origin - mass.shape[2], 0)
        if before + mass.shape[2] + after > most_points:
            return None
        if before or after:
            grown = np.zeros((len(slopes), 2, before + mass.shape[2] + after))
            grown[..., before : before + mass.shape[2]] = mass
            origin, mass = origin - before, grown
        _spread(positions, weights[start : start + size], origin, mass)
    return origin, mass


@kernel
def shifted_sums(mass: Array, table: Array, offset: int, shifts: Array) -> Array:
    """Σ mass[k] table[offset + k + shift] for real shifts (B, M): (summands, 2, B, M).

    `mass` (B, 2, points) and `table` (B, summands, 2, points) may each hold one row for all.
    """
    summands, points = table.shape[1], mass.shape[2]
    out = np.empty((summands, 2, *shifts.shape))
    for row in range(len(shifts)):
        first = math.floor(shifts[row].min()) - 1
        sums = np.empty(math.floor(shifts[row].max()) + 3 - first)
        for summand in range(summands):
            for moment in range(2):
                masses = mass[row % len(mass), moment]
                values = table[row % len(table), summand, moment]
                for index in range(len(sums)):
                    window = values[offset + first + index :]
                    total = 0.0
                    for point in range(points):
                        total += masses[point] * window[point]
                    sums[index] = total
                for column in range(shifts.shape[1]):
                    whole = math.floor(shifts[row, column])
                    a, b, c, d = _cubic_weights(shifts[row, column] - whole)
                    at = whole - first
                    out[summand, moment, row, column] = (
                        a * sums[at - 1] + b * sums[at] + c * sums[at + 1] + d * sums[at + 2]
                    )
    return out
