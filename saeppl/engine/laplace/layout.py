"""Where each row's scores stand in the sparse Hessian.

The grouping with the most levels is the inner term. No row has two of its levels, so its part of the Hessian is block
diagonal and is eliminated level by level. The other effects are the outer ones, and form a small dense block for each
area.

Shapes use these further letters: C inner levels of E scores, and G blocks (one for each area) of M outer scores.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from saeppl.core.arrays import AREA, Array, Sample
from saeppl.core.jit import kernel


@kernel
def _add_up(values: Array, index: Array, sums: Array) -> None:
    for line in range(len(values)):
        for row in range(len(index)):
            sums[line, index[row]] += values[line, row]


def sum_by(values: Array, index: Array, count: int) -> Array:
    """Sum values (..., n) by their index (n,), giving (..., count)."""
    sums = np.zeros((int(np.prod(values.shape[:-1])), count))
    _add_up(np.require(values, float, ["C", "W"]).reshape(len(sums), len(index)), index, sums)
    return sums.reshape(*values.shape[:-1], count)


class Layout:
    """The places of a sample's scores, which are held as outer ones (..., G, M) and inner ones (..., C, E).

    `terms` gives the places of each term's scores among a row's.
    """

    def __init__(self, terms: Mapping[str, Sequence[int]], sample: Sample) -> None:
        self.terms = terms
        area = sample.area
        self.levels = {AREA: area}  # of each row
        counts = {AREA: np.ones(sample.n_areas, dtype=int)}  # of levels in each block
        for term in sample.rows.groups:
            self.levels[term], counts[term] = sample.levels_in_order(term)
        self.n_blocks = sample.n_areas
        self.block = area  # of each row
        candidates = [term for term in terms if term != AREA]
        self.inner_term = max(candidates, key=lambda term: counts[term].sum(), default="")
        self.inner_entries = list(terms.get(self.inner_term, ()))
        self.inner_level = self.levels.get(self.inner_term, self.block)
        self.inner_counts = counts.get(self.inner_term, np.ones(self.n_blocks, dtype=int))
        self.inner_block = np.repeat(np.arange(self.n_blocks), self.inner_counts)
        self.slots: dict[int, Array] = {}  # for each outer score of a row, its place (n,) in the row's block
        self.width = 0
        for term, entries in terms.items():
            if term != self.inner_term:
                own = self.levels[term] - (counts[term].cumsum() - counts[term])[self.block]
                self.slots |= {entry: self.width + own * len(entries) + at for at, entry in enumerate(entries)}
                self.width += int(counts[term].max()) * len(entries)
        self.places = {entry: self.block * self.width + slot for entry, slot in self.slots.items()}
        self.size = len(self.slots) + len(self.inner_entries)

    @property
    def n_inner(self) -> int:
        """The number C of inner levels."""
        return len(self.inner_block)

    def zeros(self, batch: int) -> tuple[Array, Array]:
        """Return outer and inner scores of zero."""
        return np.zeros((batch, self.n_blocks, self.width)), np.zeros((batch, self.n_inner, len(self.inner_entries)))

    def to_rows(self, outer: Array, inner: Array) -> list[Array]:
        """Return each row's K scores, each (..., n)."""
        flat = outer.reshape(*outer.shape[:-2], -1)
        found = {entry: flat.take(place, axis=-1) for entry, place in self.places.items()}
        found |= {entry: inner[..., at].take(self.inner_level, axis=-1) for at, entry in enumerate(self.inner_entries)}
        return [found[entry] for entry in range(self.size)]

    def from_rows(self, values: Array) -> tuple[Array, Array]:
        """Sum values (K, B, n) into outer and inner ones."""
        outer = np.sum([sum_by(values[at], place, self.n_blocks * self.width) for at, place in self.places.items()], 0)
        inner = sum_by(values[self.inner_entries], self.inner_level, self.n_inner)
        return outer.reshape(-1, self.n_blocks, self.width), np.moveaxis(inner, 0, -1)

    def by_block(self, values: Array) -> Array:
        """Sum values (B, C, ...) over each block's inner levels, giving (B, G, ...)."""
        return np.moveaxis(sum_by(np.moveaxis(values, 1, -1), self.inner_block, self.n_blocks), -1, 1)

    def hessian(self, by_row: Array) -> tuple[Array, Array, Array]:
        """Sum the rows' matrices (K, K, B, n) into outer (B, G, M, M), mixed (B, C, E, M) and inner (B, C, E, E)."""
        batch, width, inner = by_row.shape[2], self.width, self.inner_entries
        outer = np.zeros((batch, self.n_blocks * width * width))
        mixed = np.zeros((len(inner), batch, self.n_inner * width))
        for entry, slot in self.slots.items():
            mixed += sum_by(by_row[inner, entry], self.inner_level * width + slot, mixed.shape[-1])
            for other, place in self.places.items():
                outer += sum_by(by_row[other, entry], place * width + slot, outer.shape[-1])
        own = sum_by(by_row[np.ix_(inner, inner)], self.inner_level, self.n_inner)
        return (
            outer.reshape(batch, self.n_blocks, width, width),
            np.moveaxis(mixed.reshape(len(inner), batch, self.n_inner, width), 0, 2),
            np.moveaxis(own, (0, 1), (2, 3)),
        )
