"""Decide whether θ has a mean and a variance, from how it grows in the effect's far tails."""

from __future__ import annotations

import numpy as np

from saeppl.arrays import Array

# Where θ is evaluated to see what range it keeps to.
EXTREME_SCORES = np.array([-37.0, -12, -6, -3, 0, 3, 6, 12, 37])


def count_moments(theta: Array, log_mass: Array) -> Array:
    """How many of the first two moments are finite, (K,).

    `log_mass` (2, T) comes from `EffectLaw.tails`, and `theta` (K, 2, T) is taken at the same effects.
    A moment is finite if its integrand, per unit of log distance, still falls at the furthest
    points that can be computed.
    """
    finite = np.full(len(theta), 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_size = np.log(np.abs(theta))
    for index, side in np.ndindex(len(theta), 2):
        usable = np.flatnonzero(np.isfinite(log_size[index, side] + log_mass[side]))[-2:]
        if len(usable) == 2:
            growth, decay = np.diff(log_size[index, side, usable])[0], -np.diff(log_mass[side, usable])[0]
            if growth > 1e-6:
                finite[index] = min(finite[index], sum(order * growth < decay * (1 - 1e-6) for order in (1, 2)))
    return finite
