"""The exact solver of the normal Fay-Herriot model, on the model's scale. Its effect is x'β + u."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from saeppl.core.adjustment import adjustment_power
from saeppl.core.arrays import AREA, Array, Observed, Parameters, Sample
from saeppl.core.contract import Assessment, EffectMoments, Simulated
from saeppl.core.independence import AreaByArea
from saeppl.solvers.fay_herriot import variance_search as fay_herriot_kernel
from saeppl.solvers.normal_law import NormalLaw

VARIANCE = "sampling_variance"  # the name of the column of `Rows` that holds the sampling variances
LIKELIHOODS = ("reml", "ml", "adjusted-reml", "adjusted-ml", "adjusted-reml-yl", "adjusted-ml-yl")
METHODS = (*LIKELIHOODS, "fay-herriot", "prasad-rao")
# The default floor on the area variance, as a share of the median sampling variance.
# It gives Chen et al.'s floor of 0.01 on their main design.
_RELATIVE_FLOOR = 0.02


def by_area(sample: Sample, values: Array, unsampled: float) -> Array:
    """Spread the sampled areas' values (..., n) over all areas (..., A), filling the gaps with `unsampled`."""
    if sample.sizes.all():
        return values
    all_areas = np.full((*values.shape[:-1], sample.n_areas), unsampled)
    all_areas[..., sample.sizes > 0] = values
    return all_areas


def linear_law(psi: Parameters, sample: Sample) -> NormalLaw:
    """Return a normal law whose mean is the best linear predictor and whose variance is that of its error.

    If the effect is normal, this is its exact distribution given the data.
    """
    assert sample.area_rows is not None
    synthetic = sample.area_rows.x @ psi["beta"].T
    shrinkage = 1 / (1 + psi["sigma2_u"] / by_area(sample, sample.rows.columns[VARIANCE], np.inf)[:, None])
    y = by_area(sample, sample.observed["y"], 0.0).T
    return NormalLaw(y + shrinkage * (synthetic - y), shrinkage * psi["sigma2_u"])


