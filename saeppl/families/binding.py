"""A model joined to one survey."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from saeppl.arrays import Array, Sample
from saeppl.contract import Solver
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.formulas import AreaFormulas
from saeppl.waiting import waiting_for, without_collection

if TYPE_CHECKING:
    from saeppl.engine.declaration import Graph, ModelData
    from saeppl.engine.solver import GraphSolver

GRAPH_METHODS = ("ml", "adjusted-ml")


@dataclass(frozen=True)
class LazyGraph:
    """A PyMC graph that is built on first need, since PyMC takes seconds to import."""

    declare: Callable[[ModelData], object]
    survey: Survey
    sample: Sample  # with the response on the model's scale
    engine: str = "auto"  # as `fit` takes it
    as_fitted: Graph | None = None  # kept for a user's function, which may be edited after the fit

    def build(self, *model_class: type) -> Graph:
        from saeppl.engine.declaration import build_graph

        return build_graph(self.declare, self.survey, self.sample, *model_class)

    @cached_property
    def digest(self) -> str:
        """What tells this graph from any other."""
        from saeppl.engine.digest import digest

        return digest((self.as_fitted or self.build()).model)

    def solver(self, *targets: str) -> GraphSolver:
        compiled = {} if self.survey.solvers is None else self.survey.solvers
        key = targets, self.engine, self.survey.design.terms, tuple(self.sample.rows.columns)
        if key in compiled:
            return compiled[key].on(self.sample)
        with waiting_for("Loading PyMC and compiling the model"), without_collection():
            from saeppl.engine.solver import GraphSolver

            graph = replace(self.build(), is_compiled=self.engine == "compiled")
            return compiled.setdefault(key, GraphSolver(graph, targets))


@dataclass(frozen=True)
class Binding:
    solver: Solver
    engine: str  # "exact" or "graph"
    graph: LazyGraph
    notes: Sequence[str] = ()
    columns: Sequence[Column] = ()  # what a population needs besides the formula's covariates
    by_term: Sequence[str] = ("beta",)  # the parameters that have an entry for each term
    formulas: AreaFormulas | None = None  # of an area-level model
    log_jacobian: float = 0.0  # of the survey's transformation, if the solver knows nothing of it
    at_zero: str = "estimates rest on the covariates alone"  # what follows from an area variance of zero
    posterior_notes: Sequence[str] = ()  # cautions that go with any use of the posterior
    uses_weights: bool = False  # the fit allows for the survey's design, and so is not the graph's own
    weights: Array | None = None  # of the survey, if the model reads them for itself
