"""The second-order MSE of an area-level linear model on a field, with no matrix of areas by areas.

It is g1 + g2 + 2 g3, as Rao and Yu give it. Without time it also has Singh, Shukla and Kundu's terms for the curvature
of the effects' covariance and for the bias of ML, as in R's sae. Derivatives in the parameters are differences.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from saeppl.core.adjustment import is_adjusted
from saeppl.core.arrays import Array, Parameters, Sample
from saeppl.solvers.dependent.additive import AdditiveModel, incidence
from saeppl.solvers.dependent.model import Values
from saeppl.solvers.dependent.normal import SparseNormal

_COLUMNS = 64  # places at a time, so that the solves stay in the cache
_SMALL_STEP, _WIDE_STEP = 1e-6, 1e-3  # as shares of a parameter's distance from its nearest bound


class _Covariances:
    """The effects' covariances G before the data and K after them, under one parameter vector."""

    def __init__(self, model: AdditiveModel, values: Values) -> None:
        self._model = model
        self._precision = precision = model.observation.working(model.sample.y)[1][:, None]
        scales, self._prior = model.scales(values), model.prior(values).precision
        self._pair_scales = model.pair_scales(scales)
        self.after = SparseNormal(model.field, self._prior + self._pair_scales * (model.pairing.T @ precision))
        self.rows = sparse.csr_array(model.design * scales.T)  # (n, N)
        self.places = sparse.csr_array(incidence(model.at_places, len(scales)) * scales.T)

    @cached_property
    def before(self) -> SparseNormal:
        return SparseNormal(self._model.field, self._prior)

    def columns(self, normal: SparseNormal, part: slice) -> Array:
        """Return the covariances (n, R) of the rows' effects with those at some places."""
        return self.rows @ normal.solve(self.places[part].T.toarray(order="C"))

    @cached_property
    def predicted_covariates(self) -> Array:
        """The field (N, p) that would be predicted if each covariate were the response."""
        return self.after.solve(self.rows.T @ (self._precision * self._model.orthonormal))

    @cached_property
    def coefficient_root(self) -> Array:
        """A root (p, p) of the covariance of the estimated coefficients, (X'V⁻¹X)⁻¹."""
        return np.linalg.inv(np.linalg.cholesky(self._model.orthonormal.T @ self._weighted_covariates)).T

    @cached_property
    def _weighted_covariates(self) -> Array:
        return self._precision * (self._model.orthonormal - self.rows @ self.predicted_covariates)

    @cached_property
    def projection_root(self) -> Array:
        """F (n, p), such that REML's projection is V⁻¹ − F F'."""
        return self._weighted_covariates @ self.coefficient_root

    @cached_property
    def leading(self) -> Array:
        """g1 at every place."""
        pattern, scaled = self._model.field.pattern, (self.after.covariance() * self._pair_scales)[:, 0]
        pairs = combinations_with_replacement(self._model.at_places.T, 2)
        return np.sum([(pattern.copies * scaled)[pattern.positions(*pair)] for pair in pairs], axis=0)


