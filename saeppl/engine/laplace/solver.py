"""The solver for a graph with several effects, whose areas are independent."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from saeppl.core.adjustment import PENALISED, adjusted_form
from saeppl.core.arrays import AREA, Areas, Array, Effects, Observed, Parameters, Sample, take_columns
from saeppl.core.contract import LOG_VARIANCE, Assessment, Capabilities, EffectLaw, EffectMoments, Simulated
from saeppl.core.independence import AreaByArea
from saeppl.core.optimise import Maximum, is_loose, on_ridge
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.pooling import pooling_notes
from saeppl.engine.laplace.by_row import ByRow
from saeppl.engine.laplace.conditioning import Conditioner
from saeppl.engine.laplace.fitting import PRECISE, TOLERABLE_ERROR, Fitter
from saeppl.engine.laplace.laws import PriorLaw
from saeppl.engine.laplace.layout import Layout
from saeppl.engine.laplace.refinement import LADDER
from saeppl.engine.laplace.response import SeveralEffectsResponse
from saeppl.engine.laplace.rows import RowModel
from saeppl.engine.quadrature.response import repeated
from saeppl.engine.quadrature.solver import with_observed_columns
from saeppl.engine.search.penalties import LogPrior


class LaplaceSolver(AreaByArea):
    """Integrates all of a graph's effects out together. Its `Effects` hold their standard normal scores.

    `targets` names further variables of an area-level graph that `by_row` can compute.
    """

    def __init__(self, graph: Graph, targets: Sequence[str] = ()) -> None:
        self.graph, self.by_row = graph, ByRow(graph, targets)
        self._structure, self._functions = self.by_row.structure, self.by_row.functions
        self.sample, self.coordinates = self.by_row.sample, self.by_row.coordinates
        self.predicting_columns = self.by_row.predicting_columns
        functions = self._functions
        self.response = SeveralEffectsResponse(functions)
        self._original: LaplaceSolver | None = None
        with np.errstate(all="ignore"):
            layout = Layout(functions.terms, self.sample)
            fitter = Fitter(functions, self.coordinates, self.sample, layout, prior=LogPrior(self.coordinates, graph))
            self._near = near = fitter.approach(self.by_row.start)
            self.by_row.check_fit(fitter.off_zero(near.point[None], near.basis[None]), near.converged)
            self._fitter, self._best, is_normal = fitter.settle(near)
        orders = (3, 3) if is_normal else LADDER[max(self._fitter.rung, 3 if functions.tabulated else 2)]
        self._conditioner = Conditioner(functions, orders)

    @property
    def capabilities(self) -> Capabilities:
        """The terms of the graph."""
        terms = {term: len(entries) for term, entries in self._functions.terms.items()}
        is_normal = not self._functions.tabulated
        return replace(super().capabilities, terms=terms, can_penalise=True, normal_effects=is_normal)

    def on(self, sample: Sample, build: Callable[[], Graph]) -> LaplaceSolver:
        """Return a solver that reuses these functions for another survey, as `GraphSolver.on` does."""
        other = copy.copy(self)
        other.sample = sample = with_observed_columns(sample, self._functions.observed)
        layout = Layout(self._functions.terms, sample)
        other._fitter = replace(self._fitter, sample=sample, layout=layout, prior=LogPrior(self.coordinates, build))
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
        return Parameters(values, np.array([one.converged for one in maxima]), self.coordinates.at_zero(points))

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
        return Assessment.with_covariances(
            psi,
            {tuple(name for name in slopes if not name.startswith("_")): stacked.T @ stacked},
            loglik=accuracy.loglik,
            full_loglik=accuracy.loglik,
            n_parameters=len(loose),
            undetermined=undetermined,
            measure=self._structure.measure,
            notes=notes,
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw the effects and every observed column `count` times, shared equally among the parameter vectors."""
        sample, functions = self.sample, self._functions
        levels = {AREA: sample.area, **sample.rows.groups}
        terms = {
            term: rng.standard_normal((levels[term].max() + 1, count, 1, len(entries)))
            for term, entries in functions.terms.items()
        }
        run = count // len(psi)
        rows, parts = repeated(sample.rows, run), []
        for start in range(0, count, run):
            own = [values[levels[term], start : start + run, 0].T for term, values in terms.items()]
            model = RowModel(functions, psi.one(start * len(psi) // count).values, rows, {})
            parts.append(model.draw(functions.draw_observed, [one.ravel() for block in own for one in block], rng))
        columns = [np.concatenate(column).reshape(count, -1) for column in zip(*parts, strict=True)]
        return Simulated(Effects(terms), dict(zip(functions.observed, columns, strict=True)))

    def law_given(self, psi: Parameters, sample: Sample) -> EffectLaw:
        """Return the distribution of the scores of any sample's areas."""
        return self._conditioner.law(psi, sample)

    def law_without_data(self, psi: Parameters, areas: Areas) -> EffectLaw:
        """Return the scores' prior, which is standard normal."""
        return PriorLaw(len(psi))

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of each effect, and of each Deterministic that has an effect's dimension."""
        moments = self._conditioner.moments(psi, self.sample, self.by_row.reported)
        return {name: self.by_row.labelled(name, mean[0], sd[0]) for name, (mean, sd) in moments.items()}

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
