"""Find the area effect, the parameters and the observed columns of a graph, and refuse unsupported graphs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.traversal import toposort

from saeppl.engine.graph.declaration import Graph
from saeppl.engine.linker.tools import Variable, is_discrete, is_lookup, scalar_name, sources
from saeppl.errors import ModelError, listing


@dataclass(frozen=True)
class Structure:
    """The role that each variable of a graph plays in the model."""

    effect: Variable  # the area effect
    parameters: Sequence[Variable]  # the free variables that the likelihood needs, besides the effect
    observed: Mapping[str, Variable]  # by column; "y" is the response
    observed_data: Mapping[str, Variable]  # the data variable that each of those observes
    columns: Mapping[str, Variable]  # the other data columns
    derived: Sequence[Variable]  # Deterministics of the parameters alone
    shaping: Sequence[Variable]  # the scalar parameters of the effect's own distribution


def read_structure(graph: Graph) -> Structure:
    """Sort the graph's variables by role, or raise a `ModelError` that names what is unsupported."""
    model = graph.model
    data = graph.data
    observed, observed_data = _observed(graph)
    effect = _effect(graph)
    free = model.free_RVs
    targets = [model["theta"]] if graph.is_area_level and "theta" in model.named_vars else []
    if graph.is_area_level and not targets:
        raise ModelError(
            "An area-level model must name its target, but the graph has no variable 'theta'. "
            "Add pm.Deterministic('theta', ...), with one value for each area."
        )
    used = sources(observed.values(), stop_at=free)
    if effect not in used:
        raise ModelError(f"The area effect {effect.name!r} has no influence on the observed variables.")
    used |= sources(effect.owner.inputs, stop_at=free)
    parameters = [variable for variable in free if variable in used and variable is not effect]
    unfitted = [variable.name for variable in free if variable in sources(targets, free) - used]
    if unfitted:
        raise ModelError(f"'theta' depends on {listing(unfitted)}, which the data say nothing about.")
    if targets and not sources(targets, model.basic_RVs).isdisjoint([*observed.values(), *observed_data.values()]):
        raise ModelError("'theta' depends on the observed data. It must follow from the effect and the covariates.")
    for name, variable in observed_data.items():
        if variable in used:
            raise ModelError(
                f"The observed column {name!r} also enters a distribution's parameters, so it cannot be simulated. "
                "Use it only as observed=; for zeros, see pm.HurdleLogNormal or pm.ZeroInflatedPoisson."
            )
    columns = {name: variable for name, variable in data._columns.items() if variable not in observed_data.values()}
    rows = {data.x, data.area, *columns.values()}
    if not graph.is_area_level and rows & sources(effect.owner.inputs, stop_at=free):
        raise ModelError(
            f"The distribution of the area effect {effect.name!r} depends on the units' data. "
            "Put covariates in the response's distribution instead."
        )
    _check_parameters(graph, parameters, [*observed.values(), effect], rows)
    for potential in model.potentials:
        if sources([potential], stop_at=free) & {effect, *rows, *observed_data.values()}:
            raise ModelError(
                f"The potential {potential.name!r} involves the effect or the data, so the model cannot be "
                "simulated, and areas may depend on each other. Write it as a distribution."
            )
    others = {effect, *rows, *observed_data.values(), *(set(model.basic_RVs) - set(parameters))}
    derived = [variable for variable in model.deterministics if not sources([variable], free) & others]
    of_effect = sources(effect.owner.inputs, stop_at=free)
    shaping = [parameter for parameter in parameters if parameter in of_effect and parameter.ndim == 0]
    return Structure(effect, parameters, observed, observed_data, columns, derived, shaping)


def _observed(graph: Graph) -> tuple[dict[str, Variable], dict[str, Variable]]:
    """Return the observed random variables and the data variables that they observe, both by column name."""
    names = {variable: name for name, variable in graph.data._columns.items()} | {graph.data.y: "y"}
    observed, observed_data = {}, {}
    for variable in graph.model.observed_RVs:
        column = graph.model.rvs_to_values[variable]
        # PyMC casts to the variable's own type; any other cast changes the values.
        while scalar_name(column) == "Cast" and np.dtype(column.dtype).kind in (np.dtype(variable.dtype).kind, "f"):
            column = column.owner.inputs[0]
        if column not in names or names[column] in observed:
            raise ModelError(
                f"{variable.name!r} must observe data.y or data['column'] as it is, and no column may be observed "
                "twice. Other values cannot be replaced by simulated ones. For a log, use pm.LogNormal."
            )
        observed[names[column]] = variable
        observed_data[names[column]] = column
    if "y" not in observed:
        raise ModelError("No variable has observed=data.y, so the graph says nothing about the response.")
    return observed, observed_data


def _effect(graph: Graph) -> Variable:
    dims = graph.model.named_vars_to_dims
    effects = [variable for variable in graph.model.free_RVs if "area" in dims.get(variable.name, ())]
    if not effects:
        raise ModelError(
            "The graph has no area effect. Declare one random variable with dims='area', such as "
            "pm.Normal('u', 0, sigma_u, dims='area')."
        )
    if len(effects) > 1 or effects[0].ndim != 1:
        raise ModelError(
            f"The graph has two or more effects for each area ({listing(effect.name for effect in effects)}). "
            "Only one scalar effect per area can be integrated out."
        )
    return effects[0]


def _check_not_a_second_effect(graph: Graph, parameter: Variable) -> None:
    """Refuse a vector whose prior has unknown parameters: it is meant as random, but would be fitted as fixed."""
    free = graph.model.free_RVs
    if parameter.ndim and "term" not in graph.model.named_vars_to_dims.get(parameter.name, ()):
        above = [one.name for one in free if one in sources(parameter.owner.inputs, stop_at=free)]
        if above:
            raise ModelError(
                f"{parameter.name!r} is a vector whose distribution depends on {listing(above)}, which makes it a "
                "second effect. Only one effect, by area, is supported; fixed coefficients need a fixed prior."
            )


def _check_parameters(graph: Graph, parameters: list[Variable], outputs: list[Variable], rows: set[Variable]) -> None:
    for parameter in parameters:
        if "unit" in graph.model.named_vars_to_dims.get(parameter.name, ()):
            raise ModelError(
                f"{parameter.name!r} is an unobserved variable for each unit, and only the area effect can be "
                "integrated out. Use a response distribution that includes it, such as pm.NegativeBinomial."
            )
        if is_discrete(parameter):
            raise ModelError(f"The parameter {parameter.name!r} is discrete. Only the area effect may be.")
        _check_not_a_second_effect(graph, parameter)
    for node in toposort(outputs, blockers=parameters):
        if is_lookup(node) and rows & sources(node.inputs[1:], stop_at=graph.model.free_RVs):
            origins = sources(node.inputs[:1], stop_at=graph.model.free_RVs)
            grouped = [parameter.name for parameter in parameters if parameter.ndim and parameter in origins]
            if grouped and outputs[-1] not in origins | sources(node.inputs[1:], stop_at=parameters):
                raise ModelError(
                    f"{listing(grouped)} has a value for each group of rows, which makes it a second effect. "
                    "Only one effect, by area, is supported; for fixed group effects write C(column) in the formula."
                )
