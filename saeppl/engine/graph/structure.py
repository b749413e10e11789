"""Find the effects, the parameters and the observed columns of a graph, and refuse unsupported graphs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.traversal import toposort

from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.effects import find_effects
from saeppl.engine.linker.tools import Variable, is_discrete, is_lookup, scalar_name, sources
from saeppl.errors import ModelError, listing


@dataclass(frozen=True)
class Structure:
    """The role that each variable of a graph plays in the model."""

    effects: Mapping[Variable, str]  # each with its term
    parameters: Sequence[Variable]  # the free variables that the likelihood needs, besides the effects
    observed: Mapping[str, Variable]  # by column; "y" is the response
    observed_data: Mapping[str, Variable]  # the data variable that each of those observes
    columns: Mapping[str, Variable]  # the other data columns
    derived: Sequence[Variable]  # Deterministics of the parameters alone
    shaping: Sequence[Variable]  # the scalar parameters of the effects' own distributions

    @property
    def effect(self) -> Variable:
        """The area effect of a graph that has no other."""
        (effect,) = self.effects
        return effect

    @property
    def measure(self) -> str:
        """What the likelihood is a density or a probability of."""
        return " and ".join(
            f"a {'probability' if is_discrete(variable) else 'density'} of "
            + ("the response" if name == "y" else repr(name))
            for name, variable in sorted(self.observed.items())
        )


def read_structure(graph: Graph) -> Structure:
    """Sort the graph's variables by role, or raise a `ModelError` that names what is unsupported."""
    model = graph.model
    data = graph.data
    observed, observed_data = _observed(graph)
    effects = find_effects(graph)
    free = model.free_RVs
    targets = [model["theta"]] if graph.is_area_level and "theta" in model.named_vars else []
    if graph.is_area_level and not targets:
        raise ModelError(
            "An area-level model must name its target, but the graph has no variable 'theta'. "
            "Add pm.Deterministic('theta', ...), with one value for each area."
        )
    used = sources(observed.values(), stop_at=free)
    used |= sources([argument for effect in effects for argument in effect.owner.inputs], stop_at=free)
    for effect in effects.keys() - used:
        raise ModelError(f"The effect {effect.name!r} has no influence on the observed variables.")
    parameters = [variable for variable in free if variable in used and variable not in effects]
    unfitted = [variable.name for variable in free if variable in sources(targets, free) - used]
    if unfitted:
        raise ModelError(f"'theta' depends on {listing(unfitted)}, which the data say nothing about.")
    if targets and not sources(targets, model.basic_RVs).isdisjoint([*observed.values(), *observed_data.values()]):
        raise ModelError("'theta' depends on the observed data. It must follow from the effect and the covariates.")
    for name, variable in observed_data.items():
        if variable in used:
            raise ModelError(
                f"The observed column {name!r} also enters a distribution's parameters, so it cannot be simulated. "
                "Use it only as observed=; for zeros, see pm.HurdleLogNormal or pm.ZeroInflatedPoisson. A second "
                "response may depend on the first's random variable."
            )
    columns = {name: variable for name, variable in data._columns.items() if variable not in observed_data.values()}
    rows = {data.x, *data._indices.values(), *columns.values()}
    for effect in () if graph.is_area_level else effects:
        if rows & sources(effect.owner.inputs, stop_at=free):
            raise ModelError(
                f"The distribution of the effect {effect.name!r} depends on the units' data. "
                "Put covariates in the response's distribution instead."
            )
    _check_parameters(graph, parameters, list(observed.values()), list(effects), rows)
    for potential in model.potentials:
        if sources([potential], stop_at=free) & {*effects, *rows, *observed_data.values()}:
            raise ModelError(
                f"The potential {potential.name!r} involves the effect or the data, so the model cannot be "
                "simulated, and areas may depend on each other. Write it as a distribution."
            )
    others = {*effects, *rows, *observed_data.values(), *(set(model.basic_RVs) - set(parameters))}
    derived = [variable for variable in model.deterministics if not sources([variable], free) & others]
    of_effect = sources([argument for effect in effects for argument in effect.owner.inputs], stop_at=free)
    shaping = [parameter for parameter in parameters if parameter in of_effect and parameter.ndim == 0]
    return Structure(effects, parameters, observed, observed_data, columns, derived, shaping)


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


def _check_parameters(
    graph: Graph, parameters: list[Variable], observed: list[Variable], effects: list[Variable], rows: set[Variable]
) -> None:
    for parameter in parameters:
        if "unit" in graph.model.named_vars_to_dims.get(parameter.name, ()):
            raise ModelError(
                f"{parameter.name!r} is an unobserved variable for each unit, which cannot be "
                "integrated out. Use a response distribution that includes it, such as pm.NegativeBinomial."
            )
        if is_discrete(parameter):
            raise ModelError(f"The parameter {parameter.name!r} is discrete. Only the area effect may be.")
    for node in toposort([*observed, *effects], blockers=parameters):
        if is_lookup(node) and rows & sources(node.inputs[1:], stop_at=graph.model.free_RVs):
            origins = sources(node.inputs[:1], stop_at=graph.model.free_RVs)
            grouped = [parameter.name for parameter in parameters if parameter.ndim and parameter in origins]
            if grouped and (origins | sources(node.inputs[1:], stop_at=parameters)).isdisjoint(effects):
                raise ModelError(
                    f"{listing(grouped)} has a value for each group of rows, which makes it a second effect. "
                    "Declare its grouping with @sp.model(groups=[...]); for fixed group effects write "
                    "C(column) in the formula."
                )
