"""An area's units, merged into narrow bins of their linear predictor.

Other coefficients move a bin's units apart only a little. Two points for each bin, either side of its mean, keep the
mean and variance of the area's linear predictor exact under any coefficients. So a replicate need not visit each unit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array, Rows
from saeppl.core.jit import kernel

FEWEST_UNITS = 500
_BINS_PER_WIDTH = 8
_MOST_BINS = 4096
_WIDEST_SCATTER = 0.3  # widths of the error; beyond it, two points no longer stand for a bin
_CHUNK = 1 << 14


@dataclass(frozen=True)
class BinnedUnits:
    """The bins of one area."""

    rows: Rows  # each bin's weighted mean
    weights: Array  # (bins,) the sums of its units' weights
    squares: Array  # and of their squares
    covariance: Array  # (p, p) of the covariates, within bins

    def scatter(self, coefficients: Array, width: Array) -> Array | None:
        """Return the predictor's standard deviation (B,) within bins, or None if it is too large for them to serve."""
        scatter = np.sqrt(np.maximum(np.vecdot(coefficients @ self.covariance, coefficients), 0))
        return scatter if (scatter <= _WIDEST_SCATTER * width).all() else None


@kernel
def _add_to_bins(x: Array, weights: Array, place: Array, sums: Array) -> None:
    """Add each unit's weighted covariates to its bin's row of `sums`, followed by its weight and squared weight."""
    terms = x.shape[1]
    for unit in range(len(x)):
        own, weight = np.uint64(place[unit]), weights[unit]
        for term in range(terms):
            sums[own, term] += weight * x[unit, term]
        sums[own, terms] += weight
        sums[own, terms + 1] += weight * weight


class Binner:
    """Bins one area's units when first asked, along the first coefficients that it was shown."""

    def __init__(self, rows: Rows, weights: Array | None) -> None:
        self._rows = rows
        self._weights = weights
        self._bins: BinnedUnits | None = None
        self._along: tuple[Array, Array] | None = None
        self._is_settled = len(rows) < FEWEST_UNITS or bool(rows.groups)

    def show(self, coefficients: Array, width: Array) -> tuple[Array, Array]:
        """Offer coefficients (B, p) and widths (B,) to bin along, and return the pair that will be used."""
        self._along = self._along or (coefficients, width)
        return self._along

    def bins(self, coefficients: Array, width: Array) -> BinnedUnits | None:
        """Return the bins, or None if the units are few, or differ in more than their covariates."""
        if not self._is_settled:
            self._is_settled = True
            if all((column == column[0]).all() for column in self._rows.columns.values()):
                coefficients, width = self.show(coefficients, width)
                self._bins = self._bin(coefficients.mean(axis=0) * (_BINS_PER_WIDTH / width.mean()))
        return self._bins

    def _bin(self, direction: Array) -> BinnedUnits | None:
        x = np.ascontiguousarray(self._rows.x, dtype=float)
        weights = np.ones(len(x)) if self._weights is None else np.array(self._weights, dtype=float)
        positions = x @ direction
        positions -= positions.min()
        if not (highest := positions.max()) < _MOST_BINS:
            return None
        place = positions.astype(np.intp)
        sums = np.zeros((int(highest) + 1, x.shape[1] + 2))
        _add_to_bins(x, weights, place, sums)
        totals, squares = sums[:, -2], sums[:, -1]
        used = np.flatnonzero(totals)
        means = sums[:, :-2] / np.maximum(totals, 1e-300)[:, None]
        covariance = np.zeros((x.shape[1], x.shape[1]))
        for start in range(0, len(x), _CHUNK):
            part = slice(start, start + _CHUNK)
            within = means.take(place[part], axis=0)
            within -= x[part]
            covariance += within.T @ (within if self._weights is None else within * weights[part, None])
        rows = Rows(means[used], {name: column[:1].repeat(len(used), 0) for name, column in self._rows.columns.items()})
        return BinnedUnits(rows, totals[used], squares[used], covariance / totals.sum())
