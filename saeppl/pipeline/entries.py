"""Plan the prediction of an area-level θ that has several entries."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from saeppl.errors import InputError, listing
from saeppl.indicators.catalogue import requested
from saeppl.indicators.of_theta import ThetaFunction
from saeppl.pipeline.area_plan import area_level_plan
from saeppl.pipeline.options import PredictOptions
from saeppl.pipeline.request import PredictionPlan, PredictRequest
from saeppl.prediction.area.block import AreaTargets
from saeppl.prediction.area.entries import EntryTargets
from saeppl.solvers.binding import FitState


def entries_plan(state: FitState, request: PredictRequest, options: PredictOptions) -> PredictionPlan:
    """Return the plan for the requested entries. One entry alone is planned just as a scalar θ is."""
    entries = state.binding.formulas.entries if state.binding.formulas else None
    assert entries is not None
    chosen: list[int] = []
    for name, function in requested("theta" if request.indicators is None else request.indicators):
        if function is not None or name not in ("theta", *entries.names):
            raise InputError(
                f"This model's θ has several entries, so it reports {listing(entries.names)}, and not {name!r}. "
                "For a function of them, use the joint draws in estimates.draws."
            )
        chosen += [at for at, own in enumerate(entries.names) if name in ("theta", own) and at not in chosen]
    if len(chosen) > 1 and (
        request.by is not None or request.change is not None or request.predictor not in (None, "best")
    ):
        raise InputError(
            f"by=, change= and predictor= take one entry of θ at a time, as in indicators={entries.names[0]!r}."
        )
    plain = replace(request, indicators="theta")
    plans = [area_level_plan(state, plain, options, at) for at in chosen]
    plan = replace(plans[0], indicators=[ThetaFunction(entries.names[at], None) for at in chosen])
    if len(chosen) == 1:
        return plan
    parts = [cast(AreaTargets, own.targets) for own in plans]
    # A population's further areas give a wider solver, whose entries these are.
    targets = EntryTargets(parts, parts[0].formulas.entries or entries, chosen)
    return replace(plan, targets=targets, direct_variance=np.full((len(chosen), len(plan.areas)), np.nan))
