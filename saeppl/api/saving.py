"""Store a fit as its model, its survey's columns and its estimates, and rebuild it from them.

Nothing of a solver is stored, since solvers change between releases. The model is fitted again to the stored columns,
and the stored estimates show whether that gave the same fit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.core.contract import scalar_law
from saeppl.data.area_covariates import AreaCovariates, WithAreaCovariates
from saeppl.data.formulas.grammar import OutsideGrammar, formulas_from_file
from saeppl.data.formulas.spelling import as_written
from saeppl.data.keeping import has_same_units, kept_columns
from saeppl.data.kept import KeptColumns
from saeppl.data.survey import Survey
from saeppl.errors import InputError, listing, warn
from saeppl.results.files.export import check_destination
from saeppl.results.files.stored import write_archive
from saeppl.results.parameters import label_parameters
from saeppl.solvers.binding import Bindable, Engine, FitState
from saeppl.storage.archive import SUFFIX, Archive, Unknown, explaining_damage
from saeppl.storage.models import ModelReader, ModelWriter, OwnCode, differing_arguments

KIND = "fit"
PARTS = ("model", "method", "engine", "missing", "design", "survey", "notes", "files", "estimates", "attached")
_SAME = 0.01  # estimates this many standard errors apart differ only by where a search stopped
_SAME_LIKELIHOOD = 1e-3
_OTHER_MODEL = 0.1  # a change in the log-likelihood, or in θ over its standard deviation, that no solver explains


def save_fit(state: FitState, attached: Mapping[str, Any], path: Path, keep: str | Sequence[str] | None) -> None:
    """Write the fit, with the values that are `attached` to it, after checking that its survey can be read back."""
    check_destination(path, [SUFFIX])
    survey = state.survey
    contents = {
        "model": state.model,
        "method": state.method,
        "engine": state.engine.name,
        "missing": "drop" if len(survey._table_rows) < len(survey._as_fitted) else "raise",
        "design": survey.sampling,
        "survey": vars(kept_columns(survey, keep)),
        "notes": list(survey.notes),
        "files": survey.files,
        "estimates": _estimates(state, with_theta=hasattr(state.model, "declare")),
        "attached": attached,
    }
    if not survey.area_covariates.values.empty:
        contents["area_covariates"] = vars(survey.area_covariates)
    links = None if survey.known_geography is None else survey.known_geography.links
    archive = ModelWriter(links).archive(KIND, contents)
    stored = _contents(archive, path)
    caution = ""
    try:
        with formulas_from_file():
            again = _survey(state.model, stored)
    except OutsideGrammar as error:
        again = _survey(state.model, stored)
        caution = f"{_beyond_grammar(error)} To reopen this fit, you will have to give the finished model as model=."
    if not has_same_units(again, survey):
        raise InputError("The survey has changed since the fit, so the two cannot be saved together. Fit it again.")
    write_archive(archive, path)
    if caution:
        warn(caution)


def reopen_fit(archive: Archive, path: Path, given: Any) -> tuple[FitState, Mapping[str, Any]]:
    """Rebuild a fit, and return it with its attached values. `given` is the `model` argument of `load`."""
    stored = _contents(archive, path)
    is_finished = hasattr(given, "_bind") and not isinstance(given, type)
    try:
        with nullcontext() if is_finished else formulas_from_file():
            model = _model(stored["model"], given, is_finished, path)
            survey = _survey(model, stored)
    except OutsideGrammar as error:
        raise InputError(
            f"{_beyond_grammar(error)} If you trust it, write out the model with the formula of {str(path)!r}, and "
            "give that as model=."
        ) from None
    method, engine = stored["method"], stored["engine"]
    if engine not in ("auto", "graph", "compiled") or method not in model._methods(engine):
        with explaining_damage(path):
            raise Unknown(f"the method {method!r} with the engine {engine!r} for this model")
    state = FitState.estimate(model, survey, method, Engine(engine))
    if given is not None:
        _check_is_saved_model(state, stored["estimates"], path)
    with explaining_damage(path):
        return _as_saved(state, stored["estimates"], archive.document["release"]), stored["attached"]


def _contents(archive: Archive, path: Path) -> dict[str, Any]:
    """Return the file's values. No formula is evaluated yet."""
    with explaining_damage(path):
        stored = ModelReader(archive).contents()
        if unknown := stored.keys() - {*PARTS, "area_covariates"}:
            raise Unknown(f"a fit with the part {listing(sorted(unknown))}")
        table: Any = KeptColumns(**stored["survey"])
        if "area_covariates" in stored:
            table = WithAreaCovariates(table, AreaCovariates(**stored["area_covariates"]))
        return {name: stored[name] for name in PARTS} | {"survey": table}


def _survey(model: Bindable, stored: Mapping[str, Any]) -> Survey:
    survey = model._read(stored["survey"], stored["missing"], stored["design"])
    return replace(survey, notes=stored["notes"], files=stored["files"])


def _beyond_grammar(error: OutsideGrammar) -> str:
    return (
        f"The model's term {as_written(str(error))!r} is more than arithmetic and the usual functions, and saeppl runs "
        "no code from a file."
    )


