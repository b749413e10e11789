"""Huber's estimating equations for a linear model with one effect for each area, solved for a batch of data sets.

Let H be the symmetric inverse square root of an area's covariance matrix V, and p = ψ(H (y − Xβ)). Summed over areas,
X'Hp = 0, p'p = K n and (1'Hp)² = K 1'V⁻¹1. Here ψ clips a value at ±1.345, and K = E ψ(Z)² for a standard normal Z.
The Fay-Herriot model is the case of one unit in each area, whose error variance is known, so that the second equation
is dropped.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from saeppl.core.adjustment import adjustment_power, is_adjusted
from saeppl.core.arrays import Array, Parameters, Sample, sum_segments

ROBUST = "robust"
ROBUST_REMEDY = "Look for gross outliers, such as codes for missing values, and correct or remove them."
BOUND = 1.345  # Huber's k, which loses 5% of efficiency under normality
_INSIDE = float(special.erf(BOUND / math.sqrt(2)))  # E ψ'(Z)
MEAN_SQUARE = _INSIDE - BOUND * math.sqrt(2 / math.pi) * math.exp(-(BOUND**2) / 2) + BOUND**2 * (1 - _INSIDE)  # K
VARIANCE_RATIO = MEAN_SQUARE / _INSIDE**2  # of β, to that of maximum likelihood, under normality
_TOLERANCE = 1e-9
_MOST_STEPS = 1000


def is_robust(method: str) -> bool:
    """Return whether the method is the robust one, or its adjusted form."""
    return method.endswith(ROBUST)


def bounded(residuals: Array) -> Array:
    """Return Huber's ψ of standardised residuals."""
    return np.clip(residuals, -BOUND, BOUND)


def whitened(residuals: Array, precision: Array, sizes: Array, ratio: Array) -> Array:
    """Return σe H r, (B, n), from residuals (B, n) and the ratios σu² / σe², (B,)."""
    totals = sum_segments(precision, sizes)
    means = sum_segments(residuals * precision, sizes) / np.where(sizes > 0, totals, 1)
    removed = means * (1 - 1 / np.sqrt(1 + ratio[:, None] * totals))
    return (residuals - removed.repeat(sizes, axis=1)) * np.sqrt(precision)


class HuberEquations:
    """The equations for one survey's covariates. A unit's error variance is σe² / `precision`."""

    def __init__(self, sample: Sample, precision: Array) -> None:
        self._sizes, self._precision, self._root = sample.sizes, precision, np.sqrt(precision)
        self._totals = sum_segments(precision, sample.sizes)
        self._x = sample.rows.x
        # An orthonormal basis makes the fit indifferent to the units of the covariates.
        self._basis, triangle = np.linalg.qr(self._x * self._root[:, None])
        self._to_terms = solve_triangular(triangle, np.eye(len(triangle)))
        self._sums = sum_segments(self._basis * self._root[:, None], sample.sizes, axis=0)
        self._power = adjustment_power(sample)

    def solve(self, y: Array, start: Parameters, method: str) -> Parameters:
        """Solve the equations for data sets (B, n) by scoring. If `start` has no "sigma2_e", that is held at one."""
        has_scale = "sigma2_e" in start.values
        scale = np.sqrt(start["sigma2_e"]) if has_scale else np.ones(len(y))
        beta, ratio = start["beta"].copy(), start["sigma2_u"] / scale**2
        power = self._power * is_adjusted(method)
        # Far from zero, a level would leave the residuals too few digits to reach the tolerance.
        y, shift = y - beta @ self._x.T, np.zeros_like(beta)
        damping, last = np.ones(len(y)), np.zeros(len(y))
        converged, live = np.zeros(len(y), dtype=bool), np.flatnonzero(start.converged)
        for _ in range(_MOST_STEPS):
            if not len(live):
                break
            residuals = whitened(y[live] - shift[live] @ self._x.T, self._precision, self._sizes, ratio[live])
            scores = bounded(residuals / scale[live, None])
            by_area = sum_segments(scores * self._root, self._sizes)
            step, length = self._coefficient_step(scores, by_area, ratio[live])
            shift[live] += scale[live, None] * step
            change = self._ratio_step(by_area, ratio[live], power)
            # Scoring can overshoot when the areas differ much in size, so a change of direction shortens the steps.
            damping[live] = np.minimum(damping[live] * np.where(change * last[live] < 0, 0.6, 1.2), 1)
            last[live] = change
            ratio[live] += damping[live] * change
            factor = np.vecdot(scores, scores) / (MEAN_SQUARE * y.shape[1]) if has_scale else np.ones(len(live))
            scale[live] *= np.sqrt(factor)
            moved = np.max([length, np.abs(change) / (ratio[live] + 1 / self._totals.max()), np.abs(factor - 1)], 0)
            converged[live] = moved < _TOLERANCE
            # The scale collapses if most units lie exactly on a line, and then there is no solution.
            has_collapsed = ~(scale[live] > 1e-14 * np.abs(y[live, 0]) * has_scale)
            # H spreads a gross outlier over its area. If that is much of the survey, the area variance grows for ever.
            has_diverged = has_scale & (ratio[live] * self._totals.min() > 1e12)
            live = live[(moved >= _TOLERANCE) & ~has_collapsed & ~has_diverged]
        values = {"beta": beta + shift, "sigma2_u": ratio * scale**2} | ({"sigma2_e": scale**2} if has_scale else {})
        return Parameters(values, converged, {"sigma2_u": ratio == 0})

    def _coefficient_step(self, scores: Array, by_area: Array, ratio: Array) -> tuple[Array, Array]:
        """Return the step of β in units of σe, (B, p), and its length in standard errors, (B,)."""
        kept = 1 / (1 + ratio[:, None] * self._totals)
        gradient = scores @ self._basis - (by_area * (1 - np.sqrt(kept)) / self._totals) @ self._sums
        gram = np.eye(self._x.shape[1]) - (self._sums.T * ((1 - kept) / self._totals)[:, None]) @ self._sums
        step = np.linalg.solve(gram + 1e-14 * np.eye(self._x.shape[1]), gradient[..., None])[..., 0]
        return step @ self._to_terms.T, np.sqrt(np.abs(np.vecdot(step, gradient)))

    def _ratio_step(self, by_area: Array, ratio: Array, power: float) -> Array:
        """Return the step (B,) of σu² / σe². An adjusted method adds the slope of Li and Lahiri's factor."""
        kept = 1 / (1 + ratio[:, None] * self._totals)
        score = np.vecdot(by_area**2 / MEAN_SQUARE - self._totals, kept)
        information = ((self._totals * kept) ** 2).sum(axis=1)
        if power:
            return np.maximum((score + 2 * power / ratio) / (information + 2 * power / ratio**2), -0.9 * ratio)
        return np.maximum(score / information, -ratio)
