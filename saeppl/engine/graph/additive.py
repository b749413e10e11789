"""Tell from a graph's operations, and not from its values, whether a variable is a linear predictor."""

from __future__ import annotations

from collections.abc import Collection
from enum import Enum, auto

from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

from saeppl.engine.linker.tools import Node, Variable, is_lookup, library_name


class Form(Enum):
    """How a variable depends on the inputs that must enter linearly, x, and on those that may enter freely, u."""

    FIXED = auto()  # on neither
    FREE = auto()  # g(u)
    SUM = auto()  # x'b + g(u)
    PRODUCT = auto()  # exp(x'b) g(u)
    OTHER = auto()


_COPIES = ("DimShuffle", "ViewOp", "SpecifyShape", "Subtensor", "Identity")
_ADDED = {Form.FIXED, Form.FREE, Form.SUM}
_MULTIPLIED = {Form.FIXED, Form.FREE, Form.PRODUCT}


def operation(node: Node) -> str:
    """Return the name of a library operation, looking inside an elementwise or batched one, or "" for a user's own."""
    name = library_name(node.op)
    if name == "Elemwise":
        return library_name(node.op.scalar_op)
    return library_name(node.op.core_op) if name == "Blockwise" else name


def forms(outputs: Collection[Variable], inputs: dict[Variable, Form]) -> dict[Variable, Form]:
    """Return the form of every variable behind the outputs, in the order of evaluation. Unlisted roots are fixed."""
    found = dict(inputs)
    for node in toposort(list(outputs), blockers=list(inputs)):
        form = _form(node, [found.setdefault(variable, Form.FIXED) for variable in node.inputs])
        found |= dict.fromkeys(node.outputs, form)
    return dict.fromkeys(outputs, Form.FIXED) | found


def _form(node: Node, arguments: list[Form]) -> Form:
    name, kinds = operation(node), set(arguments)
    if name in ("Shape", "Shape_i") or kinds <= {Form.FIXED}:
        return Form.FIXED
    if name == "Second":
        return arguments[1]
    if kinds <= {Form.FIXED, Form.FREE}:
        return Form.FREE
    first, varying = arguments[0], [form for form in arguments if form is not Form.FIXED]
    only_first = varying == [first]
    is_exact_cast = name == "Cast" and node.outputs[0].dtype == "float64"
    if only_first and (name in _COPIES or is_exact_cast or is_lookup(node) or isinstance(node.op, CheckAndRaise)):
        return first
    if name in ("Add", "Sub", "Neg", "Sum") and kinds <= _ADDED:
        return Form.SUM
    if varying == [Form.SUM] and (name in ("Mul", "Dot") or (name == "TrueDiv" and only_first)):
        return Form.SUM
    if name in ("Mul", "TrueDiv", "Reciprocal", "Sqr", "Sqrt") and kinds <= _MULTIPLIED:
        return Form.PRODUCT
    return {("Exp", Form.SUM): Form.PRODUCT, ("Log", Form.PRODUCT): Form.SUM}.get((name, first), Form.OTHER)
