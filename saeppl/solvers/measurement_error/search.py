"""Solve the measurement-error model's equations for a batch of data sets.

With τ = y − W'β and S = β'Cβ + σ² + ψ, the unbiased equations for β say that Σ τ² / S is least, and
those of ML that Σ (τ² / S + log S) is. So β is profiled out, and σ² is the root of one function.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saeppl.core.arrays import Array

_GRID_RATIO = 3.0
_MOST_STEPS, _MOST_HALVINGS = 40, 30
# In standard errors. Newton's last step is still taken, which squares what is left of the first.
_COEFFICIENT_TOLERANCE, _VARIANCE_TOLERANCE = 1e-4, 1e-7


@dataclass(frozen=True)
class Equations:
    """The coefficients are those of a well-conditioned basis; K terms have errors."""

    y: Array  # (B, A)
    w: Array  # (B, p, A)
    included: Array  # (B, A)
    sampling: Array  # (A,)
    errors: Array  # (K, A) the variances of those terms
    to_slopes: Array  # (K, p) from the coefficients to their slopes
    is_ml: bool = False
    power: float = 0.0  # of σ² in the adjustment, which also allows for the fitted coefficients as REML does

    def take(self, index: Array) -> Equations:
        return replace(self, y=self.y[index], w=self.w[index], included=self.included[index])

    def residuals(self, coefficients: Array, variance: Array) -> tuple[Array, Array]:
        """τ and S, each (B, A)."""
        total = (coefficients @ self.to_slopes.T) ** 2 @ self.errors + variance[:, None] + self.sampling
        return self.y - (coefficients[:, None] @ self.w)[:, 0], total

    def spill(self, coefficients: Array) -> Array:
        """Cβ, (B, p, A): the covariance of W with the error of W'β."""
        return (self.to_slopes.T * (coefficients @ self.to_slopes.T)[:, None]) @ self.errors

    def loss(self, coefficients: Array, variance: Array, with_logs: bool) -> Array:
        residuals, total = self.residuals(coefficients, variance)
        return np.vecdot(self.included, residuals**2 / total + (np.log(total) if with_logs else 0)) / 2

    def derivatives(self, coefficients: Array, variance: Array) -> tuple[Array, Array]:
        """The equations for the coefficients, (B, p), and minus their Jacobian, (B, p, p)."""
        residuals, total = self.residuals(coefficients, variance)
        weights, spill = self.included / total, self.spill(coefficients)
        pull = weights * residuals
        excess = pull**2 - weights * self.is_ml
        score = self.w @ pull[..., None] + spill @ excess[..., None]
        tilted = self.w + 2 * spill * pull[:, None]
        hessian = gram(tilted, weights) - (self.to_slopes.T * (excess @ self.errors.T)[:, None]) @ self.to_slopes
        return score[..., 0], hessian - 2 * gram(spill, weights**2) if self.is_ml else hessian

    def covariates(self, coefficients: Array, variance: Array) -> tuple[Array, Array]:
        """The best linear unbiased estimates of the true covariates, (B, p, A), and the weights 1 / S."""
        residuals, total = self.residuals(coefficients, variance)
        return self.w + self.spill(coefficients) * (residuals / total)[:, None], self.included / total

    def variance_score(self, coefficients: Array, variance: Array) -> tuple[Array, Array]:
        """The equation for σ² as a scoring step, which is nearly linear in σ², and σ²'s standard error."""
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
        """The log-likelihood, adjusted as the equations are. It chooses between roots."""
        height = -self.loss(coefficients, variance, with_logs=True)
        if self.power:
            information = gram(*self.covariates(coefficients, variance))
            height += self.power * np.log(variance) - np.linalg.slogdet(information)[1] / 2
        return height


def gram(columns: Array, weights: Array) -> Array:
    return (columns * weights[:, None]) @ columns.mT


