"""Moran's I: whether the estimated effects of neighbouring areas are alike."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from saeppl.core.arrays import Array
from saeppl.core.streams import generator, stream
from saeppl.data.places.geography import Geography
from saeppl.data.places.neighbours import Neighbours
from saeppl.diagnostics.explained import standardised_effects
from saeppl.errors import warn_of
from saeppl.results.diagnostics import MoranCheck
from saeppl.solvers.binding import FitState

_BATCHES, _BATCH = 27, 37  # 999 permutations, a few at a time so that a large map needs little memory
_FEWEST_AREAS = 4


def moran_check(state: FitState, neighbours: Neighbours | None, effects: Array | None = None) -> MoranCheck | None:
    """Return Moran's I over these neighbours or else the model's own, or None if there are none or the fit failed.

    `effects` are the standardised effects of the survey's areas, if they are at hand.
    """
    survey, own = state.survey, state.survey.known_geography
    own = own if own is not None and own.links is not None else None
    geography = own if neighbours is None else Geography.of(survey.areas, survey.area_column, neighbours)
    if geography is None or not state.converged:
        return None
    warn_of([note for note in geography.notes if note not in survey.notes])
    if effects is None:
        effects = standardised_effects(state.solver, state.psi)[0]
    # Standardised effects share one variance, as the permutations assume. Raw ones vary with the sample's size.
    is_known = np.isfinite(effects)
    areas, position = np.unique(geography.area_of(geography.surveyed)[is_known], return_inverse=True)
    values = np.bincount(position, effects[is_known]) / np.bincount(position)
    weights = geography.row_standardised[areas][:, areas]
    linked = np.flatnonzero(weights.sum(axis=0) + weights.sum(axis=1))
    statistic, p_value = morans_i(values[linked], weights[linked][:, linked])
    is_spatial = own is not None and not state.solver.capabilities.independent_areas
    return MoranCheck(statistic=statistic, p_value=p_value, areas=len(linked), is_spatial=is_spatial)


def morans_i(values: Array, weights: sparse.csr_array) -> tuple[float, float]:
    """Return I with each row of the weights scaled to sum to one, and the chance of one as large under permutation."""
    if len(values) < _FEWEST_AREAS or np.ptp(values) == 0:
        return np.nan, np.nan
    sums = weights.sum(axis=1)
    weights = sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ weights
    scores = (values - values.mean())[:, None] / values.std()

    def statistics(columns: Array) -> Array:
        return (columns * (weights @ columns)).sum(axis=0) / (sums > 0).sum()

    observed, rng = float(statistics(scores)[0]), generator(stream(0, "moran"))
    shuffled = np.hstack([statistics(rng.permuted(np.tile(scores, _BATCH), axis=0)) for _ in range(_BATCHES)])
    return observed, float((1 + (shuffled >= observed - 1e-12).sum()) / (1 + len(shuffled)))