class NormalFayHerriot(AreaByArea):
    """The solver of the Fay-Herriot model with a normal effect and known sampling variances."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self._power = adjustment_power(sample)
        self.sampling = np.ascontiguousarray(sample.rows.columns[VARIANCE], dtype=float)
        # An orthonormal basis makes the fit indifferent to the units of the covariates.
        self.basis, self.triangle = np.linalg.qr(sample.rows.x)
        self._basis_by_term = np.ascontiguousarray(self.basis.T)
        self._to_terms = solve_triangular(self.triangle, np.eye(len(self.triangle)))
        self._leverage = np.einsum("ap,ap->a", self.basis, self.basis)
        self._floor = _RELATIVE_FLOOR * float(np.median(self.sampling))

    def adjusted(self, method: str) -> str:
        """Return adjusted REML, whose intervals cover best, unless the method is already adjusted ML."""
        return method if method == "adjusted-ml" else "adjusted-reml"

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of the batch."""
        return self._estimate(observed["y"], method, np.full(len(observed["y"]), -1))

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        return self._estimate(np.tile(self.sample.y, (len(areas), 1)), method, areas)

    def floored(self, psi: Parameters, observed: Observed, floor: float | None) -> Parameters:
        """Raise each fit's area variance to at least `floor`, and refit the coefficients where it changed.

        If `floor` is None, use a small share of the median sampling variance.
        """
        floor = self._floor if floor is None else floor
        low = psi["sigma2_u"] < floor
        if not low.any():
            return psi
        beta = psi["beta"].copy()
        beta[low] = self._estimate(observed["y"][low], "ml", np.full(low.sum(), -1), floor)["beta"]
        values = {"beta": beta, "sigma2_u": np.maximum(psi["sigma2_u"], floor)}
        return Parameters(values, psi.converged, {"sigma2_u": np.zeros(len(psi), dtype=bool)})

    def _estimate(self, y: Array, method: str, omitted: Array, fixed: float = np.nan) -> Parameters:
        """Fit data sets (B, A), each without its `omitted` area (B,), where -1 omits none.

        If `fixed` is not NaN, the area variance is held at that value.
        """
        least_squares = y @ self.basis
        residuals = y - least_squares @ self._basis_by_term
        given = self._prasad_rao(residuals, omitted) if method == "prasad-rao" else np.full(len(y), float(fixed))
        kind = fay_herriot_kernel.MOMENTS
        if method in LIKELIHOODS:
            kind = fay_herriot_kernel.REML if "reml" in method else fay_herriot_kernel.ML
        power = self._power if method in ("adjusted-reml", "adjusted-ml") else 0.0
        variance, coefficients = fay_herriot_kernel.solve(
            self._basis_by_term, self.sampling, residuals, omitted, given, kind, power, method.endswith("-yl")
        )
        beta = (coefficients + least_squares) @ self._to_terms.T
        # The fit fails if the omitted area was the only one that determined some coefficient.
        determined = (omitted < 0) | (self._leverage[omitted] < 1 - 1e-9)
        return Parameters(
            {"beta": beta, "sigma2_u": variance}, np.isfinite(variance) & determined, {"sigma2_u": variance == 0}
        )

    def _prasad_rao(self, residuals: Array, omitted: Array) -> Array:
        """Return Prasad and Rao's moment estimates (B,) of the area variance from least-squares residuals (B, A)."""
        areas, terms = self.basis.shape
        leverage = self._leverage
        omits_area = omitted >= 0
        excess = np.einsum("ba,ba->b", residuals, residuals) - self.sampling @ (1 - leverage)
        if omits_area.any():
            # The usual updates of least squares for a deleted row.
            row = self.basis[omitted]
            residual_share = np.maximum(1 - leverage[omitted], 1e-12)
            omitted_sampling = self.sampling[omitted]
            others = np.einsum("bp,pq,bq->b", row, (self._basis_by_term * self.sampling) @ self.basis, row)
            others -= omitted_sampling * leverage[omitted] ** 2
            excess += omits_area * (
                omitted_sampling * residual_share
                + (others - residuals[np.arange(len(omitted)), omitted] ** 2) / residual_share
            )
        return np.maximum(excess / np.maximum(areas - omits_area - terms, 1), 0)

    def covariance(self, weights: Array) -> Array:
        """Return the covariance (B, p, p) of the coefficients on the orthonormal basis, given area weights (B, A)."""
        return np.linalg.inv((self._basis_by_term * weights[:, None]) @ self.basis)

    def variance_error(self, psi: Parameters, method: str) -> tuple[Array, Array]:
        """Return the bias and the variance, each (B,), of the estimated area variance, to order 1 / areas."""
        weights = 1 / (psi["sigma2_u"][:, None] + self.sampling)
        areas = len(self.sampling)
        total = weights.sum(axis=1)
        squares = (weights**2).sum(axis=1)
        if method == "prasad-rao":
            return np.zeros(len(psi)), 2 * (weights**-2).sum(axis=1) / areas**2
        if method == "fay-herriot":
            return 2 * (areas * squares - total**2) / total**3, 2 * areas / total**2
        bias_numerator = np.zeros(len(psi))
        if "reml" not in method:
            squared_weight_gram = (self._basis_by_term * weights[:, None] ** 2) @ self.basis
            bias_numerator -= np.einsum("bpq,bpq->b", self.covariance(weights), squared_weight_gram)
        if method in ("adjusted-reml", "adjusted-ml"):
            bias_numerator += 2 * self._power / psi["sigma2_u"]
        return bias_numerator / squares, 2 / squares

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the log-likelihoods and standard errors of one fit."""
        weights = 1 / (psi["sigma2_u"][0] + self.sampling)
        residuals = self.sample.y - self.sample.rows.x @ psi["beta"][0]
        full = 0.5 * float((np.log(weights / (2 * np.pi)) - weights * residuals**2).sum())
        to_terms = self._to_terms
        covariance = self.covariance(weights[None])[0]
        log_determinant = np.linalg.slogdet(2 * np.pi * covariance)[1] + 2 * np.log(np.abs(np.diag(to_terms))).sum()
        return Assessment.with_covariances(
            psi,
            {("beta",): to_terms @ covariance @ to_terms.T, ("sigma2_u",): self.variance_error(psi, method)[1][None]},
            loglik=full + 0.5 * log_determinant * ("reml" in method),
            full_loglik=full,
            n_parameters=len(to_terms) + 1,
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` sets of area effects and direct estimates from the model."""
        effects, errors = rng.standard_normal((2, len(psi), count // len(psi), len(self.sampling)))
        effects *= np.sqrt(psi["sigma2_u"])[:, None, None]
        effects += (psi["beta"] @ self.sample.rows.x.T)[:, None]
        errors *= np.sqrt(self.sampling)
        errors += effects
        return Simulated.with_scalar_effects(effects.reshape(count, -1), {"y": errors.reshape(count, -1)})

    def law_given(self, psi: Parameters, sample: Sample) -> NormalLaw:
        """Return the normal distribution of each area's effect given the sample."""
        return linear_law(psi, sample)

    def effect_moments(self, psi: Parameters) -> dict[str, EffectMoments]:
        """Return the conditional moments of u, without the x'β that the solver's own effect includes."""
        mean, variance = linear_law(psi, self.sample).moments()
        return {"u": EffectMoments(AREA, mean[:, 0] - self.sample.rows.x @ psi["beta"][0], np.sqrt(variance[:, 0]))}
