"""The solver that takes its parameters from the estimating equations, and all else from the graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saeppl.core.adjustment import adjusted_form, adjustment_power, is_adjusted
from saeppl.core.arrays import Array, Observed, Parameters, Sample
from saeppl.core.contract import Assessment, ScalarLaw
from saeppl.solvers.estimating_equations.moments import Direct, normal_rule
from saeppl.solvers.estimating_equations.roots import RootSearch
from saeppl.solvers.wrappers.forwarding import Forwarding
from saeppl.solvers.wrappers.named_effect import TermSolver

METHODS = ("estimating-equations", "adjusted-estimating-equations")
_DIFFERENCE = 1e-6
_LOOSE = 10.0  # a standard error of some area's x'β, on a log or logit scale, that leaves θ undetermined


@dataclass(frozen=True)
class EquationSolver(Forwarding):
    """Estimates "beta" and "sigma2_u" from the mean and variance of the response, under a normal effect."""

    inner: TermSolver
    direct: Direct
    rough_link: Callable[[Array], Array]  # a guess at x'β + u from responses (B, A)

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        """Return the survey."""
        return self.inner.sample

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        """Return the graph's distribution of each area's x'β + u."""
        return self.inner.law_given(psi, sample)

    def adjusted(self, method: str) -> str:
        """Return the form of the method whose variance equation has no root at zero."""
        return adjusted_form(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set from its own start, so that a replicate gets the root that a survey would."""
        return self._fit(observed["y"], np.ones(observed["y"].shape), method)

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        included = np.arange(self.sample.n_areas) != areas[:, None]
        return self._fit(np.broadcast_to(self.sample.y, included.shape), included.astype(float), method)

    def _power(self, method: str) -> float:
        power = adjustment_power(self.sample)  # which also refuses a formula that fits every area exactly
        return power if is_adjusted(method) else 0.0

    def _fit(self, y: Array, included: Array, method: str) -> Parameters:
        basis, triangle = np.linalg.qr(self.sample.rows.x)
        start = self.rough_link(y) @ basis
        search = RootSearch(self.direct, basis, self.direct.of(y), included, start, self._power(method))
        with np.errstate(all="ignore"):  # a search with no root runs off, and is reported as not converged
            coefficients, sigma2, found = search.run()
        values = {"beta": coefficients @ np.linalg.inv(triangle).T, "sigma2_u": sigma2}
        return Parameters(values, found, {"sigma2_u": found & (sigma2 == 0)})

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the log-likelihood at the estimates, which is not its maximum, and their sandwich covariance."""
        graph, size = self.inner.inner, psi["beta"].size + 1
        loglik, covariance = np.nan, np.full((size, size), np.nan)
        if psi.converged[0]:
            free = slice(size - int(psi.boundary[0]))
            loglik, covariance[free, free] = graph.log_likelihood(psi), self._sandwich(psi, method, free)
        blocks: dict[tuple[str, ...], Array] = {("beta", "sigma2_u"): covariance}
        x = self.sample.rows.x
        undetermined = ["beta"] if (np.vecdot(x @ covariance[:-1, :-1], x) > _LOOSE**2).any() else []
        return Assessment.with_covariances(
            psi,
            blocks,
            loglik=loglik,
            full_loglik=loglik,
            n_parameters=size,
            measure=graph.measure,
            undetermined=undetermined,
        )

    def _sandwich(self, psi: Parameters, method: str, free: slice) -> Array:
        """Return the covariance of the `free` estimates, from the model's third and fourth moments."""
        basis, triangle = np.linalg.qr(self.sample.rows.x)
        eta, sigma2 = psi["beta"] @ self.sample.rows.x.T, psi["sigma2_u"][:, None]
        at = self.direct.moments(eta, sigma2)
        by_eta, by_sigma2 = (
            self.direct.moments(eta + _DIFFERENCE, sigma2),
            self.direct.moments(eta, sigma2 + _DIFFERENCE),
        )

        def slopes(name: str) -> Array:
            first, second = ((getattr(one, name) - getattr(at, name)).T / _DIFFERENCE for one in (by_eta, by_sigma2))
            return np.hstack([first * basis, second])

        sd = sigma2.item() ** 0.5
        scores, weights = normal_rule(sd, reach=8.5 + 4 * sd)
        theta, k2, k3, k4 = self.direct.cumulants(eta + sd * scores[:, None])
        gap = theta - at.mean
        third = weights @ (gap**3 + 3 * gap * k2 + k3)
        fourth = weights @ (gap**4 + 6 * gap**2 * k2 + 4 * gap * k3 + k4 + 3 * k2**2)
        a, b, variance = basis.T * at.mean_weight, at.variance_weight, at.variance[0]
        bread = np.vstack([a @ slopes("mean"), b @ slopes("variance")])
        bread[-1, -1] += self._power(method) / sd**4 if sd else 0
        cross = (a * third) @ b.T
        meat = np.block([[(a * variance) @ a.T, cross], [cross.T, (b * (fourth - variance**2)) @ b.T]])
        to_terms = np.eye(len(bread))
        to_terms[:-1, :-1] = np.linalg.inv(triangle)
        influence = to_terms[free, free] @ np.linalg.inv(bread[free, free])
        return influence @ meat[free, free] @ influence.T
