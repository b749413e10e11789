"""Generalised residuals: each response's normal score under its fitted distribution, at the predicted effect."""

from __future__ import annotations

import numpy as np
from scipy import special

from saeppl.core.arrays import Areas, Array, Effects, Parameters, Sample, expand_segments
from saeppl.core.contract import Solver, UnitResponse, is_linear
from saeppl.core.streams import generator, stream
from saeppl.prediction.effect_draws import scores_around

DRAWS = 2000  # simulated responses for each unit, where the distribution function has no formula
_UNITS = 200  # the number of units simulated at a time
# Every prediction checks the residuals, so that check must be cheap.
_CHECKED_AREAS, _CHECKED_UNITS, _CHECKED_DRAWS = 150, 1500, 500


def generalised_residuals(response: UnitResponse, psi: Parameters, sample: Sample, effects: Effects) -> Array:
    """Return each sampled unit's residual (n,), given one value of each of the survey's effects.

    If the distribution function has no formula, the response is ranked among simulated ones. Ties, as between counts,
    are broken at random with a fixed seed.
    """
    if is_linear(response):
        centre = response.coefficients(psi) @ sample.rows.x.T + effects.scalars[sample.area, 0, 0]
        return response.errors(psi, response.precision(sample.rows)).score(sample.y[None], centre)[0]
    return _ranked(response, psi, sample, sample.areas, effects, np.arange(len(sample.y)), DRAWS)


def drawn_residuals(solver: Solver, response: UnitResponse, psi: Parameters, sample: Sample) -> Array:
    """Return the residuals of a fixed random subsample, at one draw of the effects given the survey.

    Predicted effects absorb part of each error, most of all in small clusters. A draw puts that part back, so that
    under the model these residuals are independent and standard normal, whatever the sizes of the areas and clusters.
    """
    rng = generator(stream(0, "residual subsample"))
    chosen = np.sort(rng.permutation(sample.n_areas)[:_CHECKED_AREAS])
    units = np.sort(rng.permutation(expand_segments(sample.starts[chosen], sample.sizes[chosen]))[:_CHECKED_UNITS])
    areas = solver.sample.choose(chosen, [str(area) for area in chosen])
    scores = scores_around(solver, areas, rng.standard_normal((len(areas), 1)), 0, "residual")
    effects = solver.condition(psi).select(areas).draw(scores)
    return _ranked(response, psi, sample, areas, effects, units, _CHECKED_DRAWS)


def _ranked(
    response: UnitResponse, psi: Parameters, sample: Sample, areas: Areas, effects: Effects, units: Array, count: int
) -> Array:
    """Return the normal score of each unit's rank among `count` simulated responses. The units lie in `areas`."""
    every_row = sample.rows_to_predict
    ranks, ties = np.empty((2, len(units)))
    starts = sample.starts[areas.sampled]
    bounds = np.searchsorted(units, [starts, starts + sample.sizes[areas.sampled]])
    for own, start, end in zip(effects.by_area(areas), *bounds, strict=True):
        for first in range(start, end, _UNITS):
            part = slice(first, min(first + _UNITS, end))
            rows, y = every_row.take(units[part]), sample.y[units[part]]
            noise = response.noise(rows, count, stream(0, "residual", first))
            draws = response.draw(psi, rows, own.take(draws=np.zeros(count, dtype=int)), noise)
            ranks[part] = (draws < y).sum(axis=0)
            ties[part] = (draws == y).sum(axis=0)
    return special.ndtri((ranks + generator(stream(0, "ties")).uniform(0, ties + 1)) / (count + 1))
