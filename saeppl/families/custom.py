"""A user's own model: a function that declares PyMC variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from saeppl.core.area_contract import AreaFormulas
from saeppl.core.scales import IdentityScale
from saeppl.data.survey import Column, Survey
from saeppl.data.survey_design import Design
from saeppl.data.tables import Table
from saeppl.errors import InputError, check_choice
from saeppl.families.base import Model
from saeppl.solvers.binding import GRAPH_METHODS, Binding, Engine, LazyGraph
from saeppl.solvers.informative.options import Informative, check_informative
from saeppl.solvers.informative.solver import allowing_for, weight_columns
from saeppl.solvers.wrappers.named_effect import TermSolver

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData

Declaration = Callable[["ModelData"], object]


@dataclass(frozen=True, repr=False)
class CustomModel(Model):
    """A model whose PyMC variables are declared by a user's function. `saeppl.model` creates it."""

    _: KW_ONLY
    declare: Declaration
    level: str
    informative: Informative | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.informative and self._is_area_level:
            raise InputError("informative= is for unit-level models. An area-level model takes weighted estimates.")
        check_informative(self.informative)

    def _columns(self) -> Sequence[Column]:
        return weight_columns(self.informative)

    @property
    def _is_area_level(self) -> bool:
        return self.level == "area"

    def _read(self, data: Table, missing: str, sampling: Design, columns: Sequence[Column] = ()) -> Survey:
        """Read the survey, adding each column that the user's function turns out to ask for when it is run."""
        from saeppl.engine.graph.declaration import UnreadColumn

        survey = super()._read(data, missing, sampling, columns)
        try:
            LazyGraph(self.declare, survey, survey.sample).build()
        except UnreadColumn as wanted:
            name = wanted.args[0]
        else:
            return survey
        return self._read(data, missing, sampling, [*columns, Column(name)])

    def _methods(self, engine: str) -> Sequence[str]:
        return GRAPH_METHODS

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        graph = LazyGraph(self.declare, survey, survey.sample, engine)
        solver = graph.solver(*["theta"] * self._is_area_level)
        columns = [column for column in survey.columns if column.name in solver.predicting_columns]
        graph = replace(graph, as_fitted=solver.graph)
        binding = Binding(solver, "graph", graph, by_term=solver.coordinates.by_term, columns=columns)
        if not self._is_area_level:
            return allowing_for(self.informative, binding, survey)
        from saeppl.engine.graph.direct_variable import direct_estimates

        direct = direct_estimates(graph.build())
        unknown_sizes = np.full(survey.sample.n_areas, np.nan)
        # Nothing says on which scale θ is near normal, and the calibrated interval needs no such scale.
        formulas = AreaFormulas(IdentityScale(), direct, unknown_sizes, automatic_interval="calibrated")
        return replace(binding, solver=TermSolver(solver, "theta"), formulas=formulas)

    def __repr__(self) -> str:
        selection = f", informative={self.informative!r}" if self.informative else ""
        return f"{getattr(self.declare, '__name__', 'model')}({self.formula!r}, area={self.area!r}{selection})"


def model(declare: Declaration | None = None, /, *, level: str = "unit") -> Any:
    """Turn a function that declares PyMC variables into a model, to be called with `formula, area=`.

    The function receives the data: `data.x` (the formula's design matrix), `data.y`, `data.area`
    (each row's area, as an index) and `data["column"]`. The coordinates "area" and "term" exist.
    Exactly one variable has `dims="area"` and is the area effect; every other unobserved variable is
    a parameter, estimated by maximum likelihood. Their priors serve only `fit.posterior()`.
    A unit-level model also takes `informative=`.

    Parameters
    ----------
    level
        "unit" if rows are people, households or the like. "area" if there is one row per area; the
        function then names its target with `pm.Deterministic("theta", ...)`.

    Examples
    --------
    >>> import pymc as pm
    >>> import saeppl as sp
    >>> @sp.model(level="unit")
    ... def robust(data):
    ...     beta = pm.Normal("beta", 0, 100, dims="term")
    ...     u = pm.Normal("u", 0, pm.HalfNormal("sigma_u", 20), dims="area")
    ...     mu = data.x @ beta + u[data.area]
    ...     pm.StudentT("y", nu=4, mu=mu, sigma=pm.HalfNormal("sigma_e", 20), observed=data.y)
    >>> segments, _ = sp.datasets.corn()
    >>> list(robust("corn ~ corn_pixels", area="county").fit(segments).params)
    ['beta', 'sigma_u', 'sigma_e']
    """
    check_choice("level", level, ["unit", "area"])
    if hasattr(declare, "free_RVs"):
        raise InputError(
            "sp.model takes a function that declares PyMC variables, not a finished pm.Model, because it must declare "
            "them again for each survey. Wrap the lines of the `with pm.Model():` block in a function of `data`, and "
            "read the survey through data.x, data.y and data.area."
        )
    if declare is not None and not callable(declare):
        raise InputError(f"Give the level by name, as in @sp.model(level={declare!r}).")

    def decorate(declare: Declaration) -> Callable[..., Model]:
        @wraps(declare)
        def make(formula: str, *, area: str, informative: Informative | None = None) -> Model:
            return CustomModel(formula, area=area, declare=declare, level=level, informative=informative)

        del make.__wrapped__  # help() should show the signature that users call
        return make

    return decorate if declare is None else decorate(declare)
