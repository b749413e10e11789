"""The cells in which domains meet areas, and the sampled units of each. Without domains, a cell is an area."""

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
    domain: Array
    area: Array
    leading: Array  # the position of the cell's value in the column that the population is split by
    rows: Array
    of_sample: Array  # each sampled unit's cell, or -1
    knows_sample: bool = True

    @staticmethod
    def of_areas(split: Split, survey: Survey, sampled: Array) -> Cells:
        areas = np.arange(len(sampled))
        return Cells(areas, areas, areas, split.counts, _areas_of_sample(survey, sampled))

    @staticmethod
    def of_domains(domains: Domains, survey: Survey, sampled: Array, keeps_sample: bool) -> Cells:
        area, width = _areas_of_sample(survey, sampled), len(sampled)
        domain = domains.of_survey(survey, area)
        if keeps_sample and (domain is None or (domain[area >= 0] < 0).any()):
            lost = len(area) if domain is None else (domain[area >= 0] < 0).sum()
            raise InputError(
                f"Sampled units keep their values, so the survey needs {listing(domains.splitting)} too, with values "
                f"that the population has. It lacks them in {count(lost, 'row')}."
            )
        of_sample = np.full(len(area), -1) if domain is None else np.where(domain < 0, -1, domain * width + area)
        listed = domains.domain * width + domains.area
        keys = np.union1d(listed, of_sample[of_sample >= 0]) if keeps_sample else listed  # a cell may be all sampled
        rows = np.zeros(len(keys), dtype=int)
        rows[np.searchsorted(keys, listed)] = domains.rows
        leading = index_codes(domains.labels.iloc[:, 0])[0][keys // width]
        return Cells(
            keys // width, keys % width, leading, rows, pd.Index(keys).get_indexer(of_sample), domain is not None
        )

    @cached_property
    def n_sample(self) -> Array:
        return np.bincount(self.of_sample + 1, minlength=len(self.area) + 1)[1:]

    @cached_property
    def members(self) -> list[Array]:
        """Each cell's positions in the sample."""
        ends = np.r_[0, self.n_sample.cumsum()] + (self.of_sample < 0).sum()
        return np.split(np.argsort(self.of_sample, kind="stable"), ends)[1:-1]

    @cached_property
    def is_split(self) -> Array:
        """By area, whether it has several cells."""
        return np.bincount(self.area) > 1

    def find(self, domain: Array, area: Array) -> Array:
        width = self.area.max() + 1
        return pd.Index(self.domain * width + self.area).get_indexer(domain * width + area)


def _areas_of_sample(survey: Survey, sampled: Array) -> Array:
    position = np.full(survey.sample.n_areas + 1, -1)
    position[sampled] = np.arange(len(sampled))
    return position[survey.sample.area]
