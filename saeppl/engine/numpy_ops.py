"""PyTensor's operations as NumPy functions. Any that is not listed here runs in PyTensor itself."""

from __future__ import annotations

import importlib
import threading
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from saeppl.arrays import Array
from saeppl.engine.aligned import SAMPLERS, AlignedGenerator
from saeppl.engine.graphs import Node

Function: TypeAlias = Callable[..., Any]


def implementation(node: Node) -> Function:
    op, name = node.op, type(node.op).__name__
    function: Function | None = None
    if isinstance(op, Elemwise):
        function = _elementwise(node)
    elif isinstance(op, DimShuffle):
        function = _shuffle(op.new_order, node.inputs[0].ndim)
    elif isinstance(op, CAReduce):
        function = _reduction(node)
    elif isinstance(op, RandomVariable):
        function = _random(node)
    elif name == "Blockwise":
        function = _blockwise(node)
    elif name in _PLAIN:
        function = _PLAIN[name]
    elif name in _STATELESS:
        function = _performed(node)
    return function or _in_pytensor(node)


def _small_first(ufunc: np.ufunc) -> Function:
    """Combine the per-row operands before they are broadcast over the nodes."""
    return lambda *operands: reduce(ufunc, sorted(operands, key=np.size))


def _switch(condition: Array, yes: Array, no: Array) -> Array:
    if condition.all():  # as it nearly always is, since most switches guard against invalid values
        return np.broadcast_to(yes, np.broadcast(condition, yes, no).shape)
    return np.where(condition, yes, no)


def _power(base: Array, exponent: Array) -> Array:
    """NumPy has fast loops only for a few plain numbers, and gradients are full of cubes and inverse squares."""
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
    "Clip": np.clip,
    "Reciprocal": lambda value: 1.0 / value,
    "Softplus": lambda value: np.maximum(value, 0) + np.log1p(np.exp(-np.abs(value))),
    "Sigmoid": lambda value: 1 / (1 + np.exp(-value)),
    "Log1mexp": lambda value: np.where(value < -0.693, np.log1p(-np.exp(value)), np.log(-np.expm1(value))),
    "Erfcx": special.erfcx,
    "TriGamma": lambda value: special.polygamma(1, value),
}


def _elementwise(node: Node) -> Function | None:
    scalar_op, dtype = node.op.scalar_op, np.dtype(node.outputs[0].dtype)
    function = _SCALAR.get(type(scalar_op).__name__)
    if function is None and getattr(scalar_op, "nfunc_spec", None):
        module, _, name = scalar_op.nfunc_spec[0].rpartition(".")
        function = getattr(importlib.import_module(module or "numpy"), name)
    if function is None or len(node.outputs) > 1:
        return None
    if dtype.kind == "f" and all(operand.dtype != dtype for operand in node.inputs):
        return lambda *operands: np.asarray(function(*(np.asarray(item, dtype) for item in operands)), dtype)
    return lambda *operands: np.asarray(function(*operands), dtype)


def _shuffle(order: tuple[Any, ...], ndim: int) -> Function:
    kept = [axis for axis in order if axis != "x"]
    axes = kept + [axis for axis in range(ndim) if axis not in kept]
    return lambda value: value.transpose(axes).reshape([1 if axis == "x" else value.shape[axis] for axis in order])


_REDUCTIONS = {"Sum": np.sum, "Prod": np.prod, "Max": np.max, "Min": np.min, "All": np.all, "Any": np.any}


def _reduction(node: Node) -> Function | None:
    function: Any = _REDUCTIONS.get(type(node.op).__name__)
    axes = tuple(range(node.inputs[0].ndim) if node.op.axis is None else node.op.axis)
    dtype = node.outputs[0].dtype

    def reduced(value: Array) -> Array:
        trivial = all(value.shape[axis] == 1 for axis in axes)
        return np.asarray(value.squeeze(axes) if trivial else function(value, axis=axes), dtype)

    return function and reduced


def _random(node: Node) -> Function:
    dtype = node.outputs[1].dtype
    sampler = SAMPLERS.get(type(node.op).__name__, node.op.rng_fn)

    def draw(rng: np.random.Generator, size: Array | None, *parameters: Array) -> tuple[Any, Array]:
        own = AlignedGenerator.branch(rng)
        return rng, np.asarray(sampler(own, *parameters, None if size is None else tuple(size)), dtype)

    return draw


def _product(left: Array, right: Array) -> Array:
    return left * right if left.shape[-1] == 1 else np.einsum("...ij,...jk->...ik", left, right)


def _stack(*parts: Array) -> Array:
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _look_up(table: Array, indices: Array) -> Array:
    return np.take_along_axis(table, indices, axis=-1)


