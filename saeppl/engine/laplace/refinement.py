"""Integrate about the mode by adaptive quadrature: over the outer scores, and at each node over every inner level.

Where a block has too many outer scores for a grid, their nodes are an importance sample.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from saeppl.core.arrays import Array
from saeppl.engine.laplace.layout import Layout, sum_by
from saeppl.engine.laplace.mode import Mode
from saeppl.engine.laplace.rows import CHUNK_CELLS
from saeppl.engine.quadrature.peaks import normalise

# Nodes along each outer and each inner axis. The first rung is Laplace's approximation.
LADDER = ((1, 1), (3, 5), (5, 7), (9, 11), (15, 17), (25, 25))
_LARGEST_GRID = 750


@cache
def even_scores(size: int, count: int) -> Array:
    """Return evenly spread normal scores (count, size), in opposite pairs and with unit covariance if they suffice."""
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(size, seed=0).random(count // 2).clip(1e-9, 1 - 1e-9))
    if len(half) >= 2 * size:
        half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])


@cache
def normal_rule(size: int, order: int) -> tuple[Array, Array]:
    """Return nodes (Q, size) and weights (Q,) for the mean of a function of independent standard normal scores."""
    if order**size > _LARGEST_GRID:
        count = 1 << int(np.log2(max(64 * order, min(4 * size, 256) * 2)))
        return even_scores(size, count), np.full(count, 1 / count)
    nodes, weights = hermite_e.hermegauss(order)
    grid = np.array(list(product(range(order), repeat=size)), dtype=int)
    return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)


def node_count(layout: Layout, orders: tuple[int, int]) -> int:
    """Return how many times a rule evaluates each row."""
    return len(normal_rule(layout.width, orders[0])[1]) * len(normal_rule(len(layout.inner_entries), orders[1])[1])


class Quadrature:
    """The conditional distribution of the scores, as weights on P outer nodes and R inner nodes at each of them.

    The nodes are standardised by the normal distribution about the mode. `outer_shares` is (P, B, G), `inner_shares`
    is (P, R, B, C) and is conditional on the outer node, and `log_integrals` is (B, G).
    """

    def __init__(self, mode: Mode, orders: tuple[int, int]) -> None:
        self.mode = mode
        self._layout = layout = mode.normal.layout
        self.outer_nodes, outer_weights = normal_rule(layout.width, orders[0])
        self.inner_nodes, inner_weights = normal_rule(len(layout.inner_entries), orders[1])
        outer_base = np.log(outer_weights) + (self.outer_nodes**2).sum(axis=1) / 2
        inner_base = np.log(inner_weights) + (self.inner_nodes**2).sum(axis=1) / 2
        masses, shares = [], []
        for part, outer, inner in self._nodes():
            values = mode.model.values(self._in_rows(outer, inner))
            by_level = sum_by(values, layout.inner_level, layout.n_inner).reshape(inner.shape[:-1])
            totals, own = normalise(by_level - (inner**2).sum(axis=-1) / 2 + inner_base[:, None, None], 1)
            by_block = sum_by(totals, layout.inner_block, layout.n_blocks)
            masses.append(by_block - (outer**2).sum(axis=-1) / 2 + outer_base[part, None, None])
            shares.append(own)
        totals, self.outer_shares = normalise(np.concatenate(masses), 0)
        self.inner_shares = np.concatenate(shares)
        self.log_integrals = np.where(np.isfinite(mode.height), totals + mode.normal.log_volume, -np.inf)

    def weighted_scores(self) -> Iterator[tuple[list[Array], Array]]:
        """Yield the rows' scores and their conditional probabilities (Q, B, n), for a few nodes at a time."""
        layout = self._layout
        for part, outer, inner in self._nodes():
            shares = self.inner_shares[part] * self.outer_shares[part][:, None].take(layout.inner_block, axis=-1)
            # The gradient at a node without weight may be infinite.
            inner = np.where(shares[..., None] > 1e-30, inner, self.mode.inner)
            outer = np.where(self.outer_shares[part][..., None] > 1e-30, outer, self.mode.outer)
            flat = shares.reshape(len(shares) * len(self.inner_nodes), *shares.shape[2:])
            yield self._in_rows(outer, inner), flat.take(layout.inner_level, axis=-1)

    def _nodes(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield a few outer nodes at a time, as outer scores (P, B, G, M) and inner ones (P, R, B, C, E)."""
        mode, normal = self.mode, self.mode.normal
        spread = mode.inner + np.einsum("bcef,rf->rbce", normal.inner_root, self.inner_nodes)
        step = max(1, CHUNK_CELLS // max(len(spread) * mode.model.batch * len(self._layout.block), 1))
        for start in range(0, len(self.outer_nodes), step):
            part = slice(start, start + step)
            moves = np.einsum("bgmk,pk->pbgm", normal.outer_root, self.outer_nodes[part])
            yield part, mode.outer + moves, spread + normal.pulled(moves)[:, None]

    def _in_rows(self, outer: Array, inner: Array) -> list[Array]:
        count = len(outer) * len(self.inner_nodes)
        outer = outer.repeat(len(self.inner_nodes), axis=0) if len(outer) > 1 else outer
        return self._layout.to_rows(outer, inner.reshape(count, *inner.shape[2:]))
