"""Write a graph in terms of independent standard normal scores, one for each entry of each effect.

A normal effect is its mean plus a root of its covariance times its scores, whether or not the user centred it. So a
variance of zero is an ordinary point. Any other effect is read from a table of its quantiles at its scores.
The scores of a `Joint` effect are the exception: they depend on each other, and only the sparse solver takes them.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import conditional_logp
from pytensor.tensor.linalg import cholesky
from pytensor.tensor.random.type import RandomType

from saeppl.core.arrays import AREA
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.densities import Key, X, check_range, unbounded
from saeppl.engine.graph.effects import SHARED, axes_in, dims_of
from saeppl.engine.graph.joint import Joint, read_joint
from saeppl.engine.graph.structure import Structure
from saeppl.engine.linker.tools import Variable, is_discrete, library_name, op_name, rebuild, sources, undrawn
from saeppl.errors import ModelError, listing

_MOST_ENTRIES = 60  # of all the effects that one row depends on
_LARGEST_SPELLED_OUT = 4  # PyTensor's own Cholesky factorisation takes many seconds to compile
_NORMAL = ("NormalRV", "MvNormalRV", "LogNormalRV")


@dataclass(frozen=True)
class Effect:
    """One effect of the graph. Each row depends on `size` of its scores, which are those of the row's own level."""

    name: str
    term: str
    shape: tuple[int, ...]  # of one level's value
    start: int  # where its scores begin among a row's
    is_tabulated: bool
    joint: Joint | None = None

    @property
    def axes(self) -> tuple[str, ...]:
        """The dimensions that pick a level. They come before those of `shape`."""
        return axes_in(self.term)

    @property
    def size(self) -> int:
        """The number of scores for each level."""
        return math.prod(self.shape)

    @property
    def entries(self) -> range:
        """The places of its scores among a row's."""
        return range(self.start, self.start + self.size)


class StandardForm:
    """The log-likelihood (n,) of the whole survey, as a symbolic expression of `inputs`.

    The input ("effect", name) holds a normal effect's scores, or another's value on PyMC's unbounded scale. `priors`
    gives the log-density and a typical value of each such value. A row's scores run over the areas' effects, then the
    shared ones, and then each grouping's.
    """

    def __init__(self, graph: Graph, structure: Structure) -> None:
        self.graph, self.structure = graph, structure
        model, data = graph.model, graph.data
        self.indices = data._indices
        self.effects = _read_effects(graph, structure)
        values = {variable: variable.type(variable.name) for variable in model.free_RVs}
        self.inputs: dict[Key, Variable] = {
            X: data.x,
            **{("column", name): variable for name, variable in structure.columns.items()},
            **{("observed", name): variable for name, variable in structure.observed_data.items()},
            **{("parameter", variable.name): values[variable] for variable in structure.parameters},
        }
        observed = {variable: model.rvs_to_values[variable] for variable in structure.observed.values()}
        by_name = {effect.name: effect for effect in self.effects}
        joints = [by_name[one.name].joint for one in structure.effects]
        # A joint effect's own density is not needed, and may be slow to build.
        swaps = {one.variable: values.setdefault(one.variable, one.variable.type()) for one in joints if one}
        scored = {one: value for one, value in (values | observed).items() if one not in swaps}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Random variables detected")  # refused below
            terms = conditional_logp(dict(zip(rebuild(list(scored), swaps), scored.values(), strict=True)))
        self._given = {variable: values[variable] for variable in structure.parameters}
        self.priors: dict[str, list[Variable]] = {}
        for variable in structure.effects:
            self._add(variable, by_name[variable.name], values, terms.get(values[variable]))
        for variable, value in observed.items():
            if terms[value].ndim != 1:
                raise ModelError(f"{variable.name!r} has a joint distribution, but each row must have its own.")
            check_range(variable, terms[value], value, set(values.values()))
        swaps = {values[variable]: self._given[variable] for variable in self._given.keys() - structure.parameters}
        (self.likelihood,) = rebuild([reduce(add, [terms[value] for value in observed.values()])], swaps)
        densities = [self.likelihood, *(density for density, _ in self.priors.values())]
        if any(isinstance(one.type, RandomType) for one in sources(densities)):
            raise ModelError("The graph holds a random variable with no name, made by .dist(). Give it a name.")

    def given(self, variables: Sequence[Variable]) -> list[Variable]:
        """Rewrite variables of the model as functions of the inputs."""
        return rebuild(variables, self._given)

    def _add(self, variable: Variable, effect: Effect, values: dict[Variable, Variable], density: Variable) -> None:
        """Give an effect its input, and express its value through that input."""
        shape = (*[None] * len(effect.axes), *effect.shape)
        own = self.inputs["effect", effect.name] = pt.tensor(effect.name, shape=shape)
        if (joint := effect.joint) is not None:
            if others := sources([joint.scale, *joint.arguments], values) & set(self.structure.effects):
                raise ModelError(
                    f"The distribution of {effect.name!r} depends on the effect "
                    f"{listing(sorted(one.name for one in others))}, so the effects are not jointly normal. Its spread "
                    "and correlations may depend only on parameters."
                )
            (self._given[joint.variable],) = self.given([joint.mean + joint.scale * own])
            return
        if not effect.is_tabulated:
            (self._given[variable],) = self.given([_from_scores(variable, own)])
            return
        if density.ndim != variable.ndim:
            raise ModelError(
                f"The entries of the effect {effect.name!r} have a joint distribution that is not pm.MvNormal, which "
                "cannot be integrated out. Build it from independent variables."
            )
        data = [one for (kind, _), one in self.inputs.items() if kind in ("x", "column")]
        if others := sources(variable.owner.inputs, values) & {*self.structure.effects, *data}:
            raise ModelError(
                f"The effect {effect.name!r} is not normal, and its distribution depends on "
                f"{listing(sorted(one.name for one in others))}. Beside other effects it may depend only on "
                "parameters, so declare a standard variable and then shift or scale it."
            )
        if self.graph.model.rvs_to_transforms[variable] is None:
            check_range(variable, density, values[variable], set(values.values()) - {values[variable]})
        natural, jacobian, centre = self.given(unbounded(self.graph.model, variable, own))
        self._given[variable] = natural
        self.priors[effect.name] = [rebuild([density], {values[variable]: natural})[0] + jacobian, centre]


