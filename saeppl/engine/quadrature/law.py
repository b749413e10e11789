"""The conditional distribution of the effect, from quadrature."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from saeppl.core.arrays import Array, weighted_moments
from saeppl.core.contract import TAIL_STEP
from saeppl.core.independence import DrawsByQuantile
from saeppl.engine.quadrature.integrand import Integrand
from saeppl.engine.quadrature.peaks import ORDER, locate
from saeppl.engine.quadrature.rules import FINE_CUTS, POINTS, WEIGHTS, panels, summation
from saeppl.errors import InputError

_TOLERANCE, _REPLICATE_TOLERANCE = 1e-8, 1e-4
_TAIL_DISTANCES = TAIL_STEP ** np.arange(41)
_LARGEST_SCORE = 38.0

# A panel is cut into one slice for each node. This matrix turns the nodes' masses into the slices'.
_SLICE_ENDS = np.cumsum(WEIGHTS) - 1
_TO_SLICES = np.diff(
    legendre.legval(
        np.r_[-1, _SLICE_ENDS], legendre.legint(np.linalg.inv(legendre.legvander(POINTS, ORDER - 1)) / WEIGHTS)
    )
).T


class QuadratureLaw(DrawsByQuantile):
    """A `ScalarLaw` that integrates each cell's density numerically, or sums it if the effect is discrete.

    `log_integrals` holds each cell's marginal log-likelihood.
    """

    def __init__(self, integrand: Integrand) -> None:
        self._integrand = integrand
        self.is_discrete = integrand.is_discrete
        cells = integrand.cells
        if integrand.is_discrete:
            self._peaks = None
            rule = summation(integrand)
        else:
            self._peaks = locate(integrand)
            tolerance = _TOLERANCE if integrand.batch == 1 else _REPLICATE_TOLERANCE
            rule = panels(integrand, cells, self._peaks, tolerance, FINE_CUTS)
        self._rule = rule = rule.take(np.lexsort((rule.span[0], rule.cell)))
        self.log_integrals = log_integrals = rule.log_integrals(len(cells))
        if not np.isfinite(log_integrals).all():
            raise InputError("An area's data are impossible under the fitted parameters, so its effect is undefined.")
        self._shares = np.exp(rule.log_mass - log_integrals[rule.cell])
        counts = np.bincount(rule.cell)
        self._position = np.arange(len(rule.cell)) - (np.cumsum(counts) - counts)[rule.cell]

    def is_normalised(self) -> bool:
        """Return whether every cell's density integrates to one.

        Without data it must, unless the density is improper or the rule has missed a mode.
        """
        return bool((np.abs(self.log_integrals) < 1e-4).all())

    def nodes(self) -> tuple[Array, Array]:
        """Return quadrature nodes and weights that sum to one, each (A, B, Q)."""
        nodes = self._by_cell(self._rule.nodes)
        weights = self._by_cell(self._shares)
        # A node without weight may lie where θ overflows.
        heaviest = np.take_along_axis(nodes, weights.argmax(axis=1)[:, None], axis=1)
        return self._by_area(np.where(weights > 1e-100, nodes, heaviest)), self._by_area(weights)

    def moments(self) -> tuple[Array, Array]:
        """Return the effect's mean and variance, each (A, B)."""
        return weighted_moments(*self.nodes())

    @cached_property
    def _quantile_table(self) -> tuple[Array, Array, Array]:
        """A table for interpolation: each cell's offset, its slices' normal scores plus that offset, and their ends."""
        masses, ends = self._slices()
        below, above = masses.cumsum(axis=1), masses[:, ::-1].cumsum(axis=1)[:, ::-1] - masses
        known = np.where(below < 0.5, special.ndtri(below), -special.ndtri(np.clip(above, 0, 1)))
        # Setting the cells far apart on one axis lets a single search serve them all.
        offsets = 3 * _LARGEST_SCORE * self._integrand.cells[:, None]
        known = np.maximum.accumulate(np.clip(known, -_LARGEST_SCORE, _LARGEST_SCORE), axis=1) + offsets
        return offsets, known, ends

    def quantile(self, scores: Array) -> Array:
        """Return the effects (A, B, L) that have the given normal scores, (A, 1, L) or (A, B, L)."""
        integrand = self._integrand
        (offsets, known, ends) = self._quantile_table
        wanted = np.broadcast_to(scores, (integrand.n_areas, integrand.batch, scores.shape[-1])).swapaxes(0, 1)
        wanted = wanted.reshape(len(offsets), -1) + offsets
        if integrand.is_discrete:
            return self._by_area(ends.ravel()[np.searchsorted(known.ravel(), wanted)])
        return self._by_area(np.interp(np.maximum(wanted, known[:, :1]), known.ravel(), ends.ravel()))

    def tails(self) -> tuple[Array, Array] | None:
        """Return far-out effects and their log-densities as `ScalarLaw.tails` describes, or None if discrete."""
        if self._peaks is None:
            return None
        cells = self._integrand.cells[: self._integrand.n_areas]
        distances = np.r_[-_TAIL_DISTANCES, _TAIL_DISTANCES][:, None]
        effects = self._peaks.centre[cells] + self._peaks.scale[cells] * distances
        shape = (len(cells), 2, -1)
        return effects.T.reshape(shape), (self._integrand(cells, effects) + np.log(np.abs(distances))).T.reshape(shape)

    def _slices(self) -> tuple[Array, Array]:
        """Cut each cell's range of effects into slices, and return their masses and upper ends, (cells, slices)."""
        rule = self._rule
        peaks = self._peaks
        if peaks is None:
            return self._by_cell(self._shares), self._by_cell(rule.nodes)
        masses = _TO_SLICES @ self._shares
        masses = np.where((masses >= 0).all(axis=0), masses, self._shares)
        t = rule.span[0] + (rule.span[1] - rule.span[0]) * (1 + _SLICE_ENDS[:, None]) / 2
        ends = self._by_cell(peaks.centre[rule.cell] + peaks.scale[rule.cell] * np.sinh(t), -np.inf)
        return self._by_cell(masses), np.maximum.accumulate(ends, axis=1)

    def _by_cell(self, values: Array, padding: float = 0.0) -> Array:
        table = np.full((len(self._integrand.cells), self._position.max() + 1, ORDER), padding)
        table[self._rule.cell, self._position] = values.T
        return table.reshape(len(table), -1)

    def _by_area(self, values: Array) -> Array:
        return values.reshape(self._integrand.batch, self._integrand.n_areas, -1).swapaxes(0, 1)
