"""Read from a unit-level graph how the rows and the effects reach the response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import pytensor.tensor as pt
from pymc.logprob.abstract import _logcdf
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType

from saeppl.engine.graph.additive import Form, forms, operation
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.structure import Structure
from saeppl.engine.laplace.functions import Functions as SeveralFunctions
from saeppl.engine.linker.program import Runnable
from saeppl.engine.linker.tools import Variable, is_discrete, library_name, rebuild, sources
from saeppl.engine.quadrature.functions import Functions
from saeppl.engine.shortcuts.counts import MEAN_AND_VARIANCE, CountFamily
from saeppl.engine.shortcuts.family import Formula, LocationFamily, arguments_of

_SMOOTH = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Reciprocal", "Exp", "Expm1", "Sigmoid", "Softplus", "Erf", "Erfc"}
_SMOOTH |= {"Log", "Identity", "ViewOp", "DimShuffle", "SpecifyShape"}


@dataclass(frozen=True)
class Reading:
    """What a graph shows about its response, with the functions that evaluate it for any rows and effects."""

    family: LocationFamily | CountFamily
    centre: Runnable
    # The distribution's arguments. Those of a count take the centre in place of the effect.
    arguments: Sequence[Runnable]
    varying: Sequence[int]  # the arguments, besides a location, that may differ between rows
    has_one_index: bool  # the centre is x'b + g(effects), and nothing else differs between rows
    is_normal: bool = False  # on the centre's scale
    normal_prior: Sequence[Runnable] = ()  # the one effect's mean and sd, if it is normal and g is linear


@lru_cache(maxsize=8)  # a simulation study reads the same graph for every survey
def read_response(functions: Functions | SeveralFunctions) -> Reading | None:
    """Return the reading of a graph's response, or None if it is neither a location family nor a simple count."""
    graph, structure = functions.graph, functions.structure
    y = structure.observed["y"]
    if (arguments := arguments_of(y)) is None:
        return None
    if any(isinstance(one.type, RandomType) for one in sources(arguments, graph.model.free_RVs)):
        return None  # it depends on another random variable
    found = forms(arguments, _roles(graph, structure, Form.FREE))
    varying = [index for index, argument in enumerate(arguments) if found[argument] is not Form.FIXED]
    if is_discrete(y):
        return _read_count(functions, arguments, found) if isinstance(functions, Functions) else None
    if (family := LocationFamily.of(y, varying)) is None:
        return None
    varying.remove(family.location)
    centre = pt.log(arguments[family.location]) if family.is_multiplier else arguments[family.location]
    form = forms([centre], _roles(graph, structure, Form.FREE))[centre]
    return Reading(
        family,
        functions.of_rows(centre),
        [functions.of_rows(argument) for argument in arguments],
        varying,
        has_one_index=form in (Form.SUM, Form.FREE) and not varying,
        is_normal=library_name(y.owner.op) in ("NormalRV", "LogNormalRV"),
        normal_prior=_normal_prior(functions, centre),
    )


def _roles(graph: Graph, structure: Structure, of_effects: Form) -> dict[Variable, Form]:
    roles = dict.fromkeys(structure.parameters, Form.FIXED) | dict.fromkeys(structure.effects, of_effects)
    return roles | dict.fromkeys(structure.columns.values(), Form.OTHER) | {graph.data.x: Form.SUM}


def _normal_prior(functions: Functions | SeveralFunctions, centre: Variable) -> list[Runnable]:
    graph, structure = functions.graph, functions.structure
    if not isinstance(functions, Functions) or len(structure.observed) > 1:
        return []
    effect = structure.effect
    if library_name(effect.owner.op) != "NormalRV" or graph.model.rvs_to_transforms[effect] is not None:
        return []
    if forms([centre], _roles(graph, structure, Form.SUM))[centre] is not Form.SUM:
        return []
    return [functions.of_rows(argument) for argument in arguments_of(effect) or ()]


def _read_count(functions: Functions, arguments: list[Variable], found: dict[Variable, Form]) -> Reading | None:
    """Find the last linear predictor through which everything passes, if only smooth operations follow it."""
    structure = functions.structure
    y = structure.observed["y"]
    name = y.owner.op.name.replace("nbinom", "negative_binomial")
    if name not in MEAN_AND_VARIANCE:
        return None
    roots = _roles(functions.graph, structure, Form.FREE)
    # A mean comes first, since PyMC may turn it into a logit that falls as the effect rises.
    cuts = [one for kind in (Form.SUM, Form.PRODUCT) for one, form in found.items() if form is kind and one.ndim == 1]
    for cut in reversed(cuts):
        behind = sources(arguments, [cut, *roots])
        if any(root in behind and form is not Form.FIXED for root, form in roots.items()):
            continue
        link = [node for node in toposort(arguments, [cut, *roots]) if found[node.outputs[0]] is not Form.FIXED]
        if any(operation(node) not in _SMOOTH for node in link if node.outputs[0] in behind):
            return None
        is_product, slot = found[cut] is Form.PRODUCT, functions.effect_input
        centre = pt.log(cut) if is_product else cut
        fixed = {parameter: parameter for parameter in structure.parameters}
        linked = rebuild(arguments, fixed | {cut: pt.exp(slot) if is_product else slot})
        family = CountFamily(name, Formula(y), Formula(y, _logcdf))
        return Reading(family, functions.of_rows(centre), [*map(functions.of_rows, linked)], [], has_one_index=True)
    return None
