"""Decide which of a graph's unobserved variables are effects, to be integrated out, and to which term each belongs."""

from __future__ import annotations

from collections.abc import Iterator

from pytensor.graph.traversal import toposort

from saeppl.core.arrays import AREA
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.linker.tools import Variable, op_name, scalar_name, sources
from saeppl.errors import ModelError, listing

SHARED = "_shared"  # the term of effects that all areas have in common, such as pooled coefficients
BY = " × "
DEPENDENT_ADVICE = (
    "For levels that depend on each other, use pm.ZeroSumNormal, pm.MvNormal, pm.ICAR, pm.CAR, pm.AR or a random walk."
)
_LINEAR = ("DimShuffle", "ViewOp", "Dot", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "CumOp", "Sum")


def dims_of(graph: Graph, variable: Variable) -> tuple[str | None, ...]:
    """Return the names of a variable's dimensions, which are none if it was declared without `dims`."""
    return tuple(graph.model.named_vars_to_dims.get(variable.name, ()))


def axes_of(graph: Graph, variable: Variable) -> tuple[str, ...]:
    """Return those of a variable's dimensions that are the areas, the times or a grouping."""
    return tuple(dim for dim in dims_of(graph, variable) if dim is not None and dim in graph.data._indices)


def term_of(axes: tuple[str, ...]) -> str:
    """Return the term of an effect with these axes. One with several has a level for each combination of theirs."""
    return BY.join(axes) or SHARED


def axes_in(term: str) -> tuple[str, ...]:
    """Undo `term_of`."""
    return () if term == SHARED else tuple(term.split(BY))


def find_effects(graph: Graph) -> dict[Variable, str]:
    """Return each effect with its term, in the order of declaration."""
    free = graph.model.free_RVs
    if unknown := sorted(set(graph.named_effects) - {variable.name for variable in free}):
        raise ModelError(
            f"effects= names {listing(unknown)}, but the graph's unobserved random variables are "
            f"{listing(variable.name for variable in free)}."
        )
    grouped = {one: term_of(axes) for one in free if (axes := axes_of(graph, one))}
    if not any(AREA in axes_in(term) for term in grouped.values()):
        raise ModelError(
            "The graph has no area effect. Declare a random variable with dims='area', such as "
            "pm.Normal('u', 0, sigma_u, dims='area')."
        )
    used = sources(graph.model.observed_RVs)
    centred = {one for one in free if one.ndim and not sources(one.owner.inputs, free).isdisjoint(free)}
    pooled = {one for one in (centred | set(_scaled(graph, set(grouped)))) & used if "unit" not in dims_of(graph, one)}
    return {
        one: grouped.get(one, SHARED)
        for one in free
        if one in grouped or one in pooled or one.name in graph.named_effects
    }


def has_one_scalar_effect(graph: Graph) -> bool:
    """Return whether the graph's only effect has one value for each area."""
    first, *others = find_effects(graph)
    return not others and first.ndim == 1


def _scaled(graph: Graph, grouped: set[Variable]) -> Iterator[Variable]:
    """Yield each vector that reaches the response only multiplied by an unknown scale, as z does in `tau * z`."""
    model = graph.model
    free = set(model.free_RVs)
    outputs = [*model.observed_RVs, *(argument for effect in grouped for argument in effect.owner.inputs)]
    # A bounded vector is itself a scale, a correlation or a share.
    transforms = {one: type(model.rvs_to_transforms[one]).__name__ for one in free - grouped if one.ndim}
    vectors = {one for one, name in transforms.items() if name in ("NoneType", "ZeroSumTransform", "_SumsToZero")}
    for node in toposort(outputs, blockers=free):
        for factor in node.inputs if scalar_name(node.outputs[0]) == "Mul" else ():
            scales = sources([other for other in node.inputs if other is not factor], free) & free
            for vector in _linear_in(factor) & vectors:
                is_only_use = vector not in sources(outputs, [*free, *node.outputs])
                if is_only_use and scales - {vector} and scales.isdisjoint(grouped):
                    yield vector


def _linear_in(variable: Variable) -> set[Variable]:
    """Return the variables from which this one is built by linear operations, such as indexing and sums."""
    if op_name(variable) not in _LINEAR:
        return {variable}
    return set().union(*map(_linear_in, variable.owner.inputs))