class FieldSecondOrder:
    """The MSE at every place, for one fit. Calling it gives some areas' MSEs (A, 1), corrected for bias and not."""

    def __init__(self, model: AdditiveModel, has_time: bool, psi: Parameters, method: str) -> None:
        self._model = model
        self._values = {name: value for name, value in psi.values.items() if not name.startswith("_")}
        self._names = [name for name in self._values if name != "beta"]
        self._room = np.array([_room(name, float(psi[name][0])) for name in self._names])
        self._fit = fit = _Covariances(model, self._values)
        self._near = [_Covariances(model, self._moved(step)) for step in np.diag(_SMALL_STEP * self._room)]
        information, spreads = self._sums(is_restricted=method.endswith("reml") or not has_time)
        error = np.linalg.pinv(information, hermitian=True)  # of the parameters, in units of their room
        g3 = np.einsum("jk,jkp->p", error, spreads)
        self._plain = fit.leading + g3
        self._correction = g3 if has_time else -self._curvature(error) / 2
        slopes = np.array([one.leading - fit.leading for one in self._near]) / _SMALL_STEP
        self._correction = self._correction - self._score_bias(method, has_time) @ error @ slopes

    def _moved(self, step: Array) -> dict[str, Array]:
        return self._values | {name: self._values[name] + own for name, own in zip(self._names, step, strict=True)}

    def _sums(self, is_restricted: bool) -> tuple[Array, Array]:
        """Return the information (m, m), and the covariances (m, m, places) of the predictor's derivatives."""
        model, fit, count = self._model, self._fit, len(self._names)
        precision = model.observation.working(model.sample.y)[1][:, None]
        row_of = np.full(len(model.at_places), -1)
        row_of[model.sample.places] = np.arange(len(precision))
        information, spreads = np.zeros((count, count)), np.zeros((count, count, len(row_of)))
        for part in (slice(start, start + _COLUMNS) for start in range(0, len(row_of), _COLUMNS)):
            before, after = fit.columns(fit.before, part), fit.columns(fit.after, part)
            weights = np.array([precision * (one.columns(one.after, part) - after) for one in self._near])
            white = np.array([fit.before.whiten(fit.rows.T @ own) for own in weights])
            spreads[..., part] = np.einsum("jnr,knr->jkr", weights / precision, weights)
            spreads[..., part] += np.einsum("jnr,knr->jkr", white, white)
            # The information is −½ tr(∂V ∂P), and a sampled place gives one column of each factor.
            rows, is_sampled = row_of[part], (row_of[part] >= 0)[:, None]
            falls = weights * (precision[rows] * is_sampled).T
            for fall, one in zip(falls, self._near, strict=True) if is_restricted else ():
                fall += one.projection_root @ (one.projection_root[rows] * is_sampled).T
                fall -= fit.projection_root @ (fit.projection_root[rows] * is_sampled).T
            rises = np.array([one.columns(one.before, part) - before for one in self._near])
            information += rises.reshape(count, -1) @ falls.reshape(count, -1).T / 2
        return (information + information.T) / (2 * _SMALL_STEP**2), spreads / _SMALL_STEP**2

    def _curvature(self, error: Array) -> Array:
        """Return the trace of g1's Hessian times the parameters' covariance, at every place."""
        total = np.zeros(len(self._fit.leading))
        variances, directions = np.linalg.eigh(error)
        for variance, step in zip(variances, _WIDE_STEP * directions.T * self._room, strict=True):
            above, below = (_Covariances(self._model, self._moved(move)).leading for move in (step, -step))
            total += variance * (above + below - 2 * self._fit.leading) / _WIDE_STEP**2
        return total

    def _score_bias(self, method: str, has_time: bool) -> Array:
        """Return the mean (m,) of the slope of the function that the method maximises, at the true parameters."""
        bias = np.zeros(len(self._names))
        if not (method.endswith("reml") or has_time):
            sizes = np.array([np.log(np.diag(one.coefficient_root)).sum() for one in (self._fit, *self._near)])
            bias += sizes[0] - sizes[1:]
        if is_adjusted(method):
            adjustment = self._model.coordinates.adjustment_at
            moved = [adjustment(self._moved(step))[0] for step in np.diag(_SMALL_STEP * self._room)]
            bias += moved - adjustment(self._values)
        return bias / _SMALL_STEP

    def __call__(self, sample: Sample) -> tuple[Array, Array]:
        """Return the MSEs of the sample's areas."""
        assert sample.area_rows is not None
        fit, places = self._fit, sample.places
        covariates = np.linalg.solve(self._model.triangle.T, sample.area_rows.x.T).T
        g2 = (((covariates - fit.places[places] @ fit.predicted_covariates) @ fit.coefficient_root) ** 2).sum(axis=1)
        plain = self._plain[places] + g2
        return (plain + self._correction[places])[:, None], plain[:, None]


def _room(name: str, value: float) -> float:
    """Return a parameter's distance from its nearest bound."""
    return value if name.startswith("sigma2") else min(value, 1 - value) if name == "phi" else 1 - abs(value)
