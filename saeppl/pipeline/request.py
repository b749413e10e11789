"""Turn a request, which names a population and indicators, into a plan of what is to be predicted."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from saeppl.core.area_contract import AreaFormulas, Predictor, direct_variances
from saeppl.core.arrays import Array, Parameters
from saeppl.core.contract import Solver, UnitSolver, has_posterior, is_informative
from saeppl.data.census import read_census
from saeppl.data.codes import code_text, match_codes
from saeppl.data.columns import missing_cells, positive_numbers
from saeppl.data.files.notes import file_settings
from saeppl.data.population.area_means import read_area_means
from saeppl.data.population.area_table import read_area_table, rows_by_area
from saeppl.data.population.domains import Domains, column_list, read_domains
from saeppl.data.population.portions import Placement
from saeppl.data.population.records import AreaMeans, Population
from saeppl.data.survey import Survey
from saeppl.data.tables import Table
from saeppl.diagnostics.covariate_checks import CovariateCheck
from saeppl.errors import InputError, check_choice, check_limit, listing
from saeppl.indicators.catalogue import Indicator, IndicatorRequest, arguments_of, unit_indicators
from saeppl.indicators.of_theta import theta_functions
from saeppl.pipeline.context import posterior_in_context
from saeppl.pipeline.options import Automatic, PredictOptions
from saeppl.prediction.area.block import AreaTargets
from saeppl.prediction.block import Targets
from saeppl.prediction.domains import DomainTargets
from saeppl.prediction.unit.block import UnitTargets
from saeppl.prediction.unit.integrals import Integrals
from saeppl.prediction.unit.plug_in import PREDICTORS

Threshold: TypeAlias = float | str | Callable[..., float] | None

_MOST_POSTERIOR_DRAWS = 50_000  # each has tables of its own
_CHECKING_DRAWS = 20  # at the posterior mean, where they serve only to find each indicator's range
_MOST_PEOPLE = 2_000_000


@dataclass(frozen=True)
class PredictRequest:
    """The arguments of `predict` that say what to estimate, and for which population."""

    population: Table | Population | AreaMeans | None
    indicators: IndicatorRequest | None
    threshold: Threshold
    predictor: str | None
    by: str | Sequence[str] | None
    placement: Placement
    wants_notes: bool = True  # a simulation study shows no notes, and some are slow to compute
    posterior: Parameters | None = None  # the user's draws of the parameters, to predict from

    @property
    def table(self) -> Table:
        """The population's table, without any `Population` or `AreaMeans` around it."""
        if self.population is None:
            raise InputError("Regions and subgroups are columns of the population, so give its table.")
        return self.population.table if isinstance(self.population, Population | AreaMeans) else self.population

    def area_column(self, default: str) -> str:
        """Return the population's column of area codes, or `default` if it names none."""
        return (self.population.area if isinstance(self.population, Population | AreaMeans) else None) or default

    def domains(self, survey: Survey) -> Domains | None:
        """Read the regions or subgroups that `by` names. Return None if there is no `by`."""
        if self.by is None:
            return None
        domains = read_domains(self.table, self.area_column(survey.area_column), column_list(self.by), self.placement)
        return domains.labelled_like(survey)


@dataclass(frozen=True)
class PredictionPlan:
    """The targets to predict, with the labels that their results will need.

    A cell is an area, or the part of a domain that lies in one area. `cell_areas` and `cell_domains` give each
    cell's area and domain. Without `by=`, each area is its own domain.
    """

    targets: Targets
    indicators: Sequence[Any]  # indicators of the units' responses, or functions of θ
    areas: pd.Index
    n_sample: Array
    n_population: Array
    cell_areas: Array
    cell_domains: Array
    settings: Mapping[str, Any]  # recorded in the result
    notes: Sequence[str]
    automatic: Automatic = Automatic()  # noqa: RUF009
    further: pd.DataFrame | None = None  # more columns, with a row for each area
    direct_variance: Array | None = None  # (K, A), where the model knows it
    covariate_check: CovariateCheck | None = None
    posterior: Parameters | None = None  # draws of the parameters, if estimates are to be posterior means

    def settle(self, options: PredictOptions) -> PredictOptions:
        """Return the options with the automatic choices filled in, after checking that they suit these targets."""
        options = options.settled(self.automatic, self.targets)
        options.check_size(len(self.indicators), len(self.areas), len(self.targets.solver.sample.y))
        return options

    def over(self, domains: Domains, targets: Targets, **changes: Any) -> PredictionPlan:
        """Return a copy of the plan that predicts these domains in place of the areas."""
        further = domains.labels if domains.labels.shape[1] > 1 else None
        settings = {**self.settings, "by": " and ".join(domains.labels)}
        return replace(self, targets=targets, areas=domains.names, settings=settings, further=further, **changes)


