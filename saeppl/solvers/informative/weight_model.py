"""Pfeffermann and Sverchkov's models for the sampling weights, fitted to a batch of subsets of the areas."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array, Parameters, Rows, Sample, sum_segments

_MOST_STEPS = 200


def log_weight_line(psi: Parameters, rows: Rows) -> tuple[Array, Array]:
    """Return the intercept and slope, each (B, n), of each unit's log expected weight as a function of y.

    The intercept leaves out the area's factor κ.
    """
    varying = psi["weight_xy"] @ rows.x.T if "weight_xy" in psi.values else np.zeros(len(rows))
    return psi["weight_x"] @ rows.x.T, psi["weight_y"][:, None] + varying


def log_area_factor(psi: Parameters, rows: Rows, y: Array, weights: Array) -> Array:
    """Return one area's log κ (B, 1), fitted by least squares to its sampled units' responses and weights (n,)."""
    intercept, slope = log_weight_line(psi, rows)
    logs = intercept + slope * y
    highest = logs.max(axis=1, keepdims=True)
    relative = np.exp(logs - highest)
    return np.log(relative @ weights / np.vecdot(relative, relative))[:, None] - highest


class UnitWeights:
    """The model E[w | x, y] = κ_i exp(x'a + b y + y x'c), fitted by least squares with every κ_i profiled out.

    A term that does not vary within areas is absorbed by κ_i, and its coefficient is zero.
    """

    def __init__(self, sample: Sample, y: Array, weights: Array, interaction: bool) -> None:
        self._sizes = sample.sizes
        self._area = sample.area
        self._interaction = interaction
        self._weights = weights / np.sqrt(np.mean(weights**2))
        x = sample.rows.x
        features = np.column_stack([x, y, x * y[:, None]] if interaction else [x, y])
        self._n_terms = x.shape[1]
        self._n_features = features.shape[1]
        centred = features - (sum_segments(features, self._sizes, axis=0) / self._sizes[:, None])[self._area]
        self._kept = _independent_columns(centred, np.linalg.norm(features, axis=0))
        self._basis, triangle = np.linalg.qr(centred[:, self._kept] / np.sqrt(len(y)))
        self._basis *= np.sqrt(len(y))
        self._to_features = np.linalg.inv(triangle)
        self._spreads = centred.std(axis=0)
        self._start = np.log(self._weights) @ self._basis / len(y)

    def fit(self, included: Array) -> tuple[dict[str, Array], Array]:
        """Fit the model by Gauss-Newton to each set of areas in `included` (B, A).

        Return the coefficients by name, and whether each fit converged (B,).
        """
        points = np.tile(self._start, (len(included), 1))
        step_lengths = np.ones(len(included))
        loss, steps, gain = self._descent(points, included)
        for _ in range(_MOST_STEPS):
            active = np.flatnonzero(gain > 1e-13 * loss + 1e-24)
            if not len(active):
                break
            trial = points[active] + step_lengths[active, None] * steps[active]
            found = self._descent(trial, included[active])
            improved = found[0] <= loss[active] * (1 + 1e-14)
            step_lengths[active] = np.where(improved, np.minimum(2 * step_lengths[active], 1), step_lengths[active] / 4)
            points[active[improved]] = trial[improved]
            for whole, part in zip((loss, steps, gain), found, strict=True):
                whole[active[improved]] = part[improved]
        coefficients = np.zeros((len(points), self._n_features))
        coefficients[:, self._kept] = points @ self._to_features.T
        # Zero any coefficient that is only rounding error. If the weights fit exactly, it would test as significant.
        coefficients[np.abs(coefficients) * self._spreads < 1e-10] = 0
        values = {"weight_x": coefficients[:, : self._n_terms], "weight_y": coefficients[:, self._n_terms]}
        if self._interaction:
            values["weight_xy"] = coefficients[:, self._n_terms + 1 :]
        return values, gain <= 1e-8 * loss + 1e-20

    def _descent(self, points: Array, included: Array) -> tuple[Array, Array, Array]:
        """Return the sum of squares, the Gauss-Newton step, and the decrease that the step predicts."""
        with np.errstate(all="ignore"):
            shape = np.exp(np.minimum(points @ self._basis.T, 100))
            factor = sum_segments(self._weights * shape, self._sizes) / sum_segments(shape**2, self._sizes)
            fitted = factor[:, self._area] * shape
            residuals = (self._weights - fitted) * included[:, self._area]
            squares = fitted**2 * included[:, self._area]
            moments = sum_segments(squares[..., None] * self._basis, self._sizes, axis=1)
            totals = np.maximum(sum_segments(squares, self._sizes), 1e-300)
            curvature = (self._basis.T * squares[:, None]) @ self._basis
            curvature -= (moments / totals[..., None]).swapaxes(1, 2) @ moments
            gradient = (residuals * fitted) @ self._basis
            steps = (np.linalg.pinv(np.nan_to_num(curvature), rtol=1e-12, hermitian=True) @ gradient[..., None])[..., 0]
        return (residuals**2).sum(axis=1), steps, (steps * gradient).sum(axis=1)


def _independent_columns(columns: Array, sizes: Array) -> list[int]:
    """Return the positions of the columns that are not combinations of earlier ones, relative to norms `sizes`."""
    kept = []
    basis = np.empty((len(columns), 0))
    for index, column in enumerate(columns.T):
        remainder = column - basis @ (basis.T @ column)
        remainder -= basis @ (basis.T @ remainder)
        if np.linalg.norm(remainder) > 1e-10 * sizes[index]:
            kept.append(index)
            basis = np.column_stack([basis, remainder / np.linalg.norm(remainder)])
    return kept


def fit_area_weights(log_weights: Array, mean: Array, variance: Array, included: Array) -> dict[str, Array]:
    """Fit log w_i ~ N(λ1 + λ2 u_i, τ²) by ML, and return λ1, λ2 and τ² by name, each (B,).

    Each effect u_i is known only to be N(`mean`, `variance`). Those and `included` are (B, A), and `log_weights` is
    (A,).
    """
    effect_scale = np.sqrt((mean**2 + variance).mean(axis=1, keepdims=True))
    mean = mean / effect_scale
    variance = variance / effect_scale**2
    floor = 1e-8 * log_weights.var() + 1e-20
    slope = np.zeros((len(mean), 1))
    residual_variance = np.full((len(mean), 1), log_weights.var() + floor)

    def total(values: Array) -> Array:
        return (values * included).sum(axis=1, keepdims=True)

    # Fisher scoring, in half steps, for each parameter in turn.
    for _ in range(_MOST_STEPS):
        precision = 1 / (residual_variance + slope**2 * variance)
        centred = mean - total(precision * mean) / total(precision)
        intercept = total(precision * (log_weights - slope * mean)) / total(precision)
        residuals = log_weights - intercept - slope * mean
        excess = (residuals * precision) ** 2 - precision
        variance_slope = 2 * slope * variance
        change = total(precision * residuals * centred + excess * variance_slope / 2)
        change /= total(precision * centred**2 + (precision * variance_slope) ** 2 / 2) + 1e-300
        slope = slope + change / 2
        residual_variance, before = (
            np.maximum(residual_variance + total(excess) / total(precision**2) / 2, floor),
            residual_variance,
        )
        if (
            max(np.abs(change).max() ** 2, np.abs(residual_variance - before).max() * 1e-7)
            < 1e-14 * log_weights.var() + 1e-30
        ):
            break
    return {
        "area_weight_intercept": intercept[:, 0],
        "area_weight_slope": (slope / effect_scale)[:, 0],
        "area_weight_variance": residual_variance[:, 0],
    }