def solve(equations: Equations) -> tuple[Array, Array, Array]:
    """The coefficients (B, p), the area variances (B,) and whether each data set has a solution."""
    grid, start = _grid(equations)
    # From the top down: a large σ² gives least squares, and each solution starts the next.
    steps, paths = np.empty(grid.shape), np.empty((*grid.shape, start.shape[1]))
    for index, variance in enumerate(grid):
        start, steps[index], _ = _profile(equations, start, variance)
        paths[index] = start

    place, owner = np.nonzero((steps[:-1] <= 0) & (steps[1:] > 0))
    ends = np.array([place + 1, place])
    coefficients, variance, found = _refine(
        equations.take(owner), paths[place, owner], grid[ends, owner], steps[ends, owner]
    )
    at_zero = np.flatnonzero((grid[-1] == 0) & (steps[-1] <= 0))
    owner = np.r_[owner[found], at_zero]
    coefficients, variance = np.r_[coefficients[found], start[at_zero]], np.r_[variance[found], grid[-1, at_zero]]

    order = np.argsort(-equations.take(owner).height(coefficients, variance), kind="stable")
    solved, first = np.unique(owner[order], return_index=True)
    best, best_variance = paths[0], grid[0]
    best[solved], best_variance[solved] = coefficients[order[first]], variance[order[first]]
    return best, best_variance, np.isin(np.arange(len(best)), solved)


def _grid(equations: Equations) -> tuple[Array, Array]:
    """Falling values of σ², (G, B), that enclose every root, and the least-squares coefficients."""
    included, w = equations.included, equations.w
    start = _solve(gram(w, included), w @ (included * equations.y)[..., None])[0][..., 0]
    residuals, known = equations.residuals(start, np.zeros(len(start)))
    freedom = np.maximum(included.sum(axis=1) - w.shape[1] - 2 * equations.power, 0.25)
    top = 4 * np.vecdot(included, residuals**2 + known) / freedom
    bottom = 0.25 / (1 / equations.sampling).sum()  # below this the adjustment outweighs any data
    grid = np.geomspace(top, bottom, 2 + int(np.log(top.max() / bottom) / np.log(_GRID_RATIO)))
    return grid if equations.power else np.vstack([grid, np.zeros(len(top))]), start


def _solve(matrices: Array, right: Array) -> tuple[Array, Array]:
    """Solve with each eigenvalue made positive, so that a Newton step goes downhill. Also: were they all?"""
    values, vectors = np.linalg.eigh(matrices)
    sizes = np.maximum(np.abs(values), 1e-14 * np.abs(values).max(axis=1, keepdims=True))
    return vectors @ (vectors.mT @ right / sizes[..., None]), values[:, 0] > 0


def _profile(equations: Equations, start: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The best coefficients at these σ², with `variance_score` there. Where none is finite: the start, and NaN."""
    coefficients, found = start.copy(), np.zeros(len(start), dtype=bool)
    active, part = np.arange(len(start)), equations
    for _ in range(_MOST_STEPS):
        here, fixed = coefficients[active], variance[active]
        score, hessian = part.derivatives(here, fixed)
        step, is_bowl = _solve(hessian, score[..., None])
        step = step[..., 0]
        is_far = np.vecdot(step, score) > _COEFFICIENT_TOLERANCE**2
        if is_far.any():
            loss = part.loss(here, fixed, part.is_ml)
            for _ in range(_MOST_HALVINGS):
                is_worse = is_far & ~(part.loss(here + step, fixed, part.is_ml) <= loss + 1e-10 * np.abs(loss))
                if not is_worse.any():
                    break
                step[is_worse] /= 2
        coefficients[active] = here + step
        found[active] = is_bowl & ~is_far
        if not is_far.any():
            break
        if not is_far.all():
            active, part = active[is_far], part.take(is_far)
    coefficients[~found] = start[~found]
    step, error = equations.variance_score(coefficients, variance)
    return coefficients, np.where(found, step, np.nan), error


def _refine(equations: Equations, coefficients: Array, ends: Array, values: Array) -> tuple[Array, Array, Array]:
    """The root in each bracket (2, R), by Anderson and Björck's false position."""
    (old, new), (at_old, at_new) = ends, values
    found, active = np.zeros(len(old), dtype=bool), np.arange(len(old))
    variance = new.copy()
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        variance[active] = trial = (old * at_new - new * at_old) / (at_new - at_old)
        coefficients[active], value, error = _profile(equations.take(active), coefficients[active], trial)
        found[active] = np.abs(value) <= _VARIANCE_TOLERANCE * error
        going = ~found[active] & ~np.isnan(value)
        active, old, new, at_old, at_new, trial, value = (
            one[going] for one in (active, old, new, at_old, at_new, trial, value)
        )
        crossed, damping = (value > 0) != (at_new > 0), 1 - value / at_new
        old, at_old = np.where(crossed, [new, at_new], [old, at_old * np.where(damping > 0, damping, 0.5)])
        new, at_new = trial, value
    return coefficients, variance, found
