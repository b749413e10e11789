"""Sparse Cholesky factors of many matrices that share a pattern, with the entries of their inverses on that pattern.

SuperLU chooses the order of elimination. The arithmetic is done here, because no library that installs from a wheel
gives those entries or takes a batch. The batch is the last axis of every array, so that the innermost loops vectorise.

Shapes use these further letters: N effects, E entries in a pattern's lower triangle, and R right-hand sides.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel


@kernel
def _factorise(starts: Array, rows: Array, row_starts: Array, by_row: Array, ends: Array, at: Array, f: Array) -> None:
    """Turn a matrix `f` into its factor, column by column. `by_row` lists each row's entries, and `at` is room."""
    batch = f.shape[1]
    for column in range(len(at)):
        first, last = starts[column], starts[column + 1]
        for entry in range(first, last):
            at[rows[entry]] = entry
        for step in range(row_starts[column], row_starts[column + 1] - 1):
            left = by_row[step]
            for entry in range(left, ends[step]):
                target = at[rows[entry]]
                for one in range(batch):
                    f[target, one] -= f[entry, one] * f[left, one]
        for one in range(batch):
            f[first, one] = f[first, one] ** 0.5
        for entry in range(first + 1, last):
            for one in range(batch):
                f[entry, one] /= f[first, one]


@kernel
def _invert(starts: Array, rows: Array, at: Array, f: Array, inverse: Array) -> None:
    """Fill `inverse`, which starts at zero, by Takahashi's recursion from the last column to the first."""
    batch = f.shape[1]
    for column in range(len(at) - 1, -1, -1):
        first, last = starts[column], starts[column + 1]
        for entry in range(first, last):
            at[rows[entry]] = entry
        for entry in range(first + 1, last):
            diagonal = starts[rows[entry]]
            for one in range(batch):
                inverse[entry, one] -= inverse[diagonal, one] * f[entry, one]
            for known in range(diagonal + 1, starts[rows[entry] + 1]):
                other = at[rows[known]]
                if other < last:
                    for one in range(batch):
                        inverse[other, one] -= inverse[known, one] * f[entry, one]
                    for one in range(batch):
                        inverse[entry, one] -= inverse[known, one] * f[other, one]
        for entry in range(first + 1, last):
            for one in range(batch):
                inverse[entry, one] /= f[first, one]
                inverse[first, one] -= inverse[entry, one] * f[entry, one]
        for one in range(batch):
            inverse[first, one] = (inverse[first, one] + 1 / f[first, one]) / f[first, one]


@kernel
def _substitute(starts: Array, rows: Array, f: Array, x: Array, is_backward: bool) -> None:
    """Solve in place with the factor or its transpose. `x` is (N, R B), and a batch of one serves every column."""
    size, width, batch = len(x), x.shape[1], f.shape[1]
    for step in range(size):
        column = size - 1 - step if is_backward else step
        first, last = starts[column], starts[column + 1]
        for turn in range(last - first):
            entry = last - 1 - turn if is_backward else first + turn
            source, target = (x[rows[entry]], x[column]) if is_backward else (x[column], x[rows[entry]])
            if batch == 1:
                value = f[entry, 0]
                if entry == first:
                    for one in range(width):
                        target[one] /= value
                else:
                    for one in range(width):
                        target[one] -= value * source[one]
                continue
            values = f[entry]
            for start in range(0, width, batch):
                given, changed = source[start : start + batch], target[start : start + batch]
                if entry == first:
                    for one in range(batch):
                        changed[one] /= values[one]
                else:
                    for one in range(batch):
                        changed[one] -= values[one] * given[one]


