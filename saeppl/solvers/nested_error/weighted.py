"""The pseudo-EBP of Guadarrama, Molina and Rao, with You and Rao's survey-weighted coefficients.

The variances come from the unweighted fit. The effect is conditioned on each area's weighted mean.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from saeppl.core.arrays import Array, Observed, Parameters, Sample, precision_of, sum_segments
from saeppl.core.contract import Assessment
from saeppl.solvers.nested_error.exact import NormalNestedError
from saeppl.solvers.normal_law import NormalLaw

SURVEY_WEIGHT = "_survey_weight"  # a column of the sample's rows


class WeightedNestedError(NormalNestedError):
    """The nested-error solver that uses survey weights for the coefficients and the area effects."""

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit the variances without survey weights, and then the coefficients with them."""
        return self._reweighted(super().estimate(observed, method), observed["y"], np.ones((1, self.sample.n_areas)))

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        included = np.arange(self.sample.n_areas) != areas[:, None]
        return self._reweighted(super().leave_out(areas, method, start), self.sample.y[None], included)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the unweighted likelihood, with model-based sandwich standard errors for the weighted β."""
        unweighted = super().assess(psi, method)
        instruments = self._instruments(psi, np.ones(self.sample.n_areas))
        by_area = sum_segments(instruments, self.sample.sizes, axis=0)
        middle = (
            psi["sigma2_e"][0] * (instruments.T / self._precision) @ instruments
            + psi["sigma2_u"][0] * by_area.T @ by_area
        )
        outer = np.linalg.solve(self._triangle, np.linalg.inv(instruments.T @ self._basis))
        covariance = outer @ middle @ outer.T
        return replace(
            unweighted,
            standard_errors={**unweighted.standard_errors, "beta": np.sqrt(np.diag(covariance))},
            covariances={**unweighted.covariances, ("beta",): covariance},
        )

    def law_given(self, psi: Parameters, sample: Sample) -> NormalLaw:
        """Return the normal distribution of each area's effect given its survey-weighted mean."""
        weights, totals, gain = self._weighting(psi, sample)
        residuals = sum_segments(weights * (sample.observed["y"] - psi["beta"] @ sample.rows.x.T), sample.sizes)
        return NormalLaw(gain * (residuals / totals).T, psi["sigma2_u"] * (1 - gain))

    def _weighting(self, psi: Parameters, sample: Sample) -> tuple[Array, Array, Array]:
        """Return the units' weights (n,), their sums by area (A,), and the shrinkage factors γ (A, B).

        An area without units gets a sum of one, so that dividing by it is safe.
        """
        precision = precision_of(sample.rows, self._error_weights)
        weights = sample.rows.columns[SURVEY_WEIGHT] * precision
        is_empty = sample.sizes == 0
        totals = sum_segments(weights, sample.sizes)
        effective = (totals**2 / (sum_segments(weights**2 / precision, sample.sizes) + is_empty))[:, None]
        return weights, totals + is_empty, psi["sigma2_u"] * effective / (psi["sigma2_u"] * effective + psi["sigma2_e"])

    def _instruments(self, psi: Parameters, included: Array) -> Array:
        """Return w (x − γ x̄) for one fit, (n, p). The weighted β makes the residuals orthogonal to these."""
        weights, totals, gain = self._weighting(psi, self.sample)
        means = sum_segments(weights[:, None] * self._basis, self.sample.sizes, axis=0) / totals[:, None]
        return (weights * included[self._area])[:, None] * (self._basis - (gain * means)[self._area])

    def _reweighted(self, psi: Parameters, y: Array, included: Array) -> Parameters:
        """Replace each fit's β with You and Rao's survey-weighted estimate."""
        beta = np.empty_like(psi["beta"])
        for index in range(len(psi)):
            instruments = self._instruments(psi.one(index), included[index % len(included)])
            on_basis = np.linalg.solve(instruments.T @ self._basis, y[index % len(y)] @ instruments)
            beta[index] = np.linalg.solve(self._triangle, on_basis)
        return psi.adding(beta=beta)
