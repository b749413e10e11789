"""Run the checks that apply to a fit, and label their results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saeppl.core.adjustment import indispensable_areas
from saeppl.core.arrays import Array, Parameters, Sample
from saeppl.core.contract import UnitResponse, UnitSolver, is_informative, is_unit_level
from saeppl.data.labels import shown
from saeppl.diagnostics.explained import area_level_variances, standardised_effects, unit_level_variances
from saeppl.diagnostics.residuals import generalised_residuals
from saeppl.errors import listing
from saeppl.indicators.catalogue import Indicator
from saeppl.prediction.effect_draws import scores_around
from saeppl.prediction.unit.integrals import Integrals
from saeppl.results.diagnostics import InformativeCheck, PivotCheck
from saeppl.results.estimates import Estimates
from saeppl.results.parameters import label_parameters, parameter_table
from saeppl.solvers.binding import FitState

MOST_LEFT_OUT = {"exact": 300, "graph": 20}  # the most outlying areas are tried
_BATCH = 20
_GROSS_SHAPE = (0.5, 2.0)  # skewness and excess kurtosis; the second is that of t with 7 degrees of freedom
_FEWEST_UNITS = 5  # in a smaller area the predicted effect absorbs much of each error


def checks(state: FitState) -> dict[str, Any]:
    """The fields of `Diagnostics` that need a converged fit."""
    found: dict[str, Any] = {}
    survey, binding, psi, method = state.survey, state.binding, state.psi, state.method
    solver, formulas, sample = binding.solver, binding.formulas, binding.solver.sample
    effects, shrinkage = standardised_effects(solver, psi)
    if is_unit_level(solver):
        found["residuals"] = survey.by_row(_residuals(solver, psi)).rename("residual")
        fixed, between, within = unit_level_variances(solver, _as_sampled(solver)[0], psi)
    else:
        assert formulas is not None
        fixed, between, within = area_level_variances(solver, formulas, psi)
        if formulas.pivot_fourth_moment:
            kurtosis, moments = formulas.pivot_fourth_moment(psi)
            by_area = pd.Series(moments, index=shown(survey.areas).rename("area"), name="fourth_moment")
            found["pivot"] = PivotCheck(excess_kurtosis=kurtosis, fourth_moment=by_area)
    found["r_squared"] = pd.Series({"marginal": fixed, "conditional": fixed + between}, name="r_squared") / (
        fixed + between + within
    )
    n_sample = sample.sizes if formulas is None else formulas.sample_sizes
    areas = pd.DataFrame(
        {"n_sample": n_sample, "effect": effects, "shrinkage": shrinkage}, shown(survey.areas).rename("area")
    )
    found["areas"] = areas.assign(**_influence(state, effects))
    if is_informative(solver):
        of_units, of_areas = solver.selection_p_values(psi, method)
        found["informative"] = InformativeCheck(p_value=of_units, area_p_value=of_areas)
    return found


def _as_sampled(solver: UnitSolver) -> tuple[UnitResponse, Sample]:
    return solver.as_sampled if is_informative(solver) else (solver.response, solver.sample)


def _residuals(solver: UnitSolver, psi: Parameters) -> Array:
    response, seen = _as_sampled(solver)
    areas = solver.sample.areas
    medians = solver.condition(psi).select(areas).draw(scores_around(solver, areas, np.zeros((len(areas), 1)), None))
    return generalised_residuals(response, psi, seen, medians)


def misfit_notes(solver: UnitSolver, psi: Parameters, indicators: Sequence[Indicator]) -> list[str]:
    """A caution if the errors plainly lack the model's shape, and any of the indicators rests on it."""
    if not _as_sampled(solver)[0].is_linear:  # its residuals would have to be simulated
        return []
    integrals, sample = Integrals(solver.response, indicators), solver.sample
    exposed = [indicator.name for indicator in indicators if not integrals.is_linear(psi, indicator)]
    kept = sample.sizes[sample.area] >= _FEWEST_UNITS
    if not exposed or not kept.any():
        return []
    residuals = pd.Series(_residuals(solver, psi)[kept])
    shape, errors = np.array([residuals.skew(), residuals.kurt()]), np.sqrt(np.array([6, 24]) / len(residuals))
    if not (np.abs(shape) > np.maximum(_GROSS_SHAPE, 6 * errors)).any():
        return []
    return [
        f"The residuals are far from the model's distribution (skewness {shape[0]:.1f} and excess kurtosis "
        f"{shape[1]:.1f}, where both should be near 0). Estimates of {listing(exposed)} rest on that shape, so they "
        "may be biased, and their MSEs and intervals too small. Try another transform or family."
    ]


def _influence(state: FitState, effects: Array) -> dict[str, Array]:
    """The furthest that leaving out each area moves a parameter, in standard errors, and which one."""
    survey, binding, psi, method = state.survey, state.binding, state.psi, state.method

    def table(values: Parameters) -> pd.DataFrame:
        return parameter_table(
            label_parameters(values, survey.coding.terms, binding.by_term), state.assessment.standard_errors
        )

    solver, whole = binding.solver, table(psi)
    needed = indispensable_areas(solver.sample)
    influence, parameter = np.where(needed, np.inf, np.nan), np.full(len(needed), None, dtype=object)
    order = np.argsort(-np.abs(np.nan_to_num(effects)), kind="stable")
    chosen = (
        order[~needed[order]][: MOST_LEFT_OUT[binding.engine]]
        if len(needed) > 3 and solver.capabilities.can_leave_out
        else order[:0]
    )
    for start in range(0, len(chosen), _BATCH):
        areas = chosen[start : start + _BATCH]
        refits = solver.leave_out(areas, method, psi)
        for index in np.flatnonzero(refits.converged).tolist():
            moves = ((table(refits.one(index))["estimate"] - whole["estimate"]).abs() / whole["std_error"]).dropna()
            if len(moves):
                influence[areas[index]], parameter[areas[index]] = moves.max(), moves.idxmax()
    return {"influence": influence, "parameter": parameter}


def against_direct(estimates: Estimates) -> pd.DataFrame:
    """Brown's checks, for each indicator whose direct estimates have a variance."""
    table = estimates.to_frame().assign(variance=estimates._direct_variances().T.ravel())
    table = table[(table["variance"] > 0) & np.isfinite(table["mse"])]
    table["score"] = (table["direct"] - table["estimate"]) / np.sqrt(table["variance"] + table["mse"])
    limit = special.ndtri((1 + estimates.settings["level"]) / 2)
    rows = {name: _brown(rows, limit) for name, rows in table.groupby("indicator", sort=False) if len(rows) > 2}
    columns = ["areas", "statistic", "p_value", "coverage", "correlation"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("indicator")


def _brown(rows: pd.DataFrame, limit: float) -> tuple[float, ...]:
    statistic = (rows["score"] ** 2).sum()
    with np.errstate(invalid="ignore"):
        correlation = rows["direct"].corr(rows["estimate"])
    return (
        len(rows),
        statistic,
        special.chdtrc(len(rows), statistic),
        (rows["score"].abs() <= limit).mean(),
        correlation,
    )
