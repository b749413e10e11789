"""Survey weights in the mixed model, by a pseudo-likelihood.

Weights are scaled to their effective sample size within each cluster, and the clusters' within each area, as in
Pfeffermann, Skinner, Holmes, Goldstein and Rasbash's first method. The variances come from the unweighted fit.
Without clusters or slopes this is the pseudo-EBP, with You and Rao's coefficients.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from saeppl.core.arrays import CLUSTER, Array, Observed, Parameters, Sample, precision_of, sum_segments
from saeppl.core.contract import Assessment
from saeppl.solvers.mixed.law import MixedLaw
from saeppl.solvers.mixed.solver import INCLUDED, MixedSolver
from saeppl.solvers.mixed.structure import Structure

_IN_CLUSTER = "_weight_in_cluster"
_IN_AREA = "_weight_in_area"


def _effective_scale(weights: Array, information: Array, group: Array) -> Array:
    """The factor (n,) that takes each group's weights to their effective size."""
    return (np.bincount(group, weights * information) / np.bincount(group, weights**2 * information))[group]


def scaled_weights(sample: Sample, weights: Array, precision: Array) -> tuple[Array, Array]:
    """Return each unit's weight within its cluster, and its cluster's within its area, each (n,)."""
    cluster = sample.rows.groups.get(CLUSTER, sample.area)
    of_clusters = 1 / _effective_scale(weights, precision, cluster)
    in_area = of_clusters * _effective_scale(of_clusters, 1 / np.bincount(cluster)[cluster], sample.area)
    return weights / of_clusters, in_area


class WeightedMixedSolver(MixedSolver):
    """Its coefficients solve weighted equations, and its effects are conditioned on weighted means."""

    def __init__(self, sample: Sample, structure: Structure, weights: Array) -> None:
        self._survey_weights = weights / weights.mean()
        in_cluster, in_area = scaled_weights(sample, weights, precision_of(sample.rows, structure.error_weights))
        columns = {**sample.rows.columns, _IN_CLUSTER: in_cluster, _IN_AREA: in_area}
        super().__init__(replace(sample, rows=replace(sample.rows, columns=columns)), structure)
        self._basis, self._triangle = np.linalg.qr(sample.rows.x)

    def _weights(self, sample: Sample) -> tuple[Array, Array]:
        return sample.rows.columns[_IN_CLUSTER], sample.rows.columns[_IN_AREA]

    def _instruments(self, psi: Parameters) -> Array:
        """The columns (n, p) to which one fit's residuals are orthogonal: the covariates less their own BLUPs."""
        sample, structure = self.sample, self.structure
        law = MixedLaw.given(structure, psi, sample, self._basis.T, self._weights(sample))
        left = self._basis - np.vecdot(law.mean[sample.area], structure.loadings(sample.rows)[:, None])
        if structure.has_clusters:
            left -= law.cluster_moments()[0][sample.rows.groups[CLUSTER]]
        return left * (self._survey_weights / structure.error_variance(psi, sample.rows)[0])[:, None]

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit the variances without the weights, and then the coefficients with them."""
        psi = super().estimate(observed, method)
        beta = psi["beta"].copy()
        for index in np.flatnonzero(psi.converged).tolist():
            instruments = self._instruments(psi.one(index))
            if INCLUDED in observed:
                instruments *= observed[INCLUDED][index, :, None]
            on_basis = np.linalg.solve(instruments.T @ self._basis, observed["y"][index] @ instruments)
            beta[index] = np.linalg.solve(self._triangle, on_basis)
        return psi.adding(beta=beta)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """The likelihood is the unweighted fit's. The covariance of β is that of its equations, under the model."""
        sample, structure, instruments = self.sample, self.structure, self._instruments(psi)
        loadings = structure.loadings(sample.rows) @ structure.area_root(psi)[0]
        by_area = sum_segments(loadings[:, :, None] * instruments[:, None], sample.sizes, axis=0)
        parts = [instruments * np.sqrt(structure.error_variance(psi, sample.rows)).T, np.concatenate(by_area)]
        if structure.has_clusters:
            cluster = sample.rows.groups[CLUSTER]
            sums = sum_segments(instruments[np.argsort(cluster)], np.bincount(cluster), axis=0)
            parts.append(np.sqrt(psi["sigma2_v"]) * sums)
        root = np.linalg.solve(instruments.T @ self._basis @ self._triangle, np.vstack(parts).T)
        plain = super().assess(psi, method)
        return replace(
            plain,
            standard_errors={**plain.standard_errors, "beta": np.linalg.norm(root, axis=1)},
            covariances={**plain.covariances, ("beta",): root @ root.T},
        )
