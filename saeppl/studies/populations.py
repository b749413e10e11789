"""Where each run's population comes from: a table, a function, or a fitted or stated model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from saeppl.api.fit import Fit, fit_quietly
from saeppl.core.arrays import Parameters, Rows
from saeppl.core.contract import UnitSolver, require_independent_areas
from saeppl.data.codes import index_codes
from saeppl.data.columns import require_complete
from saeppl.data.files.notes import Record
from saeppl.data.formulas.coding import Formula
from saeppl.data.labels import source_columns
from saeppl.data.model_columns import model_columns
from saeppl.data.population.records import Population
from saeppl.data.tables import Table, column_names, read_table
from saeppl.errors import InputError, listing, warn_of
from saeppl.families.base import Model
from saeppl.prediction.effect_draws import scores_around
from saeppl.solvers.binding import Bindable, FitState

# Its table is a pandas frame.
Populations: TypeAlias = Callable[[np.random.Generator], Population]

THETA = "theta"  # the column of an area-level population that holds the truth
_MOST_BOUND_ROWS = 20_000


def populations(
    truth: Any, population: Table | Population | None, params: Mapping[str, Any] | None, models: Sequence[Model]
) -> Populations:
    """The source of each run's population. The study's `models` say how the columns of a file are used."""
    if isinstance(truth, Model) != (params is not None):
        raise InputError("A stated truth is a model together with params=. Give both, or a fit, table or function.")
    if not isinstance(truth, Model | Fit):
        if population is not None:
            raise InputError("population= holds the covariates for a fitted or stated truth. Leave it out here.")
        if callable(truth):
            return lambda rng: _in_memory(truth(rng), models)
        real = _in_memory(truth, models)
        return lambda rng: real
    if isinstance(truth, Fit) and truth._state.model._is_area_level:
        if population is not None:
            raise InputError("An area-level fit is simulated for its own areas. Leave population= out.")
        population = truth._state.survey._table
    if population is None:
        raise InputError("A fitted or stated truth needs population=, a table of the covariates to simulate for.")
    known = _in_memory(population, models)
    state, psi = (
        (truth._state, truth._state.psi) if isinstance(truth, Fit) else _stated(truth, known.table, params or {})
    )
    if getattr(state.model, "informative", None):
        raise InputError("A model with informative= describes a sample. Leave it out of the truth, and use design=.")
    if not psi.converged[0]:
        raise InputError("The fit did not converge, so it cannot serve as the truth.")
    _response_column(state.model)
    return partial(_areas, state, psi, known) if state.model._is_area_level else _Units(state, psi, known)


def _in_memory(table: Table | Population, models: Sequence[Model]) -> Population:
    population = table if isinstance(table, Population) else Population(table)
    if population.excludes_sample or population.area:
        raise InputError("A study samples its population, so it takes neither excludes_sample nor another area column.")
    if isinstance(population.table, pd.DataFrame):
        return population
    formulas, areas = [Formula(model.formula) for model in models], source_columns([models[0].area])
    covariates = [name for formula in formulas for name in formula.covariates]
    numbers, categories = ([name for one in formulas for name in one.uses[use]] for use in ("numbers", "categories"))
    present = column_names(population.table, "population", [*areas, *covariates, *numbers])
    names, record = [name for name in present if name and present.count(name) == 1], Record()
    spare = [name for name in names if name not in (*covariates, population.weights)]
    frame = read_table(
        population.table,
        "population",
        names,
        numbers=numbers,
        categories=[*areas, *categories],
        spare=spare,
        record=record,
    )
    warn_of(record.notes)
    return replace(population, table=frame)


def _response_column(model: Bindable) -> str:
    formula = Formula(model.formula)
    if formula.response_columns != [formula.response_name]:
        raise InputError(f"To be simulated, the response must be a plain column, not {formula.response_name!r}.")
    return formula.response_name


def _stated(model: Model, table: pd.DataFrame, params: Mapping[str, Any]) -> tuple[FitState, Parameters]:
    """A model is bound to data before it can simulate. Any response will do that lies in its range."""
    response, rng = _response_column(model), np.random.default_rng(0)
    if len(table) > _MOST_BOUND_ROWS and not model._is_area_level:
        table = table.sample(_MOST_BOUND_ROWS, random_state=rng)
    shares = rng.uniform(0.2, 0.8, len(table))
    try:
        state = fit_quietly(model, table if response in table else table.assign(**{response: shares}))
    except InputError:
        if response in table:
            raise
        state = fit_quietly(model, table.assign(**{response: shares.round()}))
    fit = Fit(state)
    names = list(fit.params)
    if fit.engine == "graph":  # its other entries follow from these
        names = [variable.name for variable in fit.pymc_model.free_RVs if variable.name in names]
    if set(params) != set(names):
        raise InputError(f"params must give {listing(names, 20)}, but gives {listing(params, 20) or 'nothing'}.")
    values = {}
    for name in names:
        own, given = fit.params[name], params[name]
        if isinstance(own, pd.Series) and isinstance(given, Mapping | pd.Series):
            given = [given.get(term, np.nan) for term in own.index]
        values[name] = np.asarray(given, dtype=float)[None]
        if values[name].shape[1:] != np.shape(own) or not np.isfinite(values[name]).all():
            wanted = f"a number for each of {listing(own.index, 20)}" if isinstance(own, pd.Series) else "a number"
            raise InputError(f"params[{name!r}] must be {wanted}, not {params[name]!r}.")
    psi = Parameters({**state.psi.values, **values}, np.array([True]))
    with np.errstate(all="ignore"), suppress(ValueError):  # NumPy's samplers refuse a negative scale
        if np.isfinite(state.binding.solver.simulate(psi, 1, rng).observed["y"]).all():
            return state, psi
    raise InputError("The model cannot be simulated at these params. Some value is outside the model's range.")


def _areas(state: FitState, psi: Parameters, known: Population, rng: np.random.Generator) -> Population:
    survey, binding = state.survey, state.binding
    assert binding.formulas is not None
    simulated = binding.solver.simulate(psi, 1, rng)
    columns = state.model._as_columns(survey, binding, simulated.observed)
    columns[THETA] = binding.formulas.scale.inverse(simulated.scalar_effects)[0]
    return replace(known, table=known.table.iloc[survey._table_rows].assign(**columns))


class _Units:
    def __init__(self, state: FitState, psi: Parameters, known: Population) -> None:
        survey, solver = state.survey, cast(UnitSolver, state.binding.solver)
        require_independent_areas(solver.capabilities, "Simulating a population")
        used = [survey.area_column, *survey.coding.columns, *(column.name for column in survey.columns)]
        frame = read_table(known.table, "population", used)
        require_complete(frame)
        columns = model_columns(frame, survey.columns, survey.area_column, "population")
        rows, area = Rows(survey.coding.matrix(frame, "population"), columns), index_codes(frame[survey.area_column])[0]
        self._order = np.argsort(area, kind="stable")
        self._rows = [rows.take(own) for own in np.split(self._order, np.bincount(area).cumsum()[:-1])]
        self._solver, self._psi, self._known, self._name = solver, psi, known, survey.response_name

    def __call__(self, rng: np.random.Generator) -> Population:
        response, psi, count = self._solver.response, self._psi, len(self._rows)
        # Independent areas are alike before their data, so the draws of one area serve as theirs.
        anywhere = self._solver.sample.choose(np.array([-1]), ["anywhere"])
        scores = scores_around(self._solver, anywhere, rng.standard_normal((1, count)), None)
        drawn = self._solver.prior(psi).select(anywhere).draw(scores)
        effects = [drawn.one(0, slice(area, area + 1)) for area in range(count)]
        seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(count)
        parts = zip(self._rows, effects, seeds, strict=True)
        y = np.empty(len(self._order))
        y[self._order] = np.concatenate(
            [response.draw(psi, rows, u, response.noise(rows, 1, seed))[0] for rows, u, seed in parts]
        )
        return replace(self._known, table=self._known.table.assign(**{self._name: y}))
