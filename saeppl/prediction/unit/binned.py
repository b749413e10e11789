"""An area's units, merged into narrow bins of their linear predictor.

Other coefficients move a bin's units apart only a little. Two points for each bin, either side of its mean, keep the
mean and variance of the area's linear predictor exact under any coefficients. So a replicate need not visit each unit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from saeppl.core.arrays import Array, Rows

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


class Binner:
    """Bins one area's units when first asked, along the coefficients of that first request."""

    def __init__(self, rows: Rows, weights: Array | None) -> None:
        self._rows = rows
        self._weights = weights
        self._bins: BinnedUnits | None = None
        self._is_settled = len(rows) < FEWEST_UNITS or bool(rows.groups)

    def bins(self, coefficients: Array, width: Array) -> BinnedUnits | None:
        """Return the bins, or None if the units are few, or differ in more than their covariates."""
        if not self._is_settled:
            self._is_settled = True
            if all((column == column[0]).all() for column in self._rows.columns.values()):
                self._bins = self._bin(coefficients.mean(axis=0) * (_BINS_PER_WIDTH / width.mean()))
        return self._bins

    def _bin(self, direction: Array) -> BinnedUnits | None:
        x = self._rows.x
        weights = np.ones(len(x)) if self._weights is None else np.asarray(self._weights, dtype=float)
        positions = x @ direction
        positions -= positions.min()
        if not positions.max() < _MOST_BINS:
            return None
        place = positions.astype(np.intp)
        totals = np.bincount(place, weights)
        is_used = totals > 0
        sums = sparse.csc_array((weights, place, np.arange(len(x) + 1)), shape=(len(totals), len(x))) @ x
        means = sums / np.where(is_used, totals, 1)[:, None]
        covariance = np.zeros((x.shape[1], x.shape[1]))
        for start in range(0, len(x), _CHUNK):
            part = slice(start, start + _CHUNK)
            within = x[part] - means.take(place[part], axis=0)
            covariance += within.T @ (within if self._weights is None else within * weights[part, None])
        squares = totals if self._weights is None else np.bincount(place, weights**2)
        rows = Rows(means[is_used], self._rows.take(np.zeros(is_used.sum(), dtype=int)).columns)
        return BinnedUnits(rows, totals[is_used], squares[is_used], covariance / totals.sum())
