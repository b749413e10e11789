"""The exact solver of the measurement-error model, on the model's scale. Its effect is x'β + u, at the true x.

W is the observed value of the covariates x, C is the variance of its error, ψ is the sampling variance of y, and σ²
is the area variance.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from saeppl.core.adjustment import adjustment_power
from saeppl.core.arrays import AREA, Array, Observed, Parameters, Sample, take_columns
from saeppl.core.contract import Assessment, Capabilities, EffectMoments, Simulated, Solver
from saeppl.core.independence import AreaByArea
from saeppl.errors import InputError
from saeppl.solvers.fay_herriot.exact import by_area
from saeppl.solvers.measurement_error.search import Equations, gram, solve
from saeppl.solvers.normal_law import NormalLaw

METHODS = UNBIASED, ADJUSTED, ML = ("estimating-equations", "adjusted-estimating-equations", "ml")


@dataclass(frozen=True)
class Sources:
    """Two independent estimates of each area's effect, y and W'β. Everything broadcasts to (A, B)."""

    y: Array
    sampling: Array  # ψ, the sampling variance, which is infinite in an unsampled area
    line: Array  # W'β, the regression estimate
    line_error: Array  # β'Cβ, the variance that measurement error adds to W'β
    between: Array  # σ², the area variance

    def law(self) -> NormalLaw:
        """Return the distribution of the effect given y and W, under a flat prior on the true covariates."""
        shrinkage = self.shrinkage
        return NormalLaw(self.y + shrinkage * (self.line - self.y), shrinkage * (self.between + self.line_error))

    @property
    def shrinkage(self) -> Array:
        """Return the weight (A, B) that the predictor puts on W'β rather than y, usually written 1 − γ."""
        return 1 / (1 + (self.between + self.line_error) / self.sampling)


