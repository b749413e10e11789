"""Skip costly special functions in rows that discard their result, such as a censored model's uncensored rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from saeppl.engine.linker.tools import Node, Variable, op_name, rebuild, scalar_name

_COSTLY = ("BetaInc", "GammaInc", "GammaIncC")  # each returns at once when its last argument is zero
Gates = frozenset[tuple[Variable, bool]]


def spared(outputs: Sequence[Variable]) -> list[Variable]:
    """Return equivalent outputs, with zero as a costly function's argument wherever a switch discards its value."""
    nodes = list(toposort(outputs))
    costly = {node for node in nodes if scalar_name(node.outputs[0]) in _COSTLY}
    if not costly:
        return list(outputs)
    gates = _gates(nodes, outputs)
    after_costly: set[Variable] = set()
    for node in nodes:
        if node in costly or not after_costly.isdisjoint(node.inputs):
            after_costly.update(node.outputs)

    def spare(node: Node, inputs: list[Variable]) -> Variable | None:
        result = node.outputs[0]
        tests = [
            pt.neq(test, 0) if wanted else pt.eq(test, 0)
            for test, wanted in (gates[result] if node in costly else ())
            if test not in after_costly and _is_no_wider(test, result)
        ]
        return node.op(*inputs[:-1], pt.switch(reduce(pt.and_, tests), inputs[-1], 0)) if tests else None

    return rebuild(outputs, {}, spare)


def _gates(nodes: list[Node], outputs: Sequence[Variable]) -> dict[Variable, Gates]:
    """Return, for each variable, the conditions that must all hold for an entry of it to reach an output."""
    gates: dict[Variable, Gates] = dict.fromkeys(outputs, frozenset())
    for node in reversed(nodes):
        result = node.outputs[0]
        inherited = gates[result] if op_name(result) == "Elemwise" and len(node.outputs) == 1 else frozenset()
        for position, variable in enumerate(node.inputs):
            is_branch = scalar_name(result) == "Switch" and position > 0
            own = inherited | {(node.inputs[0], position == 1)} if is_branch else inherited
            gates[variable] = gates.get(variable, own) & own
    return gates


def _is_no_wider(test: Variable, result: Variable) -> bool:
    """Return whether `test` broadcasts against `result` without enlarging it."""
    return all(single or not other for single, other in zip(test.broadcastable, result.broadcastable, strict=True))
