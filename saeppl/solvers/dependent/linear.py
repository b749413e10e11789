"""The normal linear model on a field, whose likelihood and restricted likelihood need only a few sums of the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from saeppl.core.adjustment import is_adjusted
from saeppl.core.arrays import Array, Observed, Parameters
from saeppl.core.contract import Assessment
from saeppl.core.optimise import Evaluation, Maximum
from saeppl.solvers.dependent.additive import AdditiveModel
from saeppl.solvers.dependent.normal import SparseNormal
from saeppl.solvers.dependent.solver import PRECISE, SparseSolver

LINEAR_METHODS = ("reml", "ml", "adjusted-reml", "adjusted-ml")
_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class _Profile:
    """The fits of β at B points."""

    loglik: Array  # (B,)
    beta: Array  # (B, p)
    information: Array  # (B, p, p) of the coefficients of the orthonormal covariates


class LinearLikelihood:
    """An `Objective` in the variance parameters alone. They are few, so differences give its gradient."""

    def __init__(self, model: AdditiveModel, observed: Observed, method: str, tolerance: float) -> None:
        self._model, self.coordinates, self.tolerance = model, model.coordinates, tolerance
        self._is_restricted, self._is_adjusted = method.endswith("reml"), is_adjusted(method)
        x, precision = model.orthonormal, model.observation.working(model.sample.y)[1]
        weighted = x * precision[:, None]
        self._xx = x.T @ weighted
        # Residuals lose less to rounding than the responses would.
        self._least_squares = np.linalg.solve(self._xx, weighted.T @ observed["y"].T).T
        residuals = observed["y"] - self._least_squares @ x.T
        self._yy = residuals**2 @ precision
        self._zx, self._zy = model.design.T @ weighted, model.design.T @ (residuals * precision).T
        self._zz = (model.pairing.T @ precision)[:, None]
        self._constant = np.log(precision).sum()

    def __call__(self, points: Array, data_sets: Array) -> Evaluation:
        """Evaluate at points (B, d). `data_sets` (B,) gives the position of the data set for each point."""
        size = points.shape[1]
        steps = _DIFFERENCE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        around = (points[:, None] + steps).reshape(-1, size)
        values = self.profile(around, data_sets.repeat(len(steps))).loglik
        values = (values + self.coordinates.adjustment(around) if self._is_adjusted else values).reshape(-1, len(steps))
        gradient = (values[:, 1 : size + 1] - values[:, size + 1 :]) / (2 * _DIFFERENCE)
        return Evaluation(
            np.where(np.isfinite(values).all(axis=1), values[:, 0], -np.inf), gradient, np.zeros(len(points))
        )

    def profile(self, points: Array, data_sets: Array) -> _Profile:
        """Return the best β at each point, and the log-likelihood there."""
        parts = self._model.field.batches(len(points), 2 * self._zx.size)
        found = [vars(self._profile(points[part], data_sets[part])).values() for part in parts]
        return _Profile(*map(np.concatenate, zip(*found, strict=True)))

    def _profile(self, points: Array, data_sets: Array) -> _Profile:
        model, values = self._model, self.coordinates.parameters(points)
        (count, terms), prior = model.orthonormal.shape, model.prior(values)
        error = values.get("sigma2_e", np.ones(len(points)))
        scales = model.scales(values) / np.sqrt(error)
        normal = SparseNormal(model.field, prior.precision + model.pair_scales(scales) * self._zz)
        sums = np.concatenate([self._zx[..., None] * scales[:, None], (self._zy[:, data_sets] * scales)[:, None]], 1)
        white = np.ascontiguousarray(normal.whiten(sums).T)
        explained = white @ white.mT
        is_sound = np.isfinite(explained).all(axis=(1, 2))
        explained[~is_sound] = 0
        # The ridge is below rounding error, and only keeps a wild point from raising an error.
        xx, xy = self._xx * (1 + 1e-15 * np.eye(terms)) - explained[:, :-1, :-1], -explained[:, :-1, -1]
        sign, log_determinant = np.linalg.slogdet(xx)
        is_sound &= sign > 0
        xx[~is_sound] = self._xx
        change = np.linalg.solve(xx, xy[..., None])[..., 0]
        squares = self._yy[data_sets] - explained[:, -1, -1] - np.vecdot(change, xy)
        deviance = normal.log_determinant - prior.log_determinant + squares / error - self._constant
        deviance += (count - terms * self._is_restricted) * np.log(2 * np.pi * error)
        if self._is_restricted:
            deviance += log_determinant + 2 * np.log(np.abs(np.diag(model.triangle))).sum()
        beta = np.linalg.solve(model.triangle, (self._least_squares[data_sets] + change).T).T
        return _Profile(np.where(is_sound, -deviance / 2, -np.inf), beta, xx / error[:, None, None])


class LinearSolver(SparseSolver):
    """A `SparseSolver` that finds β by generalised least squares, and offers REML."""

    model: AdditiveModel

    def objective(self, observed: Observed, method: str, tolerance: float) -> LinearLikelihood:
        """Return the function that a method maximises."""
        return LinearLikelihood(self.model, observed, method, tolerance)

    def _parameters(self, maxima: Sequence[Maximum], observed: Observed) -> Parameters:
        psi = super()._parameters(maxima, observed)
        beta = self.objective(observed, "ml", PRECISE).profile(psi["_point"], np.arange(len(psi))).beta
        return replace(psi, values={"beta": beta, **psi.values})

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Add the covariance of β, and the likelihood that is not restricted."""
        found = super().assess(psi, method)
        profile = self.objective(self.sample.observed, "ml", PRECISE).profile(psi["_point"], np.zeros(1, dtype=int))
        to_terms = np.linalg.inv(self.model.triangle)
        return Assessment.with_covariances(
            psi,
            {("beta",): to_terms @ np.linalg.inv(profile.information[0]) @ to_terms.T, **found.covariances},
            loglik=found.loglik,
            full_loglik=float(profile.loglik[0]),
            n_parameters=found.n_parameters + len(to_terms),
            undetermined=found.undetermined,
        )
