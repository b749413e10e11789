"""The solver for a graph with several effects, whose areas are independent."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from saeppl.core.adjustment import PENALISED
from saeppl.core.arrays import AREA, Areas, Array, Effects, Observed, Parameters, Sample
from saeppl.core.contract import Assessment, Capabilities, EffectLaw, EffectMoments, Simulated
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
from saeppl.engine.search.penalties import LogPrior
from saeppl.engine.search.solving import SearchingSolver, maxima_of


class LaplaceSolver(SearchingSolver):
    """Integrates all of a graph's effects out together. Its `Effects` hold their standard normal scores.

    `targets` names further variables of an area-level graph that `by_row` can compute.
    """

    def __init__(self, graph: Graph, targets: Sequence[str] = ()) -> None:
        super().__init__()
        self.graph, self.by_row = graph, ByRow(graph, targets)
        self._structure, self._functions = self.by_row.structure, self.by_row.functions
        self.sample, self.coordinates = self.by_row.sample, self.by_row.coordinates
        self.predicting_columns = self.by_row.predicting_columns
        functions = self._functions
        self.response = SeveralEffectsResponse(functions)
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
        """The graph's terms, and whether all its effects are normal."""
        terms = {term: len(entries) for term, entries in self._functions.terms.items()}
        is_normal = not self._functions.tabulated
        return replace(super().capabilities, terms=terms, normal_effects=is_normal)

    def on(self, sample: Sample, build: Callable[[], Graph]) -> LaplaceSolver:
        """Return a solver that reuses these functions for another survey, as `GraphSolver.on` does."""
        other = self._copy_for(sample, self._functions.observed)
        layout, prior = Layout(self._functions.terms, other.sample), LogPrior(self.coordinates, build)
        other._fitter = replace(self._fitter, sample=other.sample, layout=layout, prior=prior)
        return other

    def _fit(self, observed: Observed, method: str, point: Array | None = None) -> Maximum:
        fitter, known = replace(self._fitter, sample=self.sample.observing(observed)), self._best
        is_survey = not self._original and all(map(np.array_equal, observed.values(), self.sample.observed.values()))
        if is_survey and method == "ml":
            return known
        with np.errstate(all="ignore"):
            start = fitter.off_zero((known.point if point is None else point)[None], known.basis[None])[0]
            return fitter.finish(method, fitter.near(method, start))

    def _refit(self, observed: Observed, method: str, start: Parameters, omitted: Array | None = None) -> Parameters:
        fitter = replace(self._fitter, sample=self.sample.observing(observed))
        with np.errstate(all="ignore"):
            maxima = fitter.refit(method, maxima_of(start, len(observed["y"])), omitted)
        return self._parameters(maxima)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the log-likelihood, the estimates' covariance, and a note if the integration's error matters."""
        (best,), coordinates = maxima_of(psi, 1), self.coordinates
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
        return {name: self.by_row.labelled(name, mean, sd) for name, (mean, sd) in moments.items()}
