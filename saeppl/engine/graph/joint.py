"""Recognise the normal effects whose entries depend on each other, and split each into a mean, a scale and the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from saeppl.engine.graph.additive import operation
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.effects import axes_of, dims_of, find_effects
from saeppl.engine.graph.neighbourly import NeighbourlyRV
from saeppl.engine.linker.tools import Variable, library_name, op_name, rebuild, scalar_name, simplify, sources
from saeppl.errors import ModelError

_SERIES = ("AutoRegressiveRV", "RandomWalkRV")


@dataclass(frozen=True)
class Joint:
    """A variable that is `mean` plus `scale` times standardised values, whose precision follows from `arguments`.

    | Kind       | Arguments                                                    | Detail                       |
    | map        | ρ                                                            | its `MapPrecision`           |
    | zero-sum   |                                                              | how many last axes sum to 0  |
    | series     | each step's mean and sd over the scale, and the coefficients | its axis, and how many starts |
    | covariance | the matrix over the scale's square                           |                              |
    | precision  | the matrix times the scale's square                          |                              |
    """

    kind: Literal["map", "zero-sum", "series", "covariance", "precision"]
    variable: Variable  # the effect itself, or its cumulative sum
    shape: tuple[int, ...]
    mean: Variable
    scale: Variable
    arguments: Sequence[Variable] = ()
    detail: Any = None


def ties_areas(graph: Graph) -> bool:
    """Return whether the graph needs one field for all its areas, and so cannot be integrated area by area."""
    data, effects = graph.data, find_effects(graph)
    if "neighbours" in vars(data) or len(data._indices) > 1 + len(data.groups) or graph.sample.crossed_terms:
        return True
    is_plain = all(term in data._indices for term in effects.values())
    return not is_plain or any(_is_joint(graph, effect) or _sums_of(graph, effect) for effect in effects)


def _is_joint(graph: Graph, effect: Variable) -> bool:
    name = library_name(effect.owner.op)
    is_over_levels = name == "MvNormalRV" and (None, *dims_of(graph, effect))[-1] in graph.data._indices
    return is_over_levels or isinstance(effect.owner.op, NeighbourlyRV) or name in (*_SERIES, "ZeroSumNormalRV")


def read_joint(graph: Graph, effect: Variable) -> Joint | None:
    """Return the joint form of an effect, or None if its levels are independent."""
    if sums := _sums_of(graph, effect):
        return _summed(effect, _shape(graph, effect), sums)
    if not _is_joint(graph, effect):
        return None
    op, shape = effect.owner.op, _shape(graph, effect)
    if library_name(op) in _SERIES:
        return _series(effect, shape)
    first, *others = op.dist_params(effect.owner)
    if library_name(op) == "ZeroSumNormalRV":
        return Joint("zero-sum", effect, shape, pt.zeros(()), _unbroadcast(first), detail=op.ndim_supp)
    if isinstance(op, NeighbourlyRV):
        if shape[-1] != op.precision.size:
            raise ModelError(
                f"The matrix W of {effect.name!r} has {op.precision.size} rows, but its dimension has {shape[-1]} "
                "levels. Give the model neighbours=, and use data.neighbours."
            )
        return Joint("map", effect, shape, _unbroadcast(first), others[0][..., None], others[1:], op.precision)
    return _multivariate(effect, shape, _unbroadcast(first), others[0])


def _shape(graph: Graph, effect: Variable) -> tuple[int, ...]:
    dims = dims_of(graph, effect)
    is_named = len(dims) == effect.ndim and None not in dims
    shape = pt.stack([graph.model.dim_lengths[dim] for dim in dims]) if is_named else simplify([effect.shape])[0]
    return tuple(graph.function({}, [shape])({}.__getitem__, np.random.default_rng(0))[0].tolist())


def _unbroadcast(variable: Variable) -> Variable:
    """Shrink arrays of one repeated value, such as `np.zeros(n)`, so that they suit any number of levels."""
    name, inputs = op_name(variable), variable.owner.inputs if variable.owner else []
    if name == "Alloc" or scalar_name(variable) == "Second":
        value = _unbroadcast(inputs[name != "Alloc"])
        return pt.shape_padleft(value, variable.ndim - value.ndim) if value.ndim < variable.ndim else value
    if name in ("Elemwise", "DimShuffle") and variable.ndim and variable.name is None:
        return variable.owner.op(*map(_unbroadcast, inputs))
    if isinstance(data := getattr(variable, "data", None), np.ndarray) and data.size and (data == data.flat[0]).all():
        return pt.constant(data.ravel()[:1].reshape((1,) * data.ndim))
    return variable


def _corner(matrix: Variable) -> Variable:
    """Return a matrix's first entry, without working out the others if that can be helped."""
    if not matrix.ndim:
        return matrix
    if op_name(matrix) == "Elemwise":
        return matrix.owner.op(*map(_corner, matrix.owner.inputs))
    if op_name(matrix) in ("DimShuffle", "ViewOp"):
        return _corner(matrix.owner.inputs[0])
    if matrix.owner and operation(matrix.owner) == "Dot" and all(one.ndim == 2 for one in matrix.owner.inputs):
        return (matrix.owner.inputs[0][0] * matrix.owner.inputs[1][:, 0]).sum()
    return matrix[(0,) * matrix.ndim]


