"""The likelihood of a graph's rows, as a function of the field."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from saeppl.core.arrays import Array
from saeppl.engine.laplace.derivatives import bend_at, gradient_rule, information_in, lower_roots, probes_about
from saeppl.engine.laplace.quantiles import Quantiles
from saeppl.engine.laplace.rows import RowModel
from saeppl.solvers.dependent.additive import incidence
from saeppl.solvers.dependent.cholesky import Pattern
from saeppl.solvers.dependent.model import Expansion

THROUGH_TABLES = "_through_tables"  # the gradient in each coordinate that moves the quantiles of an effect


class Wiring:
    """Carries values between the rows' K scores, whose entries are (n, K), and the field."""

    def __init__(self, entries: Array, pattern: Pattern) -> None:
        self.entries, self._lower = entries.T, np.tril_indices(entries.shape[1])
        self._positions = np.array([pattern.positions(*entries.T[[*pair]]) for pair in zip(*self._lower, strict=True)])
        self._to_field = sparse.csr_array(incidence(self.entries.reshape(-1, 1), pattern.size).T)
        self._to_pattern = sparse.csr_array(incidence(self._positions.reshape(-1, 1), len(pattern)).T)

    def to_rows(self, x: Array) -> Array:
        """Return the rows' scores (K, B, n) at values (N, B) of the field."""
        return np.ascontiguousarray(x[self.entries].swapaxes(1, 2))

    def to_field(self, values: Array) -> Array:
        """Sum values (K, B, n) by entry, giving (N, B)."""
        return self._to_field @ values.swapaxes(1, 2).reshape(-1, values.shape[1])

    def to_pattern(self, matrices: Array) -> Array:
        """Sum the rows' matrices (K, K, B, n) onto the pattern, giving (E, B)."""
        return self._to_pattern @ matrices[self._lower].swapaxes(1, 2).reshape(-1, matrices.shape[2])

    def roots(self, covariance: Array, rows: Array | slice = slice(None)) -> Array:
        """Return roots (K, K, B, n) of the covariances of the rows' scores, from those on the pattern."""
        positions = self._positions[:, rows]
        return lower_roots(
            lambda row, column: covariance[positions[row * (row + 1) // 2 + column]].T, len(self.entries)
        )


@dataclass
class GraphRows:
    """A `RowLikelihood`. `moves` gives the derivatives of any tables of quantiles, by coordinate."""

    model: RowModel
    wiring: Wiring
    moves: Callable[[], Mapping[int, Mapping[int, Quantiles]]]
    _last: list[Array] = field(default_factory=list)  # a covariance and its roots, which two methods need in turn
    is_quadratic = False

    def expand(self, x: Array) -> Expansion:
        """Return the log-likelihood and its first two derivatives."""
        values, slopes, information = information_in(self.model, list(self.wiring.to_rows(x)))
        wiring = self.wiring
        return Expansion(
            values.sum(axis=1),
            wiring.to_field(slopes),
            wiring.to_pattern(information),
            lambda: wiring.to_pattern(_definite(information)),
        )

    def _probes(self, x: Array, covariance: Array) -> Array:
        if not self._last or self._last[0] is not covariance:
            self._last = [covariance, self.wiring.roots(covariance)]
        return probes_about(self.wiring.to_rows(x), self._last[1])

    def bend(self, x: Array, covariance: Array) -> Array:
        """Return the gradient in x of −½ tr(Σ I(x))."""
        return self.wiring.to_field(bend_at(self.model, self._probes(x, covariance)))

    def gradient(self, x: Array, covariance: Array, shift: Array) -> dict[str, Array]:
        """Return the gradient in each parameter."""
        scores, weights = gradient_rule(self._probes(x, covariance), self.wiring.to_rows(shift))
        weights = np.broadcast_to(weights[:, None, None], scores[0].shape)
        slopes, through_tables = self.model.gradient(scores, weights, self.moves())
        return slopes | {f"{THROUGH_TABLES}{index}": slope for index, slope in through_tables.items()}


def _definite(information: Array) -> Array:
    """Return the matrices (K, K, B, n) with the signs of their eigenvalues dropped."""
    values, vectors = np.linalg.eigh(np.moveaxis(information, (0, 1), (2, 3)))
    return np.moveaxis((vectors * np.abs(values)[..., None, :]) @ vectors.mT, (2, 3), (0, 1))
