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
        natural, jacobian, self.centre = self._unbounded_effect()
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

    def _unbounded_effect(self) -> tuple[Variable, Variable, Variable]:
        """The effect on its natural scale, the log Jacobian, and a typical unbounded value."""
        effect, value = self.structure.effect, self.inputs[EFFECT]
        transform = self.graph.model.rvs_to_transforms[effect]
        try:
            centre = support_point(effect)
        except NotImplementedError:
            centre = None
        if transform is None:
            parts = [value, pt.zeros(()), pt.zeros_like(value) if centre is None else centre]
        else:
            arguments = effect.owner.inputs
            parts = [
                transform.backward(value, *arguments),
                transform.log_jac_det(value, *arguments),
                pt.zeros_like(value) if centre is None else transform.forward(centre, *arguments),
            ]
        natural, jacobian, centre = rebuild(parts, self._given | {effect: value})
        return natural, jacobian, centre
