"""Explain one area's estimate by predicting it again with less and less of what is known about it.

The steps are differences between predictions, so they add up to the estimate under any model.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import match_codes
from saeppl.data.labels import SEPARATOR, code_texts, shown_text, split_time
from saeppl.data.tables import as_table
from saeppl.errors import InputError, listing, suggestion, warn_of
from saeppl.indicators.catalogue import IndicatorRequest
from saeppl.pipeline.options import predict_options
from saeppl.pipeline.outcome import Outcome
from saeppl.pipeline.request import PredictRequest, Threshold
from saeppl.pipeline.run import outcomes
from saeppl.pipeline.what_if import AreaWhatIf, UnitWhatIf, WhatIf, without_own_sample
from saeppl.prediction.area.entries import EntryTargets
from saeppl.prediction.unit.block import UnitTargets
from saeppl.results.explanation import Explanation
from saeppl.runtime.interrupting import interruptible
from saeppl.solvers.binding import FitState
from saeppl.survey.benchmarking import Benchmark


def explain(
    state: FitState,
    population: Any,
    area: Any,
    indicators: IndicatorRequest | None,
    threshold: Threshold,
    predictor: str | None,
    benchmark: str | Benchmark | None,
    draws: int | None,
    seed: int | None,
    n_jobs: int | None,
    takes_first: bool = False,
) -> Explanation:
    """Return the steps from the national figure to the estimate that `predict` gives for this area.

    Several indicators are refused, unless `takes_first` says to explain the first.
    """
    options = predict_options(None, None, 0.95, draws, None, seed, n_jobs, None, None)
    with interruptible(), ExitStack() as cleanup:
        placement = options.placement(cleanup)
        request = PredictRequest(as_table(population), indicators, threshold, predictor, None, placement)
        outcome = outcomes(state, request, [options], None)[0]
        if len(names := [indicator.name for indicator in outcome.plan.indicators]) > 1 and not takes_first:
            raise InputError(f"One figure is explained at a time, and this asks for {listing(names)}. Choose one.")
        benchmarked = None if benchmark is None else outcomes(state, request, [options], benchmark)[0]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # as in `predict`, which flags the harm
            explanation = _explained(state, outcome, benchmarked, position_of(area, outcome.plan.areas))
    warn_of(explanation.notes)
    return explanation


def _explained(state: FitState, outcome: Outcome, benchmarked: Outcome | None, at: int) -> Explanation:
    plan, estimates = outcome.plan, outcome.found.columns["estimate"][0]
    times = split_time(plan.areas)[1]
    sizes = outcome.found.cell_sizes if np.isfinite(plan.n_population).all() else np.ones(len(plan.areas))
    sizes = sizes * (1 if times is None else np.asarray(times == times[at]))  # the nation at the area's own time
    shares = sizes / sizes.sum()
    what_if: WhatIf
    if isinstance(plan.targets, UnitTargets):
        what_if = UnitWhatIf(state, replace(plan.targets, indicators=plan.indicators[:1]), at, shares)
    else:
        first = plan.targets.parts[0] if isinstance(plan.targets, EntryTargets) else plan.targets.area_by_area
        what_if = AreaWhatIf(state, first, at, shares)

    is_total = getattr(plan.indicators[0], "is_total", False)
    weights = np.full(len(shares), shares[at]) if is_total else shares
    national = what_if.national()
    national = float(weights @ estimates) if national is None else national
    steps = [
        (covariate.name, "covariate", change, *covariate.means)
        for covariate, change in zip(what_if.covariates, _contributions(what_if), strict=True)
    ]
    steps.sort(key=lambda step: -abs(step[2]))
    is_dependent, estimate = not state.solver.capabilities.independent_areas, float(estimates[at])
    is_sampled = bool(what_if.sampled[at] >= 0)
    synthetic = what_if.without_sample(None) if is_sampled or is_dependent else estimate
    rest = synthetic - national - sum(step[2] for step in steps)
    later = [("Other differences", "remainder", rest)]
    borrowed, own, notes = synthetic, "Its own sample", list(outcome.notes)
    if is_dependent:
        others = "Neighbours" if times is None else "Other times"
        others += " and neighbours" * (times is not None and state.survey.geography.links is not None)
        try:
            borrowed = estimate
            if is_sampled:
                borrowed = what_if.without_sample(
                    without_own_sample(state, what_if.solver, plan.areas, what_if.sampled, at)
                )
            later.append((others, "neighbours", borrowed - synthetic))
        except InputError as error:
            borrowed, own = synthetic, f"Its own sample, with {others.lower()}"
            notes.append(f"The area's own sample could not be told apart from the rest, since without it: {error}")
    later.append((own, "sample", estimate - borrowed))
    if benchmarked is not None:
        outcome = benchmarked
        adjusted = outcome.found.columns["estimate"][0]
        shift = float(weights @ (adjusted - estimates))  # the national figure is benchmarked too
        later.append(("Benchmarking", "benchmark", adjusted[at] - estimate - shift))
        national, estimate = national + shift, float(adjusted[at])
    start = "Its share of the national total" if is_total else "National figure"
    start = start if np.isfinite(plan.n_population).all() else "Average of all areas"
    table = _table(start, national, [*steps, *((*step, np.nan, np.nan) for step in later)], estimate)
    return _labelled(outcome, at, table, is_sampled, notes)


def position_of(area: Any, areas: pd.Index) -> int:
    """Find an area by its code or its label. A code of several columns, or with a time, may be given as a tuple."""
    if area is None:
        raise InputError(f"Name the area to explain, such as area={shown_text(areas[0])!r}.")
    text = SEPARATOR.join(map(shown_text, area)) if isinstance(area, tuple | list) else shown_text(area)
    labels = [shown_text(code) for code in areas]
    for known in (labels, code_texts(areas)):
        if (position := match_codes(known, [text]).position[0]) >= 0:
            return int(position)
    raise InputError(
        f"There is no area {text!r} to explain.{suggestion(text, labels)} The areas are {listing(labels)}."
    )


def _contributions(what_if: WhatIf) -> Array:
    """Return how far each covariate moves the figure when it goes from the nation's values to the area's.

    That depends on which have gone before it, so one order is averaged with its reverse. This is the Shapley value if
    the covariates interact only in pairs.
    """
    covariates = what_if.covariates
    forward = [what_if.mixed(covariates[:count]) for count in range(len(covariates) + 1)]
    backward = [forward[-1], *(what_if.mixed(covariates[count:]) for count in range(1, len(covariates))), forward[0]]
    return (np.diff(forward) - np.diff(backward)[: len(covariates)]) / 2


def _table(start: str, national: float, steps: Sequence[tuple[Any, ...]], estimate: float) -> pd.DataFrame:
    rows = [(start, "national", np.nan, np.nan, np.nan), *steps, ("Estimate", "estimate", np.nan, np.nan, np.nan)]
    table = pd.DataFrame(rows, columns=["step", "kind", "change", "area_mean", "national_mean"])
    # Rounding error would otherwise be shown as a tiny step.
    table["change"] = table["change"].mask(table["change"].abs() < 1e-13 * abs(estimate), 0.0)
    table.insert(3, "figure", [*(national + table["change"][:-1].fillna(0).cumsum()), estimate])
    return table


def _labelled(outcome: Outcome, at: int, table: pd.DataFrame, is_sampled: bool, notes: Sequence[str]) -> Explanation:
    flagged = [f"{problem}." for problem, where in outcome.found.flags.items() if where[0, at]]
    return Explanation(
        area=shown_text(outcome.plan.areas[at]),
        indicator=outcome.plan.indicators[0].name,
        n_sample=float(outcome.plan.n_sample[at]) if is_sampled else 0.0,
        direct=float(outcome.found.columns["direct"][0, at]),
        settings=outcome.settings,
        notes=(*notes, *flagged),
        _table=table,
    )
