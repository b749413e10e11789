"""Find the sampled units among the population's rows, by their ids."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import positions_among
from saeppl.data.survey import Survey
from saeppl.errors import InputError, count, listing


@dataclass(frozen=True)
class SurveyIds:
    """The id and the area of each sampled unit."""

    ids: pd.Series  # in the sample's order
    area: Array

    @staticmethod
    def read(survey: Survey, name: str) -> SurveyIds:
        """Read the unit ids from the survey's column `name`."""
        ids = survey.read_column(name, code=True)
        if ids is None:
            raise InputError(f"unit={name!r} must name a column of both tables, but the survey lacks it.")
        return SurveyIds(ids, survey.sample.area)

    def link(self, frame: pd.DataFrame, area_index: Array, sampled: Array, needed: Array) -> Array:
        """Return the row of `frame` that holds each sampled unit, or -1. Raise if a `needed` unit is absent.

        `area_index` gives the area of each row of `frame`, and `sampled` (A,) each area's position in the survey.
        `needed` is a mask over the sampled units.
        """
        ids = frame[self.ids.name]
        survey_index, known = pd.factorize(self.ids, use_na_sentinel=False)
        index, distinct = pd.factorize(ids)
        as_known = positions_among(known, distinct)[index]
        candidates = np.flatnonzero((as_known >= 0) & (sampled[area_index] >= 0))
        # Ids need only be unique within an area.
        population_keys = pd.Index(sampled[area_index[candidates]] * len(known) + as_known[candidates])
        survey_keys = pd.Index(self.area * len(known) + survey_index)
        for role, repeated in (
            ("survey", self.ids[survey_keys.duplicated() & needed]),
            ("population", ids.iloc[candidates[population_keys.duplicated()]]),
        ):
            if len(repeated):
                raise InputError(
                    f"Column {ids.name!r} of the {role} repeats {listing(repeated.unique())} within an area. "
                    "Each unit needs its own id."
                )
        linked = np.append(candidates, -1)[population_keys.get_indexer(survey_keys)]
        lost = (linked < 0) & needed
        if lost.any():
            raise InputError(
                f"The population lacks {count(lost.sum(), 'sampled unit')}, or has them in another area or group: "
                f"{ids.name!r} {listing(self.ids[lost])}. Correct the ids, or leave out unit= to simulate every unit."
            )
        return linked
