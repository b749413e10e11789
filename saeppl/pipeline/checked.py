"""Add the model check to a finished prediction. It reads the results, and changes none of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from saeppl.core.contract import is_unit_level
from saeppl.diagnostics.predictive_check import check_predictions, root_mses
from saeppl.diagnostics.replication import SurveyedUnits, replicate
from saeppl.errors import listing
from saeppl.indicators.draws import LineColumn
from saeppl.pipeline.outcome import Outcome
from saeppl.results.diagnostics import misfit_indicators
from saeppl.solvers.binding import FitState

_FLEXIBLE = "FlexibleNestedError"


def with_model_check(outcome: Outcome, state: FitState) -> Outcome:
    """Compare a unit-level fit's predictions for the surveyed units with their responses, if errors are reported."""
    plan, found, settings, solver = outcome.plan, outcome.found, outcome.settings, state.solver
    if not (is_unit_level(solver) and state.converged and (settings["mse"] or settings["interval"])):
        return outcome
    n_lines = len({one.line for one in plan.indicators if isinstance(one.line, LineColumn)})
    needs_columns = n_lines or "weights" in settings["population_options"]
    surveyed = SurveyedUnits.of(
        solver, state.survey.selection.weights, n_lines, found.observations if needs_columns else ()
    )
    # Sampled areas have the narrowest intervals, and so are the first that a misfit spoils.
    judged = plan.n_sample > 0 if (plan.n_sample > 0).any() else slice(None)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        table, findings = check_predictions(
            replicate(solver, state.psi, surveyed),
            plan.indicators,
            errors=root_mses(found.columns, settings["level"])[:, judged],
            people=np.bincount(plan.cell_domains, found.cell_sizes)[judged],
            areas_in_each=len(plan.cell_domains) / len(plan.areas),
            benchmarked=() if outcome.benchmarks is None else set(outcome.benchmarks["indicator"]),
        )
    note = (
        f"The model does not fit the surveyed units, so the MSEs and intervals of {listing(misfit_indicators(table))} "
        f"cannot be trusted. {'. '.join(findings)}. {_advice(state)}"
    )
    return replace(outcome, model_check=table, notes=[*outcome.notes, *[note] * bool(findings)])


def _advice(state: FitState) -> str:
    if type(state.model).__name__ == _FLEXIBLE or np.isin(state.survey.sample.y, (0, 1)).all():
        return "Look for errors in the response, and for covariates that the formula lacks."
    return (
        f"Try sp.{_FLEXIBLE} (--model flexible on the command line), which learns the response's shape and how areas "
        "differ."
    )
