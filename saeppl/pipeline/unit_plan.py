"""Plan a prediction under a unit-level model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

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
from saeppl.indicators.catalogue import Indicator, unit_indicators
from saeppl.indicators.lines import Lines, entropy_notes
from saeppl.pipeline.context import posterior_in_context
from saeppl.pipeline.estimated_lines import EstimatedLines
from saeppl.pipeline.options import Automatic, PredictOptions
from saeppl.pipeline.request import PredictionPlan, PredictRequest
from saeppl.pipeline.tails import tail_flags
from saeppl.prediction.domains import DomainTargets
from saeppl.prediction.unit.block import UnitTargets
from saeppl.prediction.unit.integrals import Integrals
from saeppl.prediction.unit.plug_in import PREDICTORS
from saeppl.solvers.binding import FitState

_MOST_POSTERIOR_DRAWS = 50_000  # each has tables of its own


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
    lines = Lines.of(request.threshold, chosen)
    if weighted and lines.estimated:
        people, line_notes = _people_in_survey(survey, str(vars(population)["weights"]))
    values = lines.values(survey.sample.y, survey.selection.weights, people)
    chosen = [one for one in lines.applied(chosen, values) if request.only is None or one.name in request.only]
    line_notes += entropy_notes(chosen, survey.sample.y)
    domains = request.domains(survey)
    if isinstance(population, AreaMeans):
        _check_area_means(population, chosen, solver, psi, domains)
        census = read_area_means(population, survey, domains)
    else:
        census = read_census(population, survey, lines.columns, request.placement, domains)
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
    estimated = None
    is_wanted = options.mse or options.interval or {"mse", "interval"} & options.left_open
    if is_wanted and any(one.estimated_line is not None for one in chosen):
        estimated = EstimatedLines.of(lines, survey, people, census, targets)
        line_notes += estimated.notes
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
            **lines.settings(values, estimated.standard_errors if estimated else None),
            "predictor": predictor,
        }
        | file_settings(census.files),
        notes=[*census.notes, *place_notes, *line_notes, *context_notes],
        automatic=Automatic("posterior", "posterior") if has_posterior(solver) else Automatic(),
        covariate_check=CovariateCheck.of_units(survey, solver, psi),
        posterior=posterior,
        flags=tail_flags(chosen, survey.sample.y) if binding.guesses_tails else {},
        estimated_lines=estimated,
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
