"""Fingerprint a PyMC model, so that models can be compared across processes."""

from __future__ import annotations

import hashlib
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import TensorType

from saeppl.engine.linker.tools import Variable


def digest(model: pm.Model) -> str:
    """Return a hash that is equal for models with the same variables, operations, constants and data."""
    named = [*model.basic_RVs, *model.deterministics, *model.potentials]
    with warnings.catch_warnings(action="ignore"):
        density = model.logp()  # a CustomDist's own function shows only here
    return _hashed(*(variable.name for variable in named), _hash_graph([*named, density]))


def _hash_graph(outputs: Sequence[Variable], inputs: Sequence[Variable] = ()) -> str:
    labels = {variable: str(position) for position, variable in enumerate(inputs)}

    def label(variable: Variable) -> str:
        if variable not in labels:
            labels[variable] = _hash_root(variable)
        return labels[variable]

    for node in toposort(outputs, blockers=inputs):
        op = node.op
        inner = _hash_graph(op.inner_outputs, op.inner_inputs) if hasattr(op, "inner_outputs") else ""
        step = _hashed(re.sub(r"0x[0-9a-f]+", "", str(op)), inner, *map(label, node.inputs))
        labels |= {output: f"{step}.{index}" for index, output in enumerate(node.outputs)}
    return _hashed(*map(label, outputs))


def _hash_root(variable: Variable) -> str:
    if not isinstance(variable.type, TensorType):
        return repr(variable.data) if isinstance(variable, Constant) else ""
    if not (isinstance(variable, Constant) or hasattr(variable, "get_value")):
        return str(variable.name)
    values = np.asarray(variable.data if isinstance(variable, Constant) else variable.get_value(), dtype=float)
    # The last digits of a computed prior differ between machines.
    fractions, exponents = np.frexp(values)
    return _hashed(str(values.shape), fractions.astype(np.float32).tobytes(), exponents.tobytes())


def _hashed(*parts: str | bytes) -> str:
    encoded = (part.encode() if isinstance(part, str) else part for part in parts)
    return hashlib.blake2b(b"\0".join(encoded), digest_size=16).hexdigest()