class Pattern:
    """The entries that symmetric matrices of one size may have. A matrix is held as its values (E, B) at them."""

    def __init__(self, size: int, pairs: Sequence[tuple[Array, Array]]) -> None:
        """`pairs` lists rows and columns, in either order. The diagonal is always there."""
        self.size = size
        diagonal = np.arange(size)
        self._codes = np.unique(np.concatenate([self._code(*pair).ravel() for pair in [(diagonal, diagonal), *pairs]]))
        self.columns, self.rows = np.divmod(self._codes, size)
        self.diagonal = self.positions(diagonal, diagonal)
        self.copies = np.where(self.rows == self.columns, 1.0, 2.0)  # how often each entry is in the whole matrix
        entries = np.arange(len(self))
        self._to_rows = sparse.csr_array((np.ones(len(self)), (self.rows, entries)), (size, len(self)))
        self._to_columns = sparse.csr_array((self.copies - 1, (self.columns, entries)), (size, len(self)))
        self._analyse()

    def __len__(self) -> int:
        return len(self._codes)

    def _code(self, rows: Array, columns: Array) -> Array:
        return np.minimum(rows, columns).astype(np.int64) * self.size + np.maximum(rows, columns)

    def positions(self, rows: Array, columns: Array) -> Array:
        """Return the places of some entries among the values. Each must belong to the pattern."""
        codes = self._code(rows, columns)
        found = np.searchsorted(self._codes, codes)
        assert (self._codes[found] == codes).all(), "an entry lies outside the pattern"
        return found

    def multiply(self, values: Array, x: Array) -> Array:
        """Return each matrix times its vector, (N, B)."""
        return self._to_rows @ (values * x[self.columns]) + self._to_columns @ (values * x[self.rows])

    def _analyse(self) -> None:
        """Find an order that keeps the factor sparse, and the factor's pattern."""
        links = sparse.csc_array((self.copies - 1, (self.rows, self.columns)), (self.size, self.size))
        links = links + links.T
        # Nothing cancels in the factor of such a matrix, so it shows every entry that any other can have.
        example = sparse.diags_array(links.sum(axis=1) + 1e-6) - links
        found = splu(example.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        factor = sparse.csc_array(found.L)
        factor.eliminate_zeros()
        factor.sort_indices()
        self.place, self.order = found.perm_c.astype(np.intp), np.argsort(found.perm_c)
        self.starts, self.factor_rows = factor.indptr.astype(np.intp), factor.indices.astype(np.uint32)
        columns = np.repeat(np.arange(self.size), np.diff(self.starts))
        by_row = np.argsort(self.factor_rows, kind="stable")
        self.row_lists = np.r_[0, np.bincount(self.factor_rows).cumsum()], by_row, self.starts[columns[by_row] + 1]
        wanted = self._code(self.place[self.rows], self.place[self.columns])
        self.in_factor = np.searchsorted(self._code(self.factor_rows, columns), wanted)


class Factor:
    """The factors L of B matrices, each of which is L L'. One that is not positive definite gives NaN."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self._pattern = pattern
        self._values = np.zeros((len(pattern.factor_rows), values.shape[1]))
        self._values[pattern.in_factor] = values
        _factorise(pattern.starts, pattern.factor_rows, *pattern.row_lists, self._room(), self._values)

    def _room(self) -> Array:
        return np.full(self._pattern.size, np.iinfo(np.uint32).max, dtype=np.uint32)

    @property
    def log_determinant(self) -> Array:
        """The log of each matrix's determinant, (B,)."""
        return 2 * np.log(self._values[self._pattern.starts[:-1]]).sum(axis=0)

    def whiten(self, x: Array) -> Array:
        """Return L⁻¹ x, for x (N, ..., B)."""
        return self._substituted(x.take(self._pattern.order, axis=0), False)

    def colour(self, white: Array) -> Array:
        """Return L'⁻¹ white. Independent standard normal values then have the inverse matrix as their covariance."""
        return self._substituted(white.copy(), True).take(self._pattern.place, axis=0)

    def _substituted(self, x: Array, is_backward: bool) -> Array:
        x = np.ascontiguousarray(x, dtype=float)
        _substitute(self._pattern.starts, self._pattern.factor_rows, self._values, x.reshape(len(x), -1), is_backward)
        return x

    def inverse(self) -> Array:
        """Return the entries (E, B) of each inverse that lie on the pattern."""
        inverse = np.zeros_like(self._values)
        _invert(self._pattern.starts, self._pattern.factor_rows, self._room(), self._values, inverse)
        return inverse[self._pattern.in_factor]
