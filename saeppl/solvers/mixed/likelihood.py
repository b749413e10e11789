"""The likelihood of a normal linear mixed model, with the coefficients and the error variance profiled out.

A point holds the lower triangle of the areas' relative Cholesky factor, then the clusters' relative standard
deviation, then the coefficients of the standardised variance terms. The first two kinds are stored as inverse
hyperbolic sines. The likelihood is then smooth at a variance of zero, and a huge variance is a few steps away.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.adjustment import adjustment_power, is_adjusted
from saeppl.core.arrays import CLUSTER, Array, Sample, precision_of
from saeppl.solvers.mixed.statistics import Statistics, eliminate, summarise
from saeppl.solvers.mixed.structure import VARIANCE_TERMS, Structure
from saeppl.solvers.newton import maximise

_ZERO = 1e-3  # a variance is zero below this standard deviation, in standard errors of a typical level's mean
_SCANNED = np.array([0.3, 1.0, 2.0, 4.0, 7.0])
_CELLS = 2_000_000  # points × units summarised at a time


@dataclass(frozen=True)
class Responses:
    """B data sets, sorted by cluster, as residuals from least squares so that no digits are lost."""

    least_squares: Array  # (B, p)
    residuals: Array  # (B, n)
    precision: Array  # (B, n), zero for a unit that is left out
    statistics: Statistics | None  # None if they depend on the point, through a variance model

    @property
    def counts(self) -> Array:
        """The number of units that count in each data set, (B,)."""
        return np.count_nonzero(self.precision, axis=1)


class Likelihood:
    """The likelihood at one survey's covariates, for any batch of responses."""

    def __init__(self, sample: Sample, structure: Structure) -> None:
        self.structure = structure
        clusters = sample.rows.groups.get(CLUSTER, sample.area)
        self._order = np.argsort(clusters, kind="stable")
        rows = sample.rows.take(self._order)
        self._bounds = np.r_[0, np.bincount(clusters).cumsum()]
        self._areas = sample.area[self._order][self._bounds[:-1]]
        # An orthonormal basis makes the fit indifferent to the units of the covariates.
        self._basis, self.triangle = np.linalg.qr(rows.x)
        self._columns = np.ascontiguousarray(np.column_stack([structure.loadings(rows), self._basis]))
        self._precision = precision_of(rows, structure.error_weights)
        terms = rows.columns[VARIANCE_TERMS][:, 1:] if structure.has_variance_model else np.empty((len(rows), 0))
        self._term_centre, self._term_spread = terms.mean(axis=0), terms.std(axis=0)
        self._terms = (terms - self._term_centre) / self._term_spread
        self._lower = np.tril_indices(structure.size)
        self._n_area = len(self._lower[0])
        self._n_scales = self._n_area + structure.has_clusters
        self._units = np.sqrt(np.array([sample.n_areas, len(self._areas)]) / self._precision.sum())
        is_diagonal = np.r_[self._lower[0] == self._lower[1], [True] * structure.has_clusters]
        self.diagonal = np.flatnonzero(is_diagonal)
        cluster_freedom = len(self._areas) - sample.n_areas
        cluster_power = 1.0 if cluster_freedom > 2 else cluster_freedom / 4
        self._powers = np.r_[
            [adjustment_power(sample, self._basis)] * structure.size, [cluster_power] * structure.has_clusters
        ]
        self.size = self._n_scales + terms.shape[1]

    def responses(self, y: Array, included: Array | None = None) -> Responses:
        """Prepare responses (B, n). `included` (B, n) is False for the units that a data set leaves out."""
        y = y[:, self._order]
        precision = np.broadcast_to(self._precision, y.shape)
        if included is not None:
            included = included[:, self._order]
            y = np.where(included, y, np.mean(y, axis=1, keepdims=True, where=included))
            precision = precision * included
        least_squares = y @ self._basis
        residuals = y - least_squares @ self._basis.T
        statistics = None if self._terms.shape[1] else self._summarise(residuals, precision)
        return Responses(least_squares, residuals, precision, statistics)

    def _summarise(self, residuals: Array, precision: Array) -> Statistics:
        arrays = np.array(residuals, order="C"), np.array(precision, order="C")
        totals, means, *within = summarise(self._columns, *arrays, self._bounds, self._areas, self.structure.size)
        return Statistics(totals, np.ascontiguousarray(means.mT), *within)

    def _scales(self, points: Array) -> tuple[Array, Array]:
        """Return the areas' relative Cholesky factors (N, D, D) and the clusters' variance ratios (N,)."""
        roots = np.zeros((len(points), self.structure.size, self.structure.size))
        roots[:, *self._lower] = self._units[0] * np.sinh(points[:, : self._n_area])
        return roots, ((self._units[1] * np.sinh(points[:, self._n_area : self._n_scales])) ** 2).sum(axis=1)

    def regress(self, data: Responses, points: Array, index: Array) -> tuple[Array, Array]:
        """Return the Cholesky factors of [x y]'V⁻¹[x y], and log|V| less the error weights' constant part."""
        if data.statistics is not None:
            return eliminate(*data.statistics, self._areas, index, *self._scales(points))
        factors, log_determinants = [], []
        for part in np.array_split(
            np.arange(len(points)), min(len(points), 1 + len(points) * len(self._basis) // _CELLS)
        ):
            log_variances = points[part, self._n_scales :] @ self._terms.T
            precision = data.precision[index[part]]
            statistics = self._summarise(data.residuals[index[part]], precision * np.exp(-log_variances))
            found = eliminate(*statistics, self._areas, np.arange(len(part)), *self._scales(points[part]))
            factors.append(found[0])
            log_determinants.append(found[1] + np.sum(log_variances, axis=1, where=precision > 0))
        return np.concatenate(factors), np.concatenate(log_determinants)

    def freedom(self, data: Responses, method: str) -> Array:
        """Return the divisor (B,) of the residual sum of squares. An adjustment enters here too."""
        restriction = self._basis.shape[1] * method.endswith("reml")
        return data.counts - restriction - 2 * self._powers.sum() * is_adjusted(method)

    def parts(self, data: Responses, points: Array, index: Array, method: str) -> tuple[Array, Array]:
        """Return the residual sums of squares (N,), and all of −2 log L that does not involve the error variance."""
        factors, log_determinant = self.regress(data, points, index)
        diagonal = np.diagonal(factors, axis1=1, axis2=2)
        if method.endswith("reml"):
            log_determinant = log_determinant + 2 * np.log(diagonal[:, :-1]).sum(axis=1)
        if is_adjusted(method):
            with np.errstate(divide="ignore"):
                log_determinant = log_determinant - 2 * np.log(np.sinh(points[:, self.diagonal]) ** 2) @ self._powers
        return diagonal[:, -1] ** 2, log_determinant

    def best(self, data: Responses, method: str, start: Array | None) -> tuple[Array, Array, Array]:
        """Return each data set's best point (B, k), its log-likelihood up to a constant, and whether it was found."""
        freedom = self.freedom(data, method)
        everyone = np.arange(len(freedom))

        def objective(points: Array, index: Array) -> Array:
            squares, rest = self.parts(data, points, index, method)
            return -0.5 * (freedom[index] * np.log(squares) + rest)

        points = np.zeros((len(everyone), self.size))
        if start is None:
            points[:, self.diagonal] = 1.0
            for coordinate in self.diagonal[::-1]:
                values = []
                for value in _SCANNED:
                    points[:, coordinate] = value
                    values.append(objective(points, everyone))
                points[:, coordinate] = _SCANNED[np.nan_to_num(values, nan=-np.inf).argmax(axis=0)]
        else:
            points[:] = start
            points[:, self.diagonal] = np.copysign(np.maximum(np.abs(start[self.diagonal]), 0.3), start[self.diagonal])
        points, converged = maximise(objective, points)
        scales = points[:, : self._n_scales]
        scales[np.abs(scales) < _ZERO] = 0
        return points, objective(points, everyone), converged

    def variances(self, points: Array, error_variance: Array) -> dict[str, Array]:
        """Return the named variance parameters at points (B, k), given the error variances (B,) that scale them."""
        roots, ratios = self._scales(points)
        values = self.structure.reported(roots * np.sqrt(error_variance)[:, None, None])
        if self.structure.has_clusters:
            values["sigma2_v"] = ratios * error_variance
        if not self.structure.has_variance_model:
            return values | {"sigma2_e": error_variance}
        slopes = points[:, self._n_scales :] / self._term_spread
        return values | {"alpha": np.column_stack([np.log(error_variance) - slopes @ self._term_centre, slopes])}

    def at_zero(self, points: Array) -> dict[str, Array]:
        """Return which variances lie on their boundary. For the slopes, that includes a correlation of ±1."""
        is_zero = points[:, self.diagonal] == 0
        found = {"sigma2_u": is_zero[:, 0]}
        if self.structure.size > 1:
            found["sigma2_slope"] = is_zero[:, 1 : self.structure.size].any(axis=1)
        if self.structure.has_clusters:
            found["sigma2_v"] = is_zero[:, -1]
        return found

    def coefficients(self, data: Responses, factors: Array) -> Array:
        """Return β (B, p) from each data set's Cholesky factor."""
        usable = np.where(np.isfinite(factors).all(axis=(1, 2), keepdims=True), factors, np.eye(factors.shape[1]))
        on_basis = np.linalg.solve(usable[:, :-1, :-1].mT, usable[:, -1, :-1, None])[..., 0]
        return np.linalg.solve(self.triangle, (on_basis + data.least_squares).T).T
