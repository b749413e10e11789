"""The joint mode of all the scores, the normal distribution about it, and Laplace's approximation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from saeppl.core.arrays import Array
from saeppl.engine.laplace.derivatives import bend_at, gradient_rule, information_in, lower_roots, probes_about
from saeppl.engine.laplace.layout import Layout, sum_by
from saeppl.engine.laplace.rows import RowModel

_LONGEST_STEP = 4.0
_MOST_STEPS = 80
_CLOSE = 1e-6  # a predicted gain below which Newton's step needs no check


def _times(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices. NumPy's own product is slow on many tiny ones."""
    return left * right if left.shape[-1] == 1 else left @ right


def _inverse_root(precision: Array) -> Array:
    """Return the lower Cholesky factor of each matrix's inverse, after making the matrix positive definite."""
    if precision.shape[-1] <= 1:
        return np.maximum(np.abs(precision), 1e-3) ** -0.5
    flipped = precision[..., ::-1, ::-1]
    try:
        factor = np.linalg.cholesky(flipped)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(flipped)
        values = np.maximum(np.abs(values), np.maximum(1e-3, 1e-13 * np.abs(values).max(axis=-1, keepdims=True)))
        factor = np.linalg.cholesky((vectors * values[..., None, :]) @ vectors.mT)
    return np.linalg.inv(factor).mT[..., ::-1, ::-1]


@dataclass(frozen=True)
class Normal:
    """A normal distribution of the scores about zero.

    The outer scores are `outer_root` times standard normals. Given them, an inner level's are −`pull` times its
    block's, plus `inner_root` times standard normals.
    """

    layout: Layout
    outer_root: Array  # (B, G, M, M)
    pull: Array  # (B, C, E, M)
    inner_root: Array  # (B, C, E, E)

    @staticmethod
    def from_rows(layout: Layout, information: Array) -> Normal:
        """Combine the rows' information (K, K, B, n) with the scores' standard normal prior."""
        outer, mixed, inner = layout.hessian(information)
        inner_root = _inverse_root(inner + np.eye(inner.shape[-1]))
        half = _times(inner_root.mT, mixed)
        explained = layout.by_block(_times(half.mT, half))
        outer_root = _inverse_root(outer + np.eye(layout.width) - explained)
        return Normal(layout, outer_root, _times(inner_root, half), inner_root)

    def pulled(self, outer: Array) -> Array:
        """Return how far a move (..., B, G, M) in the outer scores moves the inner ones, (..., B, C, E)."""
        own = outer.take(self.layout.inner_block, axis=-2)
        return -_times(self.pull, own[..., None])[..., 0]

    def solve(self, outer: Array, inner: Array) -> tuple[Array, Array]:
        """Multiply a vector, given as its outer and inner parts, by the covariance."""
        reduced = outer - self.layout.by_block(_times(inner[..., None, :], self.pull)[..., 0, :])
        found = _times(self.outer_root, _times(self.outer_root.mT, reduced[..., None]))[..., 0]
        return found, _times(self.inner_root, _times(self.inner_root.mT, inner[..., None]))[..., 0] + self.pulled(found)

    @cached_property
    def log_volume(self) -> Array:
        """Half the log-determinant of each block's covariance, (B, G)."""
        outer, inner = (
            np.log(np.diagonal(root, 0, -2, -1)).sum(axis=-1) for root in (self.outer_root, self.inner_root)
        )
        return outer + self.layout.by_block(inner)

    @cached_property
    def row_roots(self) -> Array:
        """A lower Cholesky factor of the covariance of each row's own scores, (K, K, B, n)."""
        layout = self.layout
        outer = _times(self.outer_root, self.outer_root.mT)
        mixed = -_times(self.pull, outer[:, layout.inner_block])
        inner = _times(self.inner_root, self.inner_root.mT) - _times(mixed, self.pull.mT)
        within = {entry: at for at, entry in enumerate(layout.inner_entries)}

        def covariance(one: int, other: int) -> Array:
            if one in within and other in within:
                return inner[:, layout.inner_level, within[one], within[other]]
            if one in within:
                return mixed[:, layout.inner_level, within[one], layout.slots[other]]
            if other in within:
                return covariance(other, one)
            return outer[:, layout.block, layout.slots[one], layout.slots[other]]

        return lower_roots(covariance, layout.size)


