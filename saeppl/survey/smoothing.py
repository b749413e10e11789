"""Smooth noisy sampling variances with a generalised variance function."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.errors import InputError

_FEWEST = 5


def smoothed(variances: Array, sizes: Array) -> Array:
    """c × size^b, with b between −1.5 and 0 from the logs. c keeps the mean ratio at one, zeros included."""
    known, positive = np.isfinite(variances), variances > 0
    if positive.sum() < _FEWEST:
        raise InputError(f"Smoothing needs a positive variance in at least {_FEWEST} areas, not {positive.sum()}.")
    # The log of a variance is biased low, and noisy, in a small sample; weights keep that from bending the line.
    weights, logs = sizes[positive], np.log(sizes[positive])
    centred = logs - np.average(logs, weights=weights)
    slope = (weights * centred) @ np.log(variances[positive]) / (weights @ centred**2) if np.ptp(logs) > 0.5 else -1.0
    shape = sizes ** np.clip(slope, -1.5, 0)
    return shape * np.mean(variances[known] / shape[known])
