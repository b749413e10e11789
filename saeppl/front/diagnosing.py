"""Run the checks that apply to a fit, and label their results."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import pandas as pd

from saeppl.arrays import Parameters
from saeppl.contract import UnitSolver
from saeppl.data.survey import Survey
from saeppl.families.binding import Binding
from saeppl.families.informative import InformativeSolver
from saeppl.prediction.residuals import generalised_residuals
from saeppl.results.diagnostics import InformativeCheck, PivotCheck


def checks(survey: Survey, binding: Binding, psi: Parameters, method: str) -> dict[str, Any]:
    """The fields of `Diagnostics` that need a converged fit."""
    found: dict[str, Any] = {}
    solver, formulas = binding.solver, binding.formulas
    if formulas is None:
        found["residuals"] = _residuals(survey, cast(UnitSolver, solver), psi)
    elif formulas.pivot_fourth_moment:
        kurtosis, moments = formulas.pivot_fourth_moment(psi)
        by_area = pd.Series(moments, index=survey.areas.rename("area"), name="fourth_moment")
        found["pivot"] = PivotCheck(excess_kurtosis=kurtosis, fourth_moment=by_area)
    if isinstance(solver, InformativeSolver):
        jackknife = solver.jackknife(psi, method)
        found["informative"] = InformativeCheck(
            p_value=jackknife.p_value(*(name for name in ("weight_y", "weight_xy") if name in psi.values)),
            area_p_value=jackknife.p_value("area_weight_slope") if "area_weight_slope" in psi.values else None,
        )
    return found


def _residuals(survey: Survey, solver: UnitSolver, psi: Parameters) -> pd.Series:
    effects = solver.conditional(psi, solver.sample).quantile(np.zeros((1, 1, 1)))[:, 0, 0]
    response, sample = solver.as_sampled if isinstance(solver, InformativeSolver) else (solver.response, solver.sample)
    return survey.by_row(generalised_residuals(response, psi, sample, effects)).rename("residual")
