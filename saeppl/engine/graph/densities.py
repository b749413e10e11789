"""The log-densities of a graph with one effect for each area, in terms of explicit inputs.

Inputs are keyed by ("effect", ""), ("x", ""), ("area", ""), ("column", name), ("observed", name) and
("parameter", name). Parameters are on their natural scale. The effect is on the unbounded scale that
PyMC gives it, with the Jacobian in its density, so quadrature never meets the edge of a support.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.basic import conditional_logp
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType

from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.effects import DEPENDENT_ADVICE
from saeppl.engine.graph.structure import Structure
from saeppl.engine.linker.tools import Variable, is_discrete, library_name, rebuild, scalar_name, sources
from saeppl.errors import ModelError, listing

Key: TypeAlias = tuple[str, str]
EFFECT, X, AREA = ("effect", ""), ("x", ""), ("area", "")


class Densities:
    """The model's log-densities over the whole survey, as symbolic expressions of `inputs`.

    `prior` (A,) is the log-density of each area's effect, and `centre` (A,) is a typical value of that effect.
    `likelihood` (n,) is the log-density of each row's observations given the effect.
    """

    def __init__(self, graph: Graph, structure: Structure, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.graph = graph
        self.structure = structure
        self.shapes = shapes
        effect = structure.effect
        data = graph.data
        self.is_discrete = is_discrete(effect)
        values = {variable: variable.type(variable.name) for variable in graph.model.free_RVs}
        self.inputs: dict[Key, Variable] = {
            EFFECT: pt.tensor("effect", dtype="int64" if self.is_discrete else effect.dtype, shape=(None,)),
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
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Random variables detected")  # refused just below
            terms = conditional_logp(values | observed)
        checked = {effect: values[effect], **observed}
        if any(isinstance(one.type, RandomType) for one in sources(terms[value] for value in checked.values())):
            raise ModelError("The graph holds a random variable with no name, made by .dist(). Give it a name.")
        for variable, value in checked.items():
            if terms[value].ndim != 1:
                raise ModelError(
                    f"{variable.name!r} has a joint distribution that cannot be integrated out. Each row must have its "
                    f"own observation. {DEPENDENT_ADVICE}"
                )
            # Moving bounds do no harm if the effect's transformation follows them, or if they move with a discrete
            # effect, which is summed instead of integrated.
            moving = {values[one] for one in structure.parameters}
            if variable is not effect:
                check_range(variable, terms[value], value, moving if self.is_discrete else moving | {values[effect]})
            elif graph.model.rvs_to_transforms[effect] is None or self.is_discrete:
                check_range(variable, terms[value], value, moving)
        likelihood = reduce(add, [terms[value] for value in observed.values()])
        prior, self.likelihood = rebuild([terms[values[effect]], likelihood], {values[effect]: natural})
        self.prior = prior + jacobian

    def given(self, variables: Sequence[Variable]) -> list[Variable]:
        """Rewrite variables of the model as functions of the parameter and effect inputs."""
        return rebuild(variables, self._given)


def check_range(variable: Variable, density: Variable, value: Variable, moving: set[Variable]) -> None:
    """Refuse a variable whose support depends on any of `moving`, because the gradient misses a moving bound."""
    guards = [
        node.inputs[0]
        for node in toposort([density])
        if scalar_name(node.outputs[0]) == "Switch" and any(map(_is_minus_infinity, node.inputs[1:]))
    ]
    for test in sources(guards):
        if scalar_name(test) in ("LT", "LE", "GT", "GE") and value in (used := sources([test])) and used & moving:
            raise ModelError(
                f"The range of {variable.name!r} depends on {listing(sorted(one.name for one in used & moving))}. "
                "The likelihood then has an edge that the solver cannot follow; use fixed bounds."
            )


def _is_minus_infinity(variable: Variable) -> bool:
    value = pt.get_underlying_scalar_constant_value(variable, raise_not_constant=False)
    return not hasattr(value, "owner") and bool(value == -np.inf)


def _within_support(truncated: Variable) -> Interval | None:
    """Return a transformation onto the part of a truncation interval that lies in the base distribution's support.

    PyMC's own uses only the truncation bounds, so a gamma truncated from above would keep its edge at zero.
    """
    *arguments, lower, upper = truncated.owner.inputs
    base = truncated.owner.op.base_rv_op.make_node(*arguments).default_output()
    transform = _default_transform(base.owner.op, base)
    if transform is None or type(transform).__name__ == "CircularTransform":
        return None
    ends = [transform.backward(pt.constant(end, dtype="float64"), *arguments) for end in (-np.inf, np.inf)]
    bounds = pt.maximum(lower, pt.minimum(*ends)), pt.minimum(upper, pt.maximum(*ends))
    return Interval(bounds_fn=lambda *_: bounds)


def unbounded(model: pm.Model, variable: Variable, value: Variable) -> list[Variable]:
    """Return a variable's natural value at an unbounded `value`, the log Jacobian, and a typical unbounded value."""
    transform = None if is_discrete(variable) else model.rvs_to_transforms[variable]
    arguments = variable.owner.inputs
    if transform is not None and library_name(variable.owner.op) == "TruncatedRV":
        transform = _within_support(variable) or transform
    try:
        centre = support_point(variable)
        centre = centre if transform is None else transform.forward(centre, *arguments)
    except NotImplementedError:
        centre = pt.zeros_like(value)
    if transform is None:
        return [value.astype(variable.dtype), pt.zeros(()), centre]
    parts = [transform.backward(value, *arguments), transform.log_jac_det(value, *arguments), centre]
    return rebuild(parts, {variable: value})
