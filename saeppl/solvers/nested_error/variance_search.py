"""Generalised least squares on area means, and the search for the area variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array

# A function of variances and data set indices (N,) that returns the objective and its derivative, each (N,).
# There are N variances, or one for all.
Objective = Callable[[Array, Array], tuple[Array, Array]]

_MOST_PRODUCTS = 1 << 20
_MOST_STEPS = 100
_TOLERANCE = 1e-11  # in the log of the variance


class CovariateMeans:
    """The areas' covariate means `x` (A, p)."""

    def __init__(self, x: Array) -> None:
        self.x = x
        # Stored products turn a batch of small matrix products into one large one, which is far quicker.
        is_small = x.size * x.shape[1] <= _MOST_PRODUCTS
        self._products = (x[:, :, None] * x[:, None]).reshape(len(x), -1) if is_small else None

    def gram(self, weights: Array) -> Array:
        """Return the cross-products (B, p, p) under area weights (B, A)."""
        if self._products is None:
            return (self.x.T * weights[:, None]) @ self.x
        return (weights @ self._products).reshape(len(weights), self.x.shape[1], self.x.shape[1])


@dataclass(frozen=True)
class AreaRegression:
    """B weighted regressions of area means on covariate means. The first three fields may hold one row for all."""

    weights: Array  # (B, A)
    information: Array  # (B, p, p)
    inverse: Array  # (B, p, p)
    coefficients: Array  # (B, p)
    residuals: Array  # (B, A)

    @staticmethod
    def solve(means: CovariateMeans, y: Array, weights: Array, within_xx: Array, within_xy: Array) -> AreaRegression:
        """Regress area means `y` (B, A) on the covariates' means, with `weights` (B, A).

        The within-area cross-products `within_xx` (B, p, p) and `within_xy` (B, p) are added to the normal equations.
        """
        information = means.gram(weights) + within_xx
        inverse = np.linalg.inv(information)
        coefficients = (inverse @ ((weights * y) @ means.x + within_xy)[..., None])[..., 0]
        return AreaRegression(weights, information, inverse, coefficients, y - coefficients @ means.x.T)

    @property
    def log_determinant(self) -> Array:
        """Return the log-determinant of each information matrix, (B,)."""
        return np.linalg.slogdet(self.information)[1]


def maximise_variance(objective: Objective, grid: Array, count: int) -> tuple[Array, Array]:
    """Return the best variance for each of `count` data sets, and whether it was found, each (B,).

    Scanning the grid first guards against local maxima. A maximum below its first point is reported as zero.
    """
    data_sets = np.arange(count)
    scan = [objective(point, data_sets) for point in grid[:, None]]
    values, slopes = (np.array(part) for part in zip(*scan, strict=True))
    best = np.nan_to_num(values, nan=-np.inf).argmax(axis=0)
    left = best - (slopes[best, data_sets] < 0)
    variance = np.where(left < 0, 0.0, grid[best])
    converged = left < 0
    inside = np.flatnonzero((left >= 0) & (left < len(grid) - 1))
    ends = np.array([left[inside], left[inside] + 1])
    roots = _roots(objective, inside, np.log(grid[ends]), slopes[ends, inside] * grid[ends])
    converged[inside] = is_found = np.isfinite(roots)
    variance[inside[is_found]] = np.exp(roots[is_found])
    return variance, converged


def _roots(objective: Objective, data_sets: Array, ends: Array, at_ends: Array) -> Array:
    """Return the log variances (N,) between `ends` (2, N) where the slope is zero, or NaN where none is found.

    `at_ends` holds the slopes in the log variance. The method is Anderson and Björck's false position.
    """
    roots = np.full(len(data_sets), np.nan)
    active = np.flatnonzero(at_ends[0] * at_ends[1] <= 0)
    (old, new), (at_old, at_new) = ends[:, active], at_ends[:, active]
    for _ in range(_MOST_STEPS):
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.where(at_new == 0, 0, at_new * (old - new) / (at_new - at_old))
        roots[active] = np.where(np.abs(step) <= _TOLERANCE, new + step, np.nan)
        going = np.abs(step) > _TOLERANCE
        if not going.any():
            break
        active, old, new, at_old, at_new, step = (one[going] for one in (active, old, new, at_old, at_new, step))
        variance = np.exp(new + step)
        at_point = objective(variance, data_sets[active])[1] * variance
        kept = at_point / at_new
        old = np.where(kept < 0, new, old)
        at_old = np.where(kept < 0, at_new, at_old * np.where(kept < 1, 1 - kept, 0.5))
        new, at_new = new + step, at_point
    return roots