def _read_effects(graph: Graph, structure: Structure) -> list[Effect]:
    """List the effects in the order of a row's scores, and refuse those that cannot be integrated out."""
    model = graph.model
    order = [AREA, SHARED, *graph.data.groups, *structure.effects.values()]
    variables = sorted(structure.effects, key=lambda one: order.index(structure.effects[one]))
    joints = {variable: read_joint(graph, variable) for variable in variables}
    typical = make_initial_point_expression(
        free_rvs=model.free_RVs, rvs_to_transforms=model.rvs_to_transforms, initval_strategies={}
    )
    shapes = [
        pt.constant(joint.shape) if joint else _shape(graph, one, typical[model.free_RVs.index(one)])
        for one, joint in joints.items()
    ]
    effects: list[Effect] = []
    for variable, shape in zip(
        variables, graph.function({}, shapes)({}.__getitem__, np.random.default_rng(0)), strict=True
    ):
        name, term, joint = variable.name, structure.effects[variable], joints[variable]
        axes = axes_in(term)
        if is_discrete(variable):
            raise ModelError(f"The effect {name!r} is discrete, which an effect may be only if the graph has no other.")
        if dims_of(graph, variable)[: len(axes)] != axes or len(set(axes)) < len(axes):
            raise ModelError(f"The effect {name!r} must have {listing(axes)} as its first dimension, and only once.")
        if axes and not joint and variable.ndim - variable.owner.op.ndim_supp < len(axes):
            raise ModelError(
                f"{name!r} has a joint distribution over the levels of {axes[-1]!r} that cannot be integrated out. "
                "Those that can are pm.ICAR, pm.CAR, pm.AR, pm.GaussianRandomWalk, pm.ZeroSumNormal and pm.MvNormal."
            )
        is_tabulated = not joint and library_name(variable.owner.op) not in _NORMAL
        start = sum(effect.size for effect in effects)
        effects.append(Effect(name, term, tuple(shape[len(axes) :].tolist()), start, is_tabulated, joint))
    largest, total = max(effects, key=lambda effect: effect.size), effects[-1].entries.stop
    if total > _MOST_ENTRIES:
        raise ModelError(
            f"The effect {largest.name!r} has {largest.size} entries, and a row may depend on {_MOST_ENTRIES} effects "
            "at most. If it has one for each group of rows, declare the grouping with @sp.model(groups=[...])."
        )
    if total == 1 and largest.shape:
        raise ModelError(f"The effect {largest.name!r} has one value for each area, so declare it with dims='area'.")
    return effects


def _shape(graph: Graph, variable: Variable, typical: Variable) -> Variable:
    dims = dims_of(graph, variable)
    if len(dims) == variable.ndim > 0 and None not in dims:
        return pt.stack([graph.model.dim_lengths[dim] for dim in dims])
    return rebuild([typical.shape], {}, undrawn)[0]


def _from_scores(variable: Variable, scores: Variable) -> Variable:
    """Return the value of a normal, lognormal or multivariate normal variable that has these scores."""
    mean, spread = variable.owner.op.dist_params(variable.owner)
    if op_name(variable) != "MvNormalRV":
        return pt.exp(mean + spread * scores) if op_name(variable) == "LogNormalRV" else mean + spread * scores
    root = _root(spread, scores.type.shape[-1])
    return mean + reduce(add, [root[..., index] * scores[..., index, None] for index in range(scores.type.shape[-1])])


def _root(covariance: Variable, size: int) -> Variable:
    """Return a root of a covariance matrix. If it was given as `chol=`, that root serves even where it is singular."""
    product = covariance
    while op_name(product) == "DimShuffle" and not product.owner.op.is_transpose:
        product = product.owner.inputs[0]
    if product.owner and library_name(getattr(product.owner.op, "core_op", product.owner.op)) == "Dot":
        left, right = product.owner.inputs
        is_turned = op_name(right) == "DimShuffle" and tuple(right.owner.op.new_order) == (1, 0)
        if is_turned and right.owner.inputs[0] is left and getattr(left.tag, "lower_triangular", False):
            return left
    if size > _LARGEST_SPELLED_OUT:
        return cholesky(covariance)
    root = [[pt.zeros_like(covariance[..., 0, 0])] * size for _ in range(size)]
    for row in range(size):
        for column in range(row + 1):
            rest = covariance[..., row, column] - sum(root[row][at] * root[column][at] for at in range(column))
            root[row][column] = pt.sqrt(rest) if row == column else rest / root[column][column]
    return pt.stack([pt.stack(entries, axis=-1) for entries in root], axis=-2)
