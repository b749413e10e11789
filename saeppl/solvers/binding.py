"""The records that join a model to one survey: its solver, its PyMC graph and the state of its fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from saeppl.core.adjustment import PENALISED, PENALISED_ADVICE
from saeppl.core.area_contract import AreaFormulas
from saeppl.core.arrays import Array, Observed, Parameters, Sample
from saeppl.core.contract import Assessment, Solver
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.data.survey_design import Design
from saeppl.data.tables import Table
from saeppl.errors import listing
from saeppl.runtime.waiting import waiting_for, without_collection

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import Graph, ModelData
    from saeppl.engine.laplace.solver import LaplaceSolver
    from saeppl.engine.quadrature.solver import GraphSolver
    from saeppl.solvers.dependent.graph.solver import SparseGraphSolver

GRAPH_METHODS = ("ml", "adjusted-ml", PENALISED)


@dataclass(frozen=True)
class Engine:
    """How a model is to be solved."""

    name: str = "auto"  # the `engine` argument of `fit`
    # A simulation study caches one model's compiled solvers here, to reuse them on each survey.
    compiled: dict[Any, GraphSolver | LaplaceSolver] | None = None
    fitted: SparseGraphSolver | None = None  # to be widened for a population, without declaring its graph again

    @property
    def wants_graph(self) -> bool:
        """Whether the PyMC graph is to be solved even where exact formulas exist."""
        return self.name != "auto"


@dataclass(frozen=True)
class LazyGraph:
    """A PyMC graph that is built on first need, since PyMC takes seconds to import."""

    declare: Callable[[ModelData], object]
    survey: Survey
    sample: Sample  # with the response on the model's scale
    engine: Engine = Engine()
    as_fitted: Graph | None = None  # kept for a user's function, which may be edited after the fit
    effects: Sequence[str] = ()  # variables that the user declares to be effects
    # Holds the solver once it is made, if the areas depend on each other, so that a population can widen it.
    sparse: list[SparseGraphSolver] = field(default_factory=list, compare=False)

    def build(self, *model_class: type) -> Graph:
        """Build the PyMC graph for this survey. It covers every known area and time, unless areas are independent."""
        from saeppl.engine.graph.declaration import build_graph
        from saeppl.engine.graph.joint import ties_areas

        geography = self.survey.known_geography
        graph = build_graph(self.declare, self.survey, self.sample, geography, *model_class)
        if geography is not None and not ties_areas(replace(graph, named_effects=self.effects)):
            graph = build_graph(self.declare, self.survey, self.sample, None, *model_class)
        return replace(graph, named_effects=self.effects)

    def for_sampling(self, *model_class: type) -> Graph:
        """Build the graph as PyMC itself needs it, with nothing observed in an unsampled area."""
        from saeppl.engine.graph.sampled_rows import observing_the_sample

        return observing_the_sample(self.build(*model_class))

    @cached_property
    def digest(self) -> str:
        """Return a fingerprint that distinguishes this graph from any other."""
        from saeppl.engine.graph.digest import digest

        return digest((self.as_fitted or self.build()).model)

    def solver(self, *targets: str) -> Any:
        """Return a solver that can evaluate the variables named in `targets`, reusing a cached one if any.

        It is a `SparseGraphSolver` if the areas depend on each other. Otherwise it is a `GraphSolver` if the graph has
        one scalar effect for each area, and a `LaplaceSolver` if it has more.
        """
        if self.engine.fitted is not None:
            return self.engine.fitted.widened(self.survey)
        compiled = {} if self.engine.compiled is None else self.engine.compiled
        key = (
            targets,
            self.engine.name,
            self.survey.coding.terms,
            tuple(self.sample.rows.columns),
            tuple(self.sample.rows.groups),
        )
        if key in compiled and not self.sample.crossed_terms:
            return compiled[key].on(self.sample, self.build)
        with waiting_for("Loading PyMC and compiling the model"), without_collection():
            from saeppl.engine.graph.effects import has_one_scalar_effect
            from saeppl.engine.graph.joint import ties_areas
            from saeppl.engine.laplace.by_row import ByRow
            from saeppl.engine.laplace.solver import LaplaceSolver
            from saeppl.engine.quadrature.solver import GraphSolver
            from saeppl.solvers.dependent.graph.solver import SparseGraphSolver

            graph = replace(self.build(), is_compiled=self.engine.name == "compiled")
            if ties_areas(graph):
                self.sparse[:] = [SparseGraphSolver(ByRow(graph, targets), self.survey)]
                return self.sparse[0]
            kind = GraphSolver if has_one_scalar_effect(graph) else LaplaceSolver
            return compiled.setdefault(key, kind(graph, targets))


@dataclass(frozen=True)
class Binding:
    """A model's solver for one survey, with what fitting and prediction need to know about it."""

    solver: Solver
    engine: str  # "exact", "graph" or "gibbs"
    graph: LazyGraph
    notes: Sequence[str] = ()
    columns: Sequence[Column] = ()  # what a population needs besides the formula's covariates
    by_term: Sequence[str] = ("beta",)  # the parameters that have an entry for each term
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of the entries of other vectors, by name
    formulas: AreaFormulas | None = None  # only an area-level model has these
    log_jacobian: float = 0.0  # of the response's transformation, if that was applied outside the solver
    log_slopes: Array | float = 0.0  # each row's log Jacobian, if the graph's "y" is a transformed response
    at_zero: str = "estimates rest on the covariates alone"  # tells the user what a zero area variance means
    remedy: str = ""  # what to try if the fit fails, where the penalised likelihood is not the answer
    posterior_notes: Sequence[str] = ()  # cautions that go with any use of the posterior
    guesses_tails: bool = False  # the response's scale is known only within the range of the survey
    uses_weights: bool = False  # the fit allows for the survey's design, and so is not the graph's own


