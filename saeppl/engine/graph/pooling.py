"""Find the hierarchical priors that make no effect, and which the likelihood leaves out, so that a fit can say so."""

from __future__ import annotations

from collections.abc import Iterator

from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.structure import Structure
from saeppl.engine.linker.tools import Variable, sources
from saeppl.errors import listing


def pooling_notes(graph: Graph, structure: Structure) -> list[str]:
    """Return a note to the user for each parameter whose hierarchical prior the fit ignores."""
    above: dict[str, set[str]] = {}
    for parameter, others in _centred(graph, structure):
        if others:
            above.setdefault(parameter.name, set()).update(other.name for other in others)
    return [
        f"{name!r} has a hierarchical prior, through {listing(sorted(others))}, which this fit leaves out: it is not "
        f"an effect, so {name!r} is estimated as fixed, with no pooling. Only fit.posterior(), "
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
