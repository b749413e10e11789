"""Read a population and a list of indicators into what is to be predicted."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from saeppl.arrays import Array, Parameters
from saeppl.contract import AreaSolver, UnitSolver, allows_for_selection
from saeppl.data.area_means import read_area_means
from saeppl.data.area_table import read_area_table
from saeppl.data.census import read_census
from saeppl.data.codes import code_text
from saeppl.data.population import AreaMeans, Population
from saeppl.data.portions import Placement
from saeppl.data.survey import Survey
from saeppl.data.tables import Table
from saeppl.errors import InputError, check_choice, listing
from saeppl.formulas import AreaFormulas, Predictor
from saeppl.indicators.catalogue import Indicator, IndicatorRequest, unit_indicators
from saeppl.indicators.of_theta import theta_functions
from saeppl.prediction.area_block import AreaTargets
from saeppl.prediction.block import Targets
from saeppl.prediction.integrals import Integrals
from saeppl.prediction.plug_in import PREDICTORS
from saeppl.prediction.unit_block import UnitTargets

Threshold: TypeAlias = float | str | Callable[[Array], float] | None


class Automatic(NamedTuple):
    """What is used where the user has not chosen."""

    mse: str = "conditional"
    interval: str = "calibrated"
    replicates: int = 200


@dataclass(frozen=True)
class Request:
    """The targets, with the labels that their results will need."""

    targets: Targets
    indicators: Sequence[str]
    areas: pd.Index
    n_sample: Array
    n_population: Array
    settings: Mapping[str, Any]  # the threshold and the predictor, for the record
    notes: Sequence[str]
    automatic: Automatic


def area_request(
    survey: Survey,
    solver: AreaSolver,
    formulas: AreaFormulas,
    population: Table | Population | AreaMeans | None,
    indicators: IndicatorRequest | None,
    threshold: Threshold,
    predictor: str | None,
    seed: int,
    draws: int,
) -> Request:
    chosen = theta_functions("theta" if indicators is None else indicators)
    if threshold is not None:
        raise InputError("An area-level model has no units to compare with a threshold. Leave threshold= out.")
    name = next(iter(formulas.predictors)) if predictor is None else predictor
    predictors = _with_kernel(solver, formulas.predictors)
    check_choice("predictor", name, predictors)
    rule = predictors[name]
    functions = [indicator.name for indicator in chosen if not indicator.is_theta]
    if predictor not in (None, "best", "kernel") and functions:
        raise InputError(f"predictor={name!r} is for θ itself, not for {listing(functions)}. Use predictor='best'.")
    table = read_area_table(population, survey)
    keys = [code_text(label) for label in table.labels.tolist()]
    mse = "conditional" if functions and rule.automatic_mse == "analytic" else rule.automatic_mse
    return Request(
        targets=AreaTargets(solver, formulas, rule, keys, table.sampled, table.rows, chosen, seed, draws),
        indicators=[indicator.name for indicator in chosen],
        areas=table.labels,
        n_sample=np.append(formulas.sample_sizes, 0)[table.sampled],
        n_population=np.full(len(keys), np.nan),
        settings={"threshold": None, "predictor": name},
        notes=table.notes,
        # A bootstrap interval rests on the few most extreme replicates, so it needs more of them.
        automatic=Automatic(
            mse, formulas.automatic_interval, 400 if formulas.automatic_interval == "bootstrap" else 200
        ),
    )


def _with_kernel(solver: AreaSolver, predictors: Mapping[str, Predictor]) -> Mapping[str, Predictor]:
    """The kernel matches on the response alone. Its uncertainty starts from that of the conditional mean."""
    if len(solver.sample.observed) > 1:
        return predictors
    best = predictors.get("best")
    return {**predictors, "kernel": best if best and best.estimate is None else Predictor()}


def unit_request(
    survey: Survey,
    solver: UnitSolver,
    psi: Parameters,
    population: Table | Population | AreaMeans | None,
    indicators: IndicatorRequest | None,
    threshold: Threshold,
    predictor: str | None,
    seed: int,
    draws: int,
    placement: Placement,
) -> Request:
    predictor = "best" if predictor is None else predictor
    check_choice("predictor", predictor, PREDICTORS)
    if population is None:
        raise InputError("A unit-level model predicts for a population: give a table of its units, or AreaMeans.")
    if not isinstance(population, Population | AreaMeans):
        population = Population(population)
    weighted = isinstance(population, Population) and population.weights is not None
    chosen = unit_indicators("mean" if indicators is None else indicators, weighted)
    line = _threshold(threshold, survey, chosen)
    if isinstance(population, AreaMeans):
        if population.size is not None and allows_for_selection(solver):
            raise InputError(
                "Under informative sampling, what an area's sample leaves cannot be told from its means. "
                "Give a table of units, or leave out size= to treat the areas as infinite."
            )
        _check_area_means(population, chosen, Integrals(solver.response, chosen), psi)
        census = read_area_means(population, survey)
    else:
        census = read_census(population, survey, line, placement)
    portions = census.portions
    if len(portions) == 1 and not placement.workers:  # read now, so that a fault shows before the bootstrap
        areas = portions[0](placement.threads)
        portions = [lambda workers: areas]
    return Request(
        targets=UnitTargets(solver, portions, chosen, seed, draws, predictor),
        indicators=[indicator.name for indicator in chosen],
        areas=census.labels,
        n_sample=census.n_sample,
        n_population=census.n_population,
        settings={"threshold": line, "predictor": predictor},
        notes=census.notes,
        automatic=Automatic(),
    )


def _threshold(threshold: Threshold, survey: Survey, indicators: Sequence[Indicator]) -> float | str | None:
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
    line = threshold(survey.sample.y.copy()) if callable(threshold) else threshold
    if not isinstance(line, Real) or isinstance(line, bool) or not 0 < line < np.inf:
        raise InputError(f"The threshold must be one positive number, not {line!r}.")
    return float(line)


def _check_area_means(means: AreaMeans, indicators: Sequence[Indicator], integrals: Integrals, psi: Parameters) -> None:
    nonlinear = [indicator.name for indicator in indicators if not integrals.is_linear(psi, indicator)]
    if nonlinear:
        raise InputError(
            f"Area means do not determine {listing(nonlinear)} under this model. They serve the mean and total "
            "of NestedError with no transformation and engine='auto'; anything else needs a table of units."
        )
    if means.size is None and any(indicator.is_total for indicator in indicators):
        raise InputError("A total needs the population sizes: give AreaMeans(table, size=...).")
