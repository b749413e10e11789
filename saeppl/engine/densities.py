"""A graph's log-densities and generative parts, in terms of explicit inputs.

Inputs are keyed by ("effect", ""), ("x", ""), ("area", ""), ("column", name), ("observed", name) and
("parameter", name). Parameters are on their natural scale. The effect is on the unbounded scale that
PyMC gives it, with the Jacobian in its density, so quadrature never meets the edge of a support.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import TypeAlias

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.basic import conditional_logp

from saeppl.engine.declaration import Graph
from saeppl.engine.graphs import Variable, rebuild
from saeppl.engine.structure import Structure
from saeppl.errors import ModelError

Key: TypeAlias = tuple[str, str]
EFFECT, X, AREA = ("effect", ""), ("x", ""), ("area", "")


class Densities:
    """Graphs over the whole survey: `prior` and `centre` have an entry per area, `likelihood` per row."""

    def __init__(self, graph: Graph, structure: Structure, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.graph, self.structure, self.shapes = graph, structure, shapes
        effect, data = structure.effect, graph.data
        self.is_discrete = not effect.dtype.startswith("float")
        values = {variable: variable.type(variable.name) for variable in graph.model.free_RVs}
        self.inputs: dict[Key, Variable] = {
            EFFECT: pt.tensor("effect", dtype=effect.dtype, shape=(None,)),
            X: data.x,
            AREA: data.area,
            **{("column", name): variable for name, variable in structure.columns.items()},
            **{("observed", name): variable for name, variable in structure.observed_data.items()},
            **{("parameter", variable.name): values[variable] for variable in structure.parameters},
        }
        self._given = {variable: values[variable] for variable in structure.parameters}
        natural, jacobian, self.centre = self.given(unbounded(graph.model, effect, self.inputs[EFFECT]))
        self._given[effect] = natural

        observed = {variable: graph.model.rvs_to_values[variable] for variable in structure.observed.values()}
        terms = conditional_logp(values | observed)
        for variable, value in {effect: values[effect], **observed}.items():
            if terms[value].ndim != 1:
                raise ModelError(
                    f"{variable.name!r} has a joint distribution, so areas depend on each other. "
                    "Each area must have its own independent effect, and each row one observation."
                )
        likelihood = reduce(add, [terms[value] for value in observed.values()])
        prior, self.likelihood = rebuild([terms[values[effect]], likelihood], {values[effect]: natural})
        self.prior = prior + jacobian

    def given(self, variables: Sequence[Variable]) -> list[Variable]:
        """The model's variables as functions of the parameters and the effect."""
        return rebuild(variables, self._given)


def unbounded(model: pm.Model, variable: Variable, value: Variable) -> list[Variable]:
    """Given an unbounded value: the variable's natural value, the log Jacobian, and a typical unbounded value."""
    transform, arguments = model.rvs_to_transforms[variable], variable.owner.inputs
    try:
        centre = support_point(variable)
        centre = centre if transform is None else transform.forward(centre, *arguments)
    except NotImplementedError:
        centre = pt.zeros_like(value)
    if transform is None:
        return [value, pt.zeros(()), centre]
    parts = [transform.backward(value, *arguments), transform.log_jac_det(value, *arguments), centre]
    return rebuild(parts, {variable: value})
