"""Sample a fit's posterior, and read the draws back as parameter vectors."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from saeppl.core.arrays import Parameters
from saeppl.errors import InputError, count, warn
from saeppl.pipeline.options import whole_number
from saeppl.solvers.binding import FitState

_WORST_R_HAT = 1.01


def fingerprint(state: FitState) -> str:
    """Return a hash of the model, its graph and the survey, which ties a posterior to its fit."""
    sample = state.solver.sample
    parts = [repr(state.model).encode(), state.binding.graph.digest.encode()]
    parts += [sample.y.tobytes(), sample.rows.x.tobytes(), sample.sizes.tobytes()]
    return hashlib.blake2b(b"".join(parts), digest_size=8).hexdigest()


def sample_posterior(state: FitState, priors: Mapping[str, Any], **options: Any) -> Any:
    """Sample the fit's graph with NUTS, starting from the estimates, and warn if the sampling went badly."""
    from saeppl.engine import nuts
    from saeppl.engine.graph.digest import digest

    for name, least in (("draws", 10), ("tune", 0), ("chains", 1)):
        whole_number(name, options[name], least)
    whole_number("n_jobs", options["cores"], 1)
    binding = state.binding
    psi = state.psi
    method = state.method
    solver = binding.solver
    model = binding.graph.build().model
    if digest(model) != binding.graph.digest:
        raise InputError(
            "The model's function no longer declares the graph that was fitted, as when something that it reads has "
            "been edited since. Fit the model again."
        )
    if psi.boundary[0]:  # a chain cannot start at a variance of zero
        method = solver.adjusted(method)
        psi = solver.estimate(solver.sample.observed, method)
    free = [variable.name for variable in model.free_RVs if variable.name in psi.values]
    nuts.check_priors(priors, free)
    start = nuts.Start(
        {name: psi[name][0] for name in free}, solver.assess(psi, method).standard_errors, solver.sample.rows.x
    )
    graph = binding.graph.build(type("Model", (nuts.PosteriorModel,), {"priors": priors, "start": start}))
    result = nuts.sample(graph.model, **options)
    result["posterior"].attrs["saeppl_fit"] = fingerprint(state)
    if notes := sampler_notes(result):
        warn(" ".join(notes))
    return result


def sampler_notes(result: Any) -> list[str]:
    """Return a note if the sampler diverged, and another if its chains disagree."""
    attributes = result["posterior"].attrs
    notes = []
    if attributes["divergences"]:
        notes.append(
            f"The sampler had {count(attributes['divergences'], 'divergence')}, so the posterior may be biased. "
            "Raise target_accept, or write the effect as a scale times a standard variable."
        )
    if attributes["max_r_hat"] > _WORST_R_HAT:
        notes.append(
            f"The chains disagree: the largest R-hat is {attributes['max_r_hat']:.3f}, above {_WORST_R_HAT}. "
            "Raise tune and draws."
        )
    return notes


def posterior_parameters(result: Any, psi: Parameters, label: str, draws: int) -> Parameters:
    """Return `draws` evenly spaced posterior draws as parameter vectors. `label` is the fit's `fingerprint`.

    A parameter that the graph does not sample, such as a Box-Cox power, stays at its estimate.
    """
    from saeppl.engine.nuts import group

    try:
        posterior = group(result, "posterior")
    except (KeyError, TypeError, AttributeError, IndexError):
        posterior = None
    if posterior is None or posterior.attrs.get("saeppl_fit") != label:
        raise InputError(
            "posterior must be what posterior() returned for this same model and survey. If the model's graph or "
            "its data have changed since, sample it again."
        )
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    chosen = np.arange(draws) * total // draws
    held = psi.take(np.zeros(draws, dtype=int))
    return held.adding(
        **{
            name: posterior[name].to_numpy().reshape(total, *value.shape[1:])[chosen]
            for name, value in psi.values.items()
            if name in posterior
        }
    )
