"""The marginal log-likelihood and its gradient, for a batch of data sets."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array, Sample, take_columns
from saeppl.core.optimise import Evaluation
from saeppl.engine.quadrature.functions import Functions
from saeppl.engine.quadrature.integrand import Integrand
from saeppl.engine.quadrature.peaks import Peaks, locate
from saeppl.engine.quadrature.rules import Rule, integrate, summation
from saeppl.engine.search.coordinates import Coordinates
from saeppl.engine.search.penalties import Penalty

_NEGLIGIBLE = 1e-14


class MarginalLikelihood:
    """The log-likelihood with the area effects integrated out, as an `Objective` for the optimiser.

    Each data set's peaks are remembered, so that the next evaluation starts from them. Any `penalty` is added to
    the value. `omitted` (B,) gives an area that each data set leaves out.
    """

    def __init__(
        self,
        functions: Functions,
        coordinates: Coordinates,
        sample: Sample,
        tolerance: float,
        penalty: Penalty | None = None,
        omitted: Array | None = None,
    ) -> None:
        self._functions = functions
        self.coordinates = coordinates
        self._sample = sample
        self.tolerance = tolerance
        self._penalty = penalty
        self._omitted = omitted
        self._peaks: dict[int, tuple[Array, ...]] = {}

    def __call__(self, points: Array, data_sets: Array) -> Evaluation:
        """Evaluate at points (N, d). `data_sets` (N,) gives the position of the data set for each point."""
        integrand, rule, log_integrals = self._integrated(points, data_sets)
        if self._omitted is not None:
            cells = np.arange(len(points)) * integrand.n_areas + self._omitted[data_sets]
            rule = rule.take(~np.isin(rule.cell, cells))
            log_integrals[cells] = 0.0
        scores = self._scores(integrand, rule, log_integrals, rule.cell // integrand.n_areas, len(points))
        value = log_integrals.reshape(len(points), -1).sum(axis=1)
        with np.errstate(invalid="ignore", over="ignore"):
            gradient = self.coordinates.gradient(points, scores)
        if self._penalty:
            penalty, slope = self._penalty(points)
            value, gradient = value + penalty, gradient + slope
        error = rule.relative_errors(log_integrals).reshape(len(points), -1).sum(axis=1)
        return Evaluation(np.where(np.isfinite(gradient).all(axis=1), value, -np.inf), gradient, error)

    def values(self, points: Array) -> Array:
        """Return the first data set's unadjusted log-likelihood (N,) at points (N, d) that may lie far apart."""
        self._peaks.clear()
        log_integrals = self._integrated(points, np.zeros(len(points), dtype=int))[2]
        self._peaks.clear()
        return log_integrals.reshape(len(points), -1).sum(axis=1)

    def area_scores(self, point: Array, data_set: int) -> Array:
        """Return each area's part of the gradient at one point, (A, d)."""
        integrand, rule, log_integrals = self._integrated(point[None], np.array([data_set]))
        scores = self._scores(integrand, rule, log_integrals, rule.cell, integrand.n_areas)
        return self.coordinates.gradient(np.tile(point, (integrand.n_areas, 1)), scores)

    def _integrated(self, points: Array, data_sets: Array) -> tuple[Integrand, Rule, Array]:
        sample = self._sample.observing(take_columns(self._sample.observed, data_sets))
        integrand = Integrand(self._functions, self.coordinates.parameters(points), sample)
        if integrand.is_discrete:
            rule = summation(integrand, strict=False)
            return integrand, rule, rule.log_integrals(len(integrand.cells))
        known = [self._peaks.get(data_set) for data_set in data_sets.tolist()]
        near = locate(integrand) if None in known else Peaks(*map(np.concatenate, zip(*known, strict=True)))  # type: ignore[arg-type]
        rule, peaks = integrate(integrand, near, self.tolerance)
        log_integrals = rule.log_integrals(len(integrand.cells))
        parts = [part.reshape(len(points), -1) for part in (peaks.centre, peaks.scale, peaks.remote)]
        for index in np.flatnonzero(np.isfinite(log_integrals).reshape(len(points), -1).all(axis=1)):
            self._peaks[int(data_sets[index])] = tuple(part[index] for part in parts)
        return integrand, rule, log_integrals

    @staticmethod
    def _scores(integrand: Integrand, rule: Rule, log_integrals: Array, group: Array, count: int) -> dict[str, Array]:
        """Return the marginal gradient, summed by group. It is the conditional mean of the joint gradient."""
        with np.errstate(invalid="ignore"):
            weights = np.exp(rule.log_mass - log_integrals[rule.cell])
        used = np.flatnonzero(weights.max(axis=0) > _NEGLIGIBLE)
        weights = weights[:, used]
        nodes = rule.nodes[:, used]
        # The gradient at a node without weight may be infinite.
        nodes = np.where(weights > 1e-30, nodes, nodes[weights.argmax(axis=0), np.arange(len(used))])
        totals = {}
        for name, scores in integrand.scores(rule.cell[used], nodes, weights).items():
            totals[name] = np.zeros((count, *scores.shape[1:]))
            with np.errstate(invalid="ignore", over="ignore"):
                np.add.at(totals[name], group[used], scores)
        return totals
