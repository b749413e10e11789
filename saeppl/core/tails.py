"""Decide whether θ has a mean and a variance, from how it grows in the effect's far tails."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.contract import TAIL_STEP
from saeppl.core.jit import kernel

# The normal scores at which θ is evaluated to find its range.
EXTREME_SCORES = np.array([-37.0, -12, -6, -3, 0, 3, 6, 12, 37])
# Those at which each of several effects is probed, (2 sides, T). Tables of quantiles end at the last.
TAIL_SCORES = np.array([[-6.0], [6.0]]) * TAIL_STEP ** np.arange(-3.0, 1)


def count_moments(theta: Array, log_mass: Array) -> Array:
    """Return how many of θ's first two moments are finite, (K,).

    `log_mass` (2, T) comes from `ScalarLaw.tails`, and `theta` (K, 2, T) is taken at the same effects. A moment is
    finite if its integrand, per unit of log distance, still falls at the furthest points that can be computed.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return _count(np.log(np.abs(theta)), np.array(log_mass))


@kernel
def _count(log_size: Array, log_mass: Array) -> Array:
    finite = np.full(len(log_size), 2)
    for index in range(len(log_size)):
        for side in range(2):
            rate = _growth_per_decay(log_size[index, side], log_mass[side])
            finite[index] = min(finite[index], int(rate < 1 - 1e-6) + int(2 * rate < 1 - 1e-6))
    return finite


@kernel
def _growth_per_decay(log_size: Array, log_mass: Array) -> float:
    """Return how fast log θ grows in one tail, as a multiple of how fast the log-density falls."""
    usable = [at for at in range(len(log_size)) if np.isfinite(log_size[at] + log_mass[at])][-3:]
    if len(usable) < 2:
        return 0.0
    first, middle, end = usable[0], usable[-2], usable[-1]
    growth = log_size[end] - log_size[middle]
    decay = log_mass[middle] - log_mass[end]
    if not growth > 1e-6:
        return 0.0
    if not decay > 0:
        return np.inf
    if len(usable) == 3 and end - first == 2 and log_size[middle] - log_size[first] > 0.1:
        # θ overflows long before the density's tail takes its final form, so its growth is extrapolated.
        pace = growth / (log_size[middle] - log_size[first])
        if abs(pace / TAIL_STEP - 1) < 0.02:  # exponential in the effect
            last = len(log_mass) - 1
            while not np.isfinite(log_mass[last]):
                last -= 1
            return growth * TAIL_STEP ** (last - end) / max(log_mass[last - 1] - log_mass[last], 1e-9)
        # Growth that is faster than exponential, and accelerates more than the decay, leaves no moment finite.
        if pace > TAIL_STEP and pace * (log_mass[first] - log_mass[middle]) > 1.2 * decay:
            return np.inf
    return growth / decay
