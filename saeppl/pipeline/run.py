"""Plan and run a prediction from a fit and a request, and benchmark the results if that was asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from saeppl.core.contract import is_unit_level
from saeppl.data.files.notes import file_settings
from saeppl.diagnostics.cluster_checks import ignored_cluster_notes
from saeppl.errors import InputError
from saeppl.pipeline.area_plan import area_level_plan
from saeppl.pipeline.benchmarked import BenchmarkPlan
from saeppl.pipeline.blocks import predict
from saeppl.pipeline.entries import entries_plan
from saeppl.pipeline.options import PredictOptions
from saeppl.pipeline.outcome import Outcome
from saeppl.pipeline.request import PredictionPlan, PredictRequest
from saeppl.pipeline.unit_plan import unit_level_plan
from saeppl.solvers.binding import FitState
from saeppl.survey.benchmarking import Benchmark


def plan_for(state: FitState, request: PredictRequest, options: PredictOptions) -> PredictionPlan:
    """Read the population, check it against the fit, and return the plan of what is to be predicted."""
    survey = state.survey
    formulas = state.binding.formulas
    if request.change is not None and survey.time_column is None:
        raise InputError("change= compares two times of one model, so the model needs time=.")
    if formulas is None:
        plan = unit_level_plan(state, request, options)
    else:
        plan = (entries_plan if formulas.entries else area_level_plan)(state, request, options)
    settings = {
        "model": repr(state.model),
        "design": {name: column for name, column in vars(survey.sampling).items() if column},
        "survey_rows": len(survey.sample.y),
        "engine": state.engine.name,
        **file_settings(survey.files),
        **plan.settings,
        "indicators": [indicator.name for indicator in plan.indicators],
    }
    cautions: list[str] = []
    if request.wants_notes and state.converged:
        cautions += [*state.cautions, *ignored_cluster_notes(state)]
    check = plan.covariate_check if request.wants_notes else None
    return replace(plan, settings=settings, notes=[*plan.notes, *cautions], covariate_check=check)


def outcomes(
    state: FitState, request: PredictRequest, each: Sequence[PredictOptions], benchmark: str | Benchmark | None
) -> list[Outcome]:
    """Return one result for each set of options. They may differ in MSE, interval and level, and share a bootstrap."""

    def run(plan: PredictionPlan, each: Sequence[PredictOptions]) -> list[Outcome]:
        return predict(plan, state.psi, state.method, [plan.settle(options) for options in each])

    plan_of = partial(plan_for, state, options=each[0])
    if benchmark is None:
        return run(plan_of(request), each)
    if isinstance(benchmark, str):
        benchmark = Benchmark(benchmark)
    if not isinstance(benchmark, Benchmark):
        raise InputError(f"benchmark must be 'direct' or as in sp.Benchmark({{'mean': 19000}}), not {benchmark!r}.")
    if request.change is not None:
        raise InputError("A benchmark adjusts the levels, and not their change. Leave out change= or benchmark=.")
    if benchmark.by is None and state.survey.time_column is not None:
        benchmark = replace(benchmark, by=state.survey.time_column)  # each time has its own figure
    plan = plan_of(replace(request, by=None))
    has_weights = state.survey.has_weights or not is_unit_level(state.solver)
    benchmarking = BenchmarkPlan.make(benchmark, plan, request, state.survey, has_weights)
    if request.by is None:
        return [benchmarking.apply(areas, areas) for areas in run(plan, each)]
    # The domains inherit the areas' adjustments, so that the two levels agree.
    needs_mse = benchmark.method == "mse-weighted"
    unwanted = {"interval"} if needs_mse else {"mse", "interval"}
    areas = run(
        plan_of(replace(request, by=None, only=list(benchmarking.figures))),
        [
            replace(one, mse=one.mse if needs_mse else None, interval=None, left_open=one.left_open - unwanted)
            for one in each
        ],
    )
    return list(map(benchmarking.apply, areas, run(plan_of(request), each)))
