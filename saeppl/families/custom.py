"""A user's own model: a function that declares PyMC variables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np

from saeppl.core.area_contract import AreaFormulas, ThetaEntries
from saeppl.core.arrays import CLUSTER, TIME
from saeppl.core.scales import IdentityScale
from saeppl.data.groups import check_clusters
from saeppl.data.places.neighbours import Neighbours
from saeppl.data.survey import Column, Survey
from saeppl.data.survey_design import Design
from saeppl.data.tables import Table
from saeppl.errors import InputError, ModelError, check_choice, listing
from saeppl.families.base import Model
from saeppl.solvers.binding import GRAPH_METHODS, Binding, Engine, LazyGraph
from saeppl.solvers.informative.options import Informative, check_informative
from saeppl.solvers.informative.solver import allowing_for, weight_columns
from saeppl.solvers.wrappers.named_effect import TermSolver
from saeppl.solvers.wrappers.theta_entry import ThetaEntrySolver

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData

Declaration = Callable[["ModelData"], object]
_TAKEN = ("area", "unit", "term", "formula", "informative", "neighbours")  # as coordinates or as keywords


@dataclass(frozen=True, repr=False)
class CustomModel(Model):
    """A model whose PyMC variables are declared by a user's function. `saeppl.model` creates it."""

    _: KW_ONLY
    declare: Declaration
    level: str
    informative: Informative | None = None
    groups: tuple[tuple[str, str], ...] = ()  # each grouping's name and column
    effects: tuple[str, ...] = ()
    neighbours: Neighbours | None = None
    time: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.informative and self._is_area_level:
            raise InputError("informative= is for unit-level models. An area-level model takes weighted estimates.")
        check_informative(self.informative)
        if self.time is not None and not self._is_area_level:
            raise InputError("time= is for area-level models. For units, name the periods in @sp.model(groups=[...]).")

    def _neighbours(self) -> Neighbours | None:
        return self.neighbours

    def _groups(self) -> Mapping[str, str]:
        return dict(self.groups)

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
        graph = LazyGraph(self.declare, survey, survey.sample, engine, effects=self.effects)
        if CLUSTER in survey.groupings:
            check_clusters(survey.groupings[CLUSTER], survey.sample.n_areas, len(survey.sample.y), needs_pairs=False)
        solver = graph.solver(*["theta"] * self._is_area_level)
        is_independent = solver.capabilities.independent_areas
        is_plain = is_independent and solver.capabilities.scalar_effect
        used = () if is_plain else [axis for effect in solver.by_row.functions.effects for axis in effect.axes]
        for term in survey.groupings.keys() - used:
            raise ModelError(f"The grouping {term!r} has no effect. Declare a random variable with dims={term!r}.")
        if self.informative and not is_plain:
            raise InputError(
                "informative= models the weights under one independent effect for each area, and this graph has more, "
                "or ties the areas together."
            )
        columns = [column for column in survey.columns if column.name in solver.predicting_columns]
        graph = replace(graph, as_fitted=solver.graph)
        by_term = solver.coordinates.by_term if is_independent else solver.by_term
        binding = Binding(solver, "graph", graph, by_term=by_term, columns=columns)
        if not self._is_area_level:
            if self.informative or engine.wants_graph:
                return allowing_for(self.informative, binding, survey)
            from saeppl.solvers.nested_error.graph_shortcuts import with_shortcuts

            return replace(binding, solver=with_shortcuts(solver, method))
        from saeppl.engine.graph.direct_variable import direct_estimates

        direct = direct_estimates(solver.graph)
        unknown_sizes = np.full(survey.sample.n_areas, np.nan)
        # Nothing says on which scale θ is near normal, and the calibrated interval needs no such scale.
        formulas = AreaFormulas(IdentityScale(), direct, unknown_sizes, automatic_interval="calibrated")
        if is_plain:
            return replace(binding, solver=TermSolver(solver, "theta"), formulas=formulas)
        first = ThetaEntrySolver(solver, 0)
        if solver.graph.model["theta"].ndim > 1:
            names = [f"theta_{label}" for label in solver.by_row.entry_labels("theta")]
            if not names:
                raise ModelError("Name the entries of 'theta' by a coordinate, as in dims=('area', 'response').")
            direct = np.broadcast_to(direct.T, (len(names), len(direct)))
            solvers = [ThetaEntrySolver(solver, entry) for entry in range(len(names))]
            entries = ThetaEntries(names, solvers, direct, first.draw_entries)
            formulas = replace(formulas, direct=direct[0], entries=entries)
        return replace(binding, solver=first, formulas=formulas)

    def __repr__(self) -> str:
        selection = f", informative={self.informative!r}" if self.informative else ""
        groups = "".join(f", {term}={column!r}" for term, column in self.groups)
        options = {"neighbours": self.neighbours, "time": self.time}
        groups += "".join(f", {name}={value!r}" for name, value in options.items() if value is not None)
        return f"{getattr(self.declare, '__name__', 'model')}({self.formula!r}, area={self.area!r}{groups}{selection})"


