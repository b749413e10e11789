"""Evaluate a graph at the draws of a trace: for each row's log-likelihood, and to check where the trace came from."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc.logprob.basic import conditional_logp

from saeppl.core.arrays import Array
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.linker.program import Program
from saeppl.engine.linker.tools import Variable, checks_to_minus_infinity, rebuild
from saeppl.engine.nuts import group
from saeppl.errors import InputError, listing

_CHECKED_DRAWS = 12  # of each chain


def _at_draws(
    graph: Graph, values: Mapping[Variable, Variable], outputs: Sequence[Variable]
) -> Callable[[Mapping[str, Array]], list[Array]]:
    """Return a function from one draw, by name, to outputs that are written in the free variables' `values`."""
    data = {variable.name: variable for variable in graph.model.data_vars}
    inputs = {variable.name: value for variable, value in values.items()}
    program = Program(inputs | data, rebuild(outputs, {}, checks_to_minus_infinity))
    known = {name: variable.get_value() for name, variable in data.items()}

    def evaluate(draw: Mapping[str, Array]) -> list[Array]:
        given = known | {name: np.asarray(draw[name], dtype=value.dtype) for name, value in inputs.items()}
        with np.errstate(all="ignore"):
            return list(program(given.__getitem__))

    return evaluate


def _free_draws(posterior: xr.Dataset, graph: Graph) -> dict[str, Array]:
    return {one.name: posterior[one.name].transpose("chain", "draw", ...).to_numpy() for one in graph.model.free_RVs}


def add_log_likelihood(result: Any, graph: Graph, log_slopes: Array | float, order: Array) -> None:
    """Add the group "log_likelihood", given each draw's effects. `log_slopes` is the Jacobian of each row's "y".

    `order` holds the graph's position of each row of the user's table, an order that all models of that table share.
    Where a transformation is infinitely steep the response has no density, so all rows stay on the model's scale.
    """
    model, posterior = graph.model, group(result, "posterior")
    values = {variable: variable.type() for variable in model.free_RVs}
    observed = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
    with warnings.catch_warnings(action="ignore"):
        terms = conditional_logp(values | observed)
    evaluate = _at_draws(graph, values, [terms[value] for value in observed.values()])
    draws, shape = _free_draws(posterior, graph), (posterior.sizes["chain"], posterior.sizes["draw"])
    tables: dict[str, Array] = {}
    for index in np.ndindex(shape):
        for variable, rows in zip(observed, evaluate({name: one[index] for name, one in draws.items()}), strict=True):
            if variable.name not in tables:
                tables[variable.name] = np.empty((*shape, *rows.shape))
            tables[variable.name][index] = rows[order]
    has_density = np.isfinite(log_slopes).all()
    if has_density and np.any(log_slopes):
        tables["y"] += np.broadcast_to(log_slopes, len(order))[order]
    dims = ("chain", "draw", "row", "entry")
    dataset = xr.Dataset(
        {name: (dims[: table.ndim], table) for name, table in tables.items()},
        {"chain": posterior["chain"], "draw": posterior["draw"], "row": np.arange(len(order))},
        {"scale": "response" if has_density else "model"},
    )
    if hasattr(result, "add_groups"):  # ArviZ 0
        result.add_groups(log_likelihood=dataset)
    else:
        result["log_likelihood"] = dataset


def check_trace(result: Any, graph: Graph) -> None:
    """Raise an `InputError` unless the trace was demonstrably sampled from this graph, with these data."""
    problem = _other_variables(result, graph) or _other_data(result, graph) or _other_density(result, graph)
    if problem:
        raise InputError(
            f"The posterior must come from this same model and survey, but {problem}. Sample fit.pymc_model as it "
            "is, with NUTS and keeping every variable, or use fit.posterior(), which also takes other priors."
        )


def _other_variables(result: Any, graph: Graph) -> str | None:
    model, posterior = graph.model, group(result, "posterior")
    if not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
        return "it has no draws by chain"
    # Prediction reads the Deterministics of the parameters too.
    named = [*model.free_RVs, *model.deterministics]
    if absent := [variable.name for variable in named if variable.name not in posterior]:
        return f"it lacks {listing(absent)}"
    for name, labels in model.coords.items():
        is_shared = labels is not None and name in posterior.coords
        if is_shared and list(map(str, posterior[name].to_numpy())) != list(
            map(str, xr.Variable(name, list(labels)).data)
        ):
            return f"its coordinate {name!r} has other labels"
    draws = _free_draws(posterior, graph)
    shapes = Program({}, [variable.shape for variable in model.free_RVs])({}.__getitem__, np.random.default_rng(0))
    for variable, shape in zip(model.free_RVs, shapes, strict=True):
        if draws[variable.name].shape[2:] != tuple(shape):
            return f"its {variable.name!r} has another shape"
    return None


def _other_data(result: Any, graph: Graph) -> str | None:
    model = graph.model
    observed = _at_draws(graph, {}, [model.rvs_to_values[variable] for variable in model.observed_RVs])({})
    own = {
        "observed_data": {one.name: values for one, values in zip(model.observed_RVs, observed, strict=True)},
        "constant_data": {one.name: one.get_value() for one in model.data_vars},
    }
    for part, columns in own.items():
        stored = group(result, part) if part in result else xr.Dataset()
        for name, values in columns.items():
            if name in stored and not _agree(stored[name].to_numpy(), values):
                return f"its data {name!r} differ from the survey's"
    return None


def _agree(first: Array, second: Array) -> bool:
    return first.size == second.size and np.allclose(first.ravel(), second.ravel(), rtol=1e-9, atol=0, equal_nan=True)


def _other_density(result: Any, graph: Graph) -> str | None:
    """Compare the log-density that the sampler stored with this graph's, which alone can tell two likelihoods apart."""
    statistics = group(result, "sample_stats") if "sample_stats" in result else xr.Dataset()
    recorded = statistics.get("lp", statistics.get("logp"))
    # PyMC stores zeros when another step follows NUTS, as for a discrete effect.
    if recorded is None or recorded.ndim != 2 or not recorded.any():
        return "it holds no log-density by which to tell, as happens when an effect is discrete"
    model, posterior = graph.model, group(result, "posterior")
    # The user may have dropped or thinned draws in the posterior group alone.
    labels = {"chain": posterior["chain"], "draw": posterior["draw"]}
    stored = recorded.reindex(labels).transpose("chain", "draw").to_numpy()
    values = {variable: variable.type() for variable in model.free_RVs}
    unbounded = {}
    for variable, value in values.items():
        transform = model.rvs_to_transforms[variable]
        moved = value if transform is None else transform.forward(value, *variable.owner.inputs)
        unbounded[model.rvs_to_values[variable]] = rebuild([moved], values)[0]
    with warnings.catch_warnings(action="ignore"):
        evaluate = _at_draws(graph, values, rebuild([model.logp()], unbounded))
    draws = _free_draws(posterior, graph)
    chosen = np.unique(np.linspace(0, stored.shape[1] - 1, _CHECKED_DRAWS).astype(int))
    found = [
        [evaluate({name: one[chain, draw] for name, one in draws.items()})[0] for draw in chosen]
        for chain in range(len(stored))
    ]
    # Some samplers store the potential energy, which has the opposite sign.
    if any(np.allclose(sign * stored[:, chosen], found, rtol=1e-8, atol=1e-4) for sign in (1, -1)):
        return None
    return "the log-density that its sampler stored is not this graph's, so a distribution, a prior or the data differ"
