"""Small tools for reading and rebuilding PyTensor graphs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

Variable: TypeAlias = Any
Node: TypeAlias = Any
# Given a node and its rebuilt inputs, a variable to stand for its output, or None to keep it.
Rule: TypeAlias = Callable[[Node, list[Variable]], Variable | None]


def op_name(variable: Variable) -> str:
    """Return the class name of the operation that produced a variable, or "" if none did.

    Names are compared instead of classes because classes move between PyTensor's versions.
    """
    return type(variable.owner.op).__name__ if variable.owner else ""


def library_name(op: Any) -> str:
    """Return the class name of a PyTensor or PyMC operation, or "" for a user's own, which may share such a name."""
    return type(op).__name__ if type(op).__module__.partition(".")[0] in ("pytensor", "pymc") else ""


def scalar_name(variable: Variable) -> str:
    """Return the name of the elementwise operation that produced a variable, such as "Cast", or "" if none did."""
    return type(variable.owner.op.scalar_op).__name__ if op_name(variable) == "Elemwise" else ""


def is_discrete(variable: Variable) -> bool:
    """Return whether a random variable takes whole values, even if PyMC gives it a float type, as after censoring."""
    op = variable.owner.op
    name = op_name(variable)
    if not variable.dtype.startswith("float"):
        return True
    if name == "TruncatedRV":
        return is_discrete(op.base_rv_op.make_node(*variable.owner.inputs[:-2]).default_output())
    if name == "CensoredRV":
        return is_discrete(variable.owner.inputs[0])
    return name in ("MixtureRV", "_HurdleRV") and all(map(is_discrete, variable.owner.inputs[2:]))


def is_lookup(node: Node) -> bool:
    """Return whether the node is `values[indices]`."""
    return type(node.op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1")


def sources(outputs: Iterable[Variable], stop_at: Iterable[Variable] = ()) -> set[Variable]:
    """Return the outputs and every variable whose values, and not only its shape, they depend on.

    The search includes the variables in `stop_at`, but does not look behind them.
    """
    stops = set(stop_at)
    seen = set()
    pending = list(outputs)
    while pending:
        variable = pending.pop()
        if variable not in seen:
            seen.add(variable)
            if variable.owner and variable not in stops and op_name(variable) not in ("Shape", "Shape_i"):
                pending.extend(variable.owner.inputs)
    return seen


def rebuild(outputs: Sequence[Variable], swaps: Mapping[Variable, Variable], *rules: Rule) -> list[Variable]:
    """Copy a graph with some variables swapped, inferring static shapes anew.

    At each node, the first of `rules` that returns a variable replaces the node's output.
    """
    rebuilt = dict(swaps)
    for node in toposort(outputs, blockers=list(swaps)):
        inputs = [rebuilt.get(variable, variable) for variable in node.inputs]
        shortcut = next((new for rule in rules if (new := rule(node, inputs)) is not None), None)
        if shortcut is not None:
            rebuilt[node.outputs[0]] = shortcut
        elif any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            for old, new in zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True):
                rebuilt.setdefault(old, new)
    return [rebuilt.get(output, output) for output in outputs]


def checks_to_minus_infinity(node: Node, inputs: list[Variable]) -> Variable | None:
    """Make a failed parameter check give a log-density of −∞, and drop other assertions. This is a `Rule`.

    An invalid parameter then rules out one quadrature node instead of stopping the search.
    """
    if isinstance(node.op, CheckParameterValue):
        return pt.switch(reduce(pt.and_, inputs[1:]), inputs[0], -np.inf)
    if isinstance(node.op, CheckAndRaise) or type(node.op).__name__ == "ViewOp":
        return inputs[0]
    if type(node.op).__name__ == "All" and op_name(inputs[0]) == "MakeVector":
        return reduce(pt.and_, [part.astype(bool) for part in inputs[0].owner.inputs])
    return None


def static_shapes(node: Node, inputs: list[Variable]) -> Variable | None:
    """Replace a shape that is already known with a constant. This is a `Rule`."""
    if type(node.op).__name__ == "Shape" and None not in inputs[0].type.shape:
        return pt.constant(np.array(inputs[0].type.shape, dtype="int64"))
    return None


def undrawn(node: Node, inputs: list[Variable]) -> Variable | None:
    """Fill the shape of an LKJ variable without drawing it, which would take compiling. This is a `Rule`."""
    if scalar_name(node.outputs[0]) == "Second" and "LKJ" in op_name(inputs[0]):
        return simplify([node.op(*inputs)])[0]
    return None


def simplify(outputs: Sequence[Variable]) -> list[Variable]:
    """Return the outputs after PyTensor's algebraic and stabilising rewrites, with subgraphs inlined."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    # These two take a fifth of the time and do nothing for accuracy.
    slow = ("local_greedy_distributor", "dot_diag_to_elemwise")
    rewritten = rewrite_graph(graph, include=("ShapeOpt", "canonicalize", "stabilize"), exclude=slow)
    return rebuild(rewritten.outputs, {}, _inlined)


def _inlined(node: Node, inputs: list[Variable]) -> Variable | None:
    """Inline a packaged subgraph, such as a mixture's log-sum-exp, which would be vectorised by a Python loop."""
    if isinstance(node.op, OpFromGraph) and len(node.outputs) == 1:
        swaps = dict(zip(node.op.inner_inputs, inputs, strict=True))
        return rebuild(node.op.inner_outputs, swaps, _inlined, _remade)[0]
    return None


def _remade(node: Node, inputs: list[Variable]) -> Variable | None:
    """Make the node anew. PyTensor 3 freezes a subgraph's nodes, so even those on constants alone need this."""
    return node.op.make_node(*inputs).outputs[0] if len(node.outputs) == 1 else None


def signature(inputs: Mapping[Any, Variable], outputs: Sequence[Variable]) -> Hashable:
    """Return a cache key that is equal for graphs with the same operations and the same input names and types."""
    labels: dict[Variable, Hashable] = {variable: key for key, variable in inputs.items()}

    def label(variable: Variable) -> Hashable:
        return variable.signature() if isinstance(variable, Constant) else labels.get(variable, variable)

    steps = []
    for position, node in enumerate(toposort(outputs, blockers=list(labels))):
        steps.append((node.op, tuple(map(label, node.inputs))))
        labels |= {output: (position, index) for index, output in enumerate(node.outputs)}
    return tuple(steps), tuple(map(label, outputs)), tuple((key, one.type) for key, one in inputs.items())