@dataclass(frozen=True)
class Mode:
    """The scores that maximise the joint density, under each of B parameter vectors or data sets."""

    model: RowModel
    outer: Array  # (B, G, M)
    inner: Array  # (B, C, E)
    height: Array  # (B, G) the joint log-density without the priors' constant, or −∞ if no mode was found
    normal: Normal

    @staticmethod
    def find(model: RowModel, layout: Layout, start: tuple[Array, Array] | None, enough: float) -> Mode:
        """Run Newton's method in each block, until a step would gain less than `enough` in log-density."""
        outer, inner = start or layout.zeros(model.batch)
        base = (np.zeros_like(outer), np.zeros_like(inner))
        best = np.full(outer.shape[:2], -np.inf)
        gain = before = np.full(best.shape, np.inf)
        outer_step, inner_step = outer, inner  # so a start that has no density is drawn back towards zero
        for attempt in range(_MOST_STEPS):
            outer, inner = base[0] + outer_step, base[1] + inner_step
            values, slopes, information = information_in(model, layout.to_rows(outer, inner))
            squares = (outer**2).sum(axis=-1) + layout.by_block((inner**2).sum(axis=-1))
            height = sum_by(values, layout.block, layout.n_blocks) - squares / 2
            normal = Normal.from_rows(layout, information)
            pushes = [push - own for push, own in zip(layout.from_rows(slopes), (outer, inner), strict=True)]
            steps = normal.solve(*pushes)
            new_gain = (np.vecdot(steps[0], pushes[0]) + layout.by_block(np.vecdot(steps[1], pushes[1]))) / 2
            is_better = np.isfinite(height) & ((height >= best) | (gain < _CLOSE))
            before, gain, best = gain, np.where(is_better, new_gain, gain), np.where(is_better, height, best)
            # Rounding error may keep the gain from falling any further.
            is_done = is_better & ((gain < enough) | ((gain < _CLOSE) & (gain > before / 4)))
            if (is_done | (np.isinf(best) & (attempt > 3))).all():
                break
            longest = np.abs(steps[0]).max(axis=-1)
            np.maximum.at(longest.T, layout.inner_block, np.abs(steps[1]).max(axis=-1, initial=0).T)
            share = 1 / np.maximum(longest / (_LONGEST_STEP * (1 + attempt)), 1)[..., None]
            took, took_inner = is_better[..., None], is_better[:, layout.inner_block, None]
            base = np.where(took, outer, base[0]), np.where(took_inner, inner, base[1])
            outer_step = np.where(took, share * steps[0], outer_step / 4)
            inner_step = np.where(took_inner, share[:, layout.inner_block] * steps[1], inner_step / 4)
        is_found = is_better & (gain < max(enough, 1e-4))
        outer = np.where(is_found[..., None], outer + steps[0], 0)
        inner = np.where(is_found[:, layout.inner_block, None], inner + steps[1], 0)
        return Mode(model, outer, inner, np.where(is_found, height + gain, -np.inf), normal)

    @property
    def log_integrals(self) -> Array:
        """Laplace's approximation to each block's log-likelihood, (B, G)."""
        return self.height + self.normal.log_volume

    @cached_property
    def _probes(self) -> Array:
        return probes_about(np.array(self.normal.layout.to_rows(self.outer, self.inner)), self.normal.row_roots)

    @cached_property
    def shift(self) -> tuple[Array, Array]:
        """How far the skew of the density puts the outer and inner scores' means from the mode, to first order."""
        return self.normal.solve(*self.normal.layout.from_rows(bend_at(self.model, self._probes)))

    def gradient_rule(self) -> tuple[list[Array], Array]:
        """Return scores and weights (Q,) at which the rows' gradients sum to that of Laplace's approximation."""
        return gradient_rule(self._probes, np.array(self.normal.layout.to_rows(*self.shift)))
