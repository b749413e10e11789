"""The exact solver of the normal nested-error model, on the model's scale.

With the ratio ρ = σu² / σe² given, β and σe² have closed forms in per-area sufficient statistics,
so fitting is a search over ρ alone, shared by a whole batch of data sets.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from saeppl.core.adjustment import adjusted_form, adjustment_power, is_adjusted
from saeppl.core.arrays import Array, Observed, Parameters, Sample, precision_of, sum_segments
from saeppl.core.contract import Assessment, Simulated
from saeppl.core.independence import AreaByArea
from saeppl.errors import InputError
from saeppl.solvers.nested_error.variance_search import AreaRegression, CovariateMeans, maximise_variance
from saeppl.solvers.normal_law import NormalLaw

METHODS = ("reml", "ml", "adjusted-reml", "adjusted-ml")
_RATIO_GRID = np.exp(np.r_[-16, -11, -8:9:1.5, 11:27:3])  # in units of a typical area mean's variance


@dataclass(frozen=True)
class _Statistics:
    """Sufficient statistics of B data sets. They are computed from least-squares residuals, to limit rounding."""

    least_squares: Array  # (B, p)
    means: Array  # (B, A)
    within_xy: Array  # (B, p)
    within_yy: Array  # (B,)
    within_xx: Array  # (B, p, p), or one for all
    included: Array  # (B, A), 1 or 0, or one row for all

    def take(self, index: Array) -> _Statistics:
        """Return the data sets at these positions, which are in increasing order."""
        if len(index) == len(self.means):
            return self
        return _Statistics(*(part if len(part) == 1 else part[index] for part in vars(self).values()))


class NormalNestedError(AreaByArea):
    """The solver of the nested-error model with a normal effect and normal errors."""

    _positive = ("sigma2_e",)

    def __init__(self, sample: Sample, error_weights: str | None) -> None:
        self.sample = sample
        self._error_weights = error_weights
        self._precision = precision_of(sample.rows, error_weights)
        root = np.sqrt(self._precision)[:, None]
        # An orthonormal basis makes the fit indifferent to the units of the covariates.
        orthonormal, self._triangle = np.linalg.qr(sample.rows.x * root)
        self._basis = orthonormal / root
        self._power = adjustment_power(sample, None if error_weights else orthonormal)
        self._area = sample.area
        self._totals = sum_segments(self._precision, sample.sizes)
        self._x_means = CovariateMeans(self._means(self._basis.T).T)
        self._centred = self._basis - self._x_means.x[self._area]
        self._within_xx = (self._centred.T * self._precision) @ self._centred

    def check_identified(self, y: Array) -> None:
        """Refuse a response that leaves no variation within areas to estimate σe² from."""
        if self.sample.sizes.max() == 1 and np.ptp(self._precision) > 0:
            return
        statistics = self._statistics(y[None])
        slope = np.linalg.lstsq(self._within_xx, statistics.within_xy[0], rcond=1e-12)[0]
        within_rss = statistics.within_yy[0] - slope @ statistics.within_xy[0]
        if within_rss <= 1e-13 * statistics.within_yy[0] + 1e-27 * (self._precision @ y**2):
            raise InputError(
                "The response does not vary within areas once the covariates are allowed for, so the unit "
                "variance cannot be estimated. Check that it is not constant or among its own covariates, "
                "and that some areas have two or more units."
            )

    def adjusted(self, method: str) -> str:
        """Return the form of the method that never estimates the area variance as zero."""
        return adjusted_form(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of the batch."""
        return self._estimate(self._statistics(observed["y"]), method)

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn, by subtracting it from the sufficient statistics."""
        whole = self._statistics(self.sample.y[None])
        sizes = self.sample.sizes
        residuals = self.sample.y - self._basis @ whole.least_squares[0] - whole.means[0, self._area]
        columns = np.column_stack([self._centred, residuals]) * np.sqrt(self._precision)[:, None]
        parts = (
            columns[first : first + size] for first, size in zip(self.sample.starts[areas], sizes[areas], strict=True)
        )
        rest = columns.T @ columns - np.array([part.T @ part for part in parts])
        statistics = _Statistics(
            whole.least_squares,
            whole.means.repeat(len(areas), axis=0),
            rest[:, -1, :-1],
            rest[:, -1, -1],
            rest[:, :-1, :-1],
            np.arange(len(sizes)) != areas[:, None],
        )
        return self._estimate(statistics, method)

    def _estimate(self, statistics: _Statistics, method: str) -> Parameters:
        ratio, converged = self._best_ratio(statistics, method)
        regression, rss = self._regress(statistics, ratio)
        sigma2_e = rss / self._freedom(statistics, method)
        beta = solve_triangular(
            self._triangle, (regression.coefficients + statistics.least_squares).T, check_finite=False
        ).T
        values = {"beta": beta, "sigma2_u": ratio * sigma2_e, "sigma2_e": sigma2_e}
        return Parameters(values, converged & (sigma2_e > 0), {"sigma2_u": ratio == 0})

    def profile(self, y: Array, method: str) -> Array:
        """Return the maximised log-likelihoods (B,) of data sets `y` (B, n), up to a constant."""
        statistics = self._statistics(y)
        ratio, _ = self._best_ratio(statistics, method)
        return self._objective(statistics, ratio, method)[0]

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the log-likelihoods of one fit, and standard errors from the expected information."""
        sigma2_e = psi["sigma2_e"][0]
        ratio = psi["sigma2_u"] / sigma2_e
        regression, rss = self._regress(self._statistics(self.sample.y[None]), ratio)
        n, p = self._basis.shape
        full = -0.5 * (
            n * np.log(2 * np.pi * sigma2_e)
            - np.log(self._precision).sum()
            + np.log1p(ratio * self._totals).sum()
            + rss[0] / sigma2_e
        )
        log_determinant = regression.log_determinant[0] + 2 * np.log(np.abs(np.diag(self._triangle))).sum()
        restricted = full + 0.5 * (p * np.log(2 * np.pi * sigma2_e) - log_determinant)

        to_terms = solve_triangular(self._triangle, np.eye(p))
        of_beta = sigma2_e * (to_terms @ regression.inverse[0] @ to_terms.T)
        # The expected information of (σu², σe²), in units of σe⁻⁴.
        gradients = regression.weights[0] * np.stack([np.ones_like(self._totals), 1 / self._totals])
        information = 0.5 * (gradients @ gradients.T + np.diag([0, n - self.sample.n_areas]))
        return Assessment.with_covariances(
            psi,
            {("beta",): of_beta, ("sigma2_u", "sigma2_e"): sigma2_e**2 * np.linalg.inv(information)},
            loglik=float(restricted if method.endswith("reml") else full),
            full_loglik=float(full),
            n_parameters=p + 2,
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` sets of area effects and unit responses from the model."""
        effects = np.sqrt(psi["sigma2_u"])[:, None] * rng.standard_normal((count, self.sample.n_areas))
        y = rng.standard_normal((count, len(self._area)))
        y *= np.sqrt(psi["sigma2_e"][:, None] / self._precision)
        y += psi["beta"] @ self.sample.rows.x.T
        y += effects.repeat(self.sample.sizes, axis=1)
        return Simulated.with_scalar_effects(effects, {"y": y})

    def law_given(self, psi: Parameters, sample: Sample) -> NormalLaw:
        """Return the normal distribution of each area's effect given the sample."""
        precision = precision_of(sample.rows, self._error_weights)
        residuals = sample.observed["y"] - psi["beta"] @ sample.rows.x.T
        totals = sum_segments(precision, sample.sizes)[:, None]
        gain = psi["sigma2_u"] / (psi["sigma2_e"] + psi["sigma2_u"] * totals)
        return NormalLaw(gain * sum_segments(residuals * precision, sample.sizes).T, gain * psi["sigma2_e"])

    def _weighted(self, values: Array) -> Array:
        return values if self._error_weights is None else values * self._precision

    def _means(self, values: Array) -> Array:
        return sum_segments(self._weighted(values), self.sample.sizes) / self._totals

    def _statistics(self, y: Array) -> _Statistics:
        least_squares = self._weighted(y) @ self._basis
        residuals = least_squares @ self._basis.T
        np.subtract(y, residuals, out=residuals)
        means = self._means(residuals)
        residuals -= means.repeat(self.sample.sizes, axis=1)
        weighted = self._weighted(residuals)
        return _Statistics(
            least_squares,
            means,
            weighted @ self._centred,
            np.vecdot(weighted, residuals),
            self._within_xx[None],
            np.ones((1, means.shape[1]), dtype=bool),
        )

    def _regress(self, data: _Statistics, ratio: Array) -> tuple[AreaRegression, Array]:
        """Return the generalised least squares fits at these variance ratios, and their residual sums of squares."""
        weights = data.included / (ratio[:, None] + 1 / self._totals)
        fit = AreaRegression.solve(self._x_means, data.means, weights, data.within_xx, data.within_xy)
        within = np.vecdot(fit.coefficients, np.vecdot(data.within_xx, fit.coefficients[:, None]) - 2 * data.within_xy)
        return fit, data.within_yy + within + np.vecdot(weights, fit.residuals**2)

    def _freedom(self, data: _Statistics, method: str) -> Array:
        """Return the divisors (B,) that turn the residual sums of squares into estimates of σe².

        An adjusted likelihood changes the divisor, because its factor is a power of σu² = ρ σe².
        """
        n = data.included @ self.sample.sizes
        p = self._basis.shape[1]
        return n - p * method.endswith("reml") - 2 * self._power * is_adjusted(method)

    def _objective(self, data: _Statistics, ratio: Array, method: str) -> tuple[Array, Array]:
        """Return each data set's profile log-likelihood, and its derivative in the ratio."""
        fit, rss = self._regress(data, ratio)
        freedom = self._freedom(data, method)
        squared_weights = fit.weights**2
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.log(fit.weights).sum(axis=1, where=data.included) - freedom * np.log(rss)
            slope = freedom * np.vecdot(squared_weights, fit.residuals**2) / rss - fit.weights.sum(axis=1)
            if method.endswith("reml"):
                value -= fit.log_determinant
                slope += (self._x_means.gram(squared_weights) * fit.inverse).sum(axis=(1, 2))
            if is_adjusted(method):
                value += 2 * self._power * np.log(ratio)
                slope += 2 * self._power / ratio
        return value / 2, slope / 2

    def _best_ratio(self, data: _Statistics, method: str) -> tuple[Array, Array]:
        return maximise_variance(
            lambda ratio, index: self._objective(data.take(index), ratio, method),
            _RATIO_GRID / self._totals.mean(),
            len(data.means),
        )
