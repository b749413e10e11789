"""Smooth noisy sampling variances with a generalised variance function."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.errors import InputError

_FEWEST_AREAS = 5


def smoothed(variances: Array, sizes: Array) -> Array:
    """Return the variances (A,) fitted by the curve c × size^b. Missing variances are filled in.

    b comes from a regression on the logs, and is kept between −1.5 and 0. c makes the mean ratio of the given
    variances to the fitted ones equal to one, zeros included.
    """
    known = np.isfinite(variances)
    positive = variances > 0
    if positive.sum() < _FEWEST_AREAS:
        raise InputError(
            f"Smoothing needs a positive variance in at least {_FEWEST_AREAS} areas, not {positive.sum()}."
        )
    # The log of a variance is biased low, and noisy, in a small sample; weights keep that from bending the line.
    weights = sizes[positive]
    logs = np.log(sizes[positive])
    centred = logs - np.average(logs, weights=weights)
    slope = (weights * centred) @ np.log(variances[positive]) / (weights @ centred**2) if np.ptp(logs) > 0.5 else -1.0
    shape = sizes ** np.clip(slope, -1.5, 0)
    return shape * np.mean(variances[known] / shape[known])
