"""PyTensor's operations as NumPy functions. One that has no rule here, or fails its check, is compiled instead."""

from __future__ import annotations

import importlib
from functools import reduce
from typing import Any

import numpy as np
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from saeppl.core.arrays import Array
from saeppl.engine.linker.agreement import Checked, Function, holds_elementwise, performed
from saeppl.engine.linker.batched_ops import blockwise
from saeppl.engine.linker.compilation import compiled_operation
from saeppl.engine.linker.samplers import Sampler
from saeppl.engine.linker.tools import Node, library_name


def implementation(node: Node) -> Function:
    """Return a function from the values of a node's inputs to those of its outputs."""
    op = node.op
    name = library_name(node.op)
    if isinstance(op, RandomVariable):
        return Sampler(node)
    if isinstance(op, Elemwise):
        return _elementwise(node) or compiled_operation(node)
    if name in _STATELESS:
        return performed(node)
    rule = _PLAIN.get(name)
    if isinstance(op, DimShuffle):
        rule = _shuffle(op.new_order, node.inputs[0].ndim)
    elif isinstance(op, CAReduce):
        rule = _reduction(node)
    elif name == "Blockwise":
        rule = blockwise(node)
    return compiled_operation(node) if rule is None else Checked(node, rule)


def _small_first(ufunc: np.ufunc) -> Function:
    """Return a function that combines the smallest operands first, before they are broadcast over the nodes."""
    return lambda *operands: reduce(ufunc, sorted(operands, key=np.size))


def _switch(condition: Array, yes: Array, no: Array) -> Array:
    if condition.all():  # as it nearly always is, since most switches guard against invalid values
        return np.broadcast_to(yes, np.broadcast(condition, yes, no).shape)
    if not condition.any():
        return np.broadcast_to(no, np.broadcast(condition, yes, no).shape)
    return np.where(condition, yes, no)


def _power(base: Array, exponent: Array) -> Array:
    """Raise to a power. Small whole powers, common in gradients, are multiplied out because NumPy is slow at them."""
    if exponent.size > 1 or base.dtype.kind != "f":
        return np.power(base, exponent)
    number = exponent.item()
    if number in (-4, -3, -2, 3, 4):
        product = reduce(np.multiply, [base] * abs(int(number)))
        return product if number > 0 else 1 / product
    return base**number


_SCALAR: dict[str, Function] = {
    "Add": _small_first(np.add),
    "Mul": _small_first(np.multiply),
    "Switch": _switch,
    "Pow": _power,
    "Second": lambda like, value: np.broadcast_to(value, np.broadcast(like, value).shape),
    "Identity": lambda value: value,
    "Cast": lambda value: value,
    # PyTensor tests the lower bound first, unlike np.clip, and PyMC 6 censors by bounds that cross.
    "Clip": lambda value, lower, upper: np.where(value < lower, lower, np.where(value > upper, upper, value)),
    "Reciprocal": lambda value: 1.0 / value,
    "Softplus": lambda value: np.maximum(value, 0) + np.log1p(np.exp(-np.abs(value))),
    "Sigmoid": lambda value: 1 / (1 + np.exp(-value)),
    "Log1mexp": lambda value: np.where(value < -0.693, np.log1p(-np.exp(value)), np.log(-np.expm1(value))),
    "Erfcx": special.erfcx,
    "RoundHalfAwayFromZero": lambda value: np.copysign(np.floor(np.abs(value) + 0.5), value),
    "TriGamma": lambda value: special.polygamma(1, value),
}


def _elementwise(node: Node) -> Function | None:
    scalar_op = node.op.scalar_op
    dtype = np.dtype(node.outputs[0].dtype)
    rule = _SCALAR.get(library_name(scalar_op))
    if rule is None and getattr(scalar_op, "nfunc_spec", None):
        module, _, name = scalar_op.nfunc_spec[0].rpartition(".")
        rule = getattr(importlib.import_module(module or "numpy"), name)
    if rule is None or len(node.outputs) > 1:
        return None

    def plain(*operands: Array) -> Array:
        return np.asarray(rule(*operands), dtype)

    def widened(*operands: Array) -> Array:
        return plain(*(np.asarray(operand, dtype) for operand in operands))

    function = widened if dtype.kind == "f" and all(operand.dtype != dtype for operand in node.inputs) else plain
    return function if holds_elementwise(node, function, rule) else None


def _shuffle(order: tuple[Any, ...], ndim: int) -> Function:
    kept = [axis for axis in order if axis != "x"]
    axes = kept + [axis for axis in range(ndim) if axis not in kept]
    return lambda value: value.transpose(axes).reshape([1 if axis == "x" else value.shape[axis] for axis in order])


_REDUCTIONS = {"Sum": np.sum, "Prod": np.prod, "Max": np.max, "Min": np.min, "All": np.all, "Any": np.any}


def _reduction(node: Node) -> Function | None:
    function: Any = _REDUCTIONS.get(library_name(node.op))
    axes = tuple(range(node.inputs[0].ndim) if node.op.axis is None else node.op.axis)
    dtype = node.outputs[0].dtype

    def reduced(value: Array) -> Array:
        trivial = all(value.shape[axis] == 1 for axis in axes)
        return np.asarray(value.squeeze(axes) if trivial else function(value, axis=axes), dtype)

    return function and reduced


_PLAIN: dict[str, Function] = {
    "Alloc": lambda value, *shape: np.broadcast_to(value, [int(length) for length in shape]),
    "Dot": lambda left, right: np.asarray(left @ right),
    "SpecifyShape": lambda value, *_: value,
    **dict.fromkeys(["ViewOp", "DisconnectedGrad", "ZeroGrad"], lambda value: value),
}
# Their own code works on whole arrays, and keeps no state that threads would have to share.
_STATELESS = {
    *("Shape", "Shape_i", "MakeVector", "Reshape", "Join", "Split", "ScalarFromTensor", "TensorFromScalar"),
    *("Subtensor", "IncSubtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Softmax", "LogSoftmax", "CumOp"),
    *("AdvancedIncSubtensor", "AdvancedIncSubtensor1", "SoftmaxGrad", "ARange", "AllocEmpty", "Eye", "Nonzero"),
    *("Argmax", "SortOp", "ArgSortOp", "SearchsortedOp", "Repeat", "ExtractDiag", "SplineWrapper", "MakeSlice"),
    *("CheckAndRaise", "Assert", "CheckParameterValue", "TruncationCheck", "DeepCopyOp", "FromFunctionOp"),
}
