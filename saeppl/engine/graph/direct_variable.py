"""Find the direct estimate of θ in an area-level graph."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.structure import read_structure
from saeppl.engine.linker.tools import Variable, op_name, sources
from saeppl.errors import ModelError

# Where the location stands among a distribution's parameters.
_LOCATIONS = {"NormalRV": 0, "LaplaceRV": 0, "LogisticRV": 0, "StudentTRV": 1}


def direct_estimates(graph: Graph) -> Array:
    """Return each area's direct estimate of θ, (A,), or (A, entries) if it is declared for a vector θ.

    This is the variable named "direct" if there is one, or else the response if it is centred on θ, or else NaN.
    """
    model = graph.model
    response = read_structure(graph).observed["y"]
    if "direct" in model.named_vars:
        if model["direct"].ndim != model["theta"].ndim or not sources([model["direct"]]).isdisjoint(model.basic_RVs):
            raise ModelError(
                "'direct' must have one value for each area, or for each entry of θ, worked out from the data alone."
            )
        return np.asarray(graph.function({}, [model["direct"]])({}.__getitem__)[0], dtype=float)[graph.surveyed_rows]
    position = _LOCATIONS.get(op_name(response))
    if position is not None and _without_views(
        response.owner.op.dist_params(response.owner)[position]
    ) is _without_views(model["theta"]):
        return graph.sample.y
    return np.full(graph.sample.n_areas, np.nan)


def _without_views(variable: Variable) -> Variable:
    while op_name(variable) == "ViewOp":
        variable = variable.owner.inputs[0]
    return variable
