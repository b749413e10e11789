"""`saeppl predict`: from a saved fit and a population to a table of estimates."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

import saeppl as sp
from saeppl.cli import model_file, options
from saeppl.cli.estimate import estimate
from saeppl.cli.interrupt import stopping_at_once
from saeppl.cli.saving import is_for_predicting
from saeppl.errors import InputError, warn_of

_ESTIMATE = inspect.signature(estimate, eval_str=True).parameters


def predict(
    context: typer.Context,
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A .saeppl file from --save-fit or fit.save.")],
    model: Annotated[
        str | None, options.option(options.MODEL, "FILE.py:NAME", "Your own model, if the fit is of one.")
    ] = None,
    **flags: Any,
) -> None:
    """Estimate indicators in every area from a saved fit."""
    model_path = None if model is None else model_file.path_of(model)
    if model is not None and model_path is None:
        raise InputError("Here --model is only for your own model, as FILE.py:NAME. The file has any built-in one.")
    with stopping_at_once(), model_file.explaining_errors(model_path):
        saved = sp.load(fit, model and model_file.named_in_file(model))
    if not isinstance(saved, sp.Fit):
        raise InputError(f"{str(fit)!r} holds estimates and not a fit. Save a fit with --save-fit.")
    warn_of(saved.notes)
    time = saved._state.survey.time_column
    if flags["change"] and time is None:
        raise InputError("--change compares two times, and the saved model has none.")
    defaults = {name: None if one.default is one.empty else one.default for name, one in _ESTIMATE.items()}
    arguments: dict[str, Any] = defaults | flags
    # The fit's file takes the survey's place among the inputs, which no output may replace.
    arguments |= {"context": context, "survey": fit, "time": time} | ({"model": model} if model else {})
    context.obj, context.params = saved, arguments | context.params
    estimate(**arguments)


def _signature() -> inspect.Signature:
    """Return the command's own parameters, followed by each flag of `estimate` that applies to a fit."""
    own = list(inspect.signature(predict, eval_str=True).parameters.values())[:-1]
    shared = [
        one
        for name, one in _ESTIMATE.items()
        if is_for_predicting(name, getattr(one.annotation, "__metadata__", [0])[0])
    ]
    return inspect.Signature([*own, *shared])


predict.__signature__ = _signature()  # type: ignore[attr-defined]
predict.__annotations__ = {name: one.annotation for name, one in inspect.signature(predict).parameters.items()}
