"""Run the checks that apply to a fit, and label their results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saeppl.core.adjustment import indispensable_areas
from saeppl.core.arrays import Array, Parameters, Sample
from saeppl.core.contract import UnitResponse, UnitSolver, is_informative, is_unit_level
from saeppl.data.labels import area_index
from saeppl.data.places.neighbours import Neighbours
from saeppl.diagnostics.explained import area_level_variances, standardised_effects, unit_level_variances
from saeppl.diagnostics.moran import moran_check
from saeppl.diagnostics.residuals import generalised_residuals
from saeppl.prediction.effect_draws import scores_around
from saeppl.results.diagnostics import InformativeCheck, PivotCheck
from saeppl.results.estimates import Estimates
from saeppl.results.parameters import label_parameters, parameter_table
from saeppl.solvers.binding import FitState

MOST_LEFT_OUT = {"exact": 300, "graph": 20}  # by engine; the areas with the largest effects are left out first
_BATCH = 20


def checks(state: FitState, neighbours: Neighbours | None = None) -> dict[str, Any]:
    """Compute the fields of `Diagnostics` that need a converged fit."""
    fields: dict[str, Any] = {}
    survey = state.survey
    binding = state.binding
    psi = state.psi
    method = state.method
    solver = binding.solver
    formulas = binding.formulas
    sample = binding.solver.sample
    effects, shrinkage = standardised_effects(solver, psi)
    if is_unit_level(solver):
        fields["residuals"] = survey.by_row(residuals_of(solver, psi)).rename("residual")
        fixed, between, within = unit_level_variances(solver, _as_sampled(solver)[0], psi)
    else:
        assert formulas is not None
        fixed, between, within = area_level_variances(solver, formulas, psi)
        if formulas.pivot_fourth_moment:
            kurtosis, moments = formulas.pivot_fourth_moment(psi)
            by_area = pd.Series(moments, index=area_index(survey.areas), name="fourth_moment")
            fields["pivot"] = PivotCheck(excess_kurtosis=kurtosis, fourth_moment=by_area)
    fields["r_squared"] = pd.Series({"marginal": fixed, "conditional": fixed + between}, name="r_squared") / (
        fixed + between + within
    )
    if not solver.capabilities.independent_areas:  # an estimate then weighs other areas' data too, and has no γ
        shrinkage = np.full(len(effects), np.nan)
    n_sample = sample.sizes if formulas is None else formulas.sample_sizes
    areas = pd.DataFrame({"n_sample": n_sample, "effect": effects, "shrinkage": shrinkage}, area_index(survey.areas))
    fields["areas"] = areas.assign(**_influence(state, effects))
    fields["moran"] = moran_check(state, neighbours, effects)
    if not solver.capabilities.independent_areas:
        at_boundary = [name for name, is_zero in psi.at_zero.items() if is_zero[0]]
        fields |= {"_is_dependent": True, "_at_boundary": f"{' and '.join(at_boundary)} on the boundary"}
    if is_informative(solver):
        of_units, of_areas = solver.selection_p_values(psi, method)
        fields["informative"] = InformativeCheck(p_value=of_units, area_p_value=of_areas)
    return fields


def _as_sampled(solver: UnitSolver) -> tuple[UnitResponse, Sample]:
    """Return the response and data that describe the sample, which differ under informative sampling."""
    return solver.as_sampled if is_informative(solver) else (solver.response, solver.sample)


def residuals_of(solver: UnitSolver, psi: Parameters) -> Array:
    """Return the generalised residuals (n,), with each effect at its conditional median."""
    response, seen = _as_sampled(solver)
    areas = solver.sample.areas
    medians = solver.condition(psi).select(areas).draw(scores_around(solver, areas, np.zeros((len(areas), 1)), None))
    return generalised_residuals(response, psi, seen, medians)


def _influence(state: FitState, effects: Array) -> dict[str, Array]:
    """Return each area's largest change in a parameter when it is left out, and that parameter's name, each (A,).

    The change is in standard errors. It is infinite for an area that the fit cannot do without, and NaN for an area
    that was not refitted.
    """
    binding = state.binding
    psi = state.psi
    method = state.method

    def table(values: Parameters) -> pd.DataFrame:
        return parameter_table(label_parameters(values, state.labels), state.assessment.standard_errors)

    solver = binding.solver
    full_fit = table(psi)
    indispensable = indispensable_areas(solver.sample)
    influence = np.where(indispensable, np.inf, np.nan)
    parameter = np.full(len(indispensable), None, dtype=object)
    order = np.argsort(-np.abs(np.nan_to_num(effects)), kind="stable")
    chosen = (
        order[~indispensable[order]][: MOST_LEFT_OUT.get(binding.engine, 0)]
        if len(indispensable) > 3 and solver.capabilities.can_leave_out
        else order[:0]
    )
    for start in range(0, len(chosen), _BATCH):
        areas = chosen[start : start + _BATCH]
        refits = solver.leave_out(areas, method, psi)
        for index in np.flatnonzero(refits.converged).tolist():
            moves = (
                (table(refits.one(index))["estimate"] - full_fit["estimate"]).abs() / full_fit["std_error"]
            ).dropna()
            if len(moves):
                influence[areas[index]] = moves.max()
                parameter[areas[index]] = moves.idxmax()
    return {"influence": influence, "parameter": parameter}


def against_direct(estimates: Estimates) -> pd.DataFrame:
    """Return Brown's comparison of model and direct estimates, for each indicator that has direct variances."""
    table = estimates.to_frame().assign(variance=estimates._direct_variances().T.ravel())
    table = table[(table["variance"] > 0) & np.isfinite(table["mse"])]
    table["score"] = (table["direct"] - table["estimate"]) / np.sqrt(table["variance"] + table["mse"])
    limit = special.ndtri((1 + estimates.settings["level"]) / 2)
    rows = {name: _brown(rows, limit) for name, rows in table.groupby("indicator", sort=False) if len(rows) > 2}
    columns = ["areas", "statistic", "p_value", "coverage", "correlation"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("indicator")


def _brown(rows: pd.DataFrame, limit: float) -> tuple[float, ...]:
    """Return one indicator's number of areas, chi-squared statistic, p-value, coverage and correlation."""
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
