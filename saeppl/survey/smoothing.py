"""Smooth noisy sampling variances with a generalised variance function."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.data.survey_design import Selection
from saeppl.errors import InputError

_FEWEST_AREAS = 5


def smoothed(variances: Array, sizes: Array) -> Array:
    """Return the variances (A,) fitted by the curve c × size^b. Missing variances are filled in.

    b comes from a regression on the logs, and is kept between −1.5 and −0.5. c makes the mean ratio of the given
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
    shape = sizes ** np.clip(slope, -1.5, -0.5)  # noisy variances must not make two units as good as a hundred
    return shape * np.mean(variances[known] / shape[known])


def share_seen(selection: Selection) -> float:
    """Return the share of a Hájek mean's variance that its estimate has on average, if the clusters vary alike.

    It is well below one in an area with a few clusters of a large stratum, whose residuals are from their own mean.
    """
    if selection.replicates is not None:
        return 1.0
    _, first, cluster = np.unique(selection.cluster, return_index=True, return_inverse=True)
    shares = np.bincount(cluster, selection.weights) / selection.weights.sum()
    sizes, squares = selection.stratum_size[first], shares @ shares
    seen = shares**2 * (1 - 2 * shares + squares) @ (sizes / np.maximum(sizes - 1, 1)) / squares
    return float(np.clip(seen, 0.1, 1))
