"""Second-order MSEs of the Fay-Herriot model's linear predictor, and of its exponential."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from saeppl.core.arrays import Array, Parameters, Sample
from saeppl.solvers.fay_herriot.exact import VARIANCE, NormalFayHerriot, by_area


class SecondOrder:
    """Each MSE comes as (A, B), with its bias correction and without."""

    def __init__(self, solver: NormalFayHerriot, psi: Parameters, method: str) -> None:
        self._solver, self._psi = solver, psi
        self._covariance = solver.covariance(1 / (psi["sigma2_u"][:, None] + solver.sampling))
        self._bias, self._variance = solver.variance_error(psi, method)

    def _parts(self, sample: Sample) -> tuple[Array, Array, Array]:
        """Each area's weight, its shrinkage towards the line, and the variance of the line."""
        assert sample.area_rows is not None
        sampling = by_area(sample, sample.rows.columns[VARIANCE], np.inf)[:, None]
        basis = solve_triangular(self._solver.triangle, sample.area_rows.x.T, trans="T")
        of_line = np.einsum("bpa,pa->ab", self._covariance @ basis, basis)
        return 1 / (self._psi["sigma2_u"] + sampling), 1 / (1 + self._psi["sigma2_u"] / sampling), of_line

    def linear(self, sample: Sample) -> tuple[Array, Array]:
        """g1 + g2 + 2 g3, less the effect of the variance's bias.

        By method, this is the MSE of Prasad and Rao; Datta and Lahiri; Datta, Rao and Smith; or Li and Lahiri.
        """
        weight, shrinkage, of_line = self._parts(sample)
        third = shrinkage**2 * weight * self._variance
        plain = shrinkage * self._psi["sigma2_u"] + shrinkage**2 * of_line + third
        return plain + third - shrinkage**2 * self._bias, plain

    def exponential(self, sample: Sample) -> tuple[Array, Array]:
        """Slud and Maiti's MSE of the conditional mean of exp(x'β + u).

        The area variance's bias is the same as in `linear`. R's emdi takes twice that under ML.
        """
        assert sample.area_rows is not None
        weight, shrinkage, of_line = self._parts(sample)
        between = self._psi["sigma2_u"]
        first, rate = shrinkage * between, shrinkage**2  # g1, and its slope in the area variance
        size = np.exp(2 * (sample.area_rows.x @ self._psi["beta"].T + between))
        leading, explained = -size * np.expm1(-first), size * np.exp(-first)
        from_parameters = of_line + self._variance * (weight + (2 * between * weight + shrinkage / 2) ** 2)
        slope = 2 * leading + explained * rate
        bend = 4 * leading + explained * rate * (4 - 2 * weight - rate)
        plain = leading + explained * rate * from_parameters
        return plain - 2 * of_line * leading - slope * self._bias - bend * self._variance / 2, plain
