"""The standardised parts that a built-in model's field is made of, each with its own sparse precision."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from saeppl.core.arrays import Array
from saeppl.data.places.geography import Geography
from saeppl.solvers.dependent.cholesky import Pattern
from saeppl.solvers.dependent.normal import JITTER, Field, SparseNormal


@dataclass(frozen=True, eq=False)
class Part:
    """Normal effects whose precision is a sum of fixed matrices, with coefficients that follow one correlation."""

    matrices: Sequence[sparse.sparray]
    correlation: str | None = None  # the name of that parameter
    coefficients: Callable[[Array], Sequence[Array]] = lambda rho: [np.ones_like(rho)]
    largest: float = 0.999  # that the correlation may be, in absolute value
    constraints: Array | None = None  # (size, C)
    exact_log_determinant: Callable[[Array], Array] | None = None

    @property
    def size(self) -> int:
        """The number of effects."""
        return self.matrices[0].shape[0]

    def pairs(self, start: int = 0) -> list[tuple[Array, Array]]:
        """Return the entries of the precision, for a part that begins at `start` in a field."""
        return [(start + own.row, start + own.col) for own in map(sparse.coo_array, self.matrices)]

    def on(self, pattern: Pattern, start: int = 0) -> Array:
        """Return the values (E, matrices) of the fixed matrices on a field's pattern."""
        values = np.zeros((len(pattern), len(self.matrices)))
        for at, own in enumerate(map(sparse.coo_array, self.matrices)):
            values[pattern.positions(start + own.row, start + own.col), at] = own.data
        return values

    @cached_property
    def _alone(self) -> tuple[Field, Array]:
        pattern = Pattern(self.size, self.pairs())
        return Field(pattern, np.zeros((self.size, 0)) if self.constraints is None else self.constraints), self.on(
            pattern
        )

    def _normal(self, rho: Array) -> SparseNormal:
        field, values = self._alone
        return SparseNormal(field, values @ np.array(self.coefficients(rho)))

    @cached_property
    def _fixed_log_determinant(self) -> Array:
        return self._normal(np.zeros(1)).log_determinant

    def log_determinant(self, rho: Array) -> Array:
        """Return the log-determinant (B,) of the precision at each correlation."""
        if self.exact_log_determinant:
            return self.exact_log_determinant(rho)
        if self.correlation is None:
            return self._fixed_log_determinant
        distinct, index = np.unique(rho, return_inverse=True)
        return self._normal(distinct).log_determinant[index]

    def variances(self, rho: float = 0.0) -> Array:
        """Return each effect's variance, (size,)."""
        return self._normal(np.array([rho])).covariance()[self._alone[0].pattern.diagonal, 0]


def independent(size: int) -> Part:
    """Return independent effects of variance one."""
    return Part([sparse.eye_array(size)], exact_log_determinant=np.zeros_like)


def _powers(count: int, rho: Array) -> list[Array]:
    return [rho**power for power in range(count)]


def simultaneous(geography: Geography) -> Part:
    """Return effects with precision (I − ρW)'(I − ρW), where the rows of W sum to one, or to zero for an island."""
    weights = geography.row_standardised
    matrices = [sparse.eye_array(weights.shape[0]), -(weights + weights.T), weights.T @ weights]
    return Part(matrices, "rho", partial(_powers, 3))


def _counts(geography: Geography) -> Array:
    """Return each area's number of neighbours, or one for an island, whose effect then has a variance of one."""
    return np.maximum(geography.adjacency.sum(axis=1), 1)


def conditional(geography: Geography) -> Part:
    """Return effects with precision N − ρA, for the 0/1 matrix A of neighbours and the diagonal N of their numbers."""
    return Part([sparse.diags_array(_counts(geography)), -geography.adjacency], "rho", partial(_powers, 2), 0.99999)


def intrinsic(geography: Geography, scales: Array | float = 1.0) -> Part:
    """Return effects with precision N − A times `scales`, that sum to zero in each connected group of areas."""
    component = geography.components
    precision = sparse.diags_array(_counts(geography) * (1 + JITTER)) - geography.adjacency
    constraints = (component[:, None] == np.flatnonzero(np.bincount(component) > 1)).astype(float)
    return Part([sparse.diags_array(scales * np.ones(len(component))) @ precision], constraints=constraints)


def intrinsic_scales(geography: Geography) -> Array:
    """Return, for each area, the geometric mean of the intrinsic effects' variances in its connected group."""
    component = geography.components
    return np.exp(np.bincount(component, np.log(intrinsic(geography).variances())) / np.bincount(component))[component]


@dataclass(frozen=True)
class _Lags:
    """The precision of an AR(1) with innovations of variance one, at times that may be several steps apart."""

    lags: Array  # the distinct numbers of steps from one time to the next
    counts: Array  # how often each occurs
    series: int
    fixed: float | None

    def _precisions(self, rho: Array) -> tuple[Array, Array, Array]:
        """Return the stationary precision (B,), and for each lag the correlation and the step's precision."""
        rho = rho if self.fixed is None else np.full_like(rho, self.fixed)
        carried = rho ** self.lags[:, None]
        return 1 - rho**2, carried, (1 - rho**2) / (1 - carried**2)

    def coefficients(self, rho: Array) -> list[Array]:
        first, carried, steps = self._precisions(rho)
        return [first, *(step * share**power for share, step in zip(carried, steps, strict=True) for power in range(3))]

    def log_determinant(self, rho: Array) -> Array:
        first, _, steps = self._precisions(rho)
        return self.series * (np.log(first) + self.counts @ np.log(steps))


def autoregressive(series: int, steps: Array, fixed: float | None = None) -> Part:
    """Return independent stationary AR(1) series one after another, each seen at these increasing whole times."""
    size, gaps = len(steps), np.diff(steps)
    lags, counts = np.unique(gaps, return_counts=True)
    identity = sparse.eye_array(size, format="csr")
    matrices = [identity[[0]].T @ identity[[0]]]
    for lag in lags:
        before, after = identity[np.flatnonzero(gaps == lag)], identity[np.flatnonzero(gaps == lag) + 1]
        matrices += [after.T @ after, -(after.T @ before + before.T @ after), before.T @ before]
    rule = _Lags(lags, counts, series, fixed)
    return Part(
        [sparse.kron(sparse.eye_array(series), matrix, format="coo") for matrix in matrices],
        "rho_time" if fixed is None else None,
        rule.coefficients,
        exact_log_determinant=rule.log_determinant,
    )
