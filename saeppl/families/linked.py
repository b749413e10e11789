"""The shared base of the area-level models in which θ is the inverse link of x'β + u."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from saeppl.core.area_contract import AreaFormulas
from saeppl.core.arrays import Array, Rows, Sample
from saeppl.data.survey import Survey
from saeppl.effects import Effect, Normal, check_effect
from saeppl.errors import InputError
from saeppl.families.base import AreaModel
from saeppl.families.panel import check_time, declare_predictor, time_correlation
from saeppl.families.priors import WeakPriors
from saeppl.selection.working import Working, linearised
from saeppl.solvers.binding import GRAPH_METHODS, Binding, Engine, LazyGraph
from saeppl.solvers.dependent.built_in import sparse_solver
from saeppl.solvers.dependent.observations import Observation
from saeppl.solvers.estimating_equations.solver import METHODS as EQUATIONS
from saeppl.solvers.estimating_equations.solver import EquationSolver
from saeppl.solvers.wrappers.named_effect import TermSolver
from saeppl.solvers.wrappers.theta_entry import ThetaEntrySolver

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData

_KNOWN = "known"  # the column of `Rows` that describes each area's sampling error: trials, exposure or a variance


@dataclass(frozen=True, repr=False)
class LinkedModel(AreaModel):
    """An area-level model in which θ is the inverse link of x'β + u.

    A subclass reads one column, passed to its methods as `known`, such as the trials or the sampling variances.
    """

    _: KW_ONLY
    effect: Effect = field(default=Normal())
    time: str | None = None
    rho_time: float | None = None
    # The `Direct` class that is built from `known`, if the model can be fitted by estimating equations.
    _direct: ClassVar[type | None] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_effect(self.effect)
        check_time(self.time, self.rho_time, self.effect)

    @abstractmethod
    def _check(self, survey: Survey, known: Array) -> None:
        """Refuse data that the model cannot have produced, or cannot be fitted to."""

    @abstractmethod
    def _rough_link(self, y: Array, known: Array) -> Array:
        """Return a finite guess (A,) at x'β + u from each area's own data, to scale the priors by."""

    @abstractmethod
    def _observe(self, eta: Any, y: Any, known: Any, dims: str) -> None:
        """Declare "theta" and the response, whose rows have the dimension `dims`."""

    @abstractmethod
    def _formulas(self, y: Array, known: Array) -> AreaFormulas:
        """Return the model's scale, direct estimates and direct intervals."""

    def _rows(self, known: Array) -> Observation | None:
        """Return the distribution of the rows in the sparse solver's closed form, if it has one."""
        return None

    def _methods(self, engine: str) -> Sequence[str]:
        return GRAPH_METHODS if self._direct is None else [*GRAPH_METHODS, *EQUATIONS]

    def _declare(self, sample: Sample, rho_time: float | None, data: ModelData) -> None:
        priors = WeakPriors(sample.rows.x, self._rough_link(sample.y, sample.rows.columns[_KNOWN]))
        eta = declare_predictor(priors, self.effect, rho_time, data)
        self._observe(eta, data.y, data[_KNOWN], data._row_dimension)

    def _working(self, survey: Survey) -> Sequence[Working]:
        known = _known(survey)
        self._check(survey.with_design(survey.sample.rows.x[:, :1], ["Intercept"]), known)
        working = self._linearised(survey.sample.y, known)
        return [replace(working, effect=self.effect, rho_time=time_correlation(survey, self.rho_time)[0])]

    def _linearised(self, y: Array, known: Array) -> Working:
        """Return the working model of the rows, without their effects."""
        observation = self._rows(known)
        assert observation is not None, "a model without such rows must override this"
        return linearised(observation, y, Normal())

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        known = _known(survey)
        self._check(survey, known)
        rows = Rows(survey.sample.rows.x, {_KNOWN: known})
        sample = Sample(rows, survey.sample.observed, survey.sample.sizes, rows)
        rho_time, notes = time_correlation(survey, self.rho_time)
        graph = LazyGraph(partial(self._declare, sample, rho_time), survey, sample, engine)
        formulas = self._formulas(sample.y, known)
        if method in EQUATIONS:
            return Binding(self._by_equations(graph, known, method), "graph", graph, formulas=formulas)
        if self._has_dependent_areas and not engine.wants_graph and (observation := self._rows(known)):
            solver = sparse_solver(sample, survey.geography, self.effect, observation, rho_time)
            return Binding(solver, "exact", graph, notes, formulas=formulas)
        # The effect is x'β + u, on whose scale the pivot of an interval is nearest to normal.
        if self._has_dependent_areas:
            return Binding(
                ThetaEntrySolver(graph.solver("eta"), target="eta"), "graph", graph, notes, formulas=formulas
            )
        return Binding(TermSolver(graph.solver("eta"), "eta"), "graph", graph, formulas=formulas)

    def _by_equations(self, graph: LazyGraph, known: Array, method: str) -> EquationSolver:
        if self.effect != Normal() or self._has_dependent_areas:
            raise InputError(
                f"The equations of method={method!r} are derived for a normal effect, in independent areas at one "
                "time. Leave out effect= and time=, or use 'ml'."
            )
        assert self._direct is not None
        return EquationSolver(
            TermSolver(graph.solver("eta"), "eta"), self._direct(known), partial(self._rough_link, known=known)
        )


def _known(survey: Survey) -> Array:
    """Return the one column that the model reads besides its formula, or ones if it reads none."""
    return next(iter(survey.sample.rows.columns.values()), np.ones(survey.sample.n_areas))


def check_column_name(argument: str, value: object) -> None:
    """Raise an `InputError` unless the argument's value is a string."""
    if not isinstance(value, str):
        raise InputError(f"{argument}= must name a column of the survey, not {value!r}.")
