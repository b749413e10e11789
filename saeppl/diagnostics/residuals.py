"""Generalised residuals: each response's normal score under its fitted distribution, at the predicted effect."""

from __future__ import annotations

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Effects, Parameters, Sample
from saeppl.core.contract import UnitResponse, is_linear
from saeppl.core.streams import generator, stream

DRAWS = 2000  # simulated responses for each unit, where the distribution function has no formula
_UNITS = 200  # the number of units simulated at a time


def generalised_residuals(response: UnitResponse, psi: Parameters, sample: Sample, effects: Effects) -> Array:
    """Return each sampled unit's residual (n,), given one value of each of the survey's effects.

    If the distribution function has no formula, the response is ranked among simulated ones. Ties, as between counts,
    are broken at random with a fixed seed.
    """
    if is_linear(response):
        centre = response.coefficients(psi) @ sample.rows.x.T + effects.scalars[sample.area, 0, 0]
        return response.errors(psi, response.precision(sample.rows)).score(sample.y[None], centre)[0]
    return _ranked(response, psi, sample, effects)


def _ranked(response: UnitResponse, psi: Parameters, sample: Sample, effects: Effects) -> Array:
    """Return the normal score of each unit's rank among simulated responses."""
    every_row = sample.rows_to_predict
    ranks, ties = np.empty((2, len(sample.y)))
    for own, start, end in zip(effects.by_area(sample.areas), sample.starts, sample.sizes.cumsum(), strict=True):
        for first in range(start, end, _UNITS):
            part = slice(first, min(first + _UNITS, end))
            rows, y = every_row.take(part), sample.y[part]
            noise = response.noise(rows, DRAWS, stream(0, "residual", first))
            draws = response.draw(psi, rows, own.take(draws=np.zeros(DRAWS, dtype=int)), noise)
            ranks[part] = (draws < y).sum(axis=0)
            ties[part] = (draws == y).sum(axis=0)
    return special.ndtri((ranks + generator(stream(0, "ties")).uniform(0, ties + 1)) / (DRAWS + 1))
