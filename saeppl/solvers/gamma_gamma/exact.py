"""The exact solver of the gamma-gamma model. Its effect is log(shape / u), which adds to the log of the mean.

A "point" is a parameter vector: the coefficients on an orthonormal basis, then log shape and log delta.
Newton's method fits a whole batch of data sets at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from saeppl.core.adjustment import adjusted_form, adjustment_power, is_adjusted
from saeppl.core.arrays import AREA, Array, Effects, Observed, Parameters, Sample, sum_segments
from saeppl.core.contract import Assessment, EffectMoments, Simulated
from saeppl.core.independence import AreaByArea
from saeppl.core.jit import kernel
from saeppl.solvers.gamma_gamma.law import LogGammaLaw
from saeppl.solvers.gram import weighted_gram
from saeppl.solvers.responses.gamma import GammaResponse, gamma_quantile

_MOST_STEPS = 100
_LONGEST_STEP = 2.0
_GAIN_TOLERANCE = 1e-9
# The effect is taken to be absent once delta exceeds this multiple of shape × the mean sample size of an area.
_NO_EFFECT = 1e4


@dataclass(frozen=True)
class _Batch:
    """B data sets, with the areas that each fit includes."""

    y: Array  # (B, n)
    included: Array  # (B, A), 1 or 0
    log_sums: Array  # (B, A), the sum of log y in each area

    def take(self, index: Array) -> _Batch:
        """Return the data sets at these positions, which are in increasing order."""
        if len(index) == len(self.y):
            return self
        return _Batch(self.y[index], self.included[index], self.log_sums[index])


@kernel
def _area_moments(values: Array, basis: Array, sizes: Array, moments: Array) -> None:
    """Fill `moments` (B, A, p) with each area's sums of `values` (B, n) times `basis` (p, n)."""
    for row in range(len(values)):
        for term in range(len(basis)):
            start = 0
            for area in range(len(sizes)):
                total = 0.0
                for offset in range(sizes[area]):
                    unit = np.uint64(start + offset)
                    total += values[row, unit] * basis[term, unit]
                moments[row, area, term] = total
                start += sizes[area]


