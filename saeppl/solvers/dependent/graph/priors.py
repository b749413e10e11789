"""The sparse precision of each kind of joint effect, once it is standardised.

A population may bring further levels, so an effect's entries in the field may outnumber those that the graph declares.
They are added in a way that leaves the declared entries' distribution, and so the fit, as it was.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from saeppl.core.arrays import TIME, Array
from saeppl.engine.graph.joint import Joint
from saeppl.engine.laplace.standard_form import Effect
from saeppl.errors import ModelError, listing
from saeppl.solvers.dependent.cholesky import Pattern
from saeppl.solvers.dependent.normal import JITTER, Field, SparseNormal

_MOST_CONSTRAINTS = 300  # each is a dense column
_MOST_DENSE = 1000


class Block:
    """Independent standard normal entries, and the base of the other priors.

    `entries` holds the places in the field of the entries that the block covers. Its precision has values at `rows` and
    `columns`, on one side of the diagonal, and values at the same place add up.
    """

    def __init__(self, entries: Array) -> None:
        self.entries = entries
        self.rows = self.columns = entries.ravel()
        self.constraints: Array = np.zeros((entries.size, 0))

    def at(self, arguments: Sequence[Array]) -> tuple[Array, Array | float, Array | float]:
        """Return the precision (values, 1 or B), its log-determinant and the mean, given arguments (B, ...)."""
        return np.ones((self.entries.size, 1)), 0.0, 0.0


class _ZeroSum(Block):
    def __init__(self, name: str, entries: Array, axes: int) -> None:
        super().__init__(entries)
        lengths = entries.shape[-axes:]
        copies = entries.size // math.prod(lengths)
        _check_constraints(name, entries.size - copies * math.prod(length - 1 for length in lengths))
        sums = [
            reduce(np.kron, [np.ones((n, 1)) if at == axis else np.eye(n) for at, n in enumerate(lengths)])
            for axis in range(axes)
        ]
        self.constraints = np.kron(np.eye(copies), linalg.orth(np.hstack(sums)))


def _check_constraints(name: str, count: int) -> None:
    if count > _MOST_CONSTRAINTS:
        raise ModelError(
            f"The effect {name!r} has {count:,} sums that must be zero, and the most is {_MOST_CONSTRAINTS}."
        )


class _Copies(Block):
    """Independent copies, along the leading axes, of a vector whose precision has values at these rows and columns."""

    def __init__(self, entries: Array, rows: Array, columns: Array, constraints: Array) -> None:
        super().__init__(entries)
        lines = entries.reshape(-1, entries.shape[-1])
        self._own, self._copies, self._constraints = (rows, columns), len(lines), constraints
        self.rows, self.columns = lines[:, rows].ravel(), lines[:, columns].ravel()
        self.constraints = np.kron(np.eye(len(lines)), constraints) if constraints.size else self.constraints

    @cached_property
    def _alone(self) -> tuple[Field, Array]:
        pattern = Pattern(self.entries.shape[-1], [self._own])
        return Field(pattern, self._constraints), pattern.positions(*self._own)

    def _repeated(self, values: Array) -> tuple[Array, Array, float]:
        field, positions = self._alone
        precision = np.zeros((len(field.pattern), values.shape[1]))
        precision[positions] = values
        return np.tile(values, (self._copies, 1)), self._copies * SparseNormal(field, precision).log_determinant, 0.0


class _OnMap(_Copies):
    def __init__(self, name: str, entries: Array, joint: Joint) -> None:
        matrices, groups = joint.detail.matrices, joint.detail.groups
        _check_constraints(name, len(groups) * entries.size // entries.shape[-1])
        rows, columns = sparse.tril(sum(map(abs, matrices))).nonzero()
        constraints = np.zeros((entries.shape[-1], len(groups)))
        for at, group in enumerate(groups):
            constraints[group, at] = 1
        super().__init__(entries, rows, columns, constraints)
        self._values = np.stack([matrix[rows, columns] for matrix in matrices], axis=1)
        self._values[rows == columns] *= 1 + JITTER * bool(groups)
        self._name = name

    def at(self, arguments: Sequence[Array]) -> tuple[Array, Array, float]:
        if arguments[0][0].size > 1:
            raise ModelError(f"The effect {self._name!r} must have a single correlation.")
        rho = np.where(np.abs(arguments[0]) < 1, arguments[0], np.nan).ravel()
        return self._repeated(self._values @ rho ** np.arange(self._values.shape[1])[:, None])


class _Multivariate(_Copies):
    """A matrix that the graph gives. A precision is taken to have zeros wherever it does at some generic parameters."""

    def __init__(self, name: str, entries: Array, is_precision: bool, generic: Array) -> None:
        if not is_precision and len(generic) > _MOST_DENSE:
            raise ModelError(
                f"The effect {name!r} has a dense covariance over {len(generic):,} levels, and the most is "
                f"{_MOST_DENSE:,}. Give pm.MvNormal a sparse precision as tau=, or use pm.CAR."
            )
        if not np.allclose(generic, generic.T) or np.linalg.eigvalsh(generic)[0] < 1e-12:
            raise ModelError(
                f"The matrix of the effect {name!r} must be symmetric and positive definite. Add a little to its "
                "diagonal, or use pm.ICAR or pm.ZeroSumNormal for an effect that sums to zero."
            )
        self._name, self._is_precision = name, is_precision
        self._is_used = (generic != 0) | (not is_precision)
        rows, columns = np.tril(self._is_used).nonzero()
        super().__init__(entries, rows, columns, np.zeros((len(generic), 0)))

    def at(self, arguments: Sequence[Array]) -> tuple[Array, Array, float]:
        matrices = arguments[0] if self._is_precision else np.array([_inverse(one) for one in arguments[0]])
        if (np.abs(matrices[:, ~self._is_used]) > 0).any():
            raise ModelError(
                f"Which entries of the precision of {self._name!r} are zero must not depend on parameters."
            )
        return self._repeated(matrices[:, *self._own].T)


def _inverse(matrix: Array) -> Array:
    try:
        return linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(matrix)))
    except (linalg.LinAlgError, ValueError):
        return matrix * np.nan


class _Series(Block):
    """Each value is a weighted sum of the last few, plus a normal step. The first `first` values are steps alone."""

    def __init__(self, name: str, entries: Array, axis: int, first: int, generic: Sequence[Array]) -> None:
        super().__init__(np.moveaxis(entries, axis, -1))
        self._axis, self._first, self._order = axis, first, generic[2].shape[-1]
        lines = self.entries.reshape(-1, entries.shape[axis])
        self._lags = list(combinations_with_replacement(range(min(self._order + 1, lines.shape[1])), 2))
        self.rows = np.concatenate([lines[:, far - near : lines.shape[1] - near].ravel() for near, far in self._lags])
        self.columns = np.concatenate([lines[:, : lines.shape[1] - far].ravel() for _, far in self._lags])
        for own in self._by_step([one[None] for one in generic]):
            for at in np.flatnonzero(np.less(own.shape[1:], self.entries.shape)):
                if np.ptp(own[..., max(first, 1) :] if at == entries.ndim - 1 else own, axis=at + 1).any():
                    raise ModelError(
                        f"The steps of the series {name!r} differ from level to level, so the model says nothing about "
                        "the population's further levels."
                    )

    def _by_step(self, arguments: Sequence[Array]) -> list[Array]:
        """Return the mean, the standard deviation and each coefficient at every declared step, (B, ..., T)."""
        means, sds = (np.moveaxis(one, self._axis + 1, -1) for one in arguments[:2])
        weights = arguments[2].reshape(len(means), *[1] * (means.ndim - arguments[2].ndim), *arguments[2].shape[1:])
        return [means, sds, *(np.broadcast_to(weights[..., at, None], means.shape) for at in range(self._order))]

    def at(self, arguments: Sequence[Array]) -> tuple[Array, Array, Array]:
        batch, length = len(arguments[0]), self.entries.shape[-1]
        means, sds, *weights = (
            np.pad(
                own, [(0, 0), *((0, more) for more in np.subtract(self.entries.shape, own.shape[1:]))], "edge"
            ).reshape(batch, -1, length)
            for own in self._by_step(arguments)
        )
        root = [1 / sds, *(-own * (np.arange(length) >= self._first) / sds for own in weights)]
        values = np.hstack([(root[near] * root[far])[..., far:].reshape(batch, -1) for near, far in self._lags])
        for step in range(max(self._first, 1), length) if means.any() else ():
            for lag, own in enumerate(weights[:step], start=1):
                means[..., step] += own[..., step] * means[..., step - lag]
        return values.T, -np.log(sds**2).sum(axis=(1, 2)), means.reshape(batch, -1).T


def block_of(effect: Effect, entries: Array, generic: Sequence[Array]) -> Block:
    """Return the prior of a joint effect with these entries, given its arguments at some generic parameters.

    Any of the entries that the block does not cover are independent.
    """
    joint, name = effect.joint, effect.name
    assert joint is not None
    tied = range(entries.ndim - (joint.detail if joint.kind == "zero-sum" else 1), entries.ndim)
    tied = range(joint.detail[0], joint.detail[0] + 1) if joint.kind == "series" else tied
    grown = [effect.axes[axis] for axis in tied if entries.shape[axis] > joint.shape[axis]]
    if grown and joint.kind not in ("map", "zero-sum") and (joint.kind, grown) != ("series", [TIME]):
        raise ModelError(
            f"The population has levels of {listing(grown)} that the fit did not know, and the distribution of "
            f"{name!r} has no place for them. Leave them out; unsampled areas may instead be listed in neighbours=."
        )
    if joint.kind == "series":
        return _Series(name, entries, joint.detail[0], joint.detail[1], generic)
    declared = entries[tuple(slice(length if axis in tied else None) for axis, length in enumerate(joint.shape))]
    if joint.kind == "zero-sum":
        return _ZeroSum(name, declared, joint.detail)
    if joint.kind == "map":
        return _OnMap(name, declared, joint)
    return _Multivariate(name, declared, joint.kind == "precision", generic[0])
