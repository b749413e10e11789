"""Keep the unsampled areas of a map out of an area-level graph's likelihood, and out of what is shown of its draws."""

from __future__ import annotations

from typing import Any

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from saeppl.core.arrays import AREA
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.effects import dims_of
from saeppl.engine.linker.tools import sources
from saeppl.errors import ModelError


def observing_the_sample(graph: Graph) -> Graph:
    """Change the graph so that it observes only the survey's rows, in their order, and return it.

    The solver takes the rows one at a time, and has no need of this.
    """
    model, rows = graph.model, graph.surveyed_rows
    if isinstance(rows, slice):
        return graph
    model.add_coord("sampled_area", [model.coords[AREA][row] for row in rows])
    for whole in (observed := list(model.observed_RVs)):
        op = whole.owner.op
        if not isinstance(op, RandomVariable) or op.ndim_supp or sources(whole.owner.inputs) & set(observed):
            raise ModelError(
                f"The map has unsampled areas, and PyMC cannot be made to observe {whole.name!r} in the others alone. "
                "That needs a plain distribution, which depends on no other response."
            )
        arguments = [one if all(one.type.broadcastable[:1]) else one[rows] for one in op.dist_params(whole.owner)]
        part = op.make_node(whole.owner.inputs[0], (len(rows),), *arguments).outputs[1]
        part.name = whole.name
        model.observed_RVs.remove(whole)
        model.observed_RVs.append(part)
        model.named_vars[whole.name] = part
        model.rvs_to_values[part] = value = model.rvs_to_values.pop(whole)[rows]
        model.values_to_rvs[value] = part
        model.rvs_to_transforms[part] = None
        model.named_vars_to_dims[whole.name] = ("sampled_area",)
    return graph


def blank_unsampled(posterior: Any, graph: Graph) -> None:
    """Put NaN in a posterior wherever a variable rests on the stand-in data of an unsampled area."""
    model, data = graph.model, graph.data
    if isinstance(graph.surveyed_rows, slice):
        return
    unsampled = np.setdiff1d(np.arange(len(model.coords[AREA])), graph.surveyed_rows)
    for variable in (*model.free_RVs, *model.deterministics):
        if dims_of(graph, variable)[:1] == (AREA,) and sources([variable]) & {data.x, data.y, *data._columns.values()}:
            values = posterior[variable.name].astype(float)
            values[{AREA: unsampled}] = np.nan
            posterior[variable.name] = values
