"""The working models by which covariates are compared.

A working model is linear and normal, and has the effects of the survey's areas and of any clusters or times. It is the
model itself where that is linear and normal too. Each family says what its working response is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, weighted_moments
from saeppl.core.contract import scalar_law
from saeppl.data.survey import Survey
from saeppl.effects import Effect, Normal
from saeppl.errors import InputError
from saeppl.solvers.binding import FitState
from saeppl.solvers.dependent.observations import BinomialRows, Observation
from saeppl.solvers.flexible.scores import latent_scores

# Takes each row's linear predictor (n,), and returns the slope and the information of its log-likelihood.
Expansion: TypeAlias = Callable[[Array], tuple[Array, Array]]
_PROBE = np.linspace(-3, 3, 13)[None, None]


@dataclass(frozen=True)
class Working:
    """A response (n,) for some of the survey's rows, whose errors have these precisions."""

    name: str  # completes "a normal model of ..."
    y: Array
    precision: Array | float = 1.0
    has_scale: bool = True  # the errors' variance is an unknown multiple of 1 / precision
    rows: Array | None = None  # a mask of the rows that `y` is for, if not all
    log_jacobian: float = 0.0
    further_parameters: int = 0  # such as a fitted transformation's
    effect: Effect = Normal()  # noqa: RUF009  (only a spatial one is used)
    rho_time: float | None = None
    expansion: Expansion | None = None  # if `y` is only a first guess, to be improved by linearising the likelihood


def linearised(observation: Observation, y: Array, effect: Effect, rho_time: float | None = None) -> Working:
    """Return the working model of counts or of a yes-or-no response, as in penalised quasi-likelihood."""

    def expansion(eta: Array) -> tuple[Array, Array]:
        _, slope, information = observation.expand(y[:, None], eta[:, None], {})
        return slope[:, 0], information[:, 0]

    guess, precision = observation.working(y)
    name = "the response, linearised on the scale of its link"
    return Working(name, guess, precision, False, effect=effect, rho_time=rho_time, expansion=expansion)


def of_any_units(survey: Survey, effect: Effect) -> Working:
    """Return a working model that needs to know nothing of the distribution of a unit's response."""
    y = survey.sample.y
    if np.ptp(y) == 0:
        raise InputError(f"The response {survey.response_name!r} is constant, so there is nothing to model.")
    if len(np.unique(y)) == 2:
        return linearised(BinomialRows(np.ones(len(y))), 1.0 * (y > y.min()), effect)
    return Working("the normal scores of the response's ranks", latent_scores(survey.sample).values, effect=effect)


def of_any_areas(state: FitState) -> Working:
    """Return a working model for an area-level fit whose sampling errors only its solver knows.

    Each area gets the normal observation that would turn the prior of its θ into its distribution given the data.
    """
    solver, areas = state.solver, state.solver.sample.areas
    if not solver.capabilities.independent_areas:
        raise InputError("Covariates cannot be chosen for an area-level graph of your own whose areas are dependent.")
    laws = [scalar_law(solver, given, areas) for given in (solver.prior(state.psi), solver.condition(state.psi))]
    reach = laws[0].quantile(_PROBE)
    # The scale on which the prior is most symmetric is taken for the one on which the covariates act.
    scales: dict[str, Callable[[Array], Array]] = {"θ": np.asarray, "log θ": np.log, "logit θ": special.logit}
    with np.errstate(all="ignore"):
        bends = {name: np.diff(scale(reach)[..., ::6]) for name, scale in scales.items()}
        skews = {name: np.abs(np.log(own[..., 1] / own[..., 0])).mean() for name, own in bends.items()}
        name = min(skews, key=lambda name: np.nan_to_num(skews[name], nan=np.inf))
        moments = []
        for nodes, weights in (law.nodes() for law in laws):
            values = scales[name](nodes)
            moments.append(weighted_moments(np.where(np.isfinite(values), values, 0), weights))
    (before, wide), (after, narrow) = moments
    precision = np.maximum(1 / narrow - 1 / wide, 1e-3 / wide)
    y = after + (after - before) / (wide * precision)
    return Working(f"what each area's data say about {name}", y[:, 0], precision[:, 0], has_scale=False)
