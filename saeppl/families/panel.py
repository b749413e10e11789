"""The options `time=` and `rho_time=` of the area-level models, and their linear predictor in a graph."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from saeppl.core.arrays import AREA, TIME
from saeppl.data.survey import Survey
from saeppl.effects import Effect, Normal, Spatial
from saeppl.errors import InputError, Remark
from saeppl.families.priors import WeakPriors

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData


def check_time(time: str | None, rho_time: float | None, effect: Effect) -> None:
    """Refuse options for time that have no meaning together."""
    if time is not None and not isinstance(effect, Normal | Spatial):
        raise InputError(f"time= takes a normal or a spatial area effect, not {effect!r}.")
    if rho_time is not None and time is None:
        raise InputError("rho_time= fixes the correlation from one time to the next, so it needs time=.")
    if rho_time is not None and not (isinstance(rho_time, Real) and -1 < float(rho_time) < 1):
        raise InputError(f"rho_time must lie between −1 and 1, not {rho_time!r}. Leave it out to have it estimated.")


def time_correlation(survey: Survey, rho_time: float | None) -> tuple[float | None, list[str]]:
    """Return the value at which the correlation over time is fixed, or None if it is to be estimated, and any note."""
    geography = survey.known_geography
    if geography is None or geography.times is None:
        return None, []
    area, time = np.divmod(np.sort(geography.surveyed), geography.n_times)
    if area[0] == area[-1]:
        raise InputError("The survey has one area. An area effect needs at least two.")
    if np.bincount(area).max() == 1:
        raise InputError(
            f"No area is in the survey at two times of {geography.times.column!r}, so nothing shows how an area "
            "changes. Leave out time=."
        )
    lags = np.diff(geography.times.steps[time])[np.diff(area) == 0]
    if rho_time is None and np.bincount(area).max() == 2 and np.ptp(lags) == 0:
        note = "Two times cannot tell a lasting area effect from one that fades, so rho_time was fixed at 0."
        return 0.0, [Remark(note)]
    return rho_time, []


def declare_predictor(priors: WeakPriors, effect: Effect, rho_time: float | None, data: ModelData) -> Any:
    """Declare and return "eta", which is x'β + u, plus a stationary AR(1) series v if there are times."""
    import pymc as pm

    # PyTensor 3 rewrites a matrix product with a single term into one that it cannot vectorise.
    line = (data.x * priors.coefficients("beta")).sum(axis=1)
    u = effect._declare(priors.variance("sigma2_u"))
    if data._row_dimension == AREA:
        return pm.Deterministic("eta", line + u, dims=AREA)
    sd = priors.variance("sigma2_v") ** 0.5
    rho = pm.Uniform("rho_time", -0.999, 0.999) if rho_time is None else float(rho_time)
    start = pm.Normal.dist(0, (1 - rho**2) ** -0.5)
    series = pm.AR("v_standard", [rho], init_dist=start, ar_order=1, dims=(AREA, TIME))
    v = pm.Deterministic("v", sd * series, dims=(AREA, TIME))
    return pm.Deterministic("eta", line + u[data.area] + v[data.area, data.time], dims=data._row_dimension)
