"""Plan the prediction of each area's or region's change between two times of one model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.labels import shown, shown_text, split_time
from saeppl.data.places.times import find_time
from saeppl.errors import InputError, count, listing
from saeppl.pipeline.options import Automatic
from saeppl.pipeline.request import PredictionPlan
from saeppl.prediction.area.block import AreaTargets
from saeppl.prediction.domains import DomainTargets


def change_plan(
    levels: PredictionPlan, change: Sequence[Any], cells: AreaTargets, domain: Array, shares: Array
) -> PredictionPlan:
    """Turn the plan of the levels at each time into that of the later level less the earlier.

    Each of the `cells` enters the level numbered `domain` with the weight `shares`.
    """
    areas, times = split_time(levels.areas)
    if times is None:  # the domains are the times themselves
        areas, times = pd.Index(["all areas"] * len(areas)), areas
    signs, chosen = _signs(times, change)
    area, labels = index_codes(areas.to_series())
    has_both = np.bincount(area, signs != 0) == 2
    if not has_both.any():
        raise InputError(f"No area has a row at both {listing(chosen)}. Give a population that has both.")
    notes = [
        f"There is no change for {count((~has_both).sum(), 'area')} without a row at both times: "
        f"{listing(shown(labels)[~has_both])}. Give a population that has those rows."
    ] * (not has_both.all())
    signs = signs * has_both[area]
    result = (has_both.cumsum() - 1)[area]  # the row of each level's change
    order = np.flatnonzero(signs[domain])
    order = order[np.argsort(result[domain[order]], kind="stable")]

    def summed(values: Array, is_used: Array) -> Array:
        return np.bincount(result[is_used], values[is_used])

    assert levels.direct_variance is not None
    return replace(
        levels,
        targets=DomainTargets.of_areas(cells.take(order), result[domain[order]], (shares * signs[domain])[order]),
        areas=labels[has_both],
        n_sample=summed(levels.n_sample, signs != 0),
        n_population=summed(levels.n_population, signs > 0),
        cell_areas=levels.cell_areas[order],
        cell_domains=result[domain[order]],
        settings={**levels.settings, "change": [shown_text(time).removesuffix(" 00:00:00") for time in chosen]},
        notes=[*levels.notes, *notes],
        automatic=Automatic(),
        direct_variance=summed(levels.direct_variance[0], signs != 0)[None],
        covariate_check=None,
        indicators=[replace(levels.indicators[0], name="change")],
    )


def _signs(times: pd.Index, change: Sequence[Any]) -> tuple[Array, list[Any]]:
    """Return −1 for each row at the first time, 1 for each at the second, and otherwise 0, with the two times."""
    time, known = index_codes(times.to_series())
    wanted = list(change) if isinstance(change, list | tuple) else []
    found = [find_time(known, one) for one in wanted]
    if len(set(found)) != 2 or len(found) != 2 or min(found) < 0:
        raise InputError(f"change must be two different times out of {listing(shown(known), 12)}, not {change!r}.")
    return (time == found[1]).astype(int) - (time == found[0]), [known[at] for at in found]