def _names(option: str, names: object) -> tuple[str, ...]:
    """Check a name or a list of names that was given for an option of `model`."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{option}= must be a list of names, not {names!r}.")
    return tuple(dict.fromkeys(names))


def model(
    declare: Declaration | None = None,
    /,
    *,
    level: str = "unit",
    groups: Sequence[str] = (),
    effects: Sequence[str] = (),
) -> Any:
    """Turn a function that declares PyMC variables into a model, to be called with `formula, area=`.

    The function receives the data: `data.x` (the formula's design matrix), `data.y`, `data.area`
    (each row's area, as an index) and `data["column"]`. The coordinates "area" and "term" exist.
    The effects are integrated out. They are the variables that have the dimension of the areas or of a grouping, the
    vectors whose prior depends on another unobserved variable or that an unobserved scale multiplies, and those
    named in `effects`. Every other unobserved variable is a parameter, estimated by maximum likelihood, whose prior
    serves only `fit.posterior()` and `method="penalised-ml"`. A unit-level model with one effect also takes
    `informative=`.

    Areas may depend on each other, through `pm.ICAR`, `pm.CAR`, `pm.AR`, a random walk, `pm.ZeroSumNormal` or
    `pm.MvNormal`. The model takes `neighbours=`, as a spatial effect does, and the function reads the 0/1 matrix as
    `data.neighbours`. An area-level model also takes `time=`, a column that gives the coordinate "time" and each row's
    position `data.time` in it.

    Parameters
    ----------
    level
        "unit" if rows are people, households or the like. "area" if there is one row per area; the
        function then names its target with `pm.Deterministic("theta", ...)`. A second dimension of "theta"
        gives the indicators `theta_<coordinate>`.
    groups
        The names of further groupings of the units, such as ["cluster"]. Each is a coordinate, indexed by
        `data.groups[name]`, and a keyword by which the model's caller names its column. A "cluster" is
        an area and a code together; any other level is its code alone.
    effects
        The names of further variables to integrate out.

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
    terms, named = _names("groups", groups), _names("effects", effects)
    if terms and level == "area":
        raise InputError("groups= is for unit-level models. An area-level model has one row for each area.")
    if taken := [term for term in terms if term in _TAKEN or not term.isidentifier() or term.startswith("_")]:
        raise InputError(f"A grouping cannot be called {listing(taken)}. Choose a plain word such as 'cluster'.")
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
        def make(
            formula: str, *, area: str, informative: Informative | None = None, neighbours: Any = None, **columns: str
        ) -> Model:
            time = None if TIME in terms else columns.pop(TIME, None)
            if unknown := sorted(columns.keys() - set(terms)):
                raise InputError(
                    f"This model has no option {listing(unknown)}. A grouping must be in @sp.model(groups=[...])."
                )
            for term in (term for term in terms if term not in columns):
                raise InputError(f"This model has the grouping {term!r}, so name its column with {term}=.")
            own = tuple((term, columns[term]) for term in terms)
            return CustomModel(
                formula,
                area=area,
                declare=declare,
                level=level,
                informative=informative,
                groups=own,
                effects=named,
                neighbours=neighbours
                if neighbours is None or isinstance(neighbours, Neighbours)
                else Neighbours(neighbours, None),
                time=time,
            )

        del make.__wrapped__  # help() should show the signature that users call
        return make

    return decorate if declare is None else decorate(declare)
