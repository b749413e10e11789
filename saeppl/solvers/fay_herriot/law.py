"""Shortcuts for the replicates of a Fay-Herriot model whose effect has a fixed shape.

Every area's effect is then x'β plus a multiple of one standardised variable, so one quadrature rule
for that variable, taken from the graph, serves all areas and replicates.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from saeppl.core.arrays import Array, Parameters, Rows, Sample, weighted_moments
from saeppl.core.contract import IndependentSolver, ScalarLaw, Simulated
from saeppl.core.independence import DrawsByQuantile
from saeppl.solvers.fay_herriot.exact import VARIANCE, by_area
from saeppl.solvers.fay_herriot.patches import MomentPatches

_CHUNK = 256  # (area, replicate) pairs handled at a time, so that the work fits in the CPU cache
# The shared rule is trusted where its nodes are closer than this many sampling standard errors,
_WIDEST_GAP = 0.9
# and none of them holds more than this share of the conditional distribution.
_LARGEST_SHARE = 0.3


def standard_law(solver: IndependentSolver, psi: Parameters) -> ScalarLaw:
    """Return the distribution of one area's effect given no data, standardised to mean 0 and variance 1."""
    standard = psi.adding(beta=np.zeros_like(psi["beta"]), sigma2_u=np.ones(1))
    return solver.law_given(standard, solver.sample.select(np.array([-1]), solver.sample.rows.take(slice(1))))


class StandardEffect:
    """The effect standardised to mean 0 and variance 1, with one quadrature rule that all areas share."""

    def __init__(self, graph: IndependentSolver) -> None:
        self.graph = graph
        values = {"beta": np.zeros((1, graph.sample.rows.x.shape[1])), "sigma2_u": np.ones(1)}
        self._psi = Parameters(values, np.ones(1, dtype=bool))
        self._law = standard_law(graph, self._psi)
        nodes, weights = (part.ravel() for part in self._law.nodes())
        self._nodes = nodes[weights > 1e-100]
        self._log_weights = np.log(weights[weights > 1e-100])
        # Nodes crowd at the ends of a panel, so the gap that counts is the widest one nearby.
        self._gaps = sliding_window_view(np.pad(np.diff(self._nodes), 8), 15).max(axis=1)
        self.patches = MomentPatches(self.moments)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` surveys by shifting and scaling draws of the standardised effect."""
        rows = self.graph.sample.rows
        scores, errors = rng.standard_normal((2, len(psi), count // len(psi), len(rows)))
        effects = self._law.quantile(scores.reshape(1, 1, -1)).reshape(scores.shape)
        effects = (psi["beta"] @ rows.x.T)[:, None] + np.sqrt(psi["sigma2_u"])[:, None, None] * effects
        y = effects + np.sqrt(rows.columns[VARIANCE]) * errors
        return Simulated.with_scalar_effects(effects.reshape(count, -1), {"y": y.reshape(count, -1)})

    def moments(self, residual: Array, noise: Array) -> Array:
        """Return the conditional mean and variance (2, C) of the standardised effect in C separate cases.

        Each case observes the effect as `residual` (C,), with a normal error of standard deviation `noise` (C,).
        Cases for which the shared rule is too coarse go to the graph solver.
        """
        moments = np.empty((2, len(residual)))
        needs_graph = self._gaps[np.searchsorted(self._nodes, residual)] > _WIDEST_GAP * noise
        for start in range(0, len(residual), _CHUNK):
            part = slice(start, start + _CHUNK)
            log_mass = self._log_weights - ((residual[part, None] - self._nodes) * (0.5**0.5 / noise[part, None])) ** 2
            # exp is slow where it underflows.
            shares = np.exp(np.maximum(log_mass - log_mass.max(axis=1, keepdims=True), -300))
            total = shares.sum(axis=1)
            moments[:, part] = weighted_moments(self._nodes, shares / total[:, None])
            needs_graph[part] |= total < 1 / _LARGEST_SHARE
        if needs_graph.any():
            rows = Rows(np.zeros((needs_graph.sum(), self._psi["beta"].shape[1])), {VARIANCE: noise[needs_graph] ** 2})
            cells = Sample(rows, {"y": residual[needs_graph][None]}, np.ones(len(rows), dtype=int), rows)
            moments[:, needs_graph] = np.array(self.graph.law_given(self._psi, cells).moments())[..., 0]
        return moments


@dataclass(frozen=True)
class ReplicateLaw(DrawsByQuantile):
    """The effects' conditional distribution in a batch of replicates.

    The moments come from the shared quadrature rule. The graph's slower, full distribution is computed only if
    something else is asked for.
    """

    standard: StandardEffect
    psi: Parameters
    sample: Sample
    is_discrete = False

    @cached_property
    def _in_full(self) -> ScalarLaw:
        return self.standard.graph.law_given(self.psi, self.sample)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance, each (A, B), interpolated from the shared quadrature rule."""
        sample = self.sample
        variance = self.psi["sigma2_u"]
        assert sample.area_rows is not None
        synthetic = sample.area_rows.x @ self.psi["beta"].T
        sd = np.sqrt(variance)
        inverse_sd = 1 / np.where(sd > 0, sd, np.inf)
        residual = (by_area(sample, sample.observed["y"], 0.0).T - synthetic) * inverse_sd
        sampling = by_area(sample, sample.rows.columns[VARIANCE], np.inf)
        noise = np.broadcast_to(np.sqrt(sampling)[:, None] / np.where(sd > 0, sd, 1), residual.shape)
        informed = np.isfinite(noise) & (sd > 0)
        mean = np.zeros(residual.shape)
        standard_variance = np.ones(residual.shape)
        mean[informed], standard_variance[informed] = self.standard.patches.moments(residual[informed], noise[informed])
        return synthetic + sd * mean, variance * standard_variance

    def nodes(self) -> tuple[Array, Array]:
        """Return the graph's quadrature nodes and weights, each (A, B, Q)."""
        return self._in_full.nodes()

    def quantile(self, scores: Array) -> Array:
        """Return the effects (A, B, L) that have the given normal scores."""
        return self._in_full.quantile(scores)

    def tails(self) -> tuple[Array, Array] | None:
        """Return the graph's effects far out in the tails, and their log-densities."""
        return self._in_full.tails()
