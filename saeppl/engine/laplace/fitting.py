"""Maximise the likelihood of a graph with several effects, with the cheapest integration that is accurate enough."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saeppl.core.adjustment import PENALISED, adjustment_power, is_adjusted
from saeppl.core.arrays import Array, Sample
from saeppl.core.optimise import Maximum, bfgs, curvature_basis, first_guess, generic_direction, is_loose, newton
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.layout import Layout
from saeppl.engine.laplace.likelihood import MarginalLikelihood
from saeppl.engine.laplace.refinement import LADDER, node_count
from saeppl.engine.search.coordinates import Coordinates
from saeppl.engine.search.penalties import LogPrior, Penalty, VariancePower
from saeppl.engine.search.pinned import NEGLIGIBLE_INFLUENCE, moved
from saeppl.errors import ModelError

REPLICATE, ROUGH, PRECISE = 5e-3, 1e-3, 1e-7  # tolerances in the log-likelihood
# A finer rule is taken if it would move the estimates by more standard errors than this: the first if it is cheap.
_SMALL_ERROR, TOLERABLE_ERROR = 0.02, 0.1
_REPLICATE_ERROR = 0.15  # which adds about 2% to the replicates' mean squared distance from the fit
_CHEAP_NODES, _MOST_NODES = 100, 400  # for each row
_CHEAP_CELLS, _MOST_CELLS = 1e6, 2e6  # for all the rows together
_PILOT_ROWS, _PILOT_AREAS = 4000, 30
_PROBES = np.array([0, -1.5, -0.5, -0.15, 0.15, 0.5, 1.5])
_NEAR = 1e-4
_FIRST_INFLUENCES = 0.5 * 3.0 ** np.arange(12)
_FIRST = np.zeros(1, dtype=int)


@dataclass(frozen=True)
class Accuracy:
    """How a rule of integration differs from the next finer one."""

    shift: float  # the most that any estimate would move, in standard errors
    loglik_error: float
    loglik: float  # under the finer rule


@dataclass(frozen=True)
class Fitter:
    """The searches over one survey's design."""

    functions: Functions
    coordinates: Coordinates
    sample: Sample
    layout: Layout
    prior: LogPrior
    rung: int = 0  # the rule of integration, as its place in `LADDER`
    replicate_rung: int = 0  # replicates need less accuracy, and far more speed

    def likelihood(self, method: str, tolerance: float, omitted: Array | None = None) -> MarginalLikelihood:
        """Return the objective of an estimation method."""
        # A coarse rule's gradient is not quite that of its value.
        tolerance, penalty = max(tolerance, ROUGH) if self.rung else tolerance, self._penalty(method)
        return MarginalLikelihood(
            self.functions, self.coordinates, self.sample, self.layout, self.rung, tolerance, penalty, omitted
        )

    def _penalty(self, method: str) -> Penalty | None:
        if method == PENALISED:
            return self.prior
        if not is_adjusted(method):
            return None
        if not self.coordinates.spreads:
            raise ModelError("No single parameter of this graph scales an effect, so it has no adjusted form.")
        # Each variance's likelihood falls with its own term's levels, which several variances may have to share.
        fewest = min(own.max() + 1 for own in (self.sample.area, *self.sample.rows.groups.values()))
        return VariancePower(self.coordinates, min(adjustment_power(self.sample), max(fewest - 1, 1) / 4))

    def approach(self, point: Array) -> Maximum:
        """Come near the maximum of Laplace's approximation, from a point whose spreads are still to be set."""
        sample = self.sample
        share = len(sample.y) // _PILOT_ROWS
        if share > 1 and self.layout.n_blocks >= _PILOT_AREAS * share:
            # Most steps can be taken on some of the areas, if they determine every parameter.
            few = sample.select(np.arange(0, sample.n_areas, share))
            pilot = replace(self, sample=few, layout=Layout(self.functions.terms, few))
            near, rough = pilot.near("ml", pilot._with_first_spreads(point)), self.likelihood("ml", _NEAR)
            if near.converged and not is_loose(rough, near.basis, near.limits).any():
                bases = near.basis[None] * np.sqrt(len(few.y) / len(sample.y))
                points, converged = bfgs(rough, self.off_zero(near.point[None], bases), bases, enough=0.01)
                if converged[0]:
                    return replace(near, point=points[0], basis=bases[0])
        return self.near("ml", self._with_first_spreads(point))

    def _with_first_spreads(self, point: Array) -> Array:
        """Return the point with all the spreads raised together until the likelihood falls."""
        likelihood, best, height = self.likelihood("ml", ROUGH), None, -np.inf
        for influence in _FIRST_INFLUENCES:
            trial = point.copy()
            trial[self.coordinates.spread_indices] = influence / NEGLIGIBLE_INFLUENCE
            value = likelihood.mode(trial[None], _FIRST).log_integrals.sum()
            if best is not None and not value > height:
                break
            best, height = trial, value
        return point if best is None else best

    def near(self, method: str, point: Array) -> Maximum:
        """Roughly maximise Laplace's approximation for the first data set, from a point that may be far away."""
        rough = replace(self, rung=0).likelihood(method, _NEAR)
        return newton(rough, first_guess(rough, point, 0), 0, enough=0.01)

    def finish(self, method: str, near: Maximum) -> Maximum:
        """Move from near the maximum to the maximum under this fitter's rule, and check the result."""
        likelihood = self.likelihood(method, PRECISE)
        start = self.off_zero(near.point[None], near.basis[None])
        points, converged = bfgs(likelihood, start, near.basis[None], enough=1e-5 if self.rung else 1e-8)
        best = replace(near, point=points[0]) if converged[0] else near
        basis = curvature_basis(likelihood, best) if converged[0] and near.converged and self.rung else None
        best = newton(likelihood, best, 0, enough=1e-6) if basis is None else replace(best, basis=basis)
        # The values must be level too: a jump in the graph is invisible to the gradient.
        step = 0.01 * best.basis @ generic_direction(best.point)
        ahead, behind = likelihood(best.point + np.outer([1, -1], step), np.zeros(2, dtype=int)).value
        return replace(best, converged=best.converged and bool(abs(ahead - behind) < 0.02))

    def off_zero(self, points: Array, bases: Array) -> Array:
        """Return points (B, d) with any spread at zero moved off it, since the gradient always vanishes there."""
        points = points.copy()
        for spread in self.coordinates.spreads:
            error = np.linalg.norm(bases[:, spread.index], axis=-1).clip(max=1 / NEGLIGIBLE_INFLUENCE)
            points[:, spread.index] = np.where(spread.is_zero(points), error, points[:, spread.index])
        return points

    def accuracy(self, best: Maximum) -> Accuracy:
        """Compare this fitter's rule with the next, for the first data set."""
        own = self.likelihood("ml", PRECISE)
        here, finer = own(best.point[None], _FIRST), replace(own, rung=self.rung + 1)(best.point[None], _FIRST)
        move = best.basis @ ((finer.gradient - here.gradient)[0] @ best.basis)
        shift = np.abs(move / np.linalg.norm(best.basis, axis=1)).max()
        return Accuracy(float(shift), float(abs(finer.value[0] - here.value[0])), float(finer.value[0]))

    def settle(self, near: Maximum) -> tuple[Fitter, Maximum, bool]:
        """Return the fitter with an adequate rule, its maximum, and whether the scores' law is exactly normal."""
        fitter, is_normal = self._accurate_enough(near)
        best = fitter._with_other_shapes(fitter.finish("ml", near))
        # Where the maximum has moved far, as a shape's can, the rule may no longer be adequate.
        if best.converged and np.abs((best.point - near.point) / np.linalg.norm(near.basis, axis=1)).max() > 1.5:
            finer, is_normal = fitter._accurate_enough(best)
            return finer, best if finer.rung == fitter.rung else finer.finish("ml", best), is_normal
        return fitter, best, is_normal

    def _with_other_shapes(self, best: Maximum) -> Maximum:
        """Search again if another shape of an effect does better, since a skew-normal's has no slope at zero."""
        coordinates, likelihood = self.coordinates, self.likelihood("ml", ROUGH)
        for index in range(len(best.point)):
            if coordinates.name_at(index) in self.functions.shaping and index not in coordinates.spread_indices:
                probes = moved(best.point, index, best.point[index] + _PROBES)
                heights = likelihood(probes, np.zeros(len(probes), dtype=int)).value
                if heights[1:].max() > heights[0] + 0.01:
                    other = self.finish("ml", first_guess(likelihood, probes[heights.argmax()], 0))
                    best = other if other.converged else replace(best, converged=False)
        return best

    def _accurate_enough(self, best: Maximum) -> tuple[Fitter, bool]:
        """Return the fitter with the cheapest adequate rule, and whether the scores' law is exactly normal."""
        # Every rule is exact where the variances are zero, but replicates will have others.
        best, fitter = replace(best, point=self.off_zero(best.point[None], best.basis[None])[0]), self
        while True:
            accuracy, nodes = fitter.accuracy(best), node_count(self.layout, LADDER[fitter.rung + 1])
            cells = nodes * len(self.sample.y)
            is_last = (nodes > _MOST_NODES and cells > _MOST_CELLS) or fitter.rung + 2 == len(LADDER)
            is_cheap = nodes <= _CHEAP_NODES and cells <= _CHEAP_CELLS
            # An effect that looks normal here may not under the shapes that the search goes on to try.
            may_bend = fitter.rung == 0 and bool(self.functions.tabulated)
            if is_last or not (may_bend or accuracy.shift > (_SMALL_ERROR if is_cheap else TOLERABLE_ERROR)):
                return fitter, fitter.rung == 0 and accuracy.loglik_error < 1e-6 and not self.functions.tabulated
            rung = fitter.rung + 1
            fitter = replace(
                fitter, rung=rung, replicate_rung=rung if accuracy.shift > _REPLICATE_ERROR else fitter.replicate_rung
            )

    def refit(self, method: str, starts: list[Maximum], omitted: Array | None = None) -> list[Maximum]:
        """Refit each data set from a fit to a similar one."""
        bases = np.array([start.basis for start in starts])
        points = self.off_zero(np.array([start.point for start in starts]), bases)
        # The jackknife magnifies small differences, so its refits must be exact.
        quick = replace(self, rung=self.replicate_rung).likelihood(method, REPLICATE)
        likelihood = quick if omitted is None else self.likelihood(method, PRECISE, omitted)
        points, converged = bfgs(likelihood, points, bases, 5e-4 if omitted is None else 1e-9)
        found = [replace(start, point=point, converged=True) for start, point in zip(starts, points, strict=True)]
        for index in np.flatnonzero(~converged).tolist():
            found[index] = newton(
                replace(likelihood, tolerance=min(likelihood.tolerance, 1e-4)), found[index], index, 1e-4
            )
        return found
