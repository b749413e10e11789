"""From a fit and what is wanted of it to outcomes, benchmarked if need be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from saeppl.contract import UnitSolver
from saeppl.data.files.notes import file_settings
from saeppl.errors import InputError
from saeppl.front.benchmarked import Plan
from saeppl.front.choices import Wishes
from saeppl.front.diagnosing import misfit_notes
from saeppl.front.outcome import Outcome
from saeppl.front.predicting import predict
from saeppl.front.targets import Request, Wanted, area_request, unit_request
from saeppl.survey.benchmarking import Benchmark

if TYPE_CHECKING:
    from saeppl.front.fit import Fit


def request_for(fit: Fit, wanted: Wanted) -> Request:
    survey, solver, formulas = fit._survey, fit._binding.solver, fit._binding.formulas
    if formulas:
        request = area_request(survey, solver, formulas, wanted)
    else:
        request = unit_request(survey, cast(UnitSolver, solver), fit._psi, wanted)
    settings = {
        "model": repr(fit._model),
        "design": {name: column for name, column in vars(survey.sampling).items() if column},
        "survey_rows": len(survey.sample.y),
        "engine": fit._engine,
        **file_settings(survey.files),
        **request.settings,
        "indicators": [indicator.name for indicator in request.indicators],
    }
    cautions = []
    if survey.solvers is None and fit.converged:  # a study shows no notes, and these take time
        cautions += fit._cautions
        if not formulas:
            cautions += misfit_notes(cast(UnitSolver, solver), fit._psi, request.indicators)
    check = request.covariate_check if survey.solvers is None else None
    return replace(request, settings=settings, notes=[*request.notes, *cautions], covariate_check=check)


def outcomes(fit: Fit, wanted: Wanted, each: Sequence[Wishes], benchmark: str | Benchmark | None) -> list[Outcome]:
    """One for each of the wishes, which may differ in their MSE, interval and level."""

    def run(request: Request, each: Sequence[Wishes]) -> list[Outcome]:
        return predict(request, fit._psi, fit.method, [wished.for_request(request) for wished in each])

    if benchmark is None:
        return run(request_for(fit, wanted), each)
    if isinstance(benchmark, str):
        benchmark = Benchmark(benchmark)
    if not isinstance(benchmark, Benchmark):
        raise InputError(f"benchmark must be 'direct' or as in sp.Benchmark({{'mean': 19000}}), not {benchmark!r}.")
    request, binding = request_for(fit, replace(wanted, by=None)), fit._binding
    has_weights = bool(binding.formulas or fit._survey.sampling.weights) or binding.weights is not None
    plan = Plan.make(benchmark, request, wanted, fit._survey, has_weights)
    if wanted.by is None:
        return [plan.apply(areas, areas) for areas in run(request, each)]
    # The domains inherit the areas' adjustments, so that the two levels agree.
    needs_mse = benchmark.method == "mse-weighted"
    areas = run(
        request_for(fit, replace(wanted, by=None, indicators=list(plan.figures))),
        [replace(wished, mse=wished.mse if needs_mse else None, interval=None) for wished in each],
    )
    return list(map(plan.apply, areas, run(request_for(fit, wanted), each)))
