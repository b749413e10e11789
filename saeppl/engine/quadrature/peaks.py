"""Find where each cell's density lies, and how wide it is, from its values alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e

from saeppl.core.arrays import Array
from saeppl.engine.quadrature.integrand import Integrand

ORDER = 15
SCORES, _WEIGHTS = hermite_e.hermegauss(ORDER)
LOG_WEIGHTS = np.log(_WEIGHTS) + SCORES**2 / 2  # for a plain integral over the score
_STEPS = np.r_[0.5, 1, 2, 3.5, 6, 10, 20, 50, 300, 3e3, 3e4]  # in prior standard deviations
_SCAN = np.r_[-_STEPS[::-1], 0, _STEPS]
_MOST_ROUNDS = 60
_FAINT = 25.0  # a log-density this far below the peak holds no mass that matters

LogDensity = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Peaks:
    """The location and width of each cell's density. Every field is (C,)."""

    centre: Array
    scale: Array
    remote: Array  # there is mass beyond the reach of Gauss-Hermite nodes, such as a second mode


def normalise(log_mass: Array, axis: int = 0) -> tuple[Array, Array]:
    """Return the log of the total mass along an axis, and each entry's share of it."""
    top = np.maximum(log_mass.max(axis=axis, keepdims=True), -1e300)
    shares = np.exp(log_mass - top)
    total = shares.sum(axis=axis, keepdims=True)
    with np.errstate(divide="ignore"):
        return (top + np.log(total)).squeeze(axis), shares / np.maximum(total, 1e-300)


def settle(density: LogDensity, cells: Array, centre: Array, scale: Array) -> tuple[Array, Array, Array]:
    """Shift and scale Gauss-Hermite nodes until they match each cell's density.

    Return their centre (C,), their scale (C,) and the log-densities at them (ORDER, C).
    """
    centre, scale = centre.copy(), scale.copy()
    values = np.empty((ORDER, len(cells)))
    passes = np.zeros(len(cells), dtype=int)
    active = np.arange(len(cells))
    for round_number in range(_MOST_ROUNDS):
        values[:, active] = found = density(cells[active], centre[active] + scale[active] * SCORES[:, None])
        shift, stretch, resolved = _correction(found)
        passes[active] += resolved
        fits = resolved & ((np.abs(shift) < 0.25) & (np.abs(stretch - 1) < 0.1) | (passes[active] > 3))
        hopeless = np.isinf(found).all(axis=0) & (round_number > 3)
        moving = ~fits & ~hopeless
        active = active[moving]
        if not len(active) or round_number == _MOST_ROUNDS - 1:
            break
        centre[active] += scale[active] * shift[moving]
        scale[active] *= stretch[moving]
    return centre, scale, values


def _correction(values: Array) -> tuple[Array, Array, Array]:
    """Return how to shift and stretch the nodes, and whether they already resolve the density, each (C,)."""
    shares = normalise(values + LOG_WEIGHTS[:, None])[1]
    shift = SCORES @ shares
    stretch = np.sqrt(np.maximum(SCORES**2 @ shares - shift**2, 0))
    resolved = (stretch > 0.45) & (stretch < 1.8) & (np.abs(shift) < 3)
    lost = np.flatnonzero(~resolved)
    if len(lost):
        best = values[:, lost].argmax(axis=0)
        around = np.clip(best, 2, ORDER - 3) + np.arange(-2, 3)[:, None]
        scores, heights = SCORES[around], values[around, lost]
        with np.errstate(all="ignore"):
            slopes = np.diff(heights, axis=0) / np.diff(scores, axis=0)
            curvatures = -2 * np.diff(slopes, axis=0) / (scores[2:] - scores[:-2])
            is_parabola = (curvatures.min(axis=0) > 0.6 * curvatures.max(axis=0)) & np.isfinite(curvatures).all(axis=0)
            vertex, width = (scores[1] + scores[2]) / 2 + slopes[1] / curvatures[1], curvatures[1] ** -0.5
        # Otherwise bracket the peak: widen if it lies beyond the nodes, or close in on the best one.
        widen = (best == 0) | (best == ORDER - 1) | (stretch[lost] >= 1.8)
        towards = np.where(np.isfinite(values[best, lost]), SCORES[best], 0.0)
        shift[lost] = np.where(is_parabola, vertex, towards)
        stretch[lost] = np.where(is_parabola, width, np.where(widen, 4.0, 1 / 6))
    return shift, stretch, resolved


def prior_peaks(integrand: Integrand) -> tuple[Array, Array]:
    """Return the centre and the scale of the effect's prior in every cell, each (C,)."""
    cells = integrand.cells
    return settle(integrand.prior, cells, integrand.centre(cells), np.ones(len(cells)))[:2]


def locate(integrand: Integrand) -> Peaks:
    """Find each cell's peak from scratch, scanning from the prior's centre out to thousands of standard deviations."""
    cells = integrand.cells
    prior_scale = prior_peaks(integrand)[1]
    scan = integrand.centre(cells) + prior_scale * _SCAN[:, None]
    heights = integrand(cells, scan)
    best = heights.argmax(axis=0)
    centre, scale, values = settle(integrand, cells, scan[best, cells], prior_scale * np.gradient(_SCAN)[best] / 2)
    beyond = np.abs(scan - centre) > SCORES[-1] * scale
    rises = np.zeros_like(beyond)
    rises[1:-1] = (heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])
    rises[best, cells] = False
    matters = heights > values.max(axis=0) - _FAINT
    return Peaks(centre, scale, (beyond & rises & matters).any(axis=0))