def _multivariate(effect: Variable, shape: tuple[int, ...], mean: Variable, matrix: Variable) -> Joint:
    while op_name(matrix) == "DimShuffle" and matrix.ndim > 2:
        matrix = matrix.owner.inputs[0]
    if matrix.ndim != 2:
        raise ModelError(f"The effect {effect.name!r} has several covariance matrices. Declare a variable for each.")
    is_inverse = matrix.owner is not None and operation(matrix.owner) == "MatrixInverse"
    matrix = matrix.owner.inputs[0] if is_inverse else matrix
    # The scale is worked out for one row at a time, where the data and the numbers of levels would be that row's.
    corner = _corner(matrix)
    shared = [one for one in ancestors([corner]) if hasattr(one, "get_value") and hasattr(one, "ndim")]
    (corner,) = rebuild(
        [corner], {one: pt.constant(one.get_value()) for one in shared if one in sources([corner], _random(corner))}
    )
    kind: Any = "precision" if is_inverse else "covariance"
    return Joint(kind, effect, shape, mean, corner ** (-0.5 if is_inverse else 0.5), [matrix / corner])


def _random(variable: Variable) -> list[Variable]:
    return [one for one in ancestors([variable]) if one.owner and hasattr(one.owner.op, "ndim_supp")]


def _normal_arguments(variable: Variable, effect: Variable) -> list[Variable]:
    if library_name(variable.owner.op) != "NormalRV":
        raise ModelError(
            f"The series {effect.name!r} must have a pm.Normal start and pm.Normal steps, since only normal effects "
            "may depend on each other."
        )
    arguments = map(_unbroadcast, variable.owner.op.dist_params(variable.owner))
    return [pt.atleast_Nd(argument, n=effect.ndim) for argument in arguments]


def _series(effect: Variable, shape: tuple[int, ...]) -> Joint:
    op, inputs = effect.owner.op, effect.owner.inputs
    if library_name(op) == "RandomWalkRV":
        first, later = ([pt.moveaxis(one, 0, -1) for one in _normal_arguments(own, effect)] for own in inputs[:2])
        coefficients, order = pt.ones(1), 1
    else:
        first, order = _normal_arguments(inputs[2], effect), op.ar_order
        constant = inputs[0][..., :1] if op.constant_term else pt.zeros(1)
        later, coefficients = [constant, _unbroadcast(inputs[1])[..., None]], inputs[0][..., int(op.constant_term) :]
    scale, shapes = later[1][..., -1:], [(*shape[:-1], order), (*shape[:-1], shape[-1] - order)]
    steps = [
        pt.concatenate(list(map(pt.broadcast_to, pair, shapes)), -1) / scale for pair in zip(first, later, strict=True)
    ]
    return Joint("series", effect, shape, pt.zeros(()), scale, [*steps, coefficients], (len(shape) - 1, order))


def _sums_of(graph: Graph, effect: Variable) -> list[Variable]:
    """Return the cumulative sums over a normal effect's levels, if the graph uses it only through the last of them."""
    model, found = graph.model, []
    if library_name(effect.owner.op) != "NormalRV" or not (axes := axes_of(graph, effect)):
        return []
    targets = [model[name] for name in ("theta",) if name in model.named_vars]
    nodes, variable = list(toposort([*model.observed_RVs, *targets])), effect
    while len(users := [node for node in nodes if variable in node.inputs and "Shape" not in operation(node)]) == 1:
        name, inputs, output = operation(users[0]), users[0].inputs, users[0].outputs[0]
        is_linear = name in ("Add", "Sub", "Mul", "Neg", "ViewOp", "Identity") or (
            name == "TrueDiv" and inputs[0] is variable
        )
        if name == "CumOp" and users[0].op.mode == "add" and (users[0].op.axis or 0) % effect.ndim < len(axes):
            found.append(output)
        elif not is_linear or inputs.count(variable) > 1 or (found and name not in ("ViewOp", "Identity")):
            break
        variable = output
    is_alike = all(one.ndim == effect.ndim and one.owner.op.axis == found[0].owner.op.axis for one in found)
    return found if is_alike else []


def _summed(effect: Variable, shape: tuple[int, ...], sums: list[Variable]) -> Joint:
    """Read a walk that is written as cumulative sums. Summing k times gives the coefficients of (1 − lag)^k."""
    mean, sd = map(_unbroadcast, effect.owner.op.dist_params(effect.owner))
    axis, zero = (sums[0].owner.op.axis or 0) % effect.ndim, pt.zeros((1,) * effect.ndim)
    centre, beyond = (rebuild(sums[0].owner.inputs, {effect: zero + own})[0] for own in (mean, mean + sd))
    scale = _unbroadcast(beyond - centre)[(slice(None),) * axis + (slice(-1, None),)]
    steps = [pt.broadcast_to(own / scale, shape) for own in (centre, beyond - centre)]
    return Joint(
        "series",
        sums[-1],
        shape,
        pt.zeros(()),
        scale,
        [*steps, pt.constant(-np.poly(np.ones(len(sums)))[1:])],
        (axis, 1),
    )
