"""Sample a fit's posterior, and read the draws back as parameter vectors."""

from __future__ import annotations

import hashlib
import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np

from saeppl.core.arrays import AREA, Parameters
from saeppl.errors import InputError, check_choice, check_limit, count, warn
from saeppl.pipeline.options import MOST_POSTERIOR_NUMBERS, whole_number
from saeppl.solvers.binding import FitState

_WORST_R_HAT = 1.01
_MOST_LOG_LIKELIHOODS = 50_000_000  # that are stored without being asked for
_SAMPLER_PACKAGES = {"pymc": [], "nutpie": ["nutpie"], "numpyro": ["numpyro", "jax"], "blackjax": ["blackjax", "jax"]}
_OWN_SAMPLING = "For that, call pm.sample on fit.pymc_model yourself."
_RESERVED = {
    "random_seed": "Use seed= instead.",
    "cores": "Use n_jobs= instead.",
    "progressbar": "Use progress= instead.",
    "model": "It samples the fit's own graph.",
    "var_names": "Prediction needs the draws of every variable.",
    "step": _OWN_SAMPLING,
    "return_inferencedata": _OWN_SAMPLING,
}


def fingerprint(state: FitState) -> str:
    """Return a hash of the model, its graph and the survey, which ties a posterior to its fit."""
    sample = state.solver.sample
    parts = [repr(state.model).encode(), state.binding.graph.digest.encode()]
    parts += [sample.y.tobytes(), sample.rows.x.tobytes(), sample.sizes.tobytes()]
    return hashlib.blake2b(b"".join(parts), digest_size=8).hexdigest()


def check_sampler_options(options: Mapping[str, Any]) -> None:
    """Refuse the arguments of `pm.sample` that `posterior()` sets itself, and a sampler that is not installed."""
    for name, advice in _RESERVED.items():
        if name in options:
            raise InputError(f"posterior() does not pass {name}= on to pm.sample. {advice}")
    for name in ("nuts", "nuts_sampler_kwargs"):
        if "target_accept" in (options.get(name) or ()):
            raise InputError(f"Give target_accept= to posterior() itself, and not within {name}=.")
    sampler = options.get("nuts_sampler") or "pymc"
    check_choice("nuts_sampler", sampler, _SAMPLER_PACKAGES)
    if absent := [name for name in _SAMPLER_PACKAGES[sampler] if importlib.util.find_spec(name) is None]:
        raise InputError(
            f"nuts_sampler={sampler!r} needs a package that is not installed. Run: pip install {' '.join(absent)}"
        )


def _check_unweighted(state: FitState) -> None:
    if state.binding.uses_weights:
        raise InputError(
            "Survey weights are no part of the graph, so a fit that uses them has no posterior. Fit without "
            "weights= and informative= to sample the model of the sample."
        )


def _check_size(state: FitState, options: Mapping[str, Any]) -> None:
    """Refuse counts that are not whole numbers, or whose draws would not fit in memory."""
    chains, draws = whole_number("chains", options["chains"], 1), whole_number("draws", options["draws"], 10)
    steps = chains * (draws + whole_number("tune", options["tune"], 0))
    whole_number("n_jobs", options["cores"], 1)
    sample = state.survey.sample
    levels = {AREA: sample.n_areas} | {term: int(own.max()) + 1 for term, own in sample.rows.groups.items()}
    effects = sum(size * levels.get(term, 1) for term, size in state.solver.capabilities.terms.items())
    unknowns = effects + state.assessment.n_parameters
    check_limit("chains × (tune + draws) × unknowns", steps * unknowns, MOST_POSTERIOR_NUMBERS, 2)


def _wants_log_likelihood(asked: bool | None, size: int) -> bool:
    """Return whether to store `size` log-likelihoods. `asked` is the user's own choice, if any."""
    if asked:
        check_limit("chains × draws × survey rows", size, MOST_POSTERIOR_NUMBERS, 1)
    elif asked is None and size > _MOST_LOG_LIKELIHOODS:
        warn(
            f"The log-likelihood of each row would take {size * 8 / 1e9:.1f} GB, so it is left out, and az.loo will "
            "not work. Choose for yourself with idata_kwargs={'log_likelihood': True}, or False."
        )
        return False
    return asked is None or bool(asked)


