"""Generalised least squares on area means, and the search for the area variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import elementwise

from saeppl.core.arrays import Array

# A function of variances (N,) and data set indices (N,) that returns the objective and its derivative.
Objective = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class AreaRegression:
    """B weighted regressions of area means on covariate means."""

    weights: Array  # (B, A)
    information: Array  # (B, p, p)
    coefficients: Array  # (B, p)
    residuals: Array  # (B, A)
    leverage: Array  # (B, A): x' information⁻¹ x

    @staticmethod
    def solve(
        x: Array, y: Array, weights: Array, within_xx: Array | float = 0.0, within_xy: Array | float = 0.0
    ) -> AreaRegression:
        """Regress area means `y` (B, A) on covariate means `x` (A, p), with `weights` (B, A).

        The within-area cross-products `within_xx` (B, p, p) and `within_xy` (B, p) are added to the normal equations.
        """
        weighted = x.T * weights[:, None, :]
        information = weighted @ x + within_xx
        inverse = np.linalg.inv(information)
        coefficients = (inverse @ ((weights * y) @ x + within_xy)[..., None])[..., 0]
        leverage = np.einsum("bpa,ap->ba", inverse @ x.T, x)
        return AreaRegression(weights, information, coefficients, y - coefficients @ x.T, leverage)

    @property
    def log_determinant(self) -> Array:
        """Return the log-determinant of each information matrix, (B,)."""
        return np.linalg.slogdet(self.information)[1]


def maximise_variance(objective: Objective, grid: Array, count: int) -> tuple[Array, Array]:
    """Return the best variance for each of `count` data sets, and whether it was found, each (B,).

    Scanning the grid first guards against local maxima. A maximum below its first point is reported as zero.
    """
    data_sets = np.arange(count)
    scan = [objective(np.full(count, point), data_sets) for point in grid]
    values, slopes = (np.array(part) for part in zip(*scan, strict=True))
    best = np.nan_to_num(values, nan=-np.inf).argmax(axis=0)
    left = best - (slopes[best, data_sets] < 0)
    variance = np.where(left < 0, 0.0, grid[best])
    converged = left < 0
    inside = np.flatnonzero((left >= 0) & (left < len(grid) - 1))
    if len(inside):
        root = elementwise.find_root(
            lambda log_variance, index: objective(np.exp(log_variance), index)[1] * np.exp(log_variance),
            (np.log(grid[left[inside]]), np.log(grid[left[inside] + 1])),
            args=(inside,),
            tolerances={"xatol": 1e-11},
        )
        variance[inside] = np.where(root.success, np.exp(root.x), variance[inside])
        converged[inside] = root.success
    return variance, converged
