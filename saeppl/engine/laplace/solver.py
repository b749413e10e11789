"""The solver for a graph with several effects."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from saeppl.core.adjustment import PENALISED, adjusted_form
from saeppl.core.arrays import AREA, Areas, Array, Effects, Observed, Parameters, Sample, take_columns
from saeppl.core.contract import LOG_VARIANCE, Assessment, Capabilities, EffectLaw, EffectMoments, Simulated
from saeppl.core.independence import AreaByArea
from saeppl.core.optimise import Maximum, is_loose, on_ridge
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.effects import SHARED, dims_of
from saeppl.engine.graph.pooling import pooling_notes
from saeppl.engine.graph.structure import read_structure
from saeppl.engine.laplace.checks import not_by_row, refuse_kinks, verify
from saeppl.engine.laplace.conditioning import Conditioner
from saeppl.engine.laplace.fitting import PRECISE, TOLERABLE_ERROR, Fitter
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.laws import PriorLaw
from saeppl.engine.laplace.layout import Layout, crossed_terms
from saeppl.engine.laplace.refinement import LADDER
from saeppl.engine.laplace.response import SeveralEffectsResponse, refuse_crossed
from saeppl.engine.laplace.rows import RowModel
from saeppl.engine.laplace.scales import ScaleSearch
from saeppl.engine.laplace.standard_form import StandardForm
from saeppl.engine.quadrature.checks import check_counts
from saeppl.engine.quadrature.response import repeated
from saeppl.engine.quadrature.solver import generic_direction, with_observed_columns
from saeppl.engine.search.coordinates import Coordinates
from saeppl.engine.search.penalties import LogPrior
from saeppl.errors import ModelError


class LaplaceSolver(AreaByArea):
    """Integrates all of a graph's effects out together. Its `Effects` hold their standard normal scores.

    The scores of effects that all areas share follow each area's own. `targets` names further variables of an
    area-level graph that `evaluate` can compute.
    """

    def __init__(self, graph: Graph, targets: Sequence[str] = ()) -> None:
        self.graph = graph
        self._structure = structure = read_structure(graph)
        self.sample = sample = with_observed_columns(graph.sample, list(structure.observed))
        check_counts(graph, structure, sample)
        form = StandardForm(graph, structure)
        coordinates = Coordinates(graph, structure)
        try:
            self._functions = functions = Functions(form, coordinates.shapes)
            predicting = [functions.named(name) for name in targets] or [functions.draw_response]
        except ModelError:
            raise
        except (ValueError, TypeError, IndexError, AssertionError, NotImplementedError) as error:
            raise not_by_row(form) from error
        self.predicting_columns = {name for program in predicting for kind, name in program.needs if kind == "column"}
        self._crossed = crossed_terms(sample)
        self._is_independent = not self._crossed and SHARED not in functions.terms
        self.response = SeveralEffectsResponse(functions, self._crossed)
        self._reported = functions.reported_effects()
        shared = [name for name, term in self._reported.items() if term == SHARED]
        self._pooled = [name for name in shared if dims_of(graph, graph.model[name]) == ("term",)]
        self._original: LaplaceSolver | None = None
        layout = Layout(functions.terms, sample, self._is_independent)
        with np.errstate(all="ignore"):
            # Coefficients of zero would hide a mistake in whatever they multiply.
            generic = coordinates.initial + 0.1 * generic_direction(coordinates.initial)
            verify(functions, coordinates.parameters(generic[None]), sample, targets)
            self.coordinates, point = ScaleSearch(functions, coordinates, sample, layout).run()
            self.coordinates.by_term = [*coordinates.by_term, *self._pooled]
            fitter = Fitter(functions, self.coordinates, sample, layout, prior=LogPrior(self.coordinates, graph))
            self._near = near = fitter.approach(point)
            if near.converged:  # the fitted parameters are on the data's scale, where a mistake cannot hide
                nearby = fitter.off_zero(near.point[None], near.basis[None])
                verify(functions, self.coordinates.parameters(nearby), sample, targets)
            else:
                refuse_kinks(form)
            self._fitter, self._best, is_normal = fitter.settle(near)
        orders = (3, 3) if is_normal else LADDER[max(self._fitter.rung, 3 if functions.tabulated else 2)]
        self._conditioner = Conditioner(functions, self._is_independent, orders)

    @property
    def capabilities(self) -> Capabilities:
        """The terms of the graph, and whether any effect ties the areas together."""
        terms = {term: len(entries) for term, entries in self._functions.terms.items()}
        terms[AREA] += terms.pop(SHARED, 0)
        is_independent = self._is_independent
        return replace(
            super().capabilities,
            terms=terms,
            independent_areas=is_independent,
            can_leave_out=is_independent,
            can_penalise=True,
            normal_effects=not self._functions.tabulated,
        )

    @property
    def own_scores(self) -> int:
        """The number of scores that are an area's own, and come before the shared ones."""
        return len(self._functions.terms[AREA])

    def on(self, sample: Sample, build: Callable[[], Graph]) -> LaplaceSolver:
        """Return a solver that reuses these functions for another survey, as `GraphSolver.on` does."""
        other = copy.copy(self)
        other.sample = sample = with_observed_columns(sample, self._functions.observed)
        other._crossed = crossed_terms(sample)
        other._is_independent = not other._crossed and SHARED not in self._functions.terms
        other.response = SeveralEffectsResponse(self._functions, other._crossed)
        layout = Layout(self._functions.terms, sample, other._is_independent)
        other._fitter = replace(self._fitter, sample=sample, layout=layout, prior=LogPrior(self.coordinates, build))
        other._conditioner = replace(self._conditioner, is_independent=other._is_independent)
        other._original = self
        return other

    @cached_property
    def _warm_start(self) -> Parameters | None:
        """A fit to this survey, from which other surveys are refitted like replicates. None if it did not converge."""
        psi = self.estimate(self.sample.observed, self.adjusted("ml"))
        return psi if psi.converged[0] else None

    def adjusted(self, method: str) -> str:
        """Return the form of `method` whose likelihood is multiplied by each variance, if the graph has any."""
        return adjusted_form(method) if self.coordinates.spreads else method

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of a batch, starting from the fits in `start` if they are given."""
        if start is not None:
            return self._refit(observed, method, start)
        if self._original and (warm := self._original._warm_start):
            psi = self._refit(observed, method, warm)
            if psi.converged.all():
                return psi
        with np.errstate(all="ignore"):
            maxima = [self._fit(take_columns(observed, np.array([at])), method) for at in range(len(observed["y"]))]
        return self._parameters(maxima, observed)

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        assert self._is_independent, "the caller must first ask whether areas can be left out"
        return self._refit(take_columns(self.sample.observed, np.zeros(len(areas), dtype=int)), method, start, areas)

    def _fit(self, observed: Observed, method: str, point: Array | None = None) -> Maximum:
        fitter, known = replace(self._fitter, sample=self.sample.observing(observed)), self._best
        is_survey = not self._original and all(map(np.array_equal, observed.values(), self.sample.observed.values()))
        if is_survey and method == "ml":
            return known
        start = fitter.off_zero((known.point if point is None else point)[None], known.basis[None])[0]
        return fitter.finish(method, fitter.near(method, start))

    def _refit(self, observed: Observed, method: str, start: Parameters, omitted: Array | None = None) -> Parameters:
        count = len(observed["y"])
        starts = [_maximum(start, index * len(start) // count) for index in range(count)]
        with np.errstate(all="ignore"):
            maxima = replace(self._fitter, sample=self.sample.observing(observed)).refit(method, starts, omitted)
        return self._parameters(maxima, observed)

    def _parameters(self, maxima: Sequence[Maximum], observed: Observed) -> Parameters:
        points = np.array([maximum.point for maximum in maxima])
        values = self.coordinates.parameters(points) | {
            "_point": points,
            "_basis": np.array([maximum.basis for maximum in maxima]),
            "_limits": np.array([maximum.limits for maximum in maxima]),
        }
        psi = Parameters(values, np.array([one.converged for one in maxima]), self.coordinates.at_zero(points))
        moments = self._conditioner.moments(psi, self.sample.observing(observed), dict.fromkeys(self._pooled, SHARED))
        return psi.adding(**{name: mean[:, 0] for name, (mean, _) in moments.items()})

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the log-likelihood, the estimates' covariance, and a note if the integration's error matters."""
        best, coordinates = _maximum(psi, 0), self.coordinates
        with np.errstate(all="ignore"):
            if self._original:  # the fit may still hold the curvature of the survey that it started from
                best = self._fit(self.sample.observed, method, best.point)
            accuracy = self._fitter.accuracy(best)
            likelihood = replace(self._fitter, rung=0).likelihood(method, PRECISE)
            loose = is_loose(likelihood, best.basis, best.limits) | on_ridge(likelihood, best.point, best.basis)
        undetermined = [name for name, part in coordinates.slices.items() if loose[part].any()]
        above, below = (coordinates.parameters(best.point + step * best.basis.T) for step in (1e-4, -1e-4))
        with np.errstate(invalid="ignore"):  # a failed fit may have infinite parameters
            slopes = {name: (above[name] - below[name]).reshape(len(loose), -1) / 2e-4 for name in above}
        for name in slopes:
            if name in undetermined or psi.at_zero.get(name, [False])[0]:
                slopes[name] = np.full_like(slopes[name], np.nan)
        stacked = np.hstack([own for name, own in slopes.items() if not name.startswith("_")])
        notes = [] if method == PENALISED else pooling_notes(self.graph, self._structure)
        if not accuracy.shift < TOLERABLE_ERROR:
            notes.append(
                "The effects are integrated out only approximately. A finer rule "
                f"would move some estimates by about {accuracy.shift:.2g} standard errors, and the log-likelihood by "
                f"{accuracy.loglik_error:.2g}."
            )
        found = Assessment.with_covariances(
            psi,
            {tuple(name for name in slopes if not name.startswith("_")): stacked.T @ stacked},
            loglik=accuracy.loglik,
            full_loglik=accuracy.loglik,
            n_parameters=len(loose),
            undetermined=undetermined,
            measure=self._structure.measure,
            notes=notes,
        )
        pooled = self._conditioner.moments(psi, self.sample, dict.fromkeys(self._pooled, SHARED))
        return replace(
            found, standard_errors={**found.standard_errors, **{name: sd[0, 0] for name, (_, sd) in pooled.items()}}
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw the effects and every observed column `count` times, shared equally among the parameter vectors."""
        sample, functions = self.sample, self._functions
        levels = {AREA: sample.area, SHARED: np.zeros_like(sample.area), **sample.rows.groups}
        terms = {
            term: rng.standard_normal((levels[term].max() + 1, count, 1, len(entries)))
            for term, entries in functions.terms.items()
        }
        run = 1 if SHARED in terms else count // len(psi)
        rows, parts = repeated(sample.rows, run), []
        for start in range(0, count, run):
            own = [values[levels[term], start : start + run, 0].T for term, values in terms.items()]
            model = RowModel(functions, psi.one(start * len(psi) // count).values, rows, {})
            parts.append(model.draw(functions.draw_observed, [one.ravel() for block in own for one in block], rng))
        columns = [np.concatenate(column).reshape(count, -1) for column in zip(*parts, strict=True)]
        if SHARED in terms:
            terms[AREA] = np.concatenate([terms[AREA], terms.pop(SHARED).repeat(sample.n_areas, axis=0)], axis=-1)
        return Simulated(Effects(terms), dict(zip(functions.observed, columns, strict=True)))

    def condition(self, psi: Parameters, observed: Observed | None = None) -> Any:
        """Return the scores' distribution given the survey, or given other data sets."""
        refuse_crossed(self._crossed)
        if self._is_independent:
            return super().condition(psi, observed)
        return self._conditioner.on_survey(psi, self.sample if observed is None else self.sample.observing(observed))

    def law_given(self, psi: Parameters, sample: Sample) -> EffectLaw:
        """Return the distribution of the scores of any sample's areas, which must be independent."""
        assert self._is_independent, "the caller must first ask whether the areas are independent"
        return self._conditioner.law(psi, sample)

    def law_without_data(self, psi: Parameters, areas: Areas) -> EffectLaw:
        """Return the scores' prior, which is standard normal."""
        return PriorLaw(len(psi))

    def true_effects(self, psi: Parameters, simulated: Simulated, areas: Areas, scores: Effects) -> Effects:
        """Return the scores behind simulated surveys. An unsampled area has new ones, but the survey's shared ones."""
        found = super().true_effects(psi, simulated, areas, scores)
        shared = slice(self.own_scores, None)
        found.terms[AREA][..., shared] = simulated.effects.terms[AREA][:1, ..., shared]
        return found

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of each effect, and of each Deterministic that has an effect's dimension."""
        found = {}
        for name, (mean, sd) in self._conditioner.moments(psi, self.sample, self._reported).items():
            term, variable = self._reported[name], self.graph.model[name]
            if term == SHARED:
                found[name] = EffectMoments(term, mean[0, 0], sd[0, 0], self.entry_labels(name, 0) or range(sd.size))
            elif variable.ndim == 1:
                found[name] = EffectMoments(term, mean[0, :, 0], sd[0, :, 0])
            else:
                found[name] = EffectMoments(term, mean[0], sd[0], self.entry_labels(name))
        return found

    def entry_labels(self, name: str, axis: int = 1) -> Sequence[Any]:
        """Return the coordinate of a variable's last dimension, or nothing unless that is the given axis."""
        dims = dims_of(self.graph, self.graph.model[name])
        return list(self.graph.model.coords.get(dims[-1]) or ()) if len(dims) == axis + 1 else ()

    def evaluate(self, target: str, psi: Parameters, areas: Areas, scores: Array) -> Array:
        """Return the entries (entries, A, B, L) of a variable of an area-level graph, at scores (A, B, L, D)."""
        assert areas.rows is not None
        sized = {"y": np.empty((scores.shape[1], 0))}  # only the size of the batch is read
        model = RowModel(self._functions, psi.values, areas.rows, sized)
        return model.named(target, list(scores.T)).T

    def unconstrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Add `LOG_VARIANCE`, that of the first effect, and drop the basis. "_point" is already unbounded."""
        points, spread = values["_point"], self.coordinates.spread
        log_variance = np.log1p(points[:, spread.index] ** 2) if spread else np.zeros(len(points))
        return {name: value for name, value in values.items() if name != "_basis"} | {LOG_VARIANCE: log_variance}

    def constrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Recompute the parameters from "_point" and `LOG_VARIANCE`, which inverts `unconstrain`."""
        points, spread = values["_point"].copy(), self.coordinates.spread
        if spread:
            points[:, spread.index] = np.sqrt(np.expm1(np.maximum(values[LOG_VARIANCE], 0)))
        return {**values, **self.coordinates.parameters(points), "_point": points}


def _maximum(psi: Parameters, index: int) -> Maximum:
    return Maximum(psi["_point"][index], psi["_basis"][index], psi["_limits"][index], np.nan, True)
