"""Plan a prediction under a unit-level model, and work out its poverty line."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array, Parameters
from saeppl.core.contract import UnitSolver, has_posterior, is_informative
from saeppl.data.census import read_census
from saeppl.data.columns import missing_cells, positive_numbers
from saeppl.data.files.notes import file_settings
from saeppl.data.labels import code_texts
from saeppl.data.population.area_means import read_area_means
from saeppl.data.population.domains import Domains
from saeppl.data.population.records import AreaMeans, Population
from saeppl.data.survey import Survey
from saeppl.diagnostics.covariate_checks import CovariateCheck
from saeppl.errors import InputError, check_choice, check_limit, listing
from saeppl.indicators.catalogue import Indicator, arguments_of, unit_indicators
from saeppl.pipeline.context import posterior_in_context
from saeppl.pipeline.options import Automatic, PredictOptions
from saeppl.pipeline.request import PredictionPlan, PredictRequest, Threshold
from saeppl.pipeline.tails import tail_flags
from saeppl.prediction.domains import DomainTargets
from saeppl.prediction.unit.block import UnitTargets
from saeppl.prediction.unit.integrals import Integrals
from saeppl.prediction.unit.plug_in import PREDICTORS
from saeppl.solvers.binding import FitState

_MOST_POSTERIOR_DRAWS = 50_000  # each has tables of its own
_MOST_PEOPLE = 2_000_000


def unit_level_plan(state: FitState, request: PredictRequest, options: PredictOptions) -> PredictionPlan:
    """Check the request against a unit-level model, read the population, and return the plan."""
    survey, solver, psi = state.survey, cast(UnitSolver, state.solver), state.psi
    predictor = request.predictor or "best"
    population = request.population
    check_choice("predictor", predictor, PREDICTORS if request.by is None and not has_posterior(solver) else ["best"])
    if population is None:
        raise InputError("A unit-level model predicts for a population: give a table of its units, or AreaMeans.")
    if not isinstance(population, Population | AreaMeans):
        population = Population(population)
    weighted = isinstance(population, Population) and population.weights is not None
    chosen = unit_indicators("mean" if request.indicators is None else request.indicators, weighted)
    people = None
    line_notes = list[str]()
    if weighted and callable(request.threshold) and any(indicator.needs_threshold for indicator in chosen):
        people, line_notes = _people_in_survey(survey, str(vars(population)["weights"]))
    line = poverty_line(request.threshold, survey.sample.y, survey.selection.weights, chosen, people)
    domains = request.domains(survey)
    if isinstance(population, AreaMeans):
        _check_area_means(population, chosen, solver, psi, domains)
        census = read_area_means(population, survey, domains)
    else:
        census = read_census(population, survey, line, request.placement, domains)
    binding, places, place_notes = state.covering(census.areas, census.sampled, census.widened)
    solver = cast(UnitSolver, binding.solver)
    by_key = None if places is None else dict(zip(code_texts(census.areas), places.tolist(), strict=True))
    portions = census.portions
    if len(portions) == 1 and not request.placement.workers:  # read now, so that a fault shows before the bootstrap
        areas = portions[0](request.placement.threads)
        portions = [lambda workers: areas]
    posterior, context_notes = request.posterior, list[str]()
    if has_posterior(solver):
        if posterior is None:
            check_limit("draws", options.draws, _MOST_POSTERIOR_DRAWS, 3000)
            portions, posterior, context_notes = posterior_in_context(solver, portions, census.cell_areas, options)
        else:
            posterior = solver.with_tables(posterior, options.seed)
    targets = UnitTargets(
        solver,
        portions,
        chosen,
        options.seed,
        options.draws,
        predictor,
        posterior if has_posterior(solver) else None,
        by_key,
    )
    described = {name: value for name, value in vars(population).items() if name != "table" and value}
    plan = PredictionPlan(
        targets=targets,
        indicators=chosen,
        areas=census.labels,
        n_sample=census.n_sample,
        n_population=census.n_population,
        cell_areas=census.cell_areas,
        cell_domains=census.cell_domains,
        settings={
            "by": str(survey.area_column),
            "population_options": described,
            "threshold": line,
            "predictor": predictor,
        }
        | file_settings(census.files),
        notes=[*census.notes, *place_notes, *line_notes, *context_notes],
        automatic=Automatic("posterior", "posterior") if has_posterior(solver) else Automatic(),
        covariate_check=CovariateCheck.of_units(survey, solver, psi),
        posterior=posterior,
        flags=tail_flags(chosen, survey.sample.y, line) if binding.guesses_tails else {},
    )
    if domains is None:
        return plan
    outside = [name for name in domains.splitting if name not in survey.coding.columns]
    note = (
        f"The formula lacks {listing(outside)}, so the model takes its groups to differ only through the covariates "
        "and areas. Any further difference is missed, by the intervals too."
    )
    return plan.over(domains, DomainTargets.of_units(targets), notes=[*plan.notes, *[note] * bool(outside)])


def _people_in_survey(survey: Survey, name: str) -> tuple[Array | None, list[str]]:
    """Return how many people each surveyed row stands for, or None and a note if the survey does not say."""
    column = survey.read_column(name)
    if column is None or missing_cells(column).any():
        return None, [
            f"The population counts people by {name!r}, which the survey lacks in some or all rows. So the poverty "
            f"line is that of the survey's rows, and not of its people. Add {name!r} to the survey, or give a number."
        ]
    return positive_numbers(column, pd.Series(survey.areas[survey.sample.area]), "survey"), []


def poverty_line(
    threshold: Threshold, y: Array, weights: Array, indicators: Sequence[Indicator], people: Array | None = None
) -> float | str | None:
    """Return the poverty line as a number or a column's name, or None if no indicator needs one.

    A function is applied to the responses y (n,). Each counts for its number of `people`, and for its survey weight
    too if the function takes `weights`.
    """
    needing = [indicator.name for indicator in indicators if indicator.needs_threshold]
    if not needing:
        return None
    if threshold is None:
        raise InputError(
            f"A poverty line is needed for {listing(needing)}. Give threshold= as a number, a column of the "
            "population, or a function of the survey's response."
        )
    if isinstance(threshold, str):
        return threshold
    line = threshold
    if callable(threshold) and "weights" in arguments_of(threshold):
        line = threshold(y.copy(), weights=weights * (1 if people is None else people))
    elif callable(threshold):
        line = threshold(y.copy() if people is None else _one_for_each_person(y, people))
    if not isinstance(line, Real) or isinstance(line, bool) or not 0 < line < np.inf:
        raise InputError(f"The threshold must be one positive number, not {line!r}.")
    return float(line)


def _one_for_each_person(y: Array, people: Array) -> Array:
    """Repeat each response once for each of its people, for a threshold function that takes no weights.

    If the counts are fractional or huge, return evenly spaced quantiles instead.
    """
    if (people == people.round()).all() and people.sum() <= _MOST_PEOPLE:
        return y.repeat(people.astype(int))
    order = np.argsort(y)
    ranks = (np.arange(_MOST_PEOPLE) + 0.5) * people.sum() / _MOST_PEOPLE
    return y[order][np.searchsorted(people[order].cumsum(), ranks)]


def _check_area_means(
    means: AreaMeans, indicators: Sequence[Indicator], solver: UnitSolver, psi: Parameters, domains: Domains | None
) -> None:
    """Refuse a request that area means alone cannot answer."""
    if means.size is not None and is_informative(solver):
        raise InputError(
            "Under informative sampling, what an area's sample leaves cannot be told from its means. "
            "Give a table of units, or leave out size= to treat the areas as infinite."
        )
    integrals = Integrals.of(solver, indicators)
    nonlinear = [indicator.name for indicator in indicators if not integrals.is_linear(psi, indicator)]
    if nonlinear:
        raise InputError(
            f"Area means do not determine {listing(nonlinear)} under this model. They serve the mean and total "
            "of a linear model with normal errors, no transformation and engine='auto'; "
            "anything else needs a table of units."
        )
    if means.size is None and (domains or any(indicator.is_total for indicator in indicators)):
        raise InputError("A total, or a region's mean, needs the population sizes: give AreaMeans(table, size=...).")
