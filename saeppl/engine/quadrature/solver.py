"""The solver for a graph with one effect for each area, whose areas are independent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from saeppl.core.adjustment import PENALISED, adjustment_power, is_adjusted
from saeppl.core.arrays import AREA, Array, Observed, Parameters, Sample, weighted_moments
from saeppl.core.contract import Assessment, EffectMoments, Simulated
from saeppl.core.optimise import (
    Maximum,
    Objective,
    bfgs,
    first_guess,
    generic_direction,
    is_loose,
    newton,
    on_ridge,
    shortened,
    steadied,
)
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.densities import Densities
from saeppl.engine.graph.pooling import pooling_notes
from saeppl.engine.graph.structure import read_structure
from saeppl.engine.quadrature.checks import GraphCheck, check_counts, check_proper
from saeppl.engine.quadrature.functions import Functions
from saeppl.engine.quadrature.integrand import Integrand
from saeppl.engine.quadrature.law import QuadratureLaw
from saeppl.engine.quadrature.likelihood import MarginalLikelihood
from saeppl.engine.quadrature.response import GraphResponse, draw_rows, repeated
from saeppl.engine.quadrature.start import StartSearch
from saeppl.engine.search.coordinates import Coordinates
from saeppl.engine.search.penalties import LogPrior, Penalty, VariancePower
from saeppl.engine.search.pinned import moved
from saeppl.engine.search.solving import SearchingSolver, maxima_of, with_observed_columns
from saeppl.errors import ModelError

# Relative tolerances of one area's integral.
_REPLICATE, _ROUGH, _PRECISE = 5e-3, 1e-3, 1e-8
_WORST_ERROR = 1e-2
_SLOPE_STEP, _WORST_SLOPE = 1e-3, 0.05  # in standard errors
_PROBES = np.array([-3, -1.5, -0.5, 0.5, 1.5, 3])
_MOST_RESTARTS = 3


class GraphSolver(SearchingSolver):
    """The solver for a PyMC graph with one scalar effect for each area, which it integrates out numerically.

    `targets` names further variables of the graph, each with a value per area, that `evaluate` can compute.
    """

    def __init__(self, graph: Graph, targets: Sequence[str] = ()) -> None:
        super().__init__()
        structure = read_structure(graph)
        self.sample = sample = with_observed_columns(graph.sample, list(structure.observed))
        coordinates = Coordinates(graph, structure)
        densities = Densities(graph, structure, coordinates.shapes)
        check_counts(graph, structure, sample)
        check = GraphCheck(densities, targets)
        # Coefficients of zero would hide a mistake in whatever they multiply.
        generic = coordinates.parameters(coordinates.initial + 0.1 * generic_direction(coordinates.initial)[None])
        try:
            self._functions = Functions(densities, targets)
        except ModelError:
            raise
        except NotImplementedError as error:
            raise ModelError(
                f"PyTensor cannot apply an operation of this graph to many rows at once. {error}"
            ) from error
        except (ValueError, TypeError, IndexError, AssertionError) as error:
            raise check.explanation(generic) from error
        check.verify(self._functions, generic, sample)
        check.verify_influence(self._functions, generic, sample)
        self._check = check
        self._built_on = sample
        self._effect = structure.effect.name
        check_proper(self._functions, generic, sample, self._effect)
        self.coordinates, self._start = StartSearch(self._functions, coordinates, sample).run()
        check.verify(self._functions, self.coordinates.parameters(self._start[None]), sample)
        self.graph = graph
        self._prior = LogPrior(self.coordinates, graph)
        self._notes = pooling_notes(graph, structure)
        self.response = GraphResponse(self._functions)
        functions = self._functions
        predicting = [functions.prior.value, functions.centre, *functions.targets.values()]
        predicting += [] if graph.is_area_level else [functions.draw_response]
        self.predicting_columns = {name for program in predicting for kind, name in program.needs if kind == "column"}
        self.measure = structure.measure
        shaping = {variable.name for variable in structure.shaping}
        self._probed = [int(part.start) for name, part in coordinates.slices.items() if name in shaping]

    def on(self, sample: Sample, build: Callable[[], Graph]) -> GraphSolver:
        """Return a solver that reuses these functions for another survey with the same columns in the same units.

        `build` gives that survey's own graph, since priors may be scaled to the data.
        """
        other = self._copy_for(sample, self._functions.observed)
        other._prior = LogPrior(self.coordinates, build)
        return other

    def refit(self, observed: Observed, method: str, start: Parameters, quick: Objective) -> Parameters:
        """Refit each data set from `start` by a quicker form of the likelihood, and by quadrature where that fails."""
        return self._refit(observed, method, start, quick=quick)

    def penalty(self, method: str) -> Penalty | None:
        """Return what the method adds to the log-likelihood, if anything."""
        if method == PENALISED:
            return self._prior
        if is_adjusted(method) and not self.coordinates.spread:
            raise ModelError("No single parameter of this graph scales the area effect, so it has no adjusted form.")
        return VariancePower(self.coordinates, adjustment_power(self.sample)) if is_adjusted(method) else None

    def _warm_method(self, method: str) -> str:
        return method if method == PENALISED else super()._warm_method(method)

    def _refit(
        self,
        observed: Observed,
        method: str,
        start: Parameters,
        omitted: Array | None = None,
        quick: Objective | None = None,
    ) -> Parameters:
        sample, starts = self.sample.observing(observed), maxima_of(start, len(observed["y"]))
        points, bases = np.array([one.point for one in starts]), np.array([one.basis for one in starts])
        if omitted is None:
            likelihood, enough = self._likelihood(sample, method, _ROUGH), 1e-4
            points, converged = bfgs(quick or self._likelihood(sample, method, _REPLICATE), points, bases)
        else:  # the jackknife magnifies small differences, so its refits must be exact
            likelihood, enough = self._likelihood(sample, method, _PRECISE, omitted), 1e-6
            points, converged = bfgs(likelihood, points, bases, enough=1e-9)
        maxima = [replace(one, point=point) for one, point in zip(starts, points, strict=True)]
        for index in np.flatnonzero(~converged).tolist():
            maxima[index] = newton(likelihood, maxima[index], index, enough)
        return self._parameters(maxima)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the log-likelihood and the delta-method standard errors of one fit to the survey."""
        if self._original:  # the fit may still hold the curvature of the survey that it started from
            psi = self._parameters([self._climb(self.sample, method, psi["_point"][0])])
        point = psi["_point"][0]
        basis = psi["_basis"][0]
        loglik = float(self._likelihood(self.sample, "ml", _PRECISE).values(point[None])[0])
        fitted = self._likelihood(self.sample, method, _PRECISE)
        loose = is_loose(fitted, basis, psi["_limits"][0]) | on_ridge(fitted, point, basis)
        undetermined = [name for name, part in self.coordinates.slices.items() if loose[part].any()]
        step = 1e-4
        above, below = (self.coordinates.parameters(point + sign * step * basis.T) for sign in (1, -1))
        errors = {name: np.linalg.norm(above[name] - below[name], axis=0) / (2 * step) for name in above}
        spread = self.coordinates.spread
        for name, part in self.coordinates.slices.items():
            if name in undetermined or (psi.boundary[0] and spread and part.start == spread.index):
                errors[name] = np.full_like(errors[name], np.nan)
        slopes = np.hstack([(above[name] - below[name]).reshape(len(basis.T), -1) for name in above]) / (2 * step)
        covariances = {tuple(above): slopes.T @ slopes}
        notes = [] if method == PENALISED else self._notes
        return Assessment(loglik, loglik, len(point), errors, undetermined, self.measure, notes, covariances)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw the effects and every observed column `count` times, shared equally among the parameter vectors."""
        sample = self.sample
        functions = self._functions
        prior = self.law_given(psi, sample.select(np.full(sample.n_areas, -1), sample.area_rows))
        scores = rng.standard_normal((count, sample.n_areas)).T
        effects = prior.quantile(scores.reshape(sample.n_areas, len(psi), -1)).reshape(scores.shape).T
        rows = repeated(sample.rows, count // len(psi))
        parts = [
            draw_rows(functions.draw_observed, functions, psi.one(index), rows, part[:, sample.area].ravel(), rng)
            for index, part in enumerate(np.split(effects, len(psi)))
        ]
        columns = [np.concatenate(column).reshape(count, -1) for column in zip(*parts, strict=True)]
        return Simulated.with_scalar_effects(effects, dict(zip(functions.observed, columns, strict=True)))

    def law_given(self, psi: Parameters, sample: Sample) -> QuadratureLaw:
        """Return the distribution of each area's effect given its data in `sample`."""
        return QuadratureLaw(Integrand(self._functions, psi.values, sample))

    def effect_moments(self, psi: Parameters) -> dict[str, EffectMoments]:
        """Return the conditional moments of the graph's effect, and of the Deterministics that rescale it."""
        nodes, weights = self.law_given(psi, self.sample).nodes()
        found = {}
        for name in self._functions.effect_names():
            mean, variance = weighted_moments(self.evaluate(name, psi, self.sample, nodes), weights)
            found[name] = EffectMoments(AREA, mean[:, 0], np.sqrt(variance[:, 0]))
        return found

    def log_likelihood(self, psi: Parameters) -> float:
        """Return the survey's marginal log-likelihood at one parameter vector, which may come from any solver."""
        return float(self.law_given(psi, self.sample).log_integrals.sum())

    def evaluate(self, target: str, psi: Parameters, sample: Sample, effects: Array) -> Array:
        """Return the values (A, B, L) of the variable named `target` at the given effects (A, B, L)."""
        n_areas, batch, draws = effects.shape
        integrand = Integrand(self._functions, psi.values, sample)
        nodes = effects.transpose(2, 1, 0).reshape(draws, -1)
        values = integrand.by_area(self._functions.target(target), np.arange(batch * n_areas), nodes)
        return values.reshape(draws, batch, n_areas).transpose(2, 1, 0)

    def _likelihood(
        self, sample: Sample, method: str, tolerance: float, omitted: Array | None = None
    ) -> MarginalLikelihood:
        return MarginalLikelihood(self._functions, self.coordinates, sample, tolerance, self.penalty(method), omitted)

    def _fit(self, observed: Observed, method: str) -> Maximum:
        """Fit one data set from scratch, restarting if other parameters of the effect's distribution do better."""
        sample = self.sample.observing(observed)
        best = self._climb(sample, method, self._start)
        plain = self._likelihood(sample, "ml", _ROUGH)
        for _ in range(_MOST_RESTARTS if self._probed else 0):
            # A shape parameter can stop at a stationary point that is no maximum, as a skew-normal's does at zero.
            probes = np.vstack([best.point, *(moved(best.point, at, best.point[at] + _PROBES) for at in self._probed)])
            heights = plain.values(probes)
            if not heights.max() > heights[0] + 10 * _ROUGH:
                break
            other = self._climb(sample, method, probes[heights.argmax()])
            if not other.value > best.value + _ROUGH:
                break
            best = other
        # Check the graph again: the fitted parameters are on the data's scale, where a mistake cannot hide.
        nearby = best.point + shortened(plain, best.basis @ generic_direction(best.point))
        self._check.verify(self._functions, self.coordinates.parameters(nearby[None]), self._built_on)
        if best.converged:
            check_proper(self._functions, self.coordinates.parameters(best.point[None]), self.sample, self._effect)
        return best

    def _climb(self, sample: Sample, method: str, point: Array) -> Maximum:
        """Maximise from a point with rough and then precise quadrature, and check that the result is a maximum."""
        rough = self._likelihood(sample, method, _ROUGH)
        near = newton(rough, first_guess(rough, point, 0), 0, enough=1e-2)
        precise = self._likelihood(sample, method, _PRECISE)
        if not near.converged and not precise(near.point[None], np.zeros(1, int)).error[0] < _WORST_ERROR:
            return near  # rounding has taken over, as when the data have no noise
        best = newton(precise, near, 0, enough=1e-6)
        # A fresh search for each area's modes must confirm the value.
        covariance = best.basis @ best.basis.T
        index = self.coordinates.spread.index if self.coordinates.spread else 0
        # A jump in the effect shows most in its spread, so that is probed beside a generic direction.
        directions = [best.basis @ generic_direction(best.point), covariance[index] / covariance[index, index] ** 0.5]
        steps = _SLOPE_STEP * np.vstack([0 * best.point, *directions, *np.negative(directions)])
        afresh = self._likelihood(sample, method, _PRECISE)(best.point + steps, np.zeros(len(steps), int))
        with np.errstate(invalid="ignore"):
            trusted = afresh.error[0] < _WORST_ERROR and abs(afresh.value[0] - best.value) < _WORST_ERROR
            # Its values must be level too: a jump in the graph is invisible to the gradient.
            is_level = np.abs(afresh.value[1:3] - afresh.value[3:]).max() < 2 * _SLOPE_STEP * _WORST_SLOPE
        if best.converged and trusted and is_level:
            return replace(best, basis=steadied(precise, best))
        return replace(best, converged=False)
