"""Solve the equations for a batch of data sets: for β at each σ², and then for σ² within a bracket."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.solvers.estimating_equations.moments import Direct

_MOST_STEPS, _LONGEST_STEP, _ENOUGH = 60, 2.0, 1e-8  # steps are measured by the largest change in x'β
_DIFFERENCE = 1e-6
_LARGEST_VARIANCE = 64.0  # on a log or logit scale


class RootSearch:
    """Σ x w (r − mean) = 0 and Σ k ((r − mean)² − variance) + power / σ² = 0, for direct estimates r (B, A).

    `basis` (A, p) spans the covariates, and the search starts from its `coefficients` (B, p). `included` (B, A) says
    which areas count in each data set. The weights w and k are those of `Moments`, and `power` is that of Li and
    Lahiri's adjustment, or zero.
    """

    def __init__(
        self, direct: Direct, basis: Array, r: Array, included: Array, coefficients: Array, power: float
    ) -> None:
        self._direct, self._basis, self._r, self._included, self._power = direct, basis, r, included, power
        self._coefficients = coefficients.copy()

    def run(self) -> tuple[Array, Array, Array]:
        """Return the coefficients (B, p), σ² (B,) and whether a root was found (B,). σ² is cut at zero."""
        from scipy.optimize import elementwise  # slow to import

        every = np.arange(len(self._r))
        lower, upper = np.zeros((2, len(every)))
        at_zero = self._excess(lower, every)
        found = np.isfinite(at_zero)
        rising = every[at_zero > 0]
        upper[rising] = self._first_variance(rising)
        while len(rising):
            excess = self._excess(upper[rising], rising)
            found[rising] = np.isfinite(excess) & ((excess <= 0) | (upper[rising] < _LARGEST_VARIANCE))
            rising = rising[(excess > 0) & found[rising]]
            lower[rising], upper[rising] = upper[rising], np.minimum(3 * upper[rising], _LARGEST_VARIANCE)
        if len(inside := every[found & (upper > 0)]):
            bracket = lower[inside], upper[inside]
            root = elementwise.find_root(self._excess, bracket, args=(inside,), tolerances={"xrtol": _ENOUGH})
            upper[inside], found[inside] = np.where(root.success, root.x, upper[inside]), root.success
            # A bracket also closes on a jump, where β moves from one root to another.
            found[inside] &= np.abs(self._excess(upper[inside], inside)) < 1e-4 * at_zero[inside] + 1e-6
        return self._coefficients, upper, found

    def _first_variance(self, index: Array) -> Array:
        """Return the standard error that σ² has at zero, but at most 1/4."""
        moments = self._direct.moments(self._coefficients[index] @ self._basis.T, np.zeros((len(index), 1)))
        return np.fmin(np.vecdot(moments.variance_weight, moments.variance_slope) ** -0.5, 0.25)

    def _excess(self, sigma2: Array, index: Array) -> Array:
        """Return the second equation where the first holds, or NaN if it cannot. If adjusted, it is times σ²."""
        solved = self._solve_for_mean(sigma2, index)
        moments = self._direct.moments(self._coefficients[index] @ self._basis.T, sigma2[:, None])
        terms = moments.variance_weight * ((self._r[index] - moments.mean) ** 2 - moments.variance)
        total = np.where(solved, np.vecdot(terms, self._included[index]), np.nan)
        return sigma2 * total + self._power if self._power else total

    def _scores(self, eta: Array, sigma2: Array, index: Array) -> tuple[Array, Array]:
        """Return each area's term of the first equation, and how fast that is expected to fall with η, each (B, A)."""
        moments = self._direct.moments(eta, sigma2[:, None])
        weights = moments.mean_weight * self._included[index]
        return weights * (self._r[index] - moments.mean), weights * moments.mean_slope

    def _solve_for_mean(self, sigma2: Array, index: Array) -> Array:
        """Move these data sets' coefficients to the root of the first equation, and return which got there."""
        basis = self._basis
        solved, active = np.zeros(len(index), dtype=bool), np.arange(len(index))
        longest, last = np.full(len(index), _LONGEST_STEP), np.zeros((len(index), basis.shape[1]))
        for _ in range(_MOST_STEPS):
            own = index[active]
            eta = self._coefficients[own] @ basis.T
            scores, expected = self._scores(eta, sigma2[active], own)
            moved, _ = self._scores(eta + _DIFFERENCE, sigma2[active], own)
            step = _newton_step(basis, scores, (scores - moved) / _DIFFERENCE, expected)
            length = np.abs(step @ basis.T).max(axis=1)
            # A step that turns back has overshot, so the next ones are shortened.
            turned = np.vecdot(step, last[active]) < 0
            before = np.abs(last[active] @ basis.T).max(axis=1)
            longest[active] = np.where(turned, before / 2, np.minimum(2 * longest[active], _LONGEST_STEP))
            last[active] = np.nan_to_num(step / np.maximum(length / longest[active], 1)[:, None])
            self._coefficients[own] += last[active]
            solved[active] = length < _ENOUGH
            if not len(active := active[np.isfinite(length) & ~solved[active]]):
                break
        return solved


def _newton_step(basis: Array, scores: Array, observed: Array, expected: Array) -> Array:
    """Return steps (B, p) by the areas' observed slopes (B, A), or the expected ones where those would lead away."""
    matrices = np.nan_to_num(
        [(basis.T * slopes[:, None]) @ basis for slopes in (observed, expected)], posinf=0, neginf=0
    )
    values, vectors = np.linalg.eigh(matrices)
    chosen = (values[0, :, 0] <= 0).astype(int), np.arange(len(scores))
    along = np.einsum("bp,bpq->bq", scores @ basis, vectors[chosen]) / values[chosen]
    return np.einsum("bpq,bq->bp", vectors[chosen], along)
