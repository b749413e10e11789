"""Laplace's approximation over a whole field, and its gradient in the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from saeppl.core.arrays import Array, Observed, take_columns
from saeppl.core.optimise import Evaluation
from saeppl.solvers.dependent.model import LatentModel, Prior, RowLikelihood, Space, Values
from saeppl.solvers.dependent.normal import SparseNormal

_MOST_STEPS = 80
_CLOSE = 1e-6  # in log-density; a step that should gain less is taken on trust, as rounding error may hide its gain
_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class Mode:
    """The field that maximises the joint density, for each of B parameter vectors and data sets."""

    prior: Prior
    rows: RowLikelihood
    x: Array  # (N, B)
    precision: Array  # (E, B)
    normal: SparseNormal
    height: Array  # (B,) the joint log-density without the prior's constant, or −∞ if no mode was found

    @staticmethod
    def find(model: LatentModel, values: Values, observed: Observed, start: Array, enough: float) -> Mode:
        """Run Newton's method from `start` (N, B), until a step would gain less than `enough` in log-density."""
        prior, rows, pattern = model.prior(values), model.likelihood(values, observed), model.field.pattern
        base, step = np.zeros_like(start), start  # so a start that has no density is drawn back towards zero
        best = np.full(start.shape[1], -np.inf)
        gain = np.full(len(best), np.inf)
        for attempt in range(_MOST_STEPS):
            x = base + step
            near, deviation = rows.expand(x), x - prior.mean
            pull = pattern.multiply(prior.precision, deviation)
            height = near.value - (pull * deviation).sum(axis=0) / 2
            precision = prior.precision + near.information
            normal = SparseNormal(model.field, precision)
            is_convex = np.isnan(normal.log_determinant) & np.isfinite(height) & (near.definite is not None)
            if near.definite is not None and is_convex.any():
                precision = np.where(is_convex, prior.precision + near.definite(), precision)
                normal = SparseNormal(model.field, precision)
            newton = normal.solve(near.gradient - pull)
            new_gain = (newton * (near.gradient - pull)).sum(axis=0) / 2
            is_better = np.isfinite(height + new_gain) & ((height >= best) | (gain < _CLOSE))
            before, gain, best = gain, np.where(is_better, new_gain, gain), np.where(is_better, height, best)
            is_level = (gain < enough) | ((gain < _CLOSE) & (gain > before / 4))
            is_done = is_better & ~is_convex & (rows.is_quadratic | is_level)
            if (is_done | (np.isinf(best) & (attempt > 6))).all():
                break
            base, step = np.where(is_better, x, base), np.where(is_better, newton, step / 4)
        height = np.where(is_done, height + gain, -np.inf)
        return Mode(prior, rows, np.where(is_done, x + newton, 0), precision, normal, height)

    @property
    def log_integral(self) -> Array:
        """The log-likelihood with the field integrated out, (B,)."""
        return self.height + (self.prior.log_determinant - self.normal.log_determinant) / 2

    @cached_property
    def covariance(self) -> Array:
        """The covariances (E, B) on the pattern."""
        return self.normal.covariance()

    @cached_property
    def shift(self) -> Array:
        """How far the skew of the density puts the mean from the mode, to first order, (N, B)."""
        if self.rows.is_quadratic:
            return np.zeros_like(self.x)
        return self.normal.solve(self.rows.bend(self.x, self.covariance))


def adjusted_by(space: Space, points: Array) -> tuple[Array, Array]:
    """Return what an adjusted method adds to the log-likelihood (B,), and its gradient (B, d)."""
    steps = 1e-6 * np.eye(points.shape[1]) * np.maximum(np.abs(points), 1)[:, None]
    above, below = (
        space.adjustment((points[:, None] + move).reshape(-1, points.shape[1])).reshape(points.shape)
        for move in (steps, -steps)
    )
    return space.adjustment(points), (above - below) / (2 * steps.sum(axis=-1))


@dataclass
class LaplaceLikelihood:
    """The marginal log-likelihood of some data sets, as an `Objective`. Each search for a mode starts from the last."""

    model: LatentModel
    observed: Observed
    is_adjusted: bool
    tolerance: float
    penalty: Callable[[Array], tuple[Array, Array]] | None = None  # a further term (B,), with its gradient (B, d)
    _modes: dict[int, Array] = field(default_factory=dict)

    @property
    def coordinates(self) -> Space:
        """The model's coordinates."""
        return self.model.coordinates

    def __call__(self, points: Array, data_sets: Array) -> Evaluation:
        """Evaluate at points (B, d). `data_sets` (B,) gives the position of the data set for each point."""
        parts = self.model.field.batches(len(points), len(self.model.sample.y))
        found = [self._evaluate(points[part], data_sets[part]) for part in parts]
        value, gradient = np.concatenate([own for own, _ in found]), np.vstack([own for _, own in found])
        if self.is_adjusted:
            added, slope = adjusted_by(self.coordinates, points)
            value, gradient = value + added, gradient + slope
        if self.penalty:
            added, slope = self.penalty(points)
            value, gradient = value + added, gradient + slope
        is_sound = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
        return Evaluation(np.where(is_sound, value, -np.inf), gradient, np.zeros(len(points)))

    def _evaluate(self, points: Array, data_sets: Array) -> tuple[Array, Array]:
        space, zeros = self.coordinates, np.zeros(self.model.field.pattern.size)
        start = np.stack([self._modes.get(data_set, zeros) for data_set in data_sets.tolist()], axis=1)
        observed = take_columns(self.observed, data_sets)
        mode = Mode.find(self.model, space.parameters(points), observed, start, max(self.tolerance**2, 1e-16))
        for at in np.flatnonzero(np.isfinite(mode.height)).tolist():
            self._modes[int(data_sets[at])] = mode.x[:, at]
        # With the mode's covariance and shift held fixed, no further factor is needed for any coordinate.
        gradient = space.gradient(points, mode.rows.gradient(mode.x, mode.covariance, mode.shift))
        for index in space.prior_indices:
            step = np.zeros(points.shape)
            step[:, index] = _DIFFERENCE * (1 if space.is_transformed[index] else 1 + np.abs(points[:, index]))
            above, below = (self._prior_part(mode, points + move) for move in (step, -step))
            gradient[:, index] += (above - below) / (2 * step[:, index])
        return mode.log_integral, gradient

    def _prior_part(self, mode: Mode, points: Array) -> Array:
        """Return the prior's counterpart (B,) of the sum that `RowLikelihood.gradient` differentiates."""
        prior, pattern = self.model.prior(self.coordinates.parameters(points)), self.model.field.pattern
        deviation = mode.x - prior.mean
        square = (pattern.multiply(prior.precision, deviation) * (deviation + 2 * mode.shift)).sum(axis=0)
        return (prior.log_determinant - square - pattern.copies @ (prior.precision * mode.covariance)) / 2