class ExactMeasurementError(AreaByArea):
    """The solver of an area-level model whose covariates have known error variances.

    `variance` names the column of sampling variances. `errors` maps the position of each mismeasured term to the
    column of its error variances.
    """

    def __init__(self, sample: Sample, variance: str, errors: Mapping[int, str], log_scale: bool) -> None:
        self._variance = variance
        self._errors = errors
        self._log_scale = log_scale
        self._terms = list(errors)
        x = sample.rows.x
        self._names = [f"w{term}" for term in errors]
        covariates = {name: x[None, :, term] for name, term in zip(self._names, errors, strict=True)}
        self.sample = sample.observing({"y": sample.observed["y"], **covariates})
        self.sampling = sample.rows.columns[variance]
        self._error_variances = np.array([sample.rows.columns[name] for name in errors.values()])
        self._power = adjustment_power(sample)
        # An orthonormal basis makes the fit indifferent to the units of the covariates.
        self._basis, self._triangle = np.linalg.qr(x)
        self._to_terms = solve_triangular(self._triangle, np.eye(x.shape[1]))

    @property
    def capabilities(self) -> Capabilities:
        """Declare an area-level model whose simulated surveys redraw some covariates."""
        return Capabilities(level="area", mismeasured_covariates=True)

    def adjusted(self, method: str) -> str:
        """Return the adjusted estimating equations, which never estimate the area variance as zero."""
        return ADJUSTED

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of the batch."""
        return self._solve(self._equations(observed, method))

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        equations = self._equations(take_columns(self.sample.observed, np.zeros(len(areas), dtype=int)), method)
        equations.included[np.arange(len(areas)), areas] = 0
        # The fit fails if the omitted area was the only one that determined some coefficient.
        is_needed = (self._basis[areas] ** 2).sum(axis=1) > 1 - 1e-9
        equations.included[is_needed] = 1
        psi = self._solve(equations)
        return replace(psi, converged=psi.converged & ~is_needed)

    def _equations(self, observed: Observed, method: str) -> Equations:
        y = observed["y"]
        to_slopes = self._to_terms[self._terms]
        moved = np.stack([observed[name] - self.sample.observed[name] for name in self._names], axis=1)
        w = self._basis.T + to_slopes.T @ moved
        power = self._power * (method == ADJUSTED)
        return Equations(y, w, np.ones(y.shape), self.sampling, self._error_variances, to_slopes, method == ML, power)

    def _solve(self, equations: Equations) -> Parameters:
        coefficients, variance, converged = solve(equations)
        return Parameters(
            {"beta": coefficients @ self._to_terms.T, "sigma2_u": variance}, converged, {"sigma2_u": variance == 0}
        )

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the log-likelihood and standard errors of one fit."""
        equations = self._equations(self.sample.observed, method)
        point = psi["beta"] @ self._triangle.T
        loglik = -equations.loss(point, psi["sigma2_u"], with_logs=True)[0] - len(self.sampling) * np.log(2 * np.pi) / 2
        to_terms = block_diag(self._to_terms, 1)
        covariance = np.full(to_terms.shape, np.nan)
        if psi.converged[0]:
            covariance = to_terms @ _covariance(equations, point, psi["sigma2_u"]) @ to_terms.T
        return Assessment.with_covariances(
            psi,
            {("beta", "sigma2_u"): covariance},
            loglik=float(loglik),
            full_loglik=float(loglik),
            n_parameters=len(covariance),
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` surveys of both y and W, holding the true covariates at their estimates."""
        sources = self.sources(psi, self.sample)
        x = self.sample.rows.x
        other_variance = sources.between + sources.sampling
        # On the log scale the estimates' own noise would inflate E θ², and each MSE with it. This shift undoes that.
        weighted_residual = (sources.y - sources.line - other_variance * self._log_scale) / (
            other_variance + sources.line_error
        )
        covariate_shift = (
            psi["beta"][:, self._terms].T[..., None] * self._error_variances[:, None] * weighted_residual.T
        )
        noise = rng.standard_normal((2 + len(self._terms), len(psi), count // len(psi), len(x)))
        line = (sources.line + sources.line_error * weighted_residual).T
        effects = line[:, None] + np.sqrt(psi["sigma2_u"])[:, None, None] * noise[0]
        columns = {"y": effects + np.sqrt(self.sampling) * noise[1]}
        for index, (name, term) in enumerate(zip(self._names, self._terms, strict=True)):
            columns[name] = (
                x[:, term] + covariate_shift[index][:, None] + self._error_variances[index] ** 0.5 * noise[2 + index]
            )
        return Simulated.with_scalar_effects(
            effects.reshape(count, -1), {name: values.reshape(count, -1) for name, values in columns.items()}
        )

    def law_given(self, psi: Parameters, sample: Sample) -> NormalLaw:
        """Return the normal distribution of each area's effect given y and W."""
        return self.sources(psi, sample).law()

    def effect_moments(self, psi: Parameters) -> dict[str, EffectMoments]:
        """Return the conditional moments of u, which shares each residual with the errors in y and W."""
        sources = self.sources(psi, self.sample)
        share = sources.between / (sources.between + sources.line_error + sources.sampling)
        mean, variance = share * (sources.y - sources.line), (1 - share) * sources.between
        return {"u": EffectMoments(AREA, mean[:, 0], np.sqrt(variance[:, 0]))}

    def sources(self, psi: Parameters, sample: Sample) -> Sources:
        """Return each area's direct and regression estimates, with their variances."""
        rows = sample.area_rows
        beta = psi["beta"]
        assert rows is not None
        line = rows.x @ beta.T
        line_error = np.zeros((len(rows), len(psi)))
        for name, (term, column) in zip(self._names, self._errors.items(), strict=True):
            if (rows.columns[column] < 0).any():  # the survey's were checked as it was read
                raise InputError(f"Column {column!r} of the population holds variances, so it cannot be negative.")
            line = line + by_area(sample, sample.observed[name] - sample.rows.x[:, term], 0.0).T * beta[:, term]
            line_error += rows.columns[column][:, None] * beta[:, term] ** 2
        sampling = by_area(sample, sample.rows.columns[self._variance], np.inf)[:, None]
        return Sources(by_area(sample, sample.observed["y"], 0.0).T, sampling, line, line_error, psi["sigma2_u"])


class GraphFitted(ExactMeasurementError):
    """Fits the survey with the PyMC graph, but refits replicates with the exact formulas.

    The graph takes the observed covariates W as fixed, and replicates redraw them.
    """

    def __init__(
        self, graph: Solver, sample: Sample, variance: str, errors: Mapping[int, str], log_scale: bool
    ) -> None:
        super().__init__(sample, variance, errors, log_scale)
        self._graph = graph

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of a batch, using the graph only for maximum likelihood on the survey itself."""
        if method != ML or observed is not self.sample.observed:
            return super().estimate(observed, method, start)
        psi = self._graph.estimate(self._graph.sample.observed, method)
        # The graph's search works on log σ², so it only approaches zero.
        boundary = psi["sigma2_u"] < 1e-3 * self.assess(psi, method).standard_errors["sigma2_u"]
        return Parameters({name: psi[name] for name in ("beta", "sigma2_u")}, psi.converged, {"sigma2_u": boundary})


def _covariance(equations: Equations, point: Array, variance: Array) -> Array:
    """Return the covariance (p + 1, p + 1) of one fit's coefficients and σ².

    It is the inverse information under ML, and the sandwich estimate otherwise.
    """
    x, weights = equations.covariates(point, variance)
    spill = equations.spill(point)
    cross = spill[0] @ weights[0] ** 2
    of_variance = (weights**2).sum() / 2
    if equations.is_ml:
        slope = block_diag((gram(equations.w, weights) + 2 * gram(spill, weights**2))[0], of_variance)
        slope[:-1, -1] = slope[-1, :-1] = cross
        return np.linalg.inv(slope)
    # The paper's Theorem 2 inverts the middle matrix, which is the equations' variance and not their slope.
    slope = block_diag(equations.derivatives(point, variance)[1][0], of_variance)
    slope[:-1, -1] = cross
    bread = np.linalg.inv(slope)
    return bread @ block_diag(gram(x, weights)[0], of_variance) @ bread.T
