"""Find hierarchical priors, which the likelihood leaves out, so that a fit can say so."""

from __future__ import annotations

from collections.abc import Iterator

from pytensor.graph.traversal import toposort

from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.structure import Structure
from saeppl.engine.linker.tools import Variable, op_name, scalar_name, sources
from saeppl.errors import listing

_LINEAR = ("DimShuffle", "ViewOp", "Dot", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "CumOp", "Sum")


def pooling_notes(graph: Graph, structure: Structure) -> list[str]:
    """Return a note to the user for each parameter whose hierarchical prior the fit ignores."""
    above: dict[str, set[str]] = {}
    for parameter, others in (*_centred(graph, structure), *_scaled(graph, structure)):
        if others:
            above.setdefault(parameter.name, set()).update(other.name for other in others)
    return [
        f"{name!r} has a hierarchical prior, through {listing(sorted(others))}, which this fit leaves out: only the "
        f"area effect is integrated out, so {name!r} is estimated as fixed, with no pooling. Only fit.posterior(), "
        "and estimates made from it, use that prior."
        for name, others in above.items()
    ]


def _centred(graph: Graph, structure: Structure) -> Iterator[tuple[Variable, set[Variable]]]:
    """Yield each parameter with the unknowns that pool it through its prior, such as tau in `pm.Normal("b", 0, tau)`.

    The same density written as a potential counts too.
    """
    free = set(graph.model.free_RVs)
    fitted = set(structure.parameters)
    in_potentials = [sources([potential], free) & free for potential in graph.model.potentials]
    above = {parameter: sources(parameter.owner.inputs) & free for parameter in structure.parameters}
    for parameter, others in above.items():
        # An unknown that appears only in the prior of one scalar pools nothing, so it needs no note.
        shared = fitted.union(*(theirs for one, theirs in above.items() if one is not parameter))
        yield parameter, others if parameter.ndim else others & shared
        for linked in in_potentials:
            if parameter in linked:
                yield (
                    parameter,
                    linked - {parameter} if parameter.ndim or (len(linked & fitted) > 1 and linked - fitted) else set(),
                )


def _scaled(graph: Graph, structure: Structure) -> Iterator[tuple[Variable, set[Variable]]]:
    """Yield each vector with the unknowns that scale it, as in `tau * z`, if it enters the model in no other way."""
    free = set(graph.model.free_RVs)
    outputs = [*structure.observed.values(), *structure.effect.owner.inputs]
    vectors = {parameter for parameter in structure.parameters if parameter.ndim}
    for node in toposort(outputs, blockers=free):
        if scalar_name(node.outputs[0]) != "Mul":
            continue
        for factor in node.inputs:
            scales = sources([other for other in node.inputs if other is not factor], free) & free
            for vector in _linear_in(factor) & vectors:
                is_only_use = vector not in sources(outputs, [*free, *node.outputs])
                if is_only_use and structure.effect not in scales:
                    yield vector, scales - {vector}


def _linear_in(variable: Variable) -> set[Variable]:
    """Return the variables from which this one is built by linear operations, such as indexing and sums."""
    if op_name(variable) not in _LINEAR:
        return {variable}
    return set().union(*map(_linear_in, variable.owner.inputs))