class Bindable(Protocol):
    """What fitting needs of a model. The names have underscores because they sit on public classes."""

    @property
    def formula(self) -> str:
        """Return the formula as the user wrote it."""

    @property
    def _is_area_level(self) -> bool:
        """Whether the survey has one row for each area."""

    def _methods(self, engine: str) -> Sequence[str]:
        """Return the estimation methods available under this engine, with the default first."""

    def _read(self, data: Table, missing: str, sampling: Design) -> Survey:
        """Read and check the columns that the model needs."""

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        """Choose the solver for this survey and method, and fit any transformation that has a free parameter."""

    def _as_columns(self, survey: Survey, binding: Binding, observed: Observed) -> dict[str, Array]:
        """Return one simulated survey as columns that have the names used in the user's table."""


@dataclass(frozen=True, eq=False)
class FitState:
    """The internal record of a fit. Users see it through `Fit`, and the rest of the package reads it directly."""

    model: Bindable
    survey: Survey
    binding: Binding
    psi: Parameters
    method: str
    engine: Engine
    reopening_notes: Sequence[str] = ()  # how it differs from the saved fit that it was rebuilt from

    @staticmethod
    def estimate(model: Bindable, survey: Survey, method: str, engine: Engine) -> FitState:
        """Bind the model to the survey, and estimate its parameters."""
        binding = model._bind(survey, method, engine)
        # Only a graph has the priors. Most models turn to theirs unasked, but those with dependent areas do not.
        if method == PENALISED and not binding.solver.capabilities.can_penalise:
            engine = replace(engine, name="graph")
            binding = model._bind(survey, method, engine)
        psi = binding.solver.estimate(binding.solver.sample.observed, method)
        return FitState(model, replace(survey, columns=binding.columns), binding, psi, method, engine)

    @property
    def solver(self) -> Solver:
        """Return the solver that was bound to the survey."""
        return self.binding.solver

    def covering(
        self, areas: pd.Index, sampled: Array, widened: Mapping[str, Any] | None = None
    ) -> tuple[Binding, Array | None, Sequence[str]]:
        """Return a binding that can predict these areas, their places if they depend on each other, and any notes.

        `sampled` gives each area's position in the survey, or -1, and `widened` the groupings that gain levels.
        Further islands, times and levels do not change the fit.
        """
        if self.solver.capabilities.independent_areas:
            return self.binding, None, ()
        geography, places = self.survey.geography.covering(areas, sampled)
        if geography is self.survey.geography and not widened:
            return self.binding, places, ()
        graph, notes = self.binding.graph, () if geography is self.survey.geography else geography.notes
        survey = replace(
            graph.survey, known_geography=geography, groupings={**graph.survey.groupings, **(widened or {})}
        )
        engine = Engine(self.engine.name, fitted=next(iter(graph.sparse), None))
        return self.model._bind(survey, self.method, engine), places, notes

    @property
    def labels(self) -> dict[str, Sequence[str]]:
        """The labels of the entries of each vector that has them, by the name of the parameter or effect."""
        return {**dict.fromkeys(self.binding.by_term, self.survey.coding.terms), **self.binding.labels}

    @property
    def converged(self) -> bool:
        """Return whether the fit converged."""
        return bool(self.psi.converged[0])

    @cached_property
    def assessment(self) -> Assessment:
        """Return the likelihoods and standard errors. The full likelihood is NaN where it is not finite."""
        assessment = self.solver.assess(self.psi, self.method)
        full_loglik = assessment.full_loglik + self.binding.log_jacobian
        return replace(assessment, full_loglik=full_loglik if math.isfinite(full_loglik) else math.nan)

    @cached_property
    def by_ml(self) -> FitState:
        """Return the model refitted by ML for information criteria, or this fit if ML is not available."""
        if self.method == "ml" or "ml" not in self.model._methods(self.engine.name):
            return self
        return FitState.estimate(self.model, self.survey, "ml", self.engine)

    @property
    def cautions(self) -> list[str]:
        """Return the warnings about the fit that its predictions should repeat."""
        if not self.converged:
            return []
        notes = [*self.reopening_notes, *self.assessment.notes]
        undetermined = self.assessment.undetermined
        if undetermined:
            notes.append(
                f"The data do not determine {listing(undetermined)}: the likelihood is flat there, "
                f"as when a shape is at the end of its range or two parameters do the same job.{self.remedy}"
            )
        elif self.method == PENALISED and (doubt := self._without_priors):
            notes.append(
                f"Without the priors, {doubt}. The estimates therefore rest partly on the priors, and their MSEs do "
                "not allow for a prior that is wrong."
            )
        return notes

    @cached_property
    def _without_priors(self) -> str:
        """Say how maximum likelihood fails on this survey, or return "" if it does not."""
        psi = self.solver.estimate(self.solver.sample.observed, "ml")
        if not psi.converged[0]:
            return "the fit does not converge"
        names = self.solver.assess(psi, "ml").undetermined
        return f"the data do not determine {listing(names)}" if names else ""

    @property
    def remedy(self) -> str:
        """What to try if the fit fails or is undetermined, as a sentence with a leading space, or else ""."""
        if self.binding.remedy:
            return f" {self.binding.remedy}"
        is_offered = PENALISED in self.model._methods(self.engine.name)
        return f" {PENALISED_ADVICE}" if is_offered and self.method != PENALISED else ""