def _look_up_pairs(table: Array, rows: Array, columns: Array) -> Array:
    """`table[rows, columns]` in every member of a batch, as a categorical's density needs."""
    members = np.indices((*table.shape[:-2], 1, 1), sparse=True)[:-2]
    rows = rows if rows.ndim == table.ndim else rows[..., None, None]
    return table[(*members, rows, columns)]


def _add_at(table: Array, increments: Array, indices: Array) -> Array:
    return table + (increments[..., None] * (indices[..., None] % table.shape[-1] == np.arange(table.shape[-1]))).sum(
        -2
    )


def _blockwise(node: Node) -> Function | None:
    core, name = node.op.core_op, type(node.op.core_op).__name__
    batch = node.op.batch_ndim(node)
    dimensions = [variable.ndim - batch for variable in node.inputs]
    is_increment = name.startswith("AdvancedIncSubtensor") and not core.set_instead_of_inc
    if name == "Dot" and dimensions == [2, 2]:
        return _product
    if name == "MakeVector":
        return _stack
    if name.startswith("AdvancedSubtensor") and dimensions == [1, 1] and node.inputs[1].dtype != "bool":
        return _look_up
    if name == "AdvancedSubtensor" and dimensions in ([2, 2, 2], [2, 0, 2]):
        has_slice = any(isinstance(entry, slice) for entry in getattr(core, "idx_list", ()))
        return None if has_slice or any(index.dtype == "bool" for index in node.inputs) else _look_up_pairs
    if name == "Alloc" and dimensions == [1, 0]:
        return lambda value, length: np.broadcast_to(value, (*np.broadcast(value[..., 0], length).shape, length.max()))
    if is_increment and dimensions == [1, 1, 1] and node.inputs[2].dtype != "bool":
        return _add_at
    if name in ("Subtensor", "IncSubtensor"):
        return _fixed_index(node, batch)
    if name == "Join" and len(set(dimensions[-2:])) == 1:
        return _join(node, batch, dimensions)
    return None


def _fixed_index(node: Node, batch: int) -> Function | None:
    """`values[1]` or `values[:, 2:]` in every member of a batch, or the gradient of that."""
    core = node.op.core_op
    n_arrays = 1 if type(core).__name__ == "Subtensor" else 2
    if not all(isinstance(index, Constant) and index.data.size == 1 for index in node.inputs[n_arrays:]):
        return None
    numbers = [index.data.item() for index in node.inputs[n_arrays:]]
    key = (*[slice(None)] * batch, *pytensor.tensor.subtensor.indices_from_subtensor(numbers, core.idx_list))
    if n_arrays == 1:
        return lambda values, *_: values[key]

    def updated(values: Array, change: Array, *_: Array) -> Array:
        leading = np.broadcast_shapes(values.shape[:batch], change.shape[:batch])
        result = np.array(np.broadcast_to(values, (*leading, *values.shape[batch:])))
        change = np.expand_dims(change, tuple(range(batch, batch + result[key].ndim - change.ndim)))
        result[key] = change if core.set_instead_of_inc else result[key] + change
        return result

    return updated


def _join(node: Node, batch: int, dimensions: list[int]) -> Function:
    axis_is_input = dimensions[0] == 0  # it became part of the operation in PyTensor 3

    def joined(*inputs: Array) -> Array:
        axis = inputs[0].flat[0] if axis_is_input else node.op.core_op.axis
        parts = inputs[axis_is_input:]
        leading = np.broadcast_shapes(*(part.shape[:batch] for part in parts))
        whole = [np.broadcast_to(part, (*leading, *part.shape[batch:])) for part in parts]
        return np.concatenate(whole, axis=axis if axis < 0 else batch + axis)

    return joined


_PLAIN: dict[str, Function] = {
    "Alloc": lambda value, *shape: np.broadcast_to(value, [int(length) for length in shape]),
    "Dot": lambda left, right: np.asarray(left @ right),
    "SpecifyShape": lambda value, *_: value,
    "ViewOp": lambda value: value,
}
_STATELESS = {
    *("Shape", "Shape_i", "MakeVector", "Reshape", "Join", "Split", "ScalarFromTensor", "TensorFromScalar"),
    *("Subtensor", "IncSubtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Softmax", "LogSoftmax", "CumOp"),
    *("CheckAndRaise", "Assert", "CheckParameterValue"),
}


def _performed(node: Node) -> Function:
    """An operation's own NumPy code, where that is safe to share between threads."""

    def perform(*inputs: Any) -> Any:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, inputs, cells)
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    return perform


def _in_pytensor(node: Node) -> Function:
    inputs = [variable.type() for variable in node.inputs]
    outputs = node.op.make_node(*inputs).outputs
    function = pytensor.function(
        inputs, outputs[0] if len(outputs) == 1 else outputs, mode=Mode("py", None), on_unused_input="ignore"
    )
    function.trust_input = True
    lock = threading.Lock()

    def call(*values: Any) -> Any:
        with lock:
            return function(*values)

    return call
