"""The procedures that a study compares, and how one run applies them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from saeppl.api.fit import Fit
from saeppl.api.fitting import fit_quietly
from saeppl.core.arrays import Array
from saeppl.data.labels import shown
from saeppl.data.population.domains import column_list
from saeppl.data.population.records import Population
from saeppl.data.tables import as_table
from saeppl.errors import InputError, ModelError, listing, suggestion
from saeppl.families.base import Model
from saeppl.pipeline.options import predict_options
from saeppl.pipeline.request import PredictRequest
from saeppl.pipeline.run import outcomes
from saeppl.studies.truth import Subject

# An unlucky sample can raise these, so they fail only that run. Any other error stops the study.
FAILURES = (InputError, ModelError, ArithmeticError, np.linalg.LinAlgError)

_OF_FIT = ("method", "engine", "weights")
_OF_TARGETS = ("predictor", "by", "benchmark", "draws", "replicates")
_OF_UNCERTAINTY = ("mse", "interval", "level")
_DEFAULTS = {
    name: parameter.default
    for function in (Model.fit, Fit.predict)
    for name, parameter in inspect.signature(function).parameters.items()
    if name in (*_OF_FIT, *_OF_TARGETS, *_OF_UNCERTAINTY)
}


@dataclass(frozen=True)
class Procedure:
    """One way to estimate that a study compares: a model with its options, or the user's own function."""

    name: str
    model: Model | None
    options: Mapping[str, Any]
    function: Callable[[Run], Any] | None = None

    def shares_bootstrap(self, other: Procedure) -> bool:
        """Return whether the two differ at most in their MSE, interval and level, so one bootstrap serves both."""
        return self.model == other.model and all(
            self.options[name] == other.options[name] for name in (*_OF_FIT, *_OF_TARGETS)
        )


def procedures(models: Any, shared: Mapping[str, Any]) -> list[Procedure]:
    """Turn the `models` argument of `study` into procedures. A procedure's own options override the `shared` ones."""
    found = []
    for name, entry in (models if isinstance(models, Mapping) else {"model": models}).items():
        model, own_options = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, {})
        if isinstance(model, Fit):
            own_options = {"method": model.method, "engine": model._state.engine.name, **own_options}
            model = model._state.model
        for option in (*shared, *own_options):
            if option not in _DEFAULTS:
                raise InputError(
                    f"A study has no option {option!r}.{suggestion(option, _DEFAULTS)} A model's options are "
                    f"{listing(_DEFAULTS, 20)}."
                )
        if isinstance(model, Model):
            found.append(Procedure(name, model, {**_DEFAULTS, **shared, **own_options}))
        elif callable(model):
            found.append(Procedure(name, None, {**_DEFAULTS, **shared, **own_options}, model))
        else:
            raise InputError(f"{name!r} must be a model, a model with a dict of options, or a function of the run.")
    return found


@dataclass(frozen=True, eq=False)
class Run:
    """One run of a study, as a function of your own receives it.

    Attributes
    ----------
    survey, population
        The run's two tables. The population has everyone's response.
    rng
        A NumPy generator that only this function uses.
    """

    survey: pd.DataFrame
    population: pd.DataFrame
    rng: np.random.Generator
    _solvers: list[tuple[Any, dict[Any, Any]]] = field(repr=False)
    _fits: list[tuple[Any, Fit]] = field(repr=False)

    def fit(self, model: Model, **options: Any) -> Fit:
        """Fit a model to this run's survey, reusing any compiled graph. A fit that does not converge fails the run."""
        key = model, {name: _DEFAULTS[name] for name in _OF_FIT} | options
        fit = next((fit for known, fit in self._fits if known == key), None)
        if fit is None:
            if not any(known == model for known, _ in self._solvers):
                self._solvers.append((model, {}))
            solvers = next(solvers for known, solvers in self._solvers if known == model)
            self._fits.append((key, fit := Fit(fit_quietly(model, self.survey, compiled=solvers, **options))))
        if not fit.converged:
            raise InputError("The fit did not converge.")
        return fit


@dataclass(frozen=True)
class Rows:
    """One procedure's results in one run, with an entry for each area and indicator."""

    area: Array
    indicator: Array
    columns: Mapping[str, Array]

    @staticmethod
    def of_arrays(areas: pd.Index, indicators: Sequence[str], columns: Mapping[str, Array]) -> Rows:
        """Flatten columns of shape (K, A), listing each area's indicators in turn."""
        flat = {name: values.T.ravel() for name, values in columns.items()}
        return Rows(
            shown(areas).to_numpy().repeat(len(indicators)), np.tile(np.array(indicators, object), len(areas)), flat
        )

    @staticmethod
    def of_table(table: Any, name: str) -> Rows:
        """Read the `Estimates` or frame that the user's function `name` returned."""
        table = as_table(table)
        if not isinstance(table, pd.DataFrame) or not {"area", "indicator", "estimate"} <= set(table):
            raise TypeError(f"{name!r} must return Estimates, or a frame with area, indicator and estimate.")
        kept = [column for column in ("estimate", "mse", "lower", "upper", "truth") if column in table]
        columns = {column: table[column].to_numpy(float) for column in kept}
        return Rows(table["area"].to_numpy(), table["indicator"].to_numpy(object), columns)


def apply_models(group: Sequence[Procedure], run: Run, subject: Subject, target: Population, seed: int) -> list[Rows]:
    """Fit and predict once for procedures that share a bootstrap, and return the results of each."""
    model = group[0].model
    options = group[0].options
    assert model is not None
    fit = run.fit(model, **{name: options[name] for name in _OF_FIT})
    shared = options["draws"], options["replicates"], seed
    option_sets = [
        predict_options(own["mse"], own["interval"], own["level"], *shared, n_jobs=1, progress=False, client=None)
        for own in (one.options for one in group)
    ]
    with ExitStack() as cleanup:
        chosen = subject.indicators, subject.threshold, options["predictor"], options["by"]
        request = PredictRequest(target, *chosen, option_sets[0].placement(cleanup), wants_notes=False)
        results = outcomes(fit._state, request, option_sets, options["benchmark"])
    names = [indicator.name for indicator in results[0].plan.indicators]
    return [Rows.of_arrays(one.plan.areas, names, one.found.columns) for one in results]


def grouping(procedure: Procedure, area: str) -> tuple[str, ...]:
    """Return the columns that define a procedure's groups: its `by` option, or else the area column."""
    return (area,) if procedure.options["by"] is None else tuple(column_list(procedure.options["by"]))
