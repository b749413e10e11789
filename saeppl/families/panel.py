"""The options `time=` and `rho_time=` of the area-level models."""

from __future__ import annotations

from numbers import Real

import numpy as np

from saeppl.data.survey import Survey
from saeppl.effects import Effect, Normal, Spatial
from saeppl.errors import InputError, Remark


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
    geography = survey.geography
    if geography.times is None:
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
