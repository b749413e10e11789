"""Decide whether θ has a mean and a variance, from how it grows in the effect's far tails."""

from __future__ import annotations

import numpy as np

from saeppl.arrays import Array
from saeppl.contract import TAIL_STEP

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
        rate = _growth_per_decay(log_size[index, side], log_mass[side])
        finite[index] = min(finite[index], sum(order * rate < 1 - 1e-6 for order in (1, 2)))
    return finite


def _growth_per_decay(log_size: Array, log_mass: Array) -> float:
    usable = np.flatnonzero(np.isfinite(log_size + log_mass))[-3:]
    growth, decay = np.diff(log_size[usable]), -np.diff(log_mass[usable])
    if len(usable) < 2 or not growth[-1] > 1e-6:
        return 0.0
    if not decay[-1] > 0:
        return np.inf
    if len(usable) == 3 and np.ptp(usable) == 2 and growth[0] > 0.1:
        # θ overflows long before the density's tail takes its final form, so its growth is carried on.
        pace = growth[1] / growth[0]
        if abs(pace / TAIL_STEP - 1) < 0.02:  # exponential in the effect
            last = np.flatnonzero(np.isfinite(log_mass))[-1]
            return growth[1] * TAIL_STEP ** (last - usable[-1]) / max(log_mass[last - 1] - log_mass[last], 1e-9)
        if pace > TAIL_STEP and pace * decay[0] > 1.2 * decay[1]:  # faster still, and gaining on the decay
            return np.inf
    return growth[-1] / decay[-1]
