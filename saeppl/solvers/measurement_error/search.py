"""Solve the measurement-error model's equations for a batch of data sets.

Write τ = y − W'β for the residual and S = β'Cβ + σ² + ψ for its variance. The unbiased equations for β minimise Σ τ²
/ S, and those of ML minimise Σ (τ² / S + log S). So β is profiled out, and σ² is the root of one function.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saeppl.core.arrays import Array

_GRID_RATIO = 3.0
_MOST_STEPS = 40
_MOST_HALVINGS = 30
# The tolerances are in standard errors. The first can be loose, because one more Newton step squares the error.
_COEFFICIENT_TOLERANCE = 1e-4
_VARIANCE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Equations:
    """The estimating equations of B data sets.

    The coefficients are on a well-conditioned basis. Here K is the number of terms that are measured with error.
    """

    y: Array  # (B, A)
    w: Array  # (B, p, A) the observed covariates, on that basis
    included: Array  # (B, A)
    sampling: Array  # (A,)
    errors: Array  # (K, A) the error variances of the mismeasured terms
    to_slopes: Array  # (K, p) maps the coefficients to the slopes of the mismeasured terms
    is_ml: bool = False
    # The exponent of σ² in the adjustment. If it is not zero, the fitted coefficients are also allowed for, as in REML.
    power: float = 0.0

    def take(self, index: Array) -> Equations:
        """Return the equations of the data sets at these positions."""
        return replace(self, y=self.y[index], w=self.w[index], included=self.included[index])

    def residuals(self, coefficients: Array, variance: Array) -> tuple[Array, Array]:
        """Return the residuals τ and their variances S, each (B, A), at coefficients (B, p) and σ² (B,)."""
        total = (coefficients @ self.to_slopes.T) ** 2 @ self.errors + variance[:, None] + self.sampling
        return self.y - (coefficients[:, None] @ self.w)[:, 0], total

    def spill(self, coefficients: Array) -> Array:
        """Return Cβ (B, p, A), the covariance of W with the error of W'β."""
        return (self.to_slopes.T * (coefficients @ self.to_slopes.T)[:, None]) @ self.errors

    def loss(self, coefficients: Array, variance: Array, with_logs: bool) -> Array:
        """Return half of Σ τ² / S for each data set (B,), or half of Σ (τ² / S + log S) if `with_logs` is set."""
        residuals, total = self.residuals(coefficients, variance)
        return np.vecdot(self.included, residuals**2 / total + (np.log(total) if with_logs else 0)) / 2

    def derivatives(self, coefficients: Array, variance: Array) -> tuple[Array, Array]:
        """Return the values of the equations for the coefficients (B, p), and minus their Jacobian (B, p, p)."""
        residuals, total = self.residuals(coefficients, variance)
        weights = self.included / total
        spill = self.spill(coefficients)
        weighted_residuals = weights * residuals
        excess = weighted_residuals**2 - weights * self.is_ml
        score = self.w @ weighted_residuals[..., None] + spill @ excess[..., None]
        tilted = self.w + 2 * spill * weighted_residuals[:, None]
        hessian = gram(tilted, weights) - (self.to_slopes.T * (excess @ self.errors.T)[:, None]) @ self.to_slopes
        return score[..., 0], hessian - 2 * gram(spill, weights**2) if self.is_ml else hessian

    def covariates(self, coefficients: Array, variance: Array) -> tuple[Array, Array]:
        """Return the best linear unbiased estimates of the true covariates (B, p, A), and the weights 1 / S (B, A)."""
        residuals, total = self.residuals(coefficients, variance)
        return self.w + self.spill(coefficients) * (residuals / total)[:, None], self.included / total

    def variance_score(self, coefficients: Array, variance: Array) -> tuple[Array, Array]:
        """Return the Fisher scoring step for σ² and the standard error of σ², each (B,).

        The step is zero at a solution, and is nearly linear in σ², which makes its root easy to find.
        """
        residuals, total = self.residuals(coefficients, variance)
        weights = self.included / total
        score = ((weights * residuals) ** 2 - weights).sum(axis=1)
        if self.power:
            x = self.covariates(coefficients, variance)[0]
            leverage = _solve(gram(x, weights), gram(x, weights**2))[0]
            score += 2 * self.power / variance + np.trace(leverage, axis1=1, axis2=2)
        squares = np.vecdot(weights, weights)
        return score / squares, np.sqrt(2 / squares)

    def height(self, coefficients: Array, variance: Array) -> Array:
        """Return the log-likelihood (B,), with the same adjustment as the equations, to choose between roots."""
        height = -self.loss(coefficients, variance, with_logs=True)
        if self.power:
            information = gram(*self.covariates(coefficients, variance))
            height += self.power * np.log(variance) - np.linalg.slogdet(information)[1] / 2
        return height


def gram(columns: Array, weights: Array) -> Array:
    """Return the weighted cross-products (B, p, p) of `columns` (B, p, A), with `weights` (B, A)."""
    return (columns * weights[:, None]) @ columns.mT


