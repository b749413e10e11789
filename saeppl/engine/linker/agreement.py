"""Check each NumPy rule against PyTensor's own evaluation, and compile the operation if they differ."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt

from saeppl.core.arrays import Array
from saeppl.engine.linker.compilation import compiled_operation
from saeppl.engine.linker.tools import Node

Function: TypeAlias = Callable[..., Any]

_EDGE_CASES = np.array([-np.inf, -40, -3, -2, -1, -0.3, 0, 1e-9, 0.5, 1, 2, 3, 40, np.inf])
_COMBINATIONS = 300
_CHECKED_CALLS = 2
_CHECKED_MEMBERS = 5  # along each axis of a batch, which PyTensor goes through one at a time
_verdicts: dict[Hashable, bool] = {}


def performed(node: Node) -> Function:
    """Return a function that runs the operation's own Python code, which defines the correct result."""

    def perform(*inputs: Any) -> Any:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, inputs, cells)
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    return perform


def holds_elementwise(node: Node, function: Function, rule: Hashable) -> bool:
    """Return whether an elementwise function agrees with PyTensor on edge cases such as zero and infinity.

    The answer is cached for each operation, rule and set of input types.
    """
    dtypes = tuple(operand.dtype for operand in node.inputs)
    key = (node.op.scalar_op, dtypes, rule)
    if key not in _verdicts:
        verdict = True
        nodes: dict[tuple[bool, ...], Node] = {}
        for operands in _trials(dtypes):
            pattern = tuple(len(operand) == 1 for operand in operands)
            if pattern not in nodes:
                shapes = [(1 if is_single else None,) for is_single in pattern]
                nodes[pattern] = node.op.make_node(
                    *(pt.tensor(dtype=dtype, shape=shape) for dtype, shape in zip(dtypes, shapes, strict=True))
                )
            verdict = verdict and _agree(function, performed(nodes[pattern]), operands)
        _verdicts[key] = verdict
    return _verdicts[key]


def _trials(dtypes: Sequence[str]) -> Iterator[list[Array]]:
    """Yield lists of test operands that have the given types."""
    rng = np.random.default_rng(0)
    whole = _EDGE_CASES[np.abs(_EDGE_CASES) < 10].round()
    pools = [(_EDGE_CASES if dtype.startswith("float") else whole.astype(int)).astype(dtype) for dtype in dtypes]
    operands = [rng.choice(pool, _COMBINATIONS) for pool in pools] if len(pools) > 1 else pools
    yield operands
    if len(pools) == 2:  # a rule may treat a scalar second operand specially, as the power rule does
        for value in np.unique(pools[1]):
            yield [pools[0], np.array([value])]


class Checked:
    """A NumPy rule whose first calls are compared with PyTensor, and which is replaced by compiled code if they differ.

    Those first calls happen while the solver is being built.
    """

    def __init__(self, node: Node, rule: Function) -> None:
        self._node = node
        self._function = rule
        self._calls_to_check = _CHECKED_CALLS

    def __call__(self, *values: Any) -> Any:
        if self._calls_to_check > 0:
            node = self._node
            is_batch = type(node.op).__name__ == "Blockwise"
            trial = [_few_members(value, node.op.batch_ndim(node)) for value in values] if is_batch else values
            if is_batch:
                node = node.op.make_node(*(one.type.clone(shape=_open_batch_shape(one, node))() for one in node.inputs))
                node.op.prepare_node(node, None, None, "py")
            if _agree(self._function, performed(node), trial):
                self._calls_to_check -= 1
            else:
                self._function = compiled_operation(self._node)
                self._calls_to_check = 0
        return self._function(*values)


def _open_batch_shape(variable: Any, node: Node) -> tuple[int | None, ...]:
    """Return the variable's static shape, leaving open the length of each batch axis that does not broadcast."""
    batch = node.op.batch_ndim(node)
    shape = variable.type.shape
    return (*(1 if length == 1 else None for length in shape[:batch]), *shape[batch:])


def _few_members(values: Array, batch: int) -> Array:
    """Keep a few evenly spaced members along each of the first `batch` axes."""
    for axis, length in enumerate(values.shape[:batch]):
        if length > _CHECKED_MEMBERS:
            values = values.take(np.linspace(0, length - 1, _CHECKED_MEMBERS).astype(int), axis)
    return values


def _agree(rule: Function, definition: Function, values: Sequence[Any]) -> bool:
    """Return whether the rule matches the definition on these values. Values that PyTensor refuses count as a match."""
    with np.errstate(all="ignore"):
        try:
            expected = definition(*values)
        except (ArithmeticError, AssertionError, IndexError, TypeError, ValueError):
            return True
        try:
            found = rule(*values)
        except (ArithmeticError, IndexError, TypeError, ValueError):
            return False
        pairs = zip(found, expected, strict=True) if isinstance(expected, list) else [(found, expected)]
        return all(_is_close(np.asarray(ours), np.asarray(theirs), values) for ours, theirs in pairs)


def _is_close(found: Array, expected: Array, inputs: Sequence[Any]) -> bool:
    if found.shape != expected.shape:
        return False
    if (found == expected).all():
        return True
    rounding = 1e-10 if expected.dtype.itemsize >= 8 else 1e-4
    if np.allclose(found, expected, rtol=rounding, atol=1e-300, equal_nan=True):
        return True
    # Terms that are added in another order leave an error in proportion to their own size.
    is_sum = len(inputs) > 2 or found.shape != np.shape(inputs[0])
    size = math.prod(np.abs(one[np.isfinite(one)]).max(initial=1) for one in map(np.asarray, inputs[:2]))
    return is_sum and np.allclose(found, expected, rtol=rounding, atol=rounding * 1e-4 * size, equal_nan=True)
