"""The solver of a graph whose areas depend on each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from saeppl.core.adjustment import PENALISED, adjusted_form, is_adjusted
from saeppl.core.arrays import AREA, WHOLE_AREA, Array, Observed, Parameters
from saeppl.core.contract import Assessment, Capabilities, EffectMoments
from saeppl.core.optimise import Maximum, Objective, newton
from saeppl.data.labels import shown
from saeppl.data.survey import Survey
from saeppl.engine.graph.effects import SHARED, axes_in, dims_of
from saeppl.engine.graph.pooling import pooling_notes
from saeppl.engine.laplace.by_row import ByRow
from saeppl.engine.laplace.conditioning import MOMENT_DRAWS
from saeppl.engine.laplace.fitting import PRECISE
from saeppl.engine.laplace.refinement import even_scores
from saeppl.engine.laplace.response import SeveralEffectsResponse
from saeppl.engine.laplace.rows import RowModel
from saeppl.engine.search.penalties import LogPrior
from saeppl.solvers.dependent.graph.model import GraphModel
from saeppl.solvers.dependent.laplace import LaplaceLikelihood
from saeppl.solvers.dependent.law import FieldLaw
from saeppl.solvers.dependent.solver import SparseSolver

_MOMENT_CELLS = 1 << 22


class SparseGraphSolver(SparseSolver):
    """A `SparseSolver` whose `Effects` hold a graph's scores, as those of the `LaplaceSolver` do."""

    model: GraphModel
    response: SeveralEffectsResponse

    def __init__(self, by_row: ByRow, survey: Survey) -> None:
        model = GraphModel(by_row, survey)
        super().__init__(model, SeveralEffectsResponse(by_row.functions, model.entries.slots))
        self.by_row, self.graph, self._survey = by_row, by_row.graph, survey
        self.predicting_columns = by_row.predicting_columns
        shared = [name for name, term in by_row.reported.items() if term == SHARED]
        self._pooled = [name for name in shared if dims_of(self.graph, self.graph.model[name]) == ("term",)]
        self.by_term = [*by_row.coordinates.by_term, *self._pooled]
        self._prior = LogPrior(by_row.coordinates, self.graph)
        self._best: Maximum | None = None

    def widened(self, survey: Survey) -> SparseGraphSolver:
        """Return the solver of the same graph, for a survey that knows a population's further areas and levels."""
        other = SparseGraphSolver(self.by_row, survey)
        other._best = self._best
        return other

    def objective(self, observed: Observed, method: str, tolerance: float) -> Objective:
        """Return the function that a method maximises. Its curvature comes from differences, which limits precision."""
        prior = self._log_prior if method == PENALISED else None
        return LaplaceLikelihood(self.model, observed, is_adjusted(method), max(tolerance, PRECISE), prior)

    @property
    def capabilities(self) -> Capabilities:
        """The capabilities of any sparse solver, and the penalised likelihood, since a graph has priors."""
        return replace(super().capabilities, can_penalise=True)

    def _log_prior(self, points: Array) -> tuple[Array, Array]:
        value, gradient = self._prior(self.model.coordinates.unbounded(points))
        return value, self.model.coordinates.through_angles(points, gradient)

    def adjusted(self, method: str) -> str:
        """Return the form of `method` that keeps the estimates off their edges, if the graph has any."""
        space = self.model.coordinates
        return adjusted_form(method) if space.spread_indices or space.angles else method

    def _fit(self, observed: Observed, method: str) -> Maximum:
        """Search from the survey's own maximum, which is found once."""
        space = self.model.coordinates
        if self._best is None:
            (point,), errors = self.model.starts()
            start = Maximum(point, np.diag(errors), np.where(space.is_transformed, 1e3, 1e5 * errors), -np.inf, False)
            best = newton(self.objective(self.sample.observed, "ml", PRECISE), start, 0, 1e-6)
            self.by_row.check_fit(space.unbounded(space.off_zero(best.point[None], best.basis[None])), best.converged)
            self._best = best
        best = self._best
        if method == "ml" and all(np.array_equal(own, self.sample.observed[name]) for name, own in observed.items()):
            return best
        start = replace(best, point=space.off_zero(best.point[None], best.basis[None])[0])
        return newton(self.objective(observed, method, PRECISE), start, 0, 1e-6)

    def _parameters(self, maxima: Sequence[Maximum], observed: Observed) -> Parameters:
        psi = super()._parameters(maxima, observed)
        return psi.adding(**{name: self._pooled_moments(psi, observed, name)[0] for name in self._pooled})

    def _pooled_moments(self, psi: Parameters, observed: Observed, name: str) -> tuple[Array, Array]:
        """Return the mean and sd (B, p) of pooled coefficients, which are NaN for a fit that failed."""
        found = np.full((2, len(psi), self.sample.rows.x.shape[1]), np.nan)
        if (good := psi.converged).any():
            own = psi.take(good)
            law = FieldLaw(self.model, own.values, {key: one[good] for key, one in observed.items()})
            found[:, good] = self._moments(own, law, name, np.zeros(1, dtype=int))[:, :, 0]
        return found[0], found[1]

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Add the conditional standard deviations of any pooled coefficients, and the graph's notes."""
        found = super().assess(psi, method)
        pooled = {name: self._pooled_moments(psi, self.sample.observed, name)[1][0] for name in self._pooled}
        notes = [] if method == PENALISED else pooling_notes(self.graph, self.by_row.structure)
        return replace(found, standard_errors={**found.standard_errors, **pooled}, notes=notes)

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of each effect, and of each Deterministic that has an effect's dimensions."""
        law, levels, found = self.condition(psi), self.model.entries.levels, {}
        for name, term in self.by_row.reported.items():
            axes = axes_in(term)
            codes = np.column_stack([levels[axis] for axis in axes] or [np.zeros_like(levels[AREA])])
            rows = np.unique(codes, axis=0, return_index=True)[1]  # one for each level
            is_survey_area = set(axes) == levels.keys() - self.sample.rows.groups.keys()
            rows = self.sample.starts if is_survey_area else rows
            own = self.by_row.labelled(name, *self._moments(psi, law, name, rows)[:, 0])
            if is_survey_area:
                own = replace(own, term=AREA)
            elif axes and term not in self.sample.rows.groups:
                labels = [self._labels(axis)[levels[axis][rows]] for axis in axes]
                index = labels[0] if len(axes) == 1 else pd.MultiIndex.from_arrays(labels)
                own = replace(own, term=WHOLE_AREA if term == AREA else term, levels=index)
            found[name] = own
        return found

    def _labels(self, axis: str) -> pd.Index:
        labels = shown(self._survey.geography.areas) if axis == AREA else pd.Index(self.graph.model.coords[axis])
        return labels.rename(axis)

    def _moments(self, psi: Parameters, law: FieldLaw, name: str, rows: Array) -> Array:
        """Return the mean and sd (2, B, rows, entries) of a variable at some rows' levels, from evenly spread draws."""
        functions, wiring = self.by_row.functions, self.model.wiring
        mean, covariance = law.moments
        even, found = even_scores(functions.size, MOMENT_DRAWS), []
        for part in np.array_split(rows, min(len(rows), 1 + len(rows) * len(psi) * even.size // _MOMENT_CELLS)):
            centre = mean[wiring.entries[:, part]].swapaxes(1, 2)
            scores = centre[:, None] + np.einsum("kjbn,lj->klbn", wiring.roots(covariance, part), even)
            values = RowModel(functions, psi.values, self.sample.rows.take(part), {}).named(name, list(scores))
            found.append([values.mean(axis=0), values.std(axis=0)])
        return np.concatenate(found, axis=2)
