"""A fast solver of the logistic model with one normal area effect, by adaptive Gauss-Hermite quadrature."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from saeppl.core.adjustment import adjusted_form, adjustment_power, is_adjusted
from saeppl.core.arrays import Array, Observed, Parameters, Sample, sum_segments, weighted_moments
from saeppl.core.contract import Assessment, Simulated
from saeppl.core.independence import AreaByArea, DrawsByQuantile
from saeppl.solvers.logit.integrals import likelihood, tabulate
from saeppl.solvers.newton import maximise
from saeppl.solvers.responses.binary import BinaryResponse

_ZERO = 1e-4  # a smaller standard deviation of the logits is reported as zero


@dataclass(frozen=True)
class _GridLaw(DrawsByQuantile):
    """A density that is known on an even grid."""

    grid: Array  # (A, B, G)
    weights: Array
    is_discrete = False

    def nodes(self) -> tuple[Array, Array]:
        return self.grid, self.weights

    def moments(self) -> tuple[Array, Array]:
        return weighted_moments(self.grid, self.weights)

    def quantile(self, scores: Array) -> Array:
        # The distribution function between the points, by the midpoint rule with its first correction.
        correction = np.diff(self.weights) / 24
        below = self.weights.cumsum(axis=-1)[..., :-1] + correction
        above = self.weights[..., ::-1].cumsum(axis=-1)[..., -2::-1] - correction
        knots = np.sign(above - below) * special.ndtri(np.clip(np.minimum(below, above), 1e-300, 0.5))
        edges = (self.grid[..., 1:] + self.grid[..., :-1]) / 2
        scores = np.broadcast_to(scores, (*self.grid.shape[:2], np.shape(scores)[-1]))
        values = [np.interp(scores[cell], knots[cell], edges[cell]) for cell in np.ndindex(*scores.shape[:2])]
        return np.reshape(values, scores.shape)

    def tails(self) -> None:
        return None


class ExactLogit(AreaByArea):
    """Fits by Newton's method. The names of its parameters end in `suffix`."""

    response = BinaryResponse()

    def __init__(self, sample: Sample, suffix: str = "") -> None:
        self.sample = sample
        self._beta, self._variance = f"beta{suffix}", f"sigma2_u{suffix}"
        # Orthogonal columns with a mean square of one make the fit indifferent to the units of the covariates.
        orthonormal, triangle = np.linalg.qr(sample.rows.x)
        self._basis = np.ascontiguousarray(orthonormal * np.sqrt(len(sample.y)))
        self._triangle = triangle / np.sqrt(len(sample.y))
        self._bounds = np.r_[0, sample.sizes.cumsum()]
        self._power = adjustment_power(sample)
        self._start = np.r_[self._basis.mean(axis=0) * special.logit(sample.y.mean()), 0.5]
        self._start = self._best(sample.y[None], np.array([-1]), "adjusted-ml")[0][0]

    def adjusted(self, method: str) -> str:
        """Return the method whose likelihood is multiplied by the area variance."""
        return adjusted_form(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of a batch."""
        return self._parameters(*self._best(observed["y"], np.full(len(observed["y"]), -1), method))

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        return self._parameters(*self._best(np.tile(self.sample.y, (len(areas), 1)), areas, method))

    def _evaluate(
        self, y: Array, omitted: Array, method: str, order: int, points: Array, index: Array
    ) -> tuple[Array, Array, Array]:
        found = [
            likelihood(
                self._basis, np.array(y[data], dtype=float), self._bounds, point.copy(), int(omitted[data]), order
            )
            for point, data in zip(points, index, strict=True)
        ]
        value, gradient, lower = map(np.array, zip(*found, strict=True))
        hessian = lower + np.tril(lower, -1).mT
        if is_adjusted(method):
            with np.errstate(divide="ignore"):  # a step that lands on zero is then shortened
                value += self._power * np.log(points[:, -1] ** 2)
                gradient[:, -1] += 2 * self._power / points[:, -1]
                hessian[:, -1, -1] -= 2 * self._power / points[:, -1] ** 2
        return value, gradient, hessian

    def _best(self, y: Array, omitted: Array, method: str) -> tuple[Array, Array]:
        evaluate = partial(self._evaluate, y, omitted, method)
        start = np.tile(self._start, (len(y), 1))
        return maximise(lambda points, index: evaluate(0, points, index)[0], start, partial(evaluate, 2))

    def _parameters(self, points: Array, converged: Array) -> Parameters:
        is_zero = np.abs(points[:, -1]) < _ZERO
        beta = np.linalg.solve(self._triangle, points[:, :-1].T).T
        values = {self._beta: beta, self._variance: np.where(is_zero, 0.0, points[:, -1] ** 2)}
        return Parameters(values, converged, {self._variance: is_zero})

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the likelihood, and the covariance from the observed information."""
        sd = np.sqrt(psi[self._variance])
        point = np.r_[self._triangle @ psi[self._beta][0], sd]
        at = partial(self._evaluate, self.sample.y[None], np.array([-1]), points=point[None], index=np.array([0]))
        slopes = np.zeros((len(point), len(point)))
        slopes[:-1, :-1], slopes[-1, -1] = np.linalg.inv(self._triangle), 2 * sd[0] or np.nan
        covariance = slopes @ np.linalg.pinv(-at(method, 2)[2][0], hermitian=True) @ slopes.T
        loglik = float(at("ml", 0)[0][0])
        return Assessment.with_covariances(
            psi,
            {(self._beta, self._variance): covariance},
            loglik=loglik,
            full_loglik=loglik,
            n_parameters=len(point),
            measure="a probability of the response",
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw effects and responses at the survey's covariates."""
        effects = np.sqrt(psi[self._variance])[:, None] * rng.standard_normal((count, self.sample.n_areas))
        logits = psi[self._beta] @ self.sample.rows.x.T + effects[:, self.sample.area]
        return Simulated.with_scalar_effects(effects, {"y": 1.0 * (logits > rng.logistic(size=logits.shape))})

    def law_given(self, psi: Parameters, sample: Sample) -> _GridLaw:
        """Return the distribution of the effects of any sample's areas."""
        y = sample.observed["y"]
        batch = max(len(psi), len(y))
        odds = np.exp(np.minimum(psi[self._beta] @ sample.rows.x.T, 200))
        successes = sum_segments(np.broadcast_to(y, (batch, y.shape[1])), sample.sizes).T
        sds = np.sqrt(np.broadcast_to(psi[self._variance], batch))
        arrays = (np.array(one, float, order="C") for one in (np.broadcast_to(odds, (batch, y.shape[1])), successes))
        grid, density = tabulate(*arrays, np.r_[0, sample.sizes.cumsum()], sds)
        return _GridLaw(grid * sds[:, None], density / density.sum(axis=-1, keepdims=True))
