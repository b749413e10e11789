"""Generalised residuals: each response's normal score under its fitted distribution, at the predicted effect."""

from __future__ import annotations

import numpy as np
from scipy import special

from saeppl.arrays import Array, Parameters, Sample
from saeppl.contract import LinearResponse, UnitResponse
from saeppl.streams import generator, stream

DRAWS = 2000  # where the distribution function has no formula
_UNITS = 200  # drawn at a time


def generalised_residuals(response: UnitResponse, psi: Parameters, sample: Sample, effects: Array) -> Array:
    """(n,), from each area's effect (A,). A tie, as between counts, is broken at random, with a fixed seed."""
    if isinstance(response, LinearResponse):
        centre = response.coefficients(psi) @ sample.rows.x.T + effects[sample.area]
        return response.errors(psi, response.precision(sample.rows)).score(sample.y[None], centre)[0]
    ranks, ties = np.empty((2, len(sample.y)))
    for area, (start, size) in enumerate(zip(sample.starts, sample.sizes, strict=True)):
        for first in range(start, start + size, _UNITS):
            units = slice(first, min(first + _UNITS, start + size))
            rows = sample.rows.take(units)
            noise = response.noise(rows, DRAWS, stream(0, "residual", first))
            draws = response.draw(psi, rows, np.full(DRAWS, effects[area]), noise)
            ranks[units], ties[units] = (draws < sample.y[units]).sum(axis=0), (draws == sample.y[units]).sum(axis=0)
    return special.ndtri((ranks + generator(stream(0, "ties")).uniform(0, ties + 1)) / (DRAWS + 1))
