"""Interpolate a standardised effect's conditional moments, which depend only on the residual and the noise.

The plane of the standardised residual and the log of the noise is tiled with patches. Each gets a Chebyshev polynomial
when it is first needed, so a result never depends on what was asked before. A patch whose last coefficients are not
negligible is left to quadrature. The mean is off by less than 1e-5 of the conditional standard deviation, and the
variance by less than 1e-5 of itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel

_ORDER = 10  # points along each side of a patch
_SIDE = 0.5
_REACH = (6.0, 3.0)  # the patches cover standardised residuals and log noises up to these sizes
_ROWS, _COLUMNS = (round(2 * reach / _SIDE) for reach in _REACH)
_TOLERANCE = 1e-5
_POINTS = chebyshev.chebpts1(_ORDER)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, _ORDER - 1))
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_UNBUILT, _SMOOTH, _ROUGH = range(3)


class MomentPatches:
    """A quick stand-in for `exact`, which maps residuals and noises (C,) to means and variances (2, C)."""

    def __init__(self, exact: Callable[[Array, Array], Array]) -> None:
        self._exact = exact
        self._coefficients = np.zeros((_ROWS * _COLUMNS, _ORDER, 2 * _ORDER))
        self._states = np.r_[np.full(_ROWS * _COLUMNS, _UNBUILT), _ROUGH]  # the last is for all that lies outside

    def moments(self, residual: Array, noise: Array) -> Array:
        """Return the means and variances (2, C)."""
        patches, within = np.empty(len(noise), dtype=np.int64), np.empty((2, len(noise)))
        _locate(residual, noise, np.log(noise), patches, within)
        for patch in np.unique(patches[self._states[patches] == _UNBUILT]):
            self._build(patch)
        moments = np.empty_like(within)
        _evaluate(self._coefficients, patches, within, moments)
        if (rough := self._states[patches] == _ROUGH).any():
            moments[:, rough] = self._exact(residual[rough], noise[rough])
        return moments

    def _build(self, patch: int) -> None:
        """Fit one patch. Threads that do so together write the same numbers, and the state comes last."""
        down, across = (
            (place + (_POINTS + 1) / 2) * _SIDE - reach
            for place, reach in zip(divmod(patch, _COLUMNS), _REACH, strict=True)
        )
        noise = np.exp(across)
        values = self._exact(np.outer(down, np.hypot(1, noise)).ravel(), np.tile(noise, _ORDER))
        values = values.reshape(2, _ORDER, _ORDER)
        sizes = np.abs(_TO_CHEBYSHEV @ values @ _TO_CHEBYSHEV.T)
        errors = sizes[:, -1].sum(axis=1) + sizes[:, :, -1].sum(axis=1)
        is_smooth = (errors < _TOLERANCE * values[1].min() ** np.array([0.5, 1])).all()
        self._coefficients[patch] = np.hstack(list(_TO_POWERS @ values @ _TO_POWERS.T))
        self._states[patch] = _SMOOTH if is_smooth else _ROUGH


@kernel
def _locate(residual: Array, noise: Array, log_noise: Array, patches: Array, within: Array) -> None:
    """Fill in each case's patch, or −1 if it has none, and its two coordinates there, from −1 to 1."""
    for case in range(len(noise)):
        down = (residual[case] / math.sqrt(1 + noise[case] * noise[case]) + _REACH[0]) / _SIDE
        across = (log_noise[case] + _REACH[1]) / _SIDE
        patches[case] = -1
        if 0 <= down < _ROWS and 0 <= across < _COLUMNS:
            patches[case] = int(down) * _COLUMNS + int(across)
            within[0, case] = 2 * (down - int(down)) - 1
            within[1, case] = 2 * (across - int(across)) - 1


@kernel
def _evaluate(coefficients: Array, patches: Array, within: Array, moments: Array) -> None:
    """Fill `moments` (2, C) by Horner's rule, for the cases that have a patch."""
    for case in range(len(patches)):
        if patches[case] < 0:
            continue
        patch, down, across = patches[case], within[0, case], within[1, case]
        mean = variance = 0.0
        for row in range(_ORDER - 1, -1, -1):
            of_mean = of_variance = 0.0
            for column in range(_ORDER - 1, -1, -1):
                of_mean = of_mean * across + coefficients[patch, row, column]
                of_variance = of_variance * across + coefficients[patch, row, _ORDER + column]
            mean, variance = mean * down + of_mean, variance * down + of_variance
        moments[0, case], moments[1, case] = mean, variance
