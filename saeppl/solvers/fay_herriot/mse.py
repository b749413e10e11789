"""Second-order MSEs of the Fay-Herriot model's linear predictor, and of its exponential."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from saeppl.core.arrays import Array, Parameters, Sample
from saeppl.solvers.fay_herriot.exact import VARIANCE, NormalFayHerriot, by_area


class SecondOrder:
    """The second-order MSE estimators for a batch of fits.

    Each method returns two arrays (A, B): the MSE with its bias correction, and the MSE without it.
    """

    def __init__(self, solver: NormalFayHerriot, psi: Parameters, method: str) -> None:
        self._solver = solver
        self._psi = psi
        self._covariance = solver.covariance(1 / (psi["sigma2_u"][:, None] + solver.sampling))
        self._bias, self._variance = solver.variance_error(psi, method)

    def _parts(self, sample: Sample) -> tuple[Array, Array, Array]:
        """Return each area's regression weight, its shrinkage towards x'β, and the variance of the estimated x'β."""
        assert sample.area_rows is not None
        sampling = by_area(sample, sample.rows.columns[VARIANCE], np.inf)[:, None]
        basis = solve_triangular(self._solver.triangle, sample.area_rows.x.T, trans="T")
        synthetic_variance = np.einsum("bpa,pa->ab", self._covariance @ basis, basis)
        return 1 / (self._psi["sigma2_u"] + sampling), 1 / (1 + self._psi["sigma2_u"] / sampling), synthetic_variance

    def linear(self, sample: Sample) -> tuple[Array, Array]:
        """Return the linear predictor's MSE: g1 + g2 + 2 g3, corrected for bias in the estimated area variance.

        Depending on the estimation method, this is the MSE of Prasad and Rao; Datta and Lahiri; Datta, Rao and Smith;
        or Li and Lahiri.
        """
        weight, shrinkage, synthetic_variance = self._parts(sample)
        g3 = shrinkage**2 * weight * self._variance
        uncorrected = shrinkage * self._psi["sigma2_u"] + shrinkage**2 * synthetic_variance + g3
        return uncorrected + g3 - shrinkage**2 * self._bias, uncorrected

    def exponential(self, sample: Sample) -> tuple[Array, Array]:
        """Return Slud and Maiti's MSE of the conditional mean of exp(x'β + u).

        The area variance's bias is the same as in `linear`. R's emdi takes twice that under ML.
        """
        assert sample.area_rows is not None
        weight, shrinkage, synthetic_variance = self._parts(sample)
        sigma2_u = self._psi["sigma2_u"]
        g1 = shrinkage * sigma2_u
        g1_slope = shrinkage**2  # the derivative of g1 with respect to the area variance
        second_moment = np.exp(2 * (sample.area_rows.x @ self._psi["beta"].T + sigma2_u))
        leading = -second_moment * np.expm1(-g1)
        explained = second_moment * np.exp(-g1)
        from_parameters = synthetic_variance + self._variance * (weight + (2 * sigma2_u * weight + shrinkage / 2) ** 2)
        slope = 2 * leading + explained * g1_slope
        curvature = 4 * leading + explained * g1_slope * (4 - 2 * weight - g1_slope)
        uncorrected = leading + explained * g1_slope * from_parameters
        return (
            uncorrected - 2 * synthetic_variance * leading - slope * self._bias - curvature * self._variance / 2,
            uncorrected,
        )
