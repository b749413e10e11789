"""NumPy rules for an operation on each member of a batch, which PyTensor calls Blockwise and runs as a loop.

The first `batch` axes of every input run over the members. All members' outputs have one shape, so an
input that only sets a shape is read from the first member.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from pytensor.tensor.subtensor import indices_from_subtensor

from saeppl.core.arrays import Array
from saeppl.engine.linker.agreement import Function
from saeppl.engine.linker.tools import Node, library_name


def blockwise(node: Node) -> Function | None:
    """Return the NumPy rule for a batched operation, or None if there is none."""
    core = node.op.core_op
    name = library_name(node.op.core_op)
    batch = node.op.batch_ndim(node)
    if "Subtensor" in name:
        indices = node.inputs[1 + ("Inc" in name) :]
        if any(getattr(index, "dtype", "bool") == "bool" for index in indices):
            return None
        return partial(_scatter if "Inc" in name else _gather, core, batch)
    if name == "Dot" and all(variable.ndim == batch + 2 for variable in node.inputs):
        return _product
    return partial(_RULES[name], core, batch) if name in _RULES else None


def _product(left: Array, right: Array) -> Array:
    return left * right if left.shape[-1] == 1 else np.einsum("...ij,...jk->...ik", left, right)


def _batch_shape(batch: int, *inputs: Array) -> tuple[int, ...]:
    """Return the batch shape that the inputs broadcast to."""
    return np.broadcast_shapes(*(one.shape[:batch] for one in inputs))


def _broadcast(values: Array, leading: tuple[int, ...]) -> Array:
    return np.broadcast_to(values, (*leading, *values.shape[len(leading) :]))


def _padded(values: Array, batch: int, ndim: int) -> Array:
    """Insert axes of length one after the batch axes, so that each member broadcasts as it would alone."""
    return values.reshape(*values.shape[:batch], *[1] * (ndim - values.ndim), *values.shape[batch:])


def _key(core: Any, indices: list[Array]) -> tuple[Any, ...]:
    return tuple(indices_from_subtensor(indices, core.idx_list) if hasattr(core, "idx_list") else indices)


def _positions(core: Any, batch: int, shape: tuple[int, ...], indices: tuple[Array, ...]) -> Array:
    """Return where the indices point within a flattened member, as (*batch axes, *the shape of a member's result)."""
    table = np.arange(math.prod(shape)).reshape(shape)
    first = (0,) * batch
    if all((index == index[first]).all() for index in indices):
        return np.asarray(table[_key(core, [index[first] for index in indices])])[(None,) * batch]
    ndim = max(index.ndim for index in indices)
    key = _key(core, [_padded(index, batch, ndim) for index in indices])
    if not any(isinstance(entry, slice) for entry in key):
        return table[key]
    # Slices change where NumPy puts the batch's axes, so look up each distinct set of indices instead.
    leading = _batch_shape(batch, *indices)
    members = [_broadcast(index, leading).reshape(-1, *index.shape[batch:]) for index in indices]
    flat = np.hstack([member.reshape(len(member), -1) for member in members])
    _, examples, kinds = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    found = np.array([table[_key(core, [member[example] for member in members])] for example in examples])
    return found[kinds.reshape(leading)]


def _gather(core: Any, batch: int, values: Array, *indices: Array) -> Array:
    positions = _positions(core, batch, values.shape[batch:], indices)
    flat, wanted = (one.reshape(*one.shape[:batch], -1) for one in (values, positions))
    found = flat[..., wanted.ravel()] if wanted.size == wanted.shape[-1] else np.take_along_axis(flat, wanted, -1)
    return _broadcast(
        found.reshape(*found.shape[:batch], *positions.shape[batch:]), _batch_shape(batch, values, *indices)
    )


def _scatter(core: Any, batch: int, values: Array, change: Array, *indices: Array) -> Array:
    positions = _positions(core, batch, values.shape[batch:], indices)
    leading = _batch_shape(batch, values, change, *indices)
    result = np.array(_broadcast(values, leading), order="C")
    starts = np.arange(math.prod(leading)).reshape(leading) * math.prod(values.shape[batch:])
    positions = positions + starts.reshape(*leading, *[1] * (positions.ndim - batch))
    change = np.broadcast_to(_padded(change, batch, positions.ndim), positions.shape)
    if core.set_instead_of_inc:
        result.reshape(-1)[positions] = change
    else:
        np.add.at(result.reshape(-1), positions.ravel(), change.ravel())
    return result


def _join(core: Any, batch: int, *inputs: Array) -> Array:
    axis_is_input = inputs[0].ndim == batch  # it became part of the operation in PyTensor 3
    axis = inputs[0].flat[0] if axis_is_input else core.axis
    leading = _batch_shape(batch, *inputs)
    parts = [_broadcast(part, leading) for part in inputs[axis_is_input:]]
    return np.concatenate(parts, axis=axis if axis < 0 else batch + axis)


def _split(core: Any, batch: int, values: Array, *others: Array) -> Any:
    axis = others[0].flat[0] if len(others) == 2 else core.axis
    whole = _broadcast(values, _batch_shape(batch, values, *others))
    ends = others[-1][(0,) * batch].cumsum()
    parts = np.split(whole, ends[:-1], axis=axis if axis < 0 else batch + axis)
    return parts if len(parts) > 1 else parts[0]


def _alloc(core: Any, batch: int, value: Array, *lengths: Array) -> Array:
    shape = (*_batch_shape(batch, value, *lengths), *(length.flat[0] for length in lengths))
    return np.broadcast_to(_padded(value, batch, len(shape)), shape)


def _reshape(core: Any, batch: int, values: Array, shape: Array) -> Array:
    return _broadcast(values.reshape(*values.shape[:batch], *shape[(0,) * batch]), _batch_shape(batch, values, shape))


def _range(core: Any, batch: int, start: Array, stop: Array, step: Array) -> Array:
    steps = np.arange(len(np.arange(start.flat[0], stop.flat[0], step.flat[0])))
    return _broadcast(
        (start[..., None] + step[..., None] * steps).astype(core.dtype), _batch_shape(batch, start, stop, step)
    )


def _guarded(core: Any, batch: int, value: Array, *conditions: Array) -> Array:
    if not all(condition.all() for condition in conditions):
        raise core.exc_type(core.msg)
    return _broadcast(value, _batch_shape(batch, value, *conditions))


_RULES: dict[str, Function] = {
    "Alloc": _alloc,
    "ARange": _range,
    "Join": _join,
    "MakeVector": lambda core, batch, *parts: np.stack(np.broadcast_arrays(*parts), axis=-1).astype(core.dtype),
    "Reshape": _reshape,
    "SpecifyShape": lambda core, batch, value, *lengths: _broadcast(value, _batch_shape(batch, value, *lengths)),
    "SplineWrapper": lambda core, batch, values: core.spline(values),
    "Split": _split,
    **dict.fromkeys(["Assert", "CheckAndRaise", "CheckParameterValue"], _guarded),
}
