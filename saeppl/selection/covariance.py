"""Sums of squares and products of some columns, weighted by the inverse covariance of a linear mixed model.

The rows are summed once. After that, no fit of any subset of the columns looks at them again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

from saeppl.core.arrays import CLUSTER, Array, Sample, sum_segments
from saeppl.solvers.dependent.additive import AdditiveModel, incidence
from saeppl.solvers.dependent.normal import SparseNormal

# Takes the variance parameters. Returns Z'V⁻¹Z (k, k) and log |V|, with V relative to the errors' variance.
Products: TypeAlias = Callable[[Array], tuple[Array, float]]


class Covariance(Protocol):
    """A family of covariance matrices V of the rows, with the columns Z (n, K) that are weighted by it."""

    bounds: list[tuple[float | None, float | None]]  # of the variance parameters
    is_quick: bool  # whether every move of a short search can be afforded a fit of its own

    def start(self, near: Array | None) -> Array:
        """Return the parameters at which to start a search, given those of a similar fit."""

    def products(self, columns: Array) -> Products:
        """Return the weighted products of these columns, as a function of the variance parameters."""

    def effects(self, point: Array, residuals: Array) -> Array:
        """Return the predicted sum (n,) of each row's effects."""


class NestedCovariance:
    """Independent areas, perhaps with clusters. Each parameter is the log of one plus a scaled ratio of variances."""

    is_quick = True

    def __init__(self, sample: Sample, precision: Array, z: Array) -> None:
        self._has_clusters = CLUSTER in sample.rows.groups
        cells = (sample.area, np.ones(sample.n_areas, int))
        self._cell, self._counts = sample.levels_in_order(CLUSTER) if self._has_clusters else cells
        self._precision, self._totals = precision, np.bincount(self._cell, precision)
        self._means = incidence(self._cell[:, None], len(self._totals)).T @ (z * precision[:, None])
        self._means /= self._totals[:, None]
        within = (z - self._means[self._cell]) * np.sqrt(precision)[:, None]
        self._within, self._constant = within.T @ within, -np.log(precision).sum()
        self._unit = 1 / np.median(self._totals)
        self.bounds: list[tuple[float | None, float | None]] = [(0.0, 30.0)] * (1 + self._has_clusters)

    def start(self, near: Array | None) -> Array:
        """Return the similar fit's parameters, or else effects as large as the error of a typical mean."""
        return np.full(len(self.bounds), np.log(2)) if near is None else near

    def _weights(self, point: Array) -> tuple[Array, Array, Array]:
        """Return the ratios of variances, each cell's precision about its area, and each area's sum of those."""
        ratios = self._unit * np.expm1(point)
        cells = self._totals / (1 + ratios[1] * self._totals) if self._has_clusters else self._totals
        return ratios, cells, sum_segments(cells, self._counts) if self._has_clusters else cells

    def products(self, columns: Array) -> Products:
        """Return the weighted products of these columns, as a function of the variance parameters."""
        within, means = self._within[np.ix_(columns, columns)], self._means[:, columns]

        def at(point: Array) -> tuple[Array, float]:
            ratios, cells, areas = self._weights(point)
            products, centres, size = within, means, self._constant + np.log1p(ratios[0] * areas).sum()
            if self._has_clusters:
                centres = sum_segments(means * cells[:, None], self._counts, axis=0) / areas[:, None]
                between = (means - centres.repeat(self._counts, axis=0)) * np.sqrt(cells)[:, None]
                products, size = within + between.T @ between, size + np.log1p(ratios[1] * self._totals).sum()
            scaled = centres * np.sqrt(areas / (1 + ratios[0] * areas))[:, None]
            return products + scaled.T @ scaled, size

        return at

    def effects(self, point: Array, residuals: Array) -> Array:
        """Return the predicted sum (n,) of each row's effects."""
        ratios, cells, areas = self._weights(point)
        means = np.bincount(self._cell, self._precision * residuals) / self._totals
        u = (ratios[0] / (1 + ratios[0] * areas) * sum_segments(cells * means, self._counts)).repeat(self._counts)
        return (u + ratios[1] * cells * (means - u) if self._has_clusters else u)[self._cell]


class FieldCovariance:
    """Areas that depend on each other over space or time, in the coordinates of the sparse solver."""

    is_quick = False

    def __init__(self, model: AdditiveModel, precision: Array, z: Array) -> None:
        self._model, self._precision, space = model, precision, model.coordinates
        weighted = z * precision[:, None]
        self._plain, self._sums = z.T @ weighted, model.design.T @ weighted
        self._information, self._constant = (model.pairing.T @ precision)[:, None], -np.log(precision).sum()
        self._first = np.array([0.7] * len(space.variances) + [0.5] * len(space.correlations))
        self.bounds: list[tuple[float | None, float | None]] = [(None, None)] * len(self._first)

    def start(self, near: Array | None) -> Array:
        """Return a point near the similar fit's, but off any edge, where the likelihood has no slope."""
        return self._first if near is None else 0.9 * near + 0.1 * self._first

    def _field(self, point: Array) -> tuple[SparseNormal, Array, float]:
        """Return the field given the data, its scales (N, 1), and log |V|."""
        model = self._model
        values = model.coordinates.parameters(np.r_[point, 0.0][None])  # the errors' variance stays at its unit
        prior, scales = model.prior(values), model.scales(values) / np.sqrt(values.get("sigma2_e", 1.0))
        normal = SparseNormal(model.field, prior.precision + model.pair_scales(scales) * self._information)
        return normal, scales, self._constant + (normal.log_determinant - prior.log_determinant)[0]

    def products(self, columns: Array) -> Products:
        """Return the weighted products of these columns, as a function of the variance parameters."""
        plain, sums = self._plain[np.ix_(columns, columns)], self._sums[:, columns]

        def at(point: Array) -> tuple[Array, float]:
            normal, scales, size = self._field(point)
            white = normal.whiten((sums * scales)[..., None])[..., 0]
            return plain - white.T @ white, size

        return at

    def effects(self, point: Array, residuals: Array) -> Array:
        """Return the predicted sum (n,) of each row's effects."""
        normal, scales, _ = self._field(point)
        design = self._model.design
        field = normal.solve(scales * (design.T @ (self._precision * residuals))[:, None])
        return (design @ (scales * field))[:, 0]
