"""Link a PyTensor graph into a list of NumPy calls.

PyTensor's own backends take tens of seconds over a likelihood and its gradient, and their functions
cannot be shared between threads. These graphs are elementwise over large arrays, where NumPy's
vectorised loops are about as fast and there is nothing to wait for. Every call is checked against
PyTensor's own evaluation, and is replaced by a compiled function if the two differ.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType

from saeppl.core.arrays import Array
from saeppl.engine.linker.compilation import Compiled
from saeppl.engine.linker.numpy_ops import implementation
from saeppl.engine.linker.samplers import TruncatedSampler, is_drawn_by_rejection
from saeppl.engine.linker.tools import Node, Variable


class Program:
    """A graph run as a list of NumPy calls on named inputs. Other shared variables are frozen when it is built."""

    compiled: ClassVar[int] = 0  # how many have been made

    def __init__(self, inputs: Mapping[Any, Variable], outputs: Sequence[Variable]) -> None:
        Program.compiled += 1
        keys = {variable: key for key, variable in inputs.items()}
        nodes = list(toposort(outputs, blockers=list(keys)))
        slots: dict[Variable, int] = {}
        self._inputs: list[tuple[Hashable, int]] = []
        self._generators: list[int] = []
        self._fixed: dict[int, Any] = {}

        def slot(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = index = len(slots)
                if variable in keys:
                    self._inputs.append((keys[variable], index))
                elif variable.owner is None and isinstance(variable.type, RandomType):
                    self._generators.append(index)
                elif variable.owner is None:
                    self._fixed[index] = variable.data if isinstance(variable, Constant) else variable.get_value()
            return slots[variable]

        wiring = [([*map(slot, node.inputs)], [*map(slot, node.outputs)]) for node in nodes]
        self._outputs = [*map(slot, outputs)]
        self._size = len(slots)
        last_use = {index: step for step, (reads, _) in enumerate(wiring) for index in reads}
        self._steps = [
            (_function(node), reads, writes, [i for i in reads if last_use[i] == step and i not in self._outputs])
            for step, (node, (reads, writes)) in enumerate(zip(nodes, wiring, strict=True))
        ]

    @property
    def needs(self) -> set[Any]:
        """The keys of the inputs that the outputs depend on."""
        return {key for key, _ in self._inputs}

    def __call__(self, value_of: Callable[[Any], Any], rng: np.random.Generator | None = None) -> list[Array]:
        """Return the outputs. `value_of` gives an input's value from its key, and is asked only for those needed."""
        values: list[Any] = [None] * self._size
        for index, value in self._fixed.items():
            values[index] = value
        for key, index in self._inputs:
            values[index] = value_of(key)
        for index in self._generators:
            values[index] = rng
        with np.errstate(all="ignore"):
            for function, reads, writes, finished in self._steps:
                result = function(*[values[index] for index in reads])
                if len(writes) == 1:
                    values[writes[0]] = result
                else:
                    for index, part in zip(writes, result, strict=True):
                        values[index] = part
                for index in finished:
                    values[index] = None
        return [values[index] for index in self._outputs]


Runnable: TypeAlias = Program | Compiled


def _function(node: Node) -> Callable[..., Any]:
    if is_drawn_by_rejection(node):
        return TruncatedSampler(node, Program)
    if not isinstance(node.op, OpFromGraph):
        return implementation(node)
    inner = Program(dict(enumerate(node.op.inner_inputs)), node.op.inner_outputs)
    chosen = 0 if len(node.outputs) == 1 else slice(None)
    return lambda *values: inner(values.__getitem__)[chosen]
