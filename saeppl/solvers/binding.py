"""The records that join a model to one survey: its solver, its PyMC graph and the state of its fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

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

GRAPH_METHODS = ("ml", "adjusted-ml")


@dataclass(frozen=True)
class Engine:
    """How a model is to be solved."""

    name: str = "auto"  # the `engine` argument of `fit`
    # A simulation study caches one model's compiled solvers here, to reuse them on each survey.
    compiled: dict[Any, GraphSolver | LaplaceSolver] | None = None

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

    def build(self, *model_class: type) -> Graph:
        """Build the PyMC graph for this survey."""
        from saeppl.engine.graph.declaration import build_graph

        return replace(build_graph(self.declare, self.survey, self.sample, *model_class), named_effects=self.effects)

    @cached_property
    def digest(self) -> str:
        """Return a fingerprint that distinguishes this graph from any other."""
        from saeppl.engine.graph.digest import digest

        return digest((self.as_fitted or self.build()).model)

    def solver(self, *targets: str) -> Any:
        """Return a solver that can evaluate the variables named in `targets`, reusing a cached one if any.

        It is a `GraphSolver` if the graph has one scalar effect for each area, and otherwise a `LaplaceSolver`.
        """
        compiled = {} if self.engine.compiled is None else self.engine.compiled
        key = (
            targets,
            self.engine.name,
            self.survey.coding.terms,
            tuple(self.sample.rows.columns),
            tuple(self.sample.rows.groups),
        )
        if key in compiled:
            return compiled[key].on(self.sample)
        with waiting_for("Loading PyMC and compiling the model"), without_collection():
            from saeppl.engine.graph.effects import has_one_scalar_effect
            from saeppl.engine.laplace.solver import LaplaceSolver
            from saeppl.engine.quadrature.solver import GraphSolver

            graph = replace(self.build(), is_compiled=self.engine.name == "compiled")
            kind = GraphSolver if has_one_scalar_effect(graph) else LaplaceSolver
            return compiled.setdefault(key, kind(graph, targets))


@dataclass(frozen=True)
class Binding:
    """A model's solver for one survey, with what fitting and prediction need to know about it."""

    solver: Solver
    engine: str  # "exact" or "graph"
    graph: LazyGraph
    notes: Sequence[str] = ()
    columns: Sequence[Column] = ()  # what a population needs besides the formula's covariates
    by_term: Sequence[str] = ("beta",)  # the parameters that have an entry for each term
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of the entries of other vectors, by name
    formulas: AreaFormulas | None = None  # only an area-level model has these
    log_jacobian: float = 0.0  # of the response's transformation, if that was applied outside the solver
    log_slopes: Array | float = 0.0  # each row's log Jacobian, if the graph's "y" is a transformed response
    at_zero: str = "estimates rest on the covariates alone"  # tells the user what a zero area variance means
    posterior_notes: Sequence[str] = ()  # cautions that go with any use of the posterior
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
        """Choose the solver for this survey. The method matters only to a transformation that is fitted."""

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
        psi = binding.solver.estimate(binding.solver.sample.observed, method)
        return FitState(model, replace(survey, columns=binding.columns), binding, psi, method, engine)

    @property
    def solver(self) -> Solver:
        """Return the solver that was bound to the survey."""
        return self.binding.solver

    def covering(self, areas: pd.Index, sampled: Array) -> tuple[Binding, Array | None, Sequence[str]]:
        """Return a binding that can predict these areas, their places if they depend on each other, and any notes.

        `sampled` gives each area's position in the survey, or -1. Further islands or times do not change the fit.
        """
        if self.solver.capabilities.independent_areas:
            return self.binding, None, ()
        geography, places = self.survey.geography.covering(areas, sampled)
        if geography is self.survey.geography:
            return self.binding, places, ()
        survey = replace(self.binding.graph.survey, known_geography=geography)
        return self.model._bind(survey, self.method, Engine(self.engine.name)), places, geography.notes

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
                "as when a shape is at the end of its range or two parameters do the same job."
            )
        return notes
