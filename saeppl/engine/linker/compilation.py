"""Run a graph through `pytensor.function`: PyTensor's own compiler, which is slow to start but defines the result."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
from numba.core.errors import NumbaError
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from saeppl.core.arrays import Array
from saeppl.engine.linker.tools import Node, Variable, library_name, scalar_name

_COMPILING = threading.RLock()  # PyTensor's compiler and Python's warning filters are shared by all threads


class Compiled:
    """A function of named inputs, called as a `Program` is. It is compiled when it is first run."""

    def __init__(self, inputs: Mapping[Any, Variable], outputs: Sequence[Variable]) -> None:
        keys = {variable: key for key, variable in inputs.items()}
        roots = [one for one in ancestors(outputs, blockers=list(keys)) if one in keys or one.owner is None]
        named = [one for one in roots if one in keys]
        generators = [one for one in roots if one not in keys and isinstance(one.type, RandomType)]
        swaps = {one: one.type() for one in (*named, *generators)}
        self._inputs = list(swaps.values())
        for shared in roots:
            if shared not in swaps and not isinstance(shared, Constant):
                swaps[shared] = shared.type.make_constant(shared.get_value())
        self._keys = [keys[one] for one in named]
        self._outputs = clone_replace(list(outputs), swaps)
        self._function: Any = None
        self._lock = threading.Lock()  # a compiled function stores its arguments, so threads must take turns

    @property
    def needs(self) -> set[Any]:
        """The keys of the inputs that the outputs depend on."""
        return set(self._keys)

    def __call__(self, value_of: Callable[[Any], Any], rng: np.random.Generator | None = None) -> list[Array]:
        """Return the outputs. `value_of` gives an input's value from its key, and `rng` seeds any random draws."""
        values = [value_of(key) for key in self._keys]
        values += [rng] * (len(self._inputs) - len(values))
        arguments = [_argument(variable, value) for variable, value in zip(self._inputs, values, strict=True)]
        with self._lock, np.errstate(all="ignore"):
            if self._function is not None:
                return self._function(*arguments)
            with _COMPILING, warnings.catch_warnings(action="ignore"):
                *preferred, last = _backends(self._outputs)
                for backend in preferred:
                    with suppress(NotImplementedError, NumbaError, TypeError):
                        return self._first_run(backend, arguments)
                return self._first_run(last, arguments)

    def _first_run(self, backend: str, arguments: list[Any]) -> list[Array]:
        function = pytensor.function(self._inputs, self._outputs, mode=backend)
        results = function(*arguments)  # Numba compiles only now
        self._function = function
        return results

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())


def _argument(variable: Variable, value: Any) -> Any:
    if isinstance(variable.type, RandomType):
        # PyTensor draws from a copy, so two variables that were given one generator would get the same numbers.
        return np.random.default_rng(value.integers(2**63))
    return np.require(value, variable.dtype, ["C", "W"]) if hasattr(variable.type, "shape") else value


def _backends(outputs: list[Variable]) -> list[str]:
    """Return the backends to try, in order. Numba usually leads, since C runs batched operations in a Python loop."""
    in_c = "CVM" if pytensor.config.cxx else "FAST_COMPILE"
    scalar_ops = [one.owner.op.scalar_op for one in ancestors(outputs) if scalar_name(one)]
    has_own_c = any(not library_name(op) and "c_code" in vars(type(op)) for op in scalar_ops)
    return [in_c] if has_own_c and pytensor.config.cxx else ["NUMBA", in_c]


def compiled_operation(node: Node) -> Callable[..., Any]:
    """Return a compiled function from the values of one node's inputs to those of its outputs."""
    inputs = [one if isinstance(one, Constant) else one.type() for one in node.inputs]
    variables = {index: one for index, one in enumerate(inputs) if not isinstance(one, Constant)}
    function = Compiled(variables, node.op.make_node(*inputs).outputs)
    chosen = 0 if len(node.outputs) == 1 else slice(None)
    return lambda *values: function(values.__getitem__)[chosen]
