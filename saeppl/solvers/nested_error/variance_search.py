"""Generalised least squares on area means, and the search for the area variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import elementwise

from saeppl.core.arrays import Array

# The objective and its derivative at variances (N,), for the data sets with the given indices (N,).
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
        weighted = x.T * weights[:, None, :]
        information = weighted @ x + within_xx
        inverse = np.linalg.inv(information)
        coefficients = (inverse @ ((weights * y) @ x + within_xy)[..., None])[..., 0]
        leverage = np.einsum("bpa,ap->ba", inverse @ x.T, x)
        return AreaRegression(weights, information, coefficients, y - coefficients @ x.T, leverage)

    @property
    def log_determinant(self) -> Array:
        return np.linalg.slogdet(self.information)[1]


def maximise_variance(objective: Objective, grid: Array, count: int) -> tuple[Array, Array]:
    """The best variance of each data set, and whether it was found.

    The grid guards against local maxima. A maximum below its first point is reported as zero.
    """
    everyone = np.arange(count)
    scan = [objective(np.full(count, point), everyone) for point in grid]
    values, slopes = (np.array(part) for part in zip(*scan, strict=True))
    best = np.nan_to_num(values, nan=-np.inf).argmax(axis=0)
    left = best - (slopes[best, everyone] < 0)
    variance, converged = np.where(left < 0, 0.0, grid[best]), left < 0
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