def sample_posterior(state: FitState, priors: Mapping[str, Any], **options: Any) -> Any:
    """Sample the fit's graph with NUTS, starting from the estimates, and warn if the sampling went badly."""
    from saeppl.engine import nuts, traces
    from saeppl.engine.graph.digest import digest
    from saeppl.engine.graph.sampled_rows import blank_unsampled, observing_the_sample

    _check_unweighted(state)
    _check_size(state, options)
    options["idata_kwargs"] = dict(options.get("idata_kwargs") or {})
    wants_log_likelihood = _wants_log_likelihood(
        options["idata_kwargs"].pop("log_likelihood", None),
        options["chains"] * options["draws"] * len(state.survey.sample.y),
    )
    binding = state.binding
    psi = state.psi
    method = state.method
    solver = binding.solver
    plain = binding.graph.build()
    model = plain.model
    if digest(model) != binding.graph.digest:
        raise InputError(
            "The model's function no longer declares the graph that was fitted, as when something that it reads has "
            "been edited since. Fit the model again."
        )
    observing_the_sample(plain)
    if psi.boundary[0]:  # a chain cannot start at a variance of zero
        method = solver.adjusted(method)
        psi = solver.estimate(solver.sample.observed, method)
    free = [variable.name for variable in model.free_RVs if variable.name in psi.values]
    nuts.check_priors(priors, free)
    start = nuts.Start(
        {name: psi[name][0] for name in free}, solver.assess(psi, method).standard_errors, solver.sample.rows.x
    )
    graph = binding.graph.for_sampling(type("Model", (nuts.PosteriorModel,), {"priors": priors, "start": start}))
    result = nuts.sample(graph.model, **options)
    result["posterior"].attrs["saeppl_fit"] = fingerprint(state)
    if wants_log_likelihood:
        order = state.survey.by_row(np.arange(len(solver.sample.y))).to_numpy(dtype=int)
        traces.add_log_likelihood(result, plain, binding.log_slopes, order)
    blank_unsampled(result["posterior"], plain)
    if notes := sampler_notes(result["posterior"].attrs):
        warn(" ".join(notes))
    return result


def sampler_notes(attributes: Mapping[str, Any]) -> list[str]:
    """Return a note if the sampler diverged, and another if its chains disagree, from `nuts.health`."""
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


def read_posterior(result: Any, state: FitState, draws: int) -> tuple[Parameters, list[str]]:
    """Return `draws` evenly spaced posterior draws as parameter vectors, and any notes on the sampling.

    A parameter that the graph does not sample, such as a Box-Cox power, stays at its estimate. A solver that
    wants the draws of another variable too holds it under the prefix "_drawn_".
    """
    from saeppl.engine.nuts import group, health
    from saeppl.engine.traces import check_trace

    try:
        posterior = group(result, "posterior")
    except (KeyError, TypeError, AttributeError, IndexError):
        raise InputError(
            "posterior must be what posterior() returned for this same model and survey, or what pm.sample returned "
            "for its pymc_model."
        ) from None
    attributes = posterior.attrs
    if "saeppl_fit" not in attributes:
        _check_unweighted(state)
        graph = state.binding.graph.as_fitted or state.binding.graph.build()
        if not isinstance(graph.surveyed_rows, slice):
            graph = state.binding.graph.for_sampling()
        check_trace(result, graph)
        attributes = health(result, graph.model)
    elif attributes["saeppl_fit"] != fingerprint(state):
        raise InputError(
            "posterior must be what posterior() returned for this same model and survey. If the model's graph or "
            "its data have changed since, sample it again."
        )
    psi, posterior = state.psi, posterior.transpose("chain", "draw", ...)
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    chosen = np.arange(draws) * total // draws
    values = {
        name: posterior[name.removeprefix("_drawn_")].to_numpy().reshape(total, *value.shape[1:])[chosen]
        for name, value in psi.values.items()
        if name.removeprefix("_drawn_") in posterior
    }
    return psi.take(np.zeros(draws, dtype=int)).adding(**values), sampler_notes(attributes)
