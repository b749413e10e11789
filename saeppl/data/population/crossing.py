"""Cross domains with areas. A cell is the part of a domain in one area; without domains, it is a whole area."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.population.domains import Domains
from saeppl.data.population.portions import Split
from saeppl.data.survey import Survey
from saeppl.errors import InputError, count, listing


@dataclass(frozen=True)
class Cells:
    """The domain, area and number of population rows of each cell, and the cell of each sampled unit."""

    domain: Array
    area: Array
    leading: Array  # the position of the cell's value in the column that the population is split by
    rows: Array
    of_sample: Array  # each sampled unit's cell, or -1
    knows_sample: bool = True  # False if the survey lacks a column needed to assign its units to domains

    @staticmethod
    def of_areas(split: Split, survey: Survey, sampled: Array) -> Cells:
        """Make one cell for each area. `sampled` (A,) holds each area's position in the survey, or -1."""
        areas = np.arange(len(sampled))
        return Cells(areas, areas, areas, split.counts, _areas_of_sample(survey, sampled))

    @staticmethod
    def of_domains(domains: Domains, survey: Survey, sampled: Array, keeps_sample: bool) -> Cells:
        """Make one cell for each combination of domain and area that occurs, and assign the sampled units to them."""
        area = _areas_of_sample(survey, sampled)
        n_areas = len(sampled)
        domain = domains.of_survey(survey, area)
        if keeps_sample and (domain is None or (domain[area >= 0] < 0).any()):
            lost = len(area) if domain is None else (domain[area >= 0] < 0).sum()
            raise InputError(
                f"Sampled units keep their values, so the survey needs {listing(domains.splitting)} too, with values "
                f"that the population has. It lacks them in {count(lost, 'row')}."
            )
        of_sample = np.full(len(area), -1) if domain is None else np.where(domain < 0, -1, domain * n_areas + area)
        listed = domains.domain * n_areas + domains.area
        keys = np.union1d(listed, of_sample[of_sample >= 0]) if keeps_sample else listed  # keep fully sampled cells
        rows = np.zeros(len(keys), dtype=int)
        rows[np.searchsorted(keys, listed)] = domains.rows
        leading = index_codes(domains.labels.iloc[:, 0])[0][keys // n_areas]
        return Cells(
            keys // n_areas, keys % n_areas, leading, rows, pd.Index(keys).get_indexer(of_sample), domain is not None
        )

    @cached_property
    def n_sample(self) -> Array:
        """Return the number of sampled units in each cell."""
        return np.bincount(self.of_sample + 1, minlength=len(self.area) + 1)[1:]

    @cached_property
    def members(self) -> list[Array]:
        """Return, for each cell, the positions of its units in the sample."""
        ends = np.r_[0, self.n_sample.cumsum()] + (self.of_sample < 0).sum()
        return np.split(np.argsort(self.of_sample, kind="stable"), ends)[1:-1]

    @cached_property
    def is_split(self) -> Array:
        """Return a mask (A,) of the areas that have several cells."""
        return np.bincount(self.area) > 1

    def find(self, domain: Array, area: Array) -> Array:
        """Return the position of the cell for each pair of domain and area, or -1 if there is none."""
        n_areas = self.area.max() + 1
        return pd.Index(self.domain * n_areas + self.area).get_indexer(domain * n_areas + area)


def _areas_of_sample(survey: Survey, sampled: Array) -> Array:
    """Return the position (n,) of each sampled unit's area among the population's areas, or -1."""
    position = np.full(survey.sample.n_areas + 1, -1)
    position[sampled] = np.arange(len(sampled))
    return position[survey.sample.area]
