"""Sum a tabulated function over an area's units, by spreading them onto the table's lattice.

Spreading uses cubic Lagrange weights, so it is exact for cubics. At eight points per standard
deviation a headcount is off by less than 1e-5, and a mean under the log by less than
2e-5 σe⁴ of itself.
"""

from __future__ import annotations

import math

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel

_CHUNK_CELLS = 1 << 16
# Row k holds the coefficients of 1, t, t² and t³ in the weight of point k − 1, for t between 0 and 1.
_LAGRANGE = np.array([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]]) / 6


@kernel
def _add_powers(positions: Array, weights: Array, origin: int, powers: Array) -> None:
    """Add the powers 0 to 3 of each unit's offset within its lattice cell to `powers` (B, points, 4 or 8).

    A cell's first four entries are weighted by the units' weights, and any others by their squares.
    """
    for row in range(len(positions)):
        for unit in range(positions.shape[1]):
            position = positions[row, unit] - origin
            point = np.uint32(position)
            t = position - point
            weight = weights[unit] if len(weights) else 1.0
            terms = (weight, weight * t, weight * t * t, weight * t * t * t)
            for power in range(4):
                powers[row, point, power] += terms[power]
            if len(weights):
                for power in range(4):
                    powers[row, point, 4 + power] += weight * terms[power]


def _masses(powers: Array) -> Array:
    """Turn each cell's sums of powers into masses (B, 2, points) at the four nearest lattice points."""
    rows, points, size = powers.shape
    shares = (_LAGRANGE @ powers.reshape(-1, 4).T).reshape(4, -1)
    # The cells at both ends of a row are empty, so nothing spills from one row into the next.
    step, mass = size // 4, shares[1]
    mass[:-step] += shares[0, step:]
    mass[step:] += shares[2, :-step]
    mass[2 * step :] += shares[3, : -2 * step]
    by_moment = np.empty((rows, 2, points))
    by_moment[:] = mass.reshape(rows, points, step).swapaxes(1, 2)
    return by_moment


def spread_units(x: Array, slopes: Array, weights: Array | None, most_points: int) -> tuple[int, Array] | None:
    """Spread units, which lie at `x @ slopes.T`, onto the lattice.

    Return the first lattice point, and the masses (B, 2, points) of the weights and of their squares. Return None
    if the units span more than `most_points` points.
    """
    origin = 0
    powers = np.zeros((len(slopes), 0, 4 if weights is None else 8))
    size = max(64, _CHUNK_CELLS // len(slopes))
    for start in range(0, len(x), size):
        positions = slopes @ x[start : start + size].T
        first, stop = math.floor(positions.min()) - 2, math.floor(positions.max()) + 4
        origin = origin if start else first
        before, after = max(origin - first, 0), max(stop - origin - powers.shape[1], 0)
        if before + powers.shape[1] + after > most_points:
            return None
        if before or after:
            grown = np.zeros((len(slopes), before + powers.shape[1] + after, powers.shape[2]))
            grown[:, before : before + powers.shape[1]] = powers
            origin = origin - before
            powers = grown
        _add_powers(positions, np.empty(0) if weights is None else weights[start : start + size], origin, powers)
    return origin, _masses(powers)


def add_shifted_sums(mass: Array, table: Array, offset: int, shifts: Array, totals: Array) -> None:
    """Add Σ mass[k] table[offset + k + shift], for real shifts (B, M), to totals (summands, 2, B, M).

    `mass` (B, 2, points) and `table` (B, summands, 2, points) may each hold one row for all.
    """
    columns = shifts.shape[1]
    room = np.empty(columns, dtype=np.uint64), np.empty((columns, 4)), np.empty((table.shape[3], 2))
    _add_shifted_sums(mass, table, offset, shifts, totals, *room)


@kernel
def _add_shifted_sums(
    mass: Array, table: Array, offset: int, shifts: Array, totals: Array, at: Array, shares: Array, sums: Array
) -> None:
    """Sum both moments at each whole shift, and interpolate. The last three arrays are room to work in."""
    for row in range(len(shifts)):
        first, last = len(sums), 0
        of_mass, of_table = row % len(mass), row % len(table)
        for column in range(len(at)):
            whole = math.floor(shifts[row, column])
            t = shifts[row, column] - whole
            start = offset + whole - 1
            at[column] = start
            first = start if start < first else first
            last = start if start > last else last
            outer, inner = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
            shares[column, 0], shares[column, 1] = outer * (2 - t), inner * (t - 1)
            shares[column, 2], shares[column, 3] = -inner * t, outer * (t + 1)
        for summand in range(table.shape[1]):
            for index in range(first, last + 4):
                mean = variance = 0.0
                for point in range(mass.shape[2]):
                    entry = np.uint64(index + point)
                    mean += mass[of_mass, 0, point] * table[of_table, summand, 0, entry]
                    variance += mass[of_mass, 1, point] * table[of_table, summand, 1, entry]
                sums[index, 0], sums[index, 1] = mean, variance
            for column in range(len(at)):
                mean = variance = 0.0
                for point in range(4):
                    entry = at[column] + np.uint64(point)
                    mean += shares[column, point] * sums[entry, 0]
                    variance += shares[column, point] * sums[entry, 1]
                totals[summand, 0, row, column] += mean
                totals[summand, 1, row, column] += variance
