"""Rewrite a log-density so that it takes fewer exponentials and logarithms, which are most of its cost."""

from __future__ import annotations

import pytensor.tensor as pt

from saeppl.engine.linker.tools import Node, Variable, rebuild, scalar_name


def economised(output: Variable) -> Variable:
    """Return an equal expression. A Bernoulli's then has one exponential and one logarithm, instead of five."""
    return rebuild([output], {}, _needless_bound, _shared_by_branches)[0]


def _constant(variable: Variable) -> float | None:
    value = pt.get_underlying_scalar_constant_value(variable, raise_not_constant=False)
    return None if hasattr(value, "owner") else float(value)


def _needless_bound(node: Node, inputs: list[Variable]) -> Variable | None:
    """Drop the check that a logistic function is at most one or at least zero. This is a `Rule`."""
    test = inputs[0] if scalar_name(node.outputs[0]) == "Switch" else None
    if test is None or inputs[1].type != node.outputs[0].type or scalar_name(test) not in ("LE", "GE"):
        return None
    value, bound = test.owner.inputs
    return inputs[1] if scalar_name(value) == "Sigmoid" and _constant(bound) == (scalar_name(test) == "LE") else None


def _shared_by_branches(node: Node, inputs: list[Variable]) -> Variable | None:
    """Apply a function that both branches of a switch end with only once, after the switch. This is a `Rule`."""
    return _switched(*inputs) if scalar_name(node.outputs[0]) == "Switch" else None


def _switched(test: Variable, yes: Variable, no: Variable) -> Variable:
    if scalar_name(yes) in ("Neg", "Softplus", "Log") and scalar_name(yes) == scalar_name(no):
        return yes.owner.op(_switched(test, yes.owner.inputs[0], no.owner.inputs[0]))
    if scalar_name(yes) == "Neg" and yes.owner.inputs[0] is no:
        return pt.switch(test, -1.0, 1.0).astype(no.dtype) * no
    return pt.switch(test, yes, no)
