"""Where each run's population comes from: a table, a function, or a fitted or stated model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from saeppl.api.fit import Fit
from saeppl.api.fitting import fit_quietly
from saeppl.core.arrays import AREA, Parameters, Rows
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

# A function that draws one run's population, whose table is always a pandas frame.
Populations: TypeAlias = Callable[[np.random.Generator], Population]

THETA = "theta"  # the column of an area-level population that holds the truth
_MOST_BOUND_ROWS = 20_000


def populations(
    truth: Any, population: Table | Population | None, params: Mapping[str, Any] | None, models: Sequence[Model]
) -> Populations:
    """Return a function that draws each run's population from `truth`.

    The study's `models` decide how the columns of a file are read.
    """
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
    """Return the population with its table as a pandas frame, reading it if necessary."""
    population = table if isinstance(table, Population) else Population(table)
    if population.excludes_sample or population.area:
        raise InputError("A study samples its population, so it takes neither excludes_sample nor another area column.")
    if isinstance(population.table, pd.DataFrame):
        return population
    formulas = [Formula(model.formula) for model in models]
    areas = source_columns([models[0].area])
    covariates = [name for formula in formulas for name in formula.covariates]
    numbers, categories = ([name for one in formulas for name in one.uses[use]] for use in ("numbers", "categories"))
    present = column_names(population.table, "population", [*areas, *covariates, *numbers])
    names = [name for name in present if name and present.count(name) == 1]
    record = Record()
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
    """Return the name of the response, which must be a plain column."""
    formula = Formula(model.formula)
    if formula.response_columns != [formula.response_name]:
        raise InputError(f"To be simulated, the response must be a plain column, not {formula.response_name!r}.")
    return formula.response_name


def _stated(model: Model, table: pd.DataFrame, params: Mapping[str, Any]) -> tuple[FitState, Parameters]:
    """Return a fit's state and the checked parameters for a model with stated `params`.

    A model can simulate only once it is bound to data, so it is fitted first. If the table has no response, any made-up
    values in the response's range will do.
    """
    response = _response_column(model)
    rng = np.random.default_rng(0)
    if len(table) > _MOST_BOUND_ROWS and not model._is_area_level:
        table = table.sample(_MOST_BOUND_ROWS, random_state=rng)
    placeholder = rng.uniform(0.2, 0.8, len(table))
    try:
        state = fit_quietly(model, table if response in table else table.assign(**{response: placeholder}))
    except InputError:
        if response in table:
            raise
        state = fit_quietly(model, table.assign(**{response: placeholder.round()}))
    fit = Fit(state)
    names = list(fit.params)
    if fit.engine == "graph":  # the other parameters are functions of the free variables
        names = [variable.name for variable in fit.pymc_model.free_RVs if variable.name in names]
    if set(params) != set(names):
        raise InputError(f"params must give {listing(names, 20)}, but gives {listing(params, 20) or 'nothing'}.")
    values = {}
    for name in names:
        fitted = fit.params[name]
        given = params[name]
        if isinstance(fitted, pd.Series) and isinstance(given, Mapping | pd.Series):
            given = [given.get(term, np.nan) for term in fitted.index]
        values[name] = np.asarray(given, dtype=float)[None]
        if values[name].shape[1:] != np.shape(fitted) or not np.isfinite(values[name]).all():
            wanted = (
                f"a number for each of {listing(fitted.index, 20)}" if isinstance(fitted, pd.Series) else "a number"
            )
            raise InputError(f"params[{name!r}] must be {wanted}, not {params[name]!r}.")
    psi = Parameters({**state.psi.values, **values}, np.array([True]))
    with np.errstate(all="ignore"), suppress(ValueError):  # NumPy's samplers refuse a negative scale
        if np.isfinite(state.binding.solver.simulate(psi, 1, rng).observed["y"]).all():
            return state, psi
    raise InputError("The model cannot be simulated at these params. Some value is outside the model's range.")


def _areas(state: FitState, psi: Parameters, known: Population, rng: np.random.Generator) -> Population:
    """Simulate an area-level population: each area's observed columns and its true value."""
    survey = state.survey
    binding = state.binding
    assert binding.formulas is not None
    if binding.formulas.entries:
        raise InputError("A study needs one true value for each area, and this model's θ has several entries.")
    simulated = binding.solver.simulate(psi, 1, rng)
    columns = state.model._as_columns(survey, binding, simulated.observed)
    columns[THETA] = binding.formulas.scale.inverse(simulated.scalar_effects)[0]
    return replace(known, table=known.table.iloc[survey._table_rows].assign(**columns))


class _Units:
    """Simulates a response for every unit of a population, under a unit-level model."""

    def __init__(self, state: FitState, psi: Parameters, known: Population) -> None:
        survey = state.survey
        solver = cast(UnitSolver, state.binding.solver)
        require_independent_areas(solver.capabilities, "Simulating a population")
        used = [survey.area_column, *survey.covariates, *(column.name for column in survey.columns)]
        frame = read_table(known.table, "population", [*used, *(one.column for one in survey.groupings.values())])
        require_complete(frame)
        columns = model_columns(frame, survey.columns, survey.area_column, "population")
        columns |= {name: coding.matrix(frame, "population") for name, coding in survey.further.items()}
        area = index_codes(frame[survey.area_column])[0]
        unsampled = np.full(area.max() + 1, -1)
        groups = {term: one.in_population(frame[one.column], area, unsampled) for term, one in survey.groupings.items()}
        rows = Rows(survey.coding.matrix(frame, "population"), columns, groups)
        self._order = np.argsort(area, kind="stable")
        self._rows = [rows.take(members) for members in np.split(self._order, np.bincount(area).cumsum()[:-1])]
        self._solver = solver
        self._psi = psi
        self._known = known
        self._name = survey.response_name

    def __call__(self, rng: np.random.Generator) -> Population:
        response = self._solver.response
        psi = self._psi
        count = len(self._rows)
        # Independent areas share one prior, so `count` draws for one unsampled area give an effect for each area.
        unsampled_area = self._solver.sample.choose(np.array([-1]), ["anywhere"])
        scores = scores_around(self._solver, unsampled_area, rng.standard_normal((1, count)), None)
        others = scores.terms[AREA][..., 1:]
        others[:] = rng.standard_normal(others.shape)
        drawn = self._solver.prior(psi).select(unsampled_area).draw(scores)
        effects = [drawn.one(0, slice(area, area + 1)) for area in range(count)]
        seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(count)
        parts = zip(self._rows, effects, seeds, strict=True)
        y = np.empty(len(self._order))
        y[self._order] = np.concatenate(
            [response.draw(psi, rows, effect, response.noise(rows, 1, seed))[0] for rows, effect, seed in parts]
        )
        return replace(self._known, table=self._known.table.assign(**{self._name: y}))