def _model(stored: Any, given: Any, is_finished: bool, path: Path) -> Any:
    """Return the stored model, or the user's own if it has the stored arguments."""
    name = repr(str(path))
    arguments = stored.arguments if isinstance(stored, OwnCode) else None
    inner = [one.name for one in (arguments or {}).values() if isinstance(one, OwnCode)]
    if inner and not is_finished:
        raise InputError(
            f"The model in {name} uses your own {listing(inner)}, whose code is never stored. Write out the finished "
            "model, and give that as model=."
        )
    if given is None:
        if arguments is not None:
            raise InputError(
                f"{name} is a fit of your own model {stored.name!r}, whose code is never stored. Give it as model=."
            )
        return stored
    if not is_finished:
        if not callable(given):
            raise InputError(f"model= takes a function under @sp.model, or a finished model, not {given!r}.")
        if arguments is None:
            if given is type(stored):
                return stored
            raise InputError(f"{name} holds the built-in model {stored!r}, so it needs no model=.")
        keywords = dict(arguments)
        try:
            given = given(keywords.pop("formula"), **keywords)
        except TypeError as error:
            raise InputError(f"model= does not take the arguments in {name}, {listing(arguments)}: {error}") from error
        if not hasattr(given, "_bind"):
            raise InputError("model= must be a function under @sp.model, or a finished model.")
    if arguments is None and type(given) is not type(stored):
        raise InputError(f"{name} holds the model {stored!r}, and model= is of another kind.")
    if differing := differing_arguments(stored, given):
        raise InputError(f"model= is not the model that was saved in {name}: it differs in {listing(differing)}.")
    return given


def _estimates(state: FitState, with_theta: bool) -> dict[str, Any]:
    """Return the figures by which a fit is recognised."""
    found = {
        "params": label_parameters(state.psi, state.labels),
        "converged": state.converged,
        "loglik": state.assessment.loglik if state.converged else math.nan,
    }
    # A user's function also defines θ, which leaves no trace in the parameters or the likelihood.
    return found | ({"theta": _theta(state)} if with_theta and state.binding.formulas and state.converged else {})


def _theta(state: FitState) -> Array:
    """Return the conditional mean and standard deviation (2, entries × A) of θ in the sampled areas."""
    assert state.binding.formulas is not None
    entries = state.binding.formulas.entries
    solvers = entries.solvers if entries else [state.solver]
    moments = [scalar_law(one, one.condition(state.psi), one.sample.areas).moments() for one in solvers]
    mean, variance = np.concatenate(moments, axis=1)[..., 0]
    return np.array([mean, np.sqrt(variance)])


def _check_is_saved_model(state: FitState, saved: Mapping[str, Any], path: Path) -> None:
    """Refuse a user's model whose code has changed in a way that would change the results."""
    found = _estimates(state, "theta" in saved)
    cause = ""
    if found["params"].keys() != saved["params"].keys():
        cause = f"its parameters are {listing(found['params'])}, and the file's are {listing(saved['params'])}"
    elif saved["converged"] and not found["converged"]:
        cause = "it does not converge"
    elif abs(found["loglik"] - saved["loglik"]) > _OTHER_MODEL:
        cause = f"its log-likelihood is {found['loglik']:.2f}, and the file's is {saved['loglik']:.2f}"
    elif "theta" in saved:
        old, new = saved["theta"], found.get("theta", np.zeros(0))
        if old.shape != new.shape or (np.abs(new - old) > _OTHER_MODEL * old[1] + 1e-4 * np.abs(old[0]).max()).any():
            cause = "it gives other values of theta"
    if cause:
        raise InputError(
            f"model= is not the model that was saved in {str(path)!r}: {cause}. Give the code as it was then, or fit "
            "the new model to the survey."
        )


def _as_saved(state: FitState, saved: Mapping[str, Any], release: str) -> FitState:
    """Put the saved estimates in place of new ones that agree with them. If they do not agree, say so."""
    found = _estimates(state, with_theta=False)
    errors = state.assessment.standard_errors if state.converged else {}
    has_same_likelihood = abs(found["loglik"] - saved["loglik"]) < _SAME_LIKELIHOOD
    agreed, moved = {}, []
    for name, value in saved["params"].items():
        new = found["params"].get(name)
        has_same_entries = not isinstance(new, pd.Series) or list(new.index) == list(getattr(value, "index", ()))
        if new is None or np.shape(new) != np.shape(value) or not has_same_entries:
            moved.append(name)
            continue
        old, new = np.asarray(value), np.asarray(new)
        error = np.broadcast_to(errors.get(name, np.nan), old.shape)
        is_close = np.isclose(new, old, rtol=1e-6, atol=_SAME * np.nan_to_num(error, posinf=0), equal_nan=True)
        # A parameter without a standard error may lie where the likelihood is flat, and then it can stop anywhere.
        if is_close.all() or (has_same_likelihood and not np.isfinite(error[~is_close]).any()):
            agreed[name] = old[None]
        else:
            moved.append(name)
    if moved or found["converged"] != saved["converged"]:
        note = (
            f"The saved estimates of {listing(moved or saved['params'])}, made by saeppl {release}, are not those that "
            "the same model and survey give here. The new ones are used, so results will differ from the original's."
        )
        return replace(state, reopening_notes=(note,))
    return replace(state, psi=state.psi.adding(**agreed)) if agreed.keys() == found["params"].keys() else state
