"""The exact solver of the normal linear model with several effects in an area, on the model's scale."""

from __future__ import annotations

from functools import partial

import numpy as np

from saeppl.core.adjustment import adjusted_form
from saeppl.core.arrays import AREA, CLUSTER, Areas, Array, Effects, Observed, Parameters, Sample
from saeppl.core.contract import Assessment, Capabilities, EffectMoments, Simulated
from saeppl.core.independence import AreaByArea
from saeppl.solvers.mixed.law import MixedLaw
from saeppl.solvers.mixed.likelihood import Likelihood, Responses
from saeppl.solvers.mixed.structure import Structure
from saeppl.solvers.newton import derivatives

INCLUDED = "_included"  # an observed column that is False for the units whose response says nothing of this model


class MixedSolver(AreaByArea):
    """Fits by (restricted) maximum likelihood on sufficient statistics, and conditions in closed form."""

    def __init__(self, sample: Sample, structure: Structure) -> None:
        self.sample = sample
        self.structure = structure
        self._likelihood = Likelihood(sample, structure)
        self._survey = self._responses(sample.observed)
        # Every search starts here, so that no result depends on what was fitted before.
        self._start = self._likelihood.best(self._survey, "reml", None)[0][0]

    @property
    def capabilities(self) -> Capabilities:
        """A unit-level model whose effects can be pooled into one."""
        return Capabilities(level="unit", terms=self.structure.terms, can_pool=True)

    def adjusted(self, method: str) -> str:
        """Return the method whose likelihood is multiplied by each variance, or by the covariance's determinant."""
        return adjusted_form(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of a batch."""
        likelihood, data = self._likelihood, self._responses(observed)
        points, _, converged = likelihood.best(data, method, self._start)
        factors = likelihood.regress(data, points, np.arange(len(points)))[0]
        error_variance = factors[:, -1, -1] ** 2 / likelihood.freedom(data, method)
        values = {"beta": likelihood.coefficients(data, factors), **likelihood.variances(points, error_variance)}
        values |= {"_mixed_point": np.column_stack([points, np.log(error_variance)])}
        return Parameters(values, converged & (error_variance > 0), likelihood.at_zero(points))

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        included = (self.sample.area != areas[:, None]) & self.sample.observed.get(INCLUDED, True)
        return self.estimate({"y": np.broadcast_to(self.sample.y, included.shape), INCLUDED: included}, method)

    def profile(self, y: Array, method: str) -> Array:
        """Return the maximised log-likelihood of each data set (B, n), up to a constant."""
        return self._likelihood.best(self._responses({"y": y}), method, self._start)[1]

    def _responses(self, observed: Observed) -> Responses:
        return self._likelihood.responses(observed["y"], observed.get(INCLUDED))

    def _loglik(self, method: str, points: Array, index: Array) -> Array:
        """The survey's log-likelihood at points that end with the log of the error variance."""
        likelihood, data = self._likelihood, self._survey
        squares, rest = likelihood.parts(data, points[:, :-1], index, method)
        rest = rest - np.log(data.precision[data.precision > 0]).sum()
        if method.endswith("reml"):
            rest += 2 * np.log(np.abs(np.diag(likelihood.triangle))).sum()
        freedom = likelihood.freedom(data, method)
        return -0.5 * (freedom * (np.log(2 * np.pi) + points[:, -1]) + rest + squares * np.exp(-points[:, -1]))

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the likelihoods, and the covariances from the observed information."""
        likelihood, point, first = self._likelihood, psi["_mixed_point"], np.zeros(1, dtype=int)
        factor = likelihood.regress(self._survey, point[:, :-1], first)[0][0, :-1, :-1]
        root = np.linalg.inv(factor.T @ likelihood.triangle) * np.exp(point[0, -1] / 2)

        information = -derivatives(partial(self._loglik, method), point, first)[2][0]
        steps = 1e-6 * np.eye(point.shape[1])
        ahead, behind = (likelihood.variances(at[:, :-1], np.exp(at[:, -1])) for at in (point + steps, point - steps))
        slopes = np.column_stack([(ahead[name] - behind[name]) / 2e-6 for name in ahead]).T
        # A variance at zero has no standard error, and neither has a correlation at its bound.
        slopes[np.abs(slopes).max(axis=1) == 0] = np.nan
        if psi.at_zero.get("sigma2_slope", [False])[0] and self.structure.size == 2:
            slopes[2] = np.nan
        return Assessment.with_covariances(
            psi,
            {("beta",): root @ root.T, tuple(ahead): slopes @ np.linalg.pinv(information, hermitian=True) @ slopes.T},
            loglik=float(self._loglik(method.removeprefix("adjusted-"), point, first)[0]),
            full_loglik=float(self._loglik("ml", point, first)[0]),
            n_parameters=len(root) + point.shape[1],
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw effects and responses at the survey's covariates."""
        sample, structure = self.sample, self.structure
        scores = rng.standard_normal((sample.n_areas, count, 1, structure.size))
        terms = {AREA: scores @ structure.area_root(psi).mT}
        y = rng.standard_normal((count, len(sample.y))) * np.sqrt(structure.error_variance(psi, sample.rows))
        y += psi["beta"] @ sample.rows.x.T
        y += np.vecdot(terms[AREA][sample.area, :, 0], structure.loadings(sample.rows)[:, None]).T
        if structure.has_clusters:
            cluster = sample.rows.groups[CLUSTER]
            effects = rng.standard_normal((cluster.max() + 1, count)) * np.sqrt(psi["sigma2_v"])
            terms[CLUSTER] = effects[..., None, None]
            y += effects[cluster].T
        return Simulated(Effects(terms), {"y": y})

    def law_given(self, psi: Parameters, sample: Sample) -> MixedLaw:
        """Return the joint law of the effects of any sample's areas and clusters."""
        residuals = sample.observed["y"] - psi["beta"] @ sample.rows.x.T
        return MixedLaw.given(self.structure, psi, sample, residuals, self._weights(sample))

    def _weights(self, sample: Sample) -> tuple[Array | float, Array | float]:
        return sample.observed.get(INCLUDED, 1.0), 1.0

    def law_without_data(self, psi: Parameters, areas: Areas) -> MixedLaw:
        """Return the prior of these areas and their sampled clusters."""
        return MixedLaw.prior(self.structure, psi, areas)

    def effect_moments(self, psi: Parameters) -> dict[str, EffectMoments]:
        """Return the conditional mean and standard deviation of each area's and cluster's effects."""
        law, to_reported = self.law_given(psi, self.sample), self.structure.to_reported
        mean = law.mean[:, 0] @ to_reported.T
        sd = np.linalg.norm(to_reported @ law.root[:, 0], axis=-1)
        found = {"u": EffectMoments(AREA, mean[:, 0], sd[:, 0])}
        if self.structure.size > 1:
            slopes = 1 if self.structure.size == 2 else slice(1, None)
            found["u_slope"] = EffectMoments(AREA, mean[:, slopes], sd[:, slopes])
        if self.structure.has_clusters:
            mean, variance = law.cluster_moments()
            found["v"] = EffectMoments(CLUSTER, mean[:, 0], np.sqrt(variance[:, 0]))
        return found
