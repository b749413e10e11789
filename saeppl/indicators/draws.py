"""Draws of one area's population, with the work that indicators share done once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from saeppl.core.arrays import Array
from saeppl.indicators import kernels


class LineColumn(NamedTuple):
    """A poverty line that differs between units, by its position among the columns of their `threshold`."""

    position: int


Line: TypeAlias = float | LineColumn


class Roster:
    """The weights of an area's N units, and the poverty lines (N, C) that are their own. All draws share them.

    Each other array is (N,), and is computed when it is first used.
    """

    weights: Array
    counts: Array  # the weights, scaled up if any is below one
    cumulative: Array  # the running sums of the counts

    def __init__(self, size: int, weights: Array | None, threshold: Array | None = None) -> None:
        self.size = int(size)
        self._weights = weights
        self.threshold = threshold
        self._lines: dict[Line, tuple[Array, Array]] = {}
        self.is_weighted = weights is not None
        self.total = float(size if weights is None else weights.sum())

    @property
    def people(self) -> float:
        """The sum of the counts."""
        return self.total / min(1.0, self.weights.min()) if self.is_weighted else self.total

    def last(self, size: int) -> Roster:
        """Return the roster of the last units."""
        threshold = None if self.threshold is None else self.threshold[-size:]
        return Roster(size, None if self._weights is None else self._weights[-size:], threshold)

    def line(self, line: Line) -> Array | float:
        """Return a line as one number, or as each unit's own (N,)."""
        if not isinstance(line, LineColumn):
            return line
        assert self.threshold is not None
        return self.threshold[:, line.position]

    def by_unit(self, line: Line) -> tuple[Array, Array]:
        """Return each unit's line and its reciprocal."""
        if line not in self._lines:
            values = np.full(self.size, self.line(line), dtype=float)
            self._lines[line] = values, 1 / values
        return self._lines[line]

    def __getattr__(self, name: str) -> Array:
        if name == "weights":
            value = np.ones(self.size) if self._weights is None else np.array(self._weights, dtype=float)
        elif name == "counts":  # quantiles read weights as counts of people, and no row stands for less than one
            value = self.weights / min(1.0, self.weights.min()) if self.is_weighted else self.weights
        elif name == "cumulative":
            value = np.cumsum(self.counts)
        else:
            raise AttributeError(name)
        setattr(self, name, value)
        return value


@dataclass(frozen=True)
class Ranked:
    """Draws of an area's responses in increasing order, with the units' weights in the same order."""

    y: Array  # (L, N), each row sorted
    weights: Array  # (L, N) or (1, N)
    cumulative: Array  # the running sums of the weights along each row


class Draws:
    """L draws of an area's responses, (L, N). Sorting and poverty measures are computed once, when first used."""

    # functools.cached_property would do, but on Python 3.11 its lock serialises the worker threads.
    def __init__(self, y: Array, roster: Roster) -> None:
        self.y = np.ascontiguousarray(y, dtype=float)
        self.roster = roster
        self._ranked: Ranked | None = None
        self._poverty: dict[Line, Array] = {}

    def poverty(self, line: Line) -> Array:
        """Return the headcount, gap and severity of each draw, (3, L)."""
        if line not in self._poverty:
            self._poverty[line] = kernels.poverty(self.y, self.roster.weights, *self.roster.by_unit(line))
        return self._poverty[line]

    @property
    def ranked(self) -> Ranked:
        """The sorted draws, with their weights."""
        if self._ranked is None:
            roster = self.roster
            if roster.is_weighted and _can_be_tagged(self.y):
                mask = (1 << roster.size.bit_length()) - 1
                y = kernels.tag_with_positions(self.y, mask)
                y.sort(axis=1)
                self._ranked = Ranked(y, *kernels.untag(y, mask, self.y, roster.counts))
            elif roster.is_weighted:
                order = np.argsort(self.y, axis=1)
                counts = roster.counts[order]
                self._ranked = Ranked(np.take_along_axis(self.y, order, 1), counts, counts.cumsum(axis=1))
            else:
                self._ranked = Ranked(np.sort(self.y, axis=1), roster.counts[None], roster.cumulative[None])
        return self._ranked


def _can_be_tagged(y: Array) -> bool:
    """Return whether it is safe to sort with `kernels.tag_with_positions`.

    Tags overwrite the lowest bits, and may swap values that agree in all the others. So the spread of each draw must
    be far larger than those bits.
    """
    lowest, highest = y.min(axis=1), y.max(axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        return bool(np.all(highest - lowest > 1e-9 * y.shape[1] * np.maximum(highest, -lowest)))
