"""Fit a model to a survey, and say what about the fit needs attention."""

from __future__ import annotations

from typing import Any

from saeppl.data.survey_design import Design, as_design
from saeppl.data.tables import Table, as_table
from saeppl.diagnostics.cluster_checks import ignored_cluster_notes
from saeppl.errors import InputError, check_choice, listing
from saeppl.solvers.binding import Bindable, Engine, FitState
from saeppl.solvers.robust.huber import ROBUST


def fit_quietly(
    model: Bindable,
    data: Table,
    *,
    method: str | None = None,
    engine: str = "auto",
    weights: str | Design | None = None,
    missing: str = "raise",
    compiled: dict[Any, Any] | None = None,
) -> FitState:
    """Check the options and fit the model. `compiled` caches a graph's solvers from one survey to the next."""
    check_choice("engine", engine, ["auto", "graph", "compiled"])
    methods = model._methods(engine)
    sampling = as_design(weights)
    method = methods[0] if method is None else method
    if method == ROBUST and method not in methods:
        raise InputError(
            "method='robust' serves FayHerriot and NestedError with one normal effect for each area. It cannot go with "
            "another effect or engine, or with time=, cluster=, slopes=, error_variance= or informative=."
        )
    check_choice("method", method, methods)
    if sampling != Design() and model._is_area_level:
        raise InputError("An area-level model takes direct estimates, which are already weighted. Leave weights= out.")
    return FitState.estimate(model, model._read(as_table(data), missing, sampling), method, Engine(engine, compiled))


def fit_notes(state: FitState) -> tuple[str, ...]:
    """Return everything about the fit that needs attention, in sentences."""
    survey = state.survey
    binding = state.binding
    notes = [*survey.notes, *binding.notes]
    if survey.sampling.weights and state.method == ROBUST:
        notes.append("A robust fit leaves out the survey weights, which serve only its direct estimates.")
    elif survey.sampling.weights and not binding.uses_weights:
        notes.append(
            "This model is fitted without the survey weights, which serve only its direct estimates. To allow "
            "for the design, use informative=, or NestedError with a normal effect."
        )
    if not state.converged:
        notes.append(f"The fit did not converge, so its parameters cannot be trusted.{state.remedy}")
    elif state.psi.boundary[0]:
        notes.append(_boundary_note(state))
    return (*notes, *state.cautions, *ignored_cluster_notes(state))


def _boundary_note(state: FitState) -> str:
    names = [name for name, is_zero in state.psi.at_zero.items() if is_zero[0]]
    variances = [name for name in names if name not in state.solver.capabilities.ranged]
    if not state.solver.capabilities.independent_areas and not variances:
        values = " and ".join(f"{name} = {state.psi[name][0]:.3g}" for name in names)
        return (
            f"The estimate {values} is at the end of its range (on the boundary). MSEs and intervals will use an "
            "adjusted likelihood, which keeps it inside."
        )
    names = names if state.solver.capabilities.independent_areas else variances
    if state.solver.capabilities.scalar_effect and state.survey.time_column is None:
        finding = f"The area variance is estimated at zero (on the boundary), so {state.binding.at_zero}."
    else:
        finding = (
            f"The estimate of {listing(names)} is on the boundary: that effect has a variance of zero, or none beyond "
            "what it shares with another."
        )
    return f"{finding} MSEs and intervals will use an adjusted likelihood, which keeps it positive."
