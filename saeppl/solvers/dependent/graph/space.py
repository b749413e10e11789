"""The coordinates in which a graph is searched: the engine's own, with an angle for each correlation or share."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np

from saeppl.core.adjustment import adjustment_power
from saeppl.core.arrays import Array
from saeppl.engine.laplace.by_row import ByRow
from saeppl.engine.search.pinned import NEGLIGIBLE_INFLUENCE
from saeppl.errors import ModelError
from saeppl.solvers.dependent.graph.rows import THROUGH_TABLES
from saeppl.solvers.dependent.space import angles_inside, is_at_edge

UNBOUNDED = "_unbounded"  # the name under which the parameters carry the engine's own coordinates
_LARGEST = 0.99999  # the share of its range that a parameter can reach, since a precision may be singular at the end


class GraphSpace:
    """A `Space`. `shaping` names the parameters that the field's prior depends on."""

    def __init__(self, by_row: ByRow, shaping: Collection[str]) -> None:
        self._by_row, self._own = by_row, by_row.coordinates
        own, functions = self._own, by_row.functions
        self.regressions, self.spread_indices = own.regressions, own.spread_indices
        self.is_transformed = own.is_transformed
        self.prior_indices = [index for index in range(len(own.initial)) if own.name_at(index) in shaping]
        with np.errstate(all="ignore"):
            ranged = set(by_row.search.ranged(by_row.start)) - set(self.spread_indices)
        self.angles = sorted(index for index in ranged if own.name_at(index) not in functions.shaping)
        self.start = by_row.start.copy()
        self.start[self.angles] = np.arcsin(np.tanh(self.start[self.angles] / 2))

    def unbounded(self, points: Array) -> Array:
        """Return the points in the engine's coordinates, which have a logit in place of each angle."""
        points = points.copy()
        points[:, self.angles] = 2 * np.arctanh(_LARGEST * np.sin(points[:, self.angles]))
        return points

    def parameters(self, points: Array) -> dict[str, Array]:
        """Return the parameters at points (B, d)."""
        own = self.unbounded(points)
        return self._own.parameters(own) | {UNBOUNDED: own}

    def gradient(self, points: Array, slopes: dict[str, Array]) -> Array:
        """Turn gradients in the parameters into one in the points."""
        gradient = self._own.gradient(self.unbounded(points), slopes)
        for index in range(points.shape[1]):
            gradient[:, index] += slopes.get(f"{THROUGH_TABLES}{index}", 0)
        return self.through_angles(points, gradient)

    def through_angles(self, points: Array, gradient: Array) -> Array:
        """Turn a gradient in the engine's coordinates into one in the points, in place."""
        angles = points[:, self.angles]
        gradient[:, self.angles] *= 2 * _LARGEST * np.cos(angles) / (1 - (_LARGEST * np.sin(angles)) ** 2)
        return gradient

    def at_zero(self, points: Array) -> dict[str, Array]:
        """Return whether each variance is zero, and whether each share or correlation is at an end of its range."""
        found = self._own.at_zero(points)
        for index in self.angles:
            name = self._own.name_at(index)
            found[name] = is_at_edge(points[:, index]) | found.get(name, False)
        return found

    def off_zero(self, points: Array, bases: Array) -> Array:
        """Return the points with each coordinate at least about a standard error from its edge."""
        points, errors, spreads = points.copy(), np.linalg.norm(bases, axis=-1), self.spread_indices
        points[:, spreads] = np.maximum(
            np.abs(points[:, spreads]), errors[:, spreads].clip(max=1 / NEGLIGIBLE_INFLUENCE)
        )
        points[:, self.angles] = angles_inside(points[:, self.angles], errors[:, self.angles].clip(max=0.5))
        return points

    def adjustment(self, points: Array) -> Array:
        """Return the log of each variance to a power, and of the cosine of each angle."""
        if not (self.spread_indices or self.angles):
            raise ModelError("No single parameter of this graph scales an effect, so it has no adjusted form.")
        total = np.log(np.abs(np.cos(points[:, self.angles]))).sum(axis=1)
        return total + self._power * sum(self._own.log_variance(points, spread)[0] for spread in self._own.spreads)

    @cached_property
    def _power(self) -> float:
        """Each variance's likelihood falls with its own effect's levels, so the fewest of those limit the power."""
        functions = self._by_row.functions
        fewest = min(functions.level_count(one.term) if one.axes else one.size for one in functions.effects)
        return min(adjustment_power(self._by_row.sample), max(fewest - 1, 1) / 4)
