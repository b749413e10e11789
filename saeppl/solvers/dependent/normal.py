"""A normal distribution that is given by a sparse precision, and held to constraints such as a sum of zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array
from saeppl.solvers.dependent.cholesky import Factor, Pattern

# A precision that is singular along a constraint is raised by this share of its diagonal, so that it has a factor.
JITTER = 1e-10
_BATCH_CELLS = 1 << 21


@dataclass(frozen=True)
class Field:
    """N effects: the entries that their precision may have, and the C combinations of them that are zero."""

    pattern: Pattern
    constraints: Array  # (N, C)
    row_cells: int = 1  # the numbers that each row of the survey needs

    def batches(self, count: int, width: int = 0) -> list[slice]:
        """Split a batch into parts that fit in memory, if each of its entries also has `width` rows."""
        cells = len(self.pattern.factor_rows) + self.constraints.size + width * self.row_cells
        size = int(np.clip(_BATCH_CELLS // cells, 1, 64))
        return [slice(start, min(start + size, count)) for start in range(0, count, size)]


class SparseNormal:
    """B normal distributions with mean zero over a field, from their precisions (E, B)."""

    def __init__(self, field: Field, precision: Array) -> None:
        self._pattern = field.pattern
        self._factor = Factor(field.pattern, precision)
        # Up to a constant, which is the same for every precision over this field.
        self.log_determinant = self._factor.log_determinant
        # The constraints become orthonormal directions (N, B) that white noise must avoid.
        self._barred: list[Array] = []
        if field.constraints.size:
            directions = self._factor.whiten(field.constraints[..., None].repeat(precision.shape[1], axis=-1))
            for at in range(directions.shape[1]):
                direction = self._allowed(directions[:, at].copy())
                square = (direction**2).sum(axis=0)
                self._barred.append(direction / np.sqrt(square))
                self.log_determinant = self.log_determinant + np.log(square)

    def _allowed(self, white: Array) -> Array:
        """Remove the barred directions from values (N, ..., B), in place."""
        for direction in self._barred:
            direction = direction.reshape(len(direction), *[1] * (white.ndim - 2), -1)
            white -= direction * (direction * white).sum(axis=0)
        return white

    def whiten(self, x: Array) -> Array:
        """Return values whose sums of squares are the variances of the combinations x (N, ..., B) of the effects."""
        return self._allowed(self._factor.whiten(x))

    def solve(self, x: Array) -> Array:
        """Return the covariance times x (N, ..., B)."""
        # A nearly singular factor would magnify the rounding error that the first removal leaves.
        return self._factor.colour(self._allowed(self.whiten(x)))

    def draw(self, scores: Array) -> Array:
        """Turn independent standard normal scores (N, ..., B) into draws."""
        return self._factor.colour(self._allowed(scores.copy()))

    def covariance(self) -> Array:
        """Return the covariances (E, B) that lie on the pattern."""
        found = self._factor.inverse()
        for direction in map(self._factor.colour, self._barred):
            found -= direction[self._pattern.rows] * direction[self._pattern.columns]
        return found