def area_level_plan(
    survey: Survey, solver: Solver, formulas: AreaFormulas, request: PredictRequest, options: PredictOptions
) -> PredictionPlan:
    """Check the request against an area-level model, read its areas, and return the plan."""
    chosen = theta_functions("theta" if request.indicators is None else request.indicators)
    if request.threshold is not None:
        raise InputError("An area-level model has no units to compare with a threshold. Leave threshold= out.")
    name = next(iter(formulas.predictors)) if request.predictor is None else request.predictor
    predictors = _with_kernel(solver, formulas.predictors)
    check_choice("predictor", name, predictors)
    rule = predictors[name]
    functions = [indicator.name for indicator in chosen if not indicator.is_theta]
    if request.predictor not in (None, "best", "kernel") and functions:
        raise InputError(f"predictor={name!r} is for θ itself, not for {listing(functions)}. Use predictor='best'.")
    table = read_area_table(request.population, survey)
    notes = list[str]()
    area = request.area_column(survey.area_column)
    keys = [code_text(label) for label in table.labels.tolist()]
    sizes = np.full(len(table.labels), np.nan)
    if isinstance(request.population, Population) and (size := request.population.weights):
        frame = rows_by_area(request.table, area, table.labels, [size], notes)
        sizes = positive_numbers(frame[size], frame[area], "population")
    mse = "conditional" if functions and rule.automatic_mse == "analytic" else rule.automatic_mse
    variance = np.append(direct_variances(formulas), np.nan)[table.sampled]
    targets = AreaTargets(
        solver, formulas, rule, keys, table.sampled, table.rows, sizes, chosen, options.seed, options.draws
    )
    plan = PredictionPlan(
        targets=targets,
        indicators=chosen,
        areas=table.labels,
        n_sample=np.append(formulas.sample_sizes, 0)[table.sampled],
        n_population=sizes,
        cell_areas=np.arange(len(keys)),
        cell_domains=np.arange(len(keys)),
        settings={"by": str(survey.area_column), "threshold": None, "predictor": name} | file_settings(table.files),
        notes=table.notes,
        # A bootstrap interval rests on the few most extreme replicates, so it needs more of them.
        automatic=Automatic(
            mse, formulas.automatic_interval, 400 if formulas.automatic_interval == "bootstrap" else 200
        ),
        direct_variance=np.where([[indicator.is_theta] for indicator in chosen], variance, np.nan),
        covariate_check=CovariateCheck.of_areas(survey, table.rows.x),
    )
    if (domains := request.domains(survey)) is None:
        return plan
    if functions or name == "kernel" or rule.leading or np.isnan(sizes).any():
        raise InputError(
            "Under an area-level model, by= averages θ over the areas, so it needs their sizes, as "
            "Population(table, weights=...). It serves no function of θ, no kernel, and no log-scale measurement error."
        )
    order = match_codes(list(table.labels), list(domains.areas)).position[domains.area]
    shares = sizes[order] / np.bincount(domains.domain, sizes[order])[domains.domain]
    return plan.over(
        domains,
        DomainTargets.of_areas(targets.take(order), domains.domain),
        **_summed(plan, order, domains.domain),
        automatic=Automatic(),
        covariate_check=CovariateCheck.of_areas(survey, table.rows.x[order]),
        direct_variance=np.bincount(domains.domain, shares**2 * variance[order])[None],
    )


def _with_kernel(solver: Solver, predictors: Mapping[str, Predictor]) -> Mapping[str, Predictor]:
    """Add the "kernel" predictor if the response is the only observed column, since it matches on that alone.

    The kernel's MSE and interval start from those of the conditional mean.
    """
    if len(solver.sample.observed) > 1:
        return predictors
    best = predictors.get("best")
    return {**predictors, "kernel": best if best and best.estimate is None else Predictor()}


def _summed(plan: PredictionPlan, areas: Array, domain: Array) -> dict[str, Array]:
    """Return the plan's fields that change when areas are grouped into domains."""
    sums = {name: np.bincount(domain, getattr(plan, name)[areas]) for name in ("n_sample", "n_population")}
    return sums | {"cell_areas": areas, "cell_domains": domain}


def unit_level_plan(
    survey: Survey, solver: UnitSolver, psi: Parameters, request: PredictRequest, options: PredictOptions
) -> PredictionPlan:
    """Check the request against a unit-level model, read the population, and return the plan."""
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
    portions = census.portions
    if len(portions) == 1 and not request.placement.workers:  # read now, so that a fault shows before the bootstrap
        areas = portions[0](request.placement.threads)
        portions = [lambda workers: areas]
    posterior, draws, context_notes = request.posterior, options.draws, list[str]()
    if has_posterior(solver):
        draws = _CHECKING_DRAWS
        if posterior is None:
            check_limit("draws", options.draws, _MOST_POSTERIOR_DRAWS, 3000)
            portions, posterior, context_notes = posterior_in_context(solver, portions, census.cell_areas, options)
        else:
            posterior = solver.with_tables(posterior, options.seed)
    targets = UnitTargets(solver, portions, chosen, options.seed, draws, predictor)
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
        notes=[*census.notes, *line_notes, *context_notes],
        automatic=Automatic("posterior", "posterior") if has_posterior(solver) else Automatic(),
        covariate_check=CovariateCheck.of_units(survey, solver, psi),
        posterior=posterior,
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
            "of NestedError with no transformation and engine='auto'; anything else needs a table of units."
        )
    if means.size is None and (domains or any(indicator.is_total for indicator in indicators)):
        raise InputError("A total, or a region's mean, needs the population sizes: give AreaMeans(table, size=...).")
