"""How the effects and errors of a normal linear model enter its response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import AREA, CLUSTER, Array, Parameters, Rows, precision_of

VARIANCE_TERMS = "_variance_terms"  # the matrix in `Rows.columns` whose terms model the log of the error variance


@dataclass(frozen=True)
class Structure:
    """An area has D effects: its level, and a slope on each of some terms.

    The slopes' terms are standardised, so the first effect is the area's level at their means. That keeps the
    arithmetic sound for a term such as a calendar year. Parameters are reported for the terms as the user gave them.
    """

    slope_terms: Sequence[int]  # columns of x
    centre: Array  # (D − 1,)
    spread: Array
    has_clusters: bool
    has_variance_model: bool
    error_weights: str | None

    @staticmethod
    def of(rows: Rows, slope_terms: Sequence[int] = (), error_weights: str | None = None) -> Structure:
        """Read the structure from the survey's rows."""
        z = rows.x[:, list(slope_terms)]
        has_variance_model = VARIANCE_TERMS in rows.columns
        return Structure(
            list(slope_terms), z.mean(axis=0), z.std(axis=0), CLUSTER in rows.groups, has_variance_model, error_weights
        )

    @property
    def size(self) -> int:
        """D, the number of effects that each area has."""
        return 1 + len(self.slope_terms)

    @property
    def terms(self) -> dict[str, int]:
        """The number of effects for each level of each term."""
        return {AREA: self.size, CLUSTER: 1} if self.has_clusters else {AREA: self.size}

    @property
    def to_reported(self) -> Array:
        """The matrix (D, D) that turns an area's effects into its intercept and its slopes on the user's terms."""
        matrix = np.diag(np.r_[1.0, 1 / self.spread])
        matrix[0, 1:] = -self.centre / self.spread
        return matrix

    def loadings(self, rows: Rows) -> Array:
        """Return what multiplies the area's effects for each unit, (n, D)."""
        return np.column_stack([np.ones(len(rows)), (rows.x[:, self.slope_terms] - self.centre) / self.spread])

    def area_root(self, psi: Parameters) -> Array:
        """Return the Cholesky factor (B, D, D) of the covariance of an area's effects."""
        if self.size == 1:
            return np.sqrt(psi["sigma2_u"])[:, None, None]
        sds = np.sqrt(np.column_stack([psi["sigma2_u"], psi["sigma2_slope"]]))
        correlation = np.ones((len(psi), self.size, self.size))
        below, above = np.tril_indices(self.size, -1)
        correlation[:, below, above] = correlation[:, above, below] = psi["corr"].reshape(len(psi), -1)
        scaled = np.linalg.inv(self.to_reported) * sds[:, None]
        return cholesky(scaled @ correlation @ scaled.mT)

    def reported(self, root: Array) -> dict[str, Array]:
        """Return the variances and correlations that go with Cholesky factors (B, D, D). It undoes `area_root`."""
        covariance = (self.to_reported @ root) @ (self.to_reported @ root).mT
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        if self.size == 1:
            return {"sigma2_u": variances[:, 0]}
        below, above = np.tril_indices(self.size, -1)
        scale = np.sqrt(variances[:, below] * variances[:, above])
        correlations = np.clip(covariance[:, below, above] / np.where(scale > 0, scale, 1), -1, 1)
        shape = (len(root), -1) if self.size > 2 else (len(root),)
        return {
            "sigma2_u": variances[:, 0],
            "sigma2_slope": variances[:, 1:].reshape(shape),
            "corr": correlations.reshape(shape),
        }

    def cluster_variance(self, psi: Parameters) -> Array:
        """Return the variance (B,) of a cluster's effect, which is zero in a model without clusters."""
        return psi["sigma2_v"] if self.has_clusters else np.zeros(len(psi))

    def error_variance(self, psi: Parameters, rows: Rows) -> Array:
        """Return the variance (B, n) of each unit's error."""
        if self.has_variance_model:
            variance = np.exp(psi["alpha"] @ rows.columns[VARIANCE_TERMS].T)
        else:
            variance = psi["sigma2_e"][:, None]
        return variance / precision_of(rows, self.error_weights)


def cholesky(covariance: Array) -> Array:
    """Return the Cholesky factors of covariance matrices (..., D, D), which may be singular."""
    root = np.zeros(covariance.shape)
    for column in range(covariance.shape[-1]):
        left = covariance[..., column:, column] - np.vecdot(root[..., column:, :], root[..., column, None, :])
        pivot = np.where(left[..., :1] > 1e-13 * covariance[..., column, column, None], left[..., :1], np.inf)
        root[..., column:, column] = left / np.sqrt(pivot)
    return root
