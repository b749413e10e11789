"""Plan a prediction under an area-level model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from saeppl.core.area_contract import Predictor, direct_variances
from saeppl.core.arrays import Array
from saeppl.core.contract import Solver
from saeppl.data.codes import match_codes
from saeppl.data.columns import positive_numbers
from saeppl.data.files.notes import file_settings
from saeppl.data.labels import code_texts
from saeppl.data.population.area_table import read_area_table, rows_by_area
from saeppl.data.population.records import Population
from saeppl.diagnostics.covariate_checks import CovariateCheck
from saeppl.errors import InputError, check_choice, listing
from saeppl.indicators.of_theta import theta_functions
from saeppl.pipeline.change import change_plan
from saeppl.pipeline.options import Automatic, PredictOptions
from saeppl.pipeline.request import PredictionPlan, PredictRequest
from saeppl.prediction.area.block import AreaTargets
from saeppl.prediction.domains import DomainTargets
from saeppl.solvers.binding import FitState


def area_level_plan(
    state: FitState, request: PredictRequest, options: PredictOptions, entry: int = 0
) -> PredictionPlan:
    """Check the request against an area-level model, read its areas, and return the plan for one entry of θ."""
    survey = state.survey
    chosen = theta_functions("theta" if request.indicators is None else request.indicators)
    if request.threshold is not None:
        raise InputError("An area-level model has no units to compare with a threshold. Leave threshold= out.")
    table = read_area_table(request.population, survey)
    binding, places, place_notes = state.covering(table.labels, table.sampled)
    solver, formulas = binding.solver, binding.formulas
    assert formulas is not None
    if formulas.entries:
        solver, formulas = formulas.entries.solvers[entry], replace(formulas, direct=formulas.entries.direct[entry])
    name = next(iter(formulas.predictors)) if request.predictor is None else request.predictor
    predictors = _with_kernel(solver, formulas.predictors)
    check_choice("predictor", name, predictors)
    rule = predictors[name]
    functions = [indicator.name for indicator in chosen if not indicator.is_theta]
    if request.predictor not in (None, "best", "kernel") and functions:
        raise InputError(f"predictor={name!r} is for θ itself, not for {listing(functions)}. Use predictor='best'.")
    notes = list[str]()
    area = request.area_column(survey)
    keys = code_texts(table.labels)
    sizes = np.full(len(table.labels), np.nan)
    if isinstance(request.population, Population) and (size := request.population.weights):
        frame = rows_by_area(request.table, area, table.labels, [size], notes)
        sizes = positive_numbers(frame[size], frame[area], "population")
    mse = "conditional" if functions and rule.automatic_mse == "analytic" else rule.automatic_mse
    variance = np.append(direct_variances(formulas), np.nan)[table.sampled]
    targets = AreaTargets(
        solver, formulas, rule, keys, table.sampled, table.rows, sizes, chosen, options.seed, options.draws, places
    )
    plan = PredictionPlan(
        targets=targets,
        indicators=chosen,
        areas=table.labels,
        n_sample=np.append(formulas.sample_sizes, 0)[table.sampled],
        n_population=sizes,
        cell_areas=np.arange(len(keys)),
        cell_domains=np.arange(len(keys)),
        settings={
            "by": str(getattr(survey.area_column, "area", survey.area_column)),
            "threshold": None,
            "predictor": name,
        }
        | file_settings(table.files),
        notes=[*table.notes, *place_notes],
        # A bootstrap interval rests on the few most extreme replicates, so it needs more of them.
        automatic=Automatic(
            mse, formulas.automatic_interval, 400 if formulas.automatic_interval == "bootstrap" else 200
        ),
        direct_variance=np.where([[indicator.is_theta] for indicator in chosen], variance, np.nan),
        covariate_check=CovariateCheck.of_areas(survey, table.rows.x),
    )
    if request.change is not None and functions:
        raise InputError(f"change= is for θ itself, not for {listing(functions)}.")
    if (domains := request.domains(survey)) is None:
        every = np.arange(len(keys))
        return plan if request.change is None else change_plan(plan, request.change, targets, every, np.ones(len(keys)))
    if functions or name == "kernel" or rule.leading or np.isnan(sizes).any():
        raise InputError(
            "Under an area-level model, by= averages θ over the areas, so it needs their sizes, as "
            "Population(table, weights=...). It serves no function of θ, no kernel, and no log-scale measurement error."
        )
    order = match_codes(list(table.labels), list(domains.areas)).position[domains.area]
    shares = sizes[order] / np.bincount(domains.domain, sizes[order])[domains.domain]
    plan = plan.over(
        domains,
        DomainTargets.of_areas(targets.take(order), domains.domain, shares),
        **_summed(plan, order, domains.domain),
        automatic=Automatic(),
        covariate_check=CovariateCheck.of_areas(survey, table.rows.x[order]),
        direct_variance=np.bincount(domains.domain, shares**2 * variance[order])[None],
    )
    return (
        plan
        if request.change is None
        else change_plan(plan, request.change, targets.take(order), domains.domain, shares)
    )


def _with_kernel(solver: Solver, predictors: Mapping[str, Predictor]) -> Mapping[str, Predictor]:
    """Add the "kernel" predictor if an area's own response is all its evidence, since it matches on that alone.

    The kernel's MSE and interval start from those of the conditional mean.
    """
    can = solver.capabilities
    if len(solver.sample.observed) > 1 or not (can.independent_areas and can.conditional_law):
        return predictors
    best = predictors.get("best")
    return {**predictors, "kernel": best if best and best.estimate is None else Predictor()}


def _summed(plan: PredictionPlan, areas: Array, domain: Array) -> dict[str, Array]:
    """Return the plan's fields that change when areas are grouped into domains."""
    sums = {name: np.bincount(domain, getattr(plan, name)[areas]) for name in ("n_sample", "n_population")}
    return sums | {"cell_areas": areas, "cell_domains": domain}
