"""Newton's method for a batch of smooth functions of a few variables."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from saeppl.core.arrays import Array

# The values (N,) at points (N, k), for the data sets with the given indices (N,).
Objective = Callable[[Array, Array], Array]
# The values (N,), gradients (N, k) and Hessians (N, k, k) there.
Derivatives = Callable[[Array, Array], tuple[Array, Array, Array]]

_STEP = 2e-4
_MOST_ITERATIONS = 80
_MOST_HALVINGS = 25
_LAST_GAIN = 1e-7  # a step that promises less than this rise in the log-likelihood is the last


def derivatives(objective: Objective, points: Array, index: Array) -> tuple[Array, Array, Array]:
    """Return the values (N,), gradients (N, k) and Hessians (N, k, k) at points (N, k), by finite differences."""
    count, size = points.shape
    axes = np.eye(size)
    first, second = np.tril_indices(size, -1)
    offsets = _STEP * np.vstack([np.zeros(size), axes, -axes, axes[first] + axes[second]])
    values = objective((points[:, None] + offsets).reshape(-1, size), index.repeat(len(offsets))).reshape(count, -1)
    centre, ahead, behind, both = np.split(values, [1, 1 + size, 1 + 2 * size], axis=1)
    hessian = (ahead + behind - 2 * centre)[:, None] * axes
    hessian[:, first, second] = hessian[:, second, first] = both - ahead[:, first] - ahead[:, second] + centre
    return centre[:, 0], (ahead - behind) / (2 * _STEP), hessian / _STEP**2


def maximise(objective: Objective, start: Array, exact: Derivatives | None = None) -> tuple[Array, Array]:
    """Return each data set's maximum (B, k) from its starting point, and whether it was found."""
    points = start.copy()
    converged = np.zeros(len(points), dtype=bool)
    active = np.arange(len(points))
    for _ in range(_MOST_ITERATIONS):
        value, gradient, hessian = (exact or partial(derivatives, objective))(points[active], active)
        is_finite = np.isfinite(hessian).all(axis=(1, 2))
        active, value, gradient = active[is_finite], value[is_finite], gradient[is_finite]
        curvatures, directions = np.linalg.eigh(-hessian[is_finite])
        slopes = np.vecdot(directions.mT, gradient[:, None])
        moves = slopes / np.maximum(np.abs(curvatures), 1e-3)
        # A standard deviation of zero is always stationary, so a saddle is left by a definite step.
        is_saddle = curvatures < -0.05
        moves = np.where(is_saddle, np.copysign(np.maximum(np.abs(moves), 0.1), slopes), moves)
        steps = np.vecdot(directions, moves[:, None])
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1)
        is_last = (np.vecdot(steps, gradient) < _LAST_GAIN) & ~is_saddle.any(axis=1)
        searching = np.flatnonzero(~is_last)
        for _ in range(_MOST_HALVINGS):
            if not len(searching):
                break
            tried = objective(points[active[searching]] + steps[searching], active[searching])
            searching = searching[~(tried > value[searching])]
            steps[searching] /= 2
        # Where no step gains, rounding has the last word: that is a maximum if the gradient is small.
        steps[searching] = 0
        is_last[searching] = True
        points[active] += steps
        converged[active] = is_last & (np.abs(slopes * moves).sum(axis=1) < 1e-3)
        active = active[~is_last]
        if not len(active):
            break
    return points, converged
