"""The marginal likelihood of a graph whose predictor is linear, with a normal term and normal errors."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array, Parameters, Sample, sum_segments
from saeppl.core.optimise import Evaluation
from saeppl.engine.search.coordinates import Coordinates
from saeppl.engine.search.penalties import Penalty
from saeppl.engine.shortcuts.predictor import LinearPredictor

_STEP = 1e-3  # in standard errors


class NormalLikelihood:
    """An `Objective` on sufficient statistics, in the graph's own coordinates, so that its constraints still bind.

    `y` (B, n) is on the scale where the errors are normal. The values omit a constant.
    """

    tolerance = 1e-8

    def __init__(
        self,
        predictor: LinearPredictor,
        coordinates: Coordinates,
        sample: Sample,
        y: Array,
        start: Parameters,
        penalty: Penalty | None,
    ) -> None:
        self._predictor, self.coordinates, self._penalty = predictor, coordinates, penalty
        self._steps = _STEP * np.linalg.norm(start["_basis"][0], axis=1).clip(1e-300)
        self._sizes = sizes = sample.sizes
        # Working with residuals from the first fit limits rounding.
        self._origin = predictor.coefficients(start.one(0).values)[0]
        x = sample.rows.x
        residuals = y - x @ self._origin
        self._x_means, self._means = (sum_segments(values, sizes) / sizes for values in (x.T, residuals))
        centred = x - self._x_means.T[sample.area]
        residuals -= self._means.repeat(sizes, axis=1)
        self._xx, self._xy, self._yy = centred.T @ centred, residuals @ centred, np.vecdot(residuals, residuals)

    def __call__(self, points: Array, data_sets: Array) -> Evaluation:
        """Evaluate at points (N, d). `data_sets` (N,) gives the position of the data set for each point."""
        with np.errstate(all="ignore"):
            value, slopes = self._value_and_slopes(self._natural(points), data_sets)
            gradient = np.empty(points.shape)
            for index, move in enumerate(np.diag(self._steps)):
                above, below = np.split(self._natural(np.vstack([points + move, points - move])), 2)
                gradient[:, index] = np.vecdot(above - below, slopes) / (2 * move[index])
        if self._penalty:
            penalty, slope = self._penalty(points)
            value, gradient = value + penalty, gradient + slope
        is_finite = np.isfinite(gradient).all(axis=1) & np.isfinite(value)
        return Evaluation(np.where(is_finite, value, -np.inf), gradient, np.zeros(len(points)))

    def _natural(self, points: Array) -> Array:
        """Return the coefficients, the term's mean and variance and the error's variance, (N, p + 3)."""
        values = self.coordinates.parameters(points)
        coefficients = self._predictor.coefficients(values)
        sd = self._predictor.arguments(values)[1]
        noise = np.where(sd > 0, sd**2, np.nan)
        return np.column_stack([coefficients, *self._predictor.normal_term(values, coefficients), noise])

    def _value_and_slopes(self, natural: Array, data_sets: Array) -> tuple[Array, Array]:
        change, (mean, between, noise) = natural[:, :-3] - self._origin, natural[:, -3:].T
        freedom = self._sizes.sum() - len(self._sizes)
        unexplained = self._xy[data_sets] - change @ self._xx
        within = self._yy[data_sets] - np.vecdot(change, self._xy[data_sets] + unexplained)
        variances = between[:, None] + noise[:, None] / self._sizes
        residuals = self._means[data_sets] - change @ self._x_means - mean[:, None]
        weighted = residuals / variances
        value = -(freedom * np.log(noise) + within / noise + (np.log(variances) + residuals * weighted).sum(axis=1)) / 2
        by_variance = (weighted**2 - 1 / variances) / 2
        by_noise = (within / noise - freedom) / (2 * noise) + by_variance @ (1 / self._sizes)
        by_coefficient = unexplained / noise[:, None] + weighted @ self._x_means.T
        return value, np.column_stack([by_coefficient, weighted.sum(axis=1), by_variance.sum(axis=1), by_noise])