def solve(equations: Equations) -> tuple[Array, Array, Array]:
    """Return the coefficients (B, p), the area variances (B,), and whether each data set has a solution (B,)."""
    grid, start = _grid(equations)
    # Go down the grid: a large σ² gives least squares, and each solution is the starting point for the next.
    steps = np.empty(grid.shape)
    paths = np.empty((*grid.shape, start.shape[1]))
    for index, variance in enumerate(grid):
        start, steps[index], _ = _profile(equations, start, variance)
        paths[index] = start

    # Each change of sign between neighbouring grid points brackets a root.
    grid_index, data_set = np.nonzero((steps[:-1] <= 0) & (steps[1:] > 0))
    ends = np.array([grid_index + 1, grid_index])
    coefficients, variance, found = _refine(
        equations.take(data_set), paths[grid_index, data_set], grid[ends, data_set], steps[ends, data_set]
    )
    at_zero = np.flatnonzero((grid[-1] == 0) & (steps[-1] <= 0))
    data_set = np.r_[data_set[found], at_zero]
    coefficients = np.r_[coefficients[found], start[at_zero]]
    variance = np.r_[variance[found], grid[-1, at_zero]]

    # Of each data set's roots, keep the one with the highest likelihood.
    order = np.argsort(-equations.take(data_set).height(coefficients, variance), kind="stable")
    solved, first = np.unique(data_set[order], return_index=True)
    best = paths[0]
    best_variance = grid[0]
    best[solved] = coefficients[order[first]]
    best_variance[solved] = variance[order[first]]
    return best, best_variance, np.isin(np.arange(len(best)), solved)


def _grid(equations: Equations) -> tuple[Array, Array]:
    """Return G decreasing values of σ² (G, B) that enclose every root, and the least-squares coefficients (B, p)."""
    included = equations.included
    w = equations.w
    start = _solve(gram(w, included), w @ (included * equations.y)[..., None])[0][..., 0]
    residuals, known = equations.residuals(start, np.zeros(len(start)))
    freedom = np.maximum(included.sum(axis=1) - w.shape[1] - 2 * equations.power, 0.25)
    top = 4 * np.vecdot(included, residuals**2 + known) / freedom
    bottom = 0.25 / (1 / equations.sampling).sum()  # below this the adjustment outweighs any data
    grid = np.geomspace(top, bottom, 2 + int(np.log(top.max() / bottom) / np.log(_GRID_RATIO)))
    return grid if equations.power else np.vstack([grid, np.zeros(len(top))]), start


def _solve(matrices: Array, right: Array) -> tuple[Array, Array]:
    """Solve linear systems with each eigenvalue made positive, so that a Newton step goes downhill.

    Also return whether each matrix was positive definite to begin with, (B,).
    """
    values, vectors = np.linalg.eigh(matrices)
    sizes = np.maximum(np.abs(values), 1e-14 * np.abs(values).max(axis=1, keepdims=True))
    return vectors @ (vectors.mT @ right / sizes[..., None]), values[:, 0] > 0


def _profile(equations: Equations, start: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Return the best coefficients at these values of σ², and both results of `variance_score` there.

    A data set with no finite minimum keeps its starting coefficients, and its scoring step is NaN.
    """
    coefficients = start.copy()
    found = np.zeros(len(start), dtype=bool)
    active = np.arange(len(start))
    part = equations
    for _ in range(_MOST_STEPS):
        current = coefficients[active]
        fixed = variance[active]
        score, hessian = part.derivatives(current, fixed)
        step, is_convex = _solve(hessian, score[..., None])
        step = step[..., 0]
        is_far = np.vecdot(step, score) > _COEFFICIENT_TOLERANCE**2
        if is_far.any():
            loss = part.loss(current, fixed, part.is_ml)
            for _ in range(_MOST_HALVINGS):
                is_worse = is_far & ~(part.loss(current + step, fixed, part.is_ml) <= loss + 1e-10 * np.abs(loss))
                if not is_worse.any():
                    break
                step[is_worse] /= 2
        coefficients[active] = current + step
        found[active] = is_convex & ~is_far
        if not is_far.any():
            break
        if not is_far.all():
            active = active[is_far]
            part = part.take(is_far)
    coefficients[~found] = start[~found]
    step, error = equations.variance_score(coefficients, variance)
    return coefficients, np.where(found, step, np.nan), error


def _refine(equations: Equations, coefficients: Array, ends: Array, values: Array) -> tuple[Array, Array, Array]:
    """Find the root in each of R brackets `ends` (2, R), by Anderson and Björck's false position.

    Return the coefficients (R, p), the variances (R,), and whether each root was found (R,).
    """
    (old, new), (at_old, at_new) = ends, values
    found = np.zeros(len(old), dtype=bool)
    active = np.arange(len(old))
    variance = new.copy()
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        variance[active] = trial = (old * at_new - new * at_old) / (at_new - at_old)
        coefficients[active], value, error = _profile(equations.take(active), coefficients[active], trial)
        found[active] = np.abs(value) <= _VARIANCE_TOLERANCE * error
        unfinished = ~found[active] & ~np.isnan(value)
        active, old, new, at_old, at_new, trial, value = (
            one[unfinished] for one in (active, old, new, at_old, at_new, trial, value)
        )
        crossed = (value > 0) != (at_new > 0)
        damping = 1 - value / at_new
        old, at_old = np.where(crossed, [new, at_new], [old, at_old * np.where(damping > 0, damping, 0.5)])
        new, at_new = trial, value
    return coefficients, variance, found
