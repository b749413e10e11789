"""Draws of one area's population, with the work that indicators share done once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.arrays import Array
from saeppl.indicators import kernels


class Roster:
    """What stays the same from draw to draw: each unit's weight and threshold."""

    def __init__(self, size: int, weights: Array | None, threshold: Array | float | None) -> None:
        self.weights = np.ones(size) if weights is None else np.array(weights, dtype=float)
        self.threshold = threshold
        self.thresholds = np.full(size, np.nan if threshold is None else threshold)
        self.is_weighted = weights is not None
        # Quantiles read weights as counts of people, and no row stands for less than one.
        self.counts = self.weights / min(1.0, self.weights.min())
        self.cumulative = np.cumsum(self.counts)


@dataclass(frozen=True)
class Ranked:
    y: Array  # (L, N), each row sorted
    weights: Array  # (L, N) or (1, N)
    cumulative: Array


class Draws:
    # functools.cached_property would do, but on Python 3.11 its lock serialises the worker threads.
    def __init__(self, y: Array, roster: Roster) -> None:
        self.y = np.ascontiguousarray(y, dtype=float)
        self.roster = roster
        self._ranked: Ranked | None = None
        self._poverty: Array | None = None

    @property
    def poverty(self) -> Array:
        if self._poverty is None:
            self._poverty = kernels.poverty(self.y, self.roster.weights, self.roster.thresholds)
        return self._poverty

    @property
    def ranked(self) -> Ranked:
        if self._ranked is None:
            roster = self.roster
            if roster.is_weighted:
                order = np.argsort(self.y, axis=1)
                counts = roster.counts[order]
                self._ranked = Ranked(np.take_along_axis(self.y, order, 1), counts, counts.cumsum(axis=1))
            else:
                self._ranked = Ranked(np.sort(self.y, axis=1), roster.counts[None], roster.cumulative[None])
        return self._ranked