class ExactGammaGamma(AreaByArea):
    """The solver of the gamma-gamma model, whose likelihood has a closed form."""

    _spread = ("delta", -1.0)
    _positive = ("shape",)
    response = GammaResponse("gamma", -1.0)

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self._area = sample.area
        self._power = adjustment_power(sample)
        orthonormal, triangle = np.linalg.qr(sample.rows.x / np.sqrt(len(sample.y)))
        self._basis = orthonormal * np.sqrt(len(sample.y))
        self._basis_by_term = np.ascontiguousarray(self._basis.T)
        self._triangle = triangle
        self._to_terms = np.linalg.inv(triangle)
        self._basis_sums = sum_segments(self._basis, sample.sizes, axis=0)

    def adjusted(self, method: str) -> str:
        """Return the form of the method that never estimates the effect's variance as zero."""
        return adjusted_form(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of the batch, starting from `start` or else from moment estimates."""
        batch = self._batch(observed["y"])
        count = len(batch.y)
        points = (
            self._first_guess(batch) if start is None else self._points(start)[np.arange(count) * len(start) // count]
        )
        return self._maximise(points, batch, method)

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        batch = self._batch(np.tile(self.sample.y, (len(areas), 1)))
        batch.included[np.arange(len(areas)), areas] = 0
        return self._maximise(np.tile(self._points(start), (len(areas), 1)), batch, method)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the log-likelihood of one fit, and standard errors from the observed information."""
        points = self._points(psi)
        batch = self._batch(self.sample.y[None])
        loglik = float(self._value(points, batch, 0.0)[0])
        free = slice(None, -1 if psi.boundary[0] else None)
        information = -self._derivatives(points, batch, 0.0)[1][0]
        covariance = np.full(information.shape, np.nan)
        covariance[free, free] = np.linalg.inv(information[free, free])
        terms = slice(None, -2)
        slopes = np.r_[psi["shape"], psi["delta"]]
        covariance[terms, terms] = self._to_terms @ covariance[terms, terms] @ self._to_terms.T
        covariance[terms, -2:] = self._to_terms @ covariance[terms, -2:]
        covariance[-2:, terms] = covariance[terms, -2:].T
        covariance[-2:] *= slopes[:, None]
        covariance[:, -2:] *= slopes
        return Assessment.with_covariances(
            psi,
            {("gamma", "shape", "delta"): covariance},
            loglik=loglik,
            full_loglik=loglik,
            n_parameters=len(covariance),
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` sets of area effects and unit responses from the model."""
        psi = psi.take(np.arange(count) * len(psi) // count)
        shape = psi["shape"][:, None]
        delta = psi["delta"][:, None]
        # Draw through normal scores, so that both stages of a double bootstrap can share their random numbers.
        effects = np.log(shape * delta / gamma_quantile(delta, rng.standard_normal((count, self.sample.n_areas))))
        rows = self.sample.rows
        noise = rng.standard_normal((count, len(self._area)))
        y = [
            self.response.draw(psi.one(index), rows, Effects.of_one_area(np.zeros(1)), noise[index, None])[0]
            for index in range(count)
        ]
        return Simulated.with_scalar_effects(effects, {"y": y * np.exp(effects)[:, self._area]})

    def law_given(self, psi: Parameters, sample: Sample) -> LogGammaLaw:
        """Return the conjugate distribution of each area's effect given the sample."""
        totals = sum_segments(sample.observed["y"] * np.exp(psi["gamma"] @ sample.rows.x.T), sample.sizes).T
        level = np.log(psi["shape"] * (totals + psi["delta"]))
        return LogGammaLaw(np.broadcast_to(sample.sizes[:, None] * psi["shape"] + psi["delta"], level.shape), level)

    def effect_moments(self, psi: Parameters) -> dict[str, EffectMoments]:
        """Return the conditional moments of the gamma variable u, which multiplies the rate."""
        law = self.law_given(psi, self.sample)
        shape, rate = law.shape[:, 0], np.exp(law.level[:, 0]) / psi["shape"][0]
        return {"u": EffectMoments(AREA, shape / rate, np.sqrt(shape) / rate)}

    def _batch(self, y: Array) -> _Batch:
        return _Batch(y, np.ones((len(y), self.sample.n_areas)), sum_segments(np.log(y), self.sample.sizes))

    def _points(self, psi: Parameters) -> Array:
        return np.column_stack([psi["gamma"] @ self._triangle.T, np.log(psi["shape"]), np.log(psi["delta"])])

    def _first_guess(self, batch: _Batch) -> Array:
        """Return starting points (B, p + 2) from the variances of log y within and between areas."""
        sizes = self.sample.sizes
        log_y = np.log(batch.y)
        residuals = log_y - log_y @ self._basis @ self._basis.T / len(self._area)
        means = sum_segments(residuals, sizes) / sizes
        within = ((residuals - means[:, self._area]) ** 2).sum(axis=1) / max((sizes - 1).sum(), 1)
        within = np.maximum(within, 1e-3 * residuals.var(axis=1) + 1e-12)
        between = np.maximum(means.var(axis=1) - within * np.mean(1 / sizes), within / sizes.mean() / 4)
        shape, delta = (1 / variance + 0.5 for variance in (within, between))
        coefficients = (special.digamma(shape)[:, None] - log_y) @ self._basis / len(self._area)
        return np.column_stack([coefficients, np.log(shape), np.log(delta)])

    def _maximise(self, points: Array, batch: _Batch, method: str) -> Parameters:
        """Maximise each data set's likelihood from `points` (B, p + 2), by Newton's method with backtracking."""
        penalty = self._power if is_adjusted(method) else 0.0
        converged, boundary = np.zeros((2, len(points)), dtype=bool)
        values = self._value(points, batch, penalty)
        active = np.arange(len(points))
        for _ in range(_MOST_STEPS):
            part = batch.take(active)
            gradient, hessian = self._derivatives(points[active], part, penalty)
            usable = np.flatnonzero(np.isfinite(hessian).all(axis=(1, 2)))
            active = active[usable]
            part = part.take(usable)
            gradient = gradient[usable]
            hessian = hessian[usable]
            ceiling = points[active, -2] + np.log(_NO_EFFECT * self.sample.sizes.mean())
            boundary[active] = held = (points[active, -1] >= ceiling) & (gradient[:, -1] >= 0)
            # Where delta has reached its ceiling, hold it there and move only the other parameters.
            gradient[held, -1] = 0
            hessian[held, -1] = 0
            hessian[held, :, -1] = 0
            hessian[held, -1, -1] = -1
            curvatures, directions = np.linalg.eigh(-hessian)
            steps = np.einsum(
                "bde,be,bfe,bf->bd", directions, 1 / np.maximum(np.abs(curvatures), 1e-12), directions, gradient
            )
            gain = np.einsum("bd,bd->b", steps, gradient)
            steps /= np.maximum(np.abs(steps[:, -2:]).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
            pending = np.arange(len(active))
            for _ in range(30):
                chosen = active[pending]
                trial = self._value(points[chosen] + steps[pending], part.take(pending), penalty)
                improved = trial > values[chosen] - 1e-7
                points[chosen[improved]] += steps[pending[improved]]
                values[chosen[improved]] = trial[improved]
                pending = pending[~improved]
                steps /= 3
                if not len(pending):
                    break
            converged[active] = gain < _GAIN_TOLERANCE
            active = active[gain >= _GAIN_TOLERANCE]
            if not len(active):
                break
        fitted = {
            "gamma": points[:, :-2] @ self._to_terms.T,
            "shape": np.exp(points[:, -2]),
            "delta": np.exp(points[:, -1]),
        }
        return Parameters(fitted, converged, {"delta": boundary})

    def _parts(self, points: Array, batch: _Batch) -> tuple[Array, ...]:
        """Return y × exp(x'γ) for each unit, its sums by area, each area's size × shape, the shape, and delta."""
        scaled = points[:, :-2] @ self._basis_by_term
        np.exp(scaled, out=scaled)
        scaled *= batch.y
        shape = np.exp(points[:, -2:-1])
        delta = np.exp(points[:, -1:])
        return scaled, sum_segments(scaled, self.sample.sizes), self.sample.sizes * shape, shape, delta

    def _value(self, points: Array, batch: _Batch, penalty: float) -> Array:
        """Return each data set's log-likelihood (B,), minus `penalty` × log delta."""
        with np.errstate(all="ignore"):
            _, totals, information, shape, delta = self._parts(points, batch)
            # Arranged so that nothing cancels as delta grows.
            areas = special.gammaln(information) - special.betaln(information, delta) - delta * np.log1p(totals / delta)
            areas += shape * (points[:, :-2] @ self._basis_sums.T) - information * np.log(totals + delta)
            areas += (shape - 1) * batch.log_sums - self.sample.sizes * special.gammaln(shape)
            return np.nan_to_num((areas * batch.included).sum(axis=1), nan=-np.inf) - penalty * points[:, -1]

    def _derivatives(self, points: Array, batch: _Batch, penalty: float) -> tuple[Array, Array]:
        """Return the gradient (B, p + 2) and the Hessian (B, p + 2, p + 2) of `_value`."""
        scaled, totals, information, shape, delta = self._parts(points, batch)
        sizes = self.sample.sizes
        included = batch.included
        posterior_shape = information + delta
        rate = totals + delta
        mean_u = posterior_shape / rate
        digamma = special.digamma(posterior_shape)
        trigamma = special.polygamma(1, posterior_shape)
        moments = np.empty((*totals.shape, len(self._triangle)))
        _area_moments(scaled, self._basis_by_term, sizes, moments)

        def total(values: Array) -> Array:
            return (values * included).sum(axis=1)

        def along_terms(weights: Array) -> Array:
            return np.einsum("ba,bap->bp", weights * included, moments)

        shape_times_x = shape * (included @ self._basis_sums)
        by_shape = information * (digamma - np.log(rate) - special.digamma(shape))
        by_shape = total(by_shape + shape * (batch.log_sums + points[:, :-2] @ self._basis_sums.T))
        by_delta = total(
            delta * (digamma - special.digamma(delta) - np.log1p(totals / delta) + (totals - information) / rate)
        )
        gradient = np.column_stack([shape_times_x - along_terms(mean_u), by_shape, by_delta - penalty])

        hessian = np.empty((*points.shape, points.shape[1]))
        hessian[:, :-2, :-2] = (moments * (included * mean_u / rate)[..., None]).swapaxes(1, 2) @ moments
        scaled *= (included * mean_u).repeat(sizes, axis=1)
        hessian[:, :-2, :-2] -= [weighted_gram(self._basis_by_term, weights) for weights in scaled]
        hessian[:, -2, :-2] = hessian[:, :-2, -2] = shape_times_x - along_terms(information / rate)
        hessian[:, -1, :-2] = hessian[:, :-2, -1] = along_terms(delta * (information - totals) / rate**2)
        hessian[:, -2, -2] = by_shape + total(
            information * (information * trigamma - shape * special.polygamma(1, shape))
        )
        hessian[:, -2, -1] = hessian[:, -1, -2] = total(information * delta * (trigamma - 1 / rate))
        delta_curvature = trigamma - special.polygamma(1, delta) + (totals**2 + information * delta) / (delta * rate**2)
        hessian[:, -1, -1] = by_delta + total(delta**2 * delta_curvature)
        return gradient, hessian
