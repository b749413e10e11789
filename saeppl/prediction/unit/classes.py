"""Spread units over classes, which are the points of a lattice of centres and of spreads, for E cases at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel

POINTS_PER_WIDTH = 4
_MOST_POINTS = 512
_LOG_SPREAD_STEP = 0.15
_MOST_LEVELS = 15
_PROBED = 256
_NONE = np.empty((1, 0), dtype=np.float32)


@dataclass(frozen=True)
class PlacedUnits:
    """Units, or bins of them, on the latent scale."""

    centres: Array  # (E, n)
    spreads: Array | None  # (E, n)
    weights: Array  # (1 or E, n)
    squares: Array  # of the weights; a bin has the sum of its units'

    @staticmethod
    def join(parts: Sequence[PlacedUnits]) -> PlacedUnits:
        """Put several sets of units side by side."""
        if len(parts) == 1:
            return parts[0]
        spreads = None
        if any(part.spreads is not None for part in parts):
            spreads = np.hstack([np.ones(one.centres.shape) if one.spreads is None else one.spreads for one in parts])
        cases = max(len(part.weights) for part in parts)
        weights, squares = (
            np.concatenate([own.repeat(cases // len(own), axis=0) for own in column], axis=1)
            for column in zip(*((part.weights, part.squares) for part in parts), strict=True)
        )
        return PlacedUnits(np.concatenate([part.centres for part in parts], axis=1), spreads, weights, squares)


@dataclass(frozen=True)
class Classes:
    """Point c of a case lies at the centre origin + c × step. Each level has its own classes at all the points."""

    origin: Array  # (E,)
    step: Array  # (E,)
    # (E, levels, points, 2 or 4): the weight and the squared weight. Where spreads differ, a positive measure of the
    # class's units follows, and that measure times their squared spread.
    sums: Array

    @staticmethod
    def join(parts: Sequence[Classes]) -> Classes:
        """Concatenate the cases, adding empty classes where some have fewer than others."""
        if len(parts) == 1:
            return parts[0]
        origin, step = np.concatenate([one.origin for one in parts]), np.concatenate([one.step for one in parts])
        sums, start = np.zeros((len(origin), *np.max([part.sums.shape[1:] for part in parts], axis=0))), 0
        for part in parts:
            cases, levels, points, _ = part.sums.shape
            sums[start : start + cases, :levels, :points] = part.sums
            start += cases
        return Classes(origin, step, sums)


@kernel
def _add_units(
    centres: Array, weights: Array, squares: Array, spreads: Array, logs: Array, lines: Array, sums: Array
) -> None:
    """Give each unit to its four nearest points, with cubic Lagrange weights.

    A row of `lines` holds the origin, the reciprocal of the step, and the line that turns a log spread into a level.
    """
    _, levels, points, size = sums.shape
    for case in range(len(centres)):
        own = sums[case].reshape(-1)
        origin, gain, intercept, slope = lines[case, 0], lines[case, 1], lines[case, 2], lines[case, 3]
        row = case % len(weights)
        for unit in range(centres.shape[1]):
            position = (centres[case, unit] - origin) * gain
            cell = np.uint32(position)
            t = position - cell
            outer, inner = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
            shares = (outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1))
            weight, square = weights[row, unit], squares[row, unit]
            if size == 2:
                at = np.uint64(2) * np.uint64(cell) - np.uint64(2)
                for point in range(4):
                    own[at + np.uint64(2 * point)] += weight * shares[point]
                    own[at + np.uint64(2 * point + 1)] += square * shares[point]
            else:
                level = logs[case, unit] * (1 / _LOG_SPREAD_STEP) + intercept + slope * centres[case, unit]
                at = np.uint64(4 * (int(min(max(level, 0.0), levels - 1)) * points + cell - 1))
                variance = spreads[case, unit] ** 2
                for point in range(4):
                    measure = abs(weight * shares[point])
                    own[at + np.uint64(4 * point)] += weight * shares[point]
                    own[at + np.uint64(4 * point + 1)] += square * shares[point]
                    own[at + np.uint64(4 * point + 2)] += measure
                    own[at + np.uint64(4 * point + 3)] += measure * variance


def spread_over_classes(units: PlacedUnits, width: Array) -> Classes | None:
    """Return the units' classes for errors of this width (E,), or None if the units lie too far apart."""
    centres = np.ascontiguousarray(units.centres, dtype=float)
    lines, levels = np.zeros((len(centres), 4)), 1
    spreads = logs = _NONE
    if units.spreads is not None:
        spreads = np.array(units.spreads, dtype=np.float32, order="C")
        logs = np.log(spreads)
        if not np.isfinite(logs).all():
            return None
        probed = slice(None, None, -(-centres.shape[1] // _PROBED))
        lines[:, 2], lines[:, 3], levels = _levels(centres[:, probed], logs[:, probed])
        width = width * np.exp(logs[:, probed].mean(axis=1) - logs[:, probed].std(axis=1) / 2)
    step = width / POINTS_PER_WIDTH
    origin = centres.min(axis=1) - 1.5 * step
    span = ((centres.max(axis=1) - origin) / step).max()
    if not 1 < span < _MOST_POINTS or levels > _MOST_LEVELS or not (np.abs(origin) < 1e12 * step).all():
        return None
    lines[:, 0], lines[:, 1] = origin, 1 / step
    sums = np.zeros((len(centres), levels, int(span + 0.01) + 3, 2 if units.spreads is None else 4))
    weights, squares = (np.array(values, dtype=float, order="C") for values in (units.weights, units.squares))
    _add_units(centres, weights, squares, spreads, logs, lines, sums)
    return Classes(origin, step, sums)


def _levels(centres: Array, logs: Array) -> tuple[Array, Array, int]:
    """Number the levels by what the centre leaves unexplained of the log spread, since that is often nothing."""
    logs = logs / _LOG_SPREAD_STEP
    centred = centres - centres.mean(axis=1, keepdims=True)
    slope = -np.vecdot(centred, logs) / np.maximum(
        np.vecdot(centred, centred), 1e-12 * np.vecdot(centres, centres) + 1e-300
    )
    rest = logs + slope[:, None] * centres
    lowest = rest.min(axis=1)
    return -lowest, slope, int(np.nan_to_num((rest.max(axis=1) - lowest).max(), nan=_MOST_LEVELS)) + 1
