"""Read a table of population units against a survey, and split it by area."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from saeppl.arrays import Array, Rows
from saeppl.data.codes import code_text, index_codes, match_areas
from saeppl.data.columns import positive_numbers, require_complete
from saeppl.data.formula import Design
from saeppl.data.large_matrix import grouped_positions, matrix_at
from saeppl.data.linking import SurveyIds
from saeppl.data.population import AreaUnits, Census, Population, Units
from saeppl.data.portions import Placement, split_population
from saeppl.data.survey import Column, Survey, model_columns
from saeppl.errors import InputError, listing
from saeppl.workers import Workers

PORTION_CELLS = 36_000_000  # rows × (terms + columns read): about 300 MB


def read_census(population: Population, survey: Survey, threshold: float | str | None, placement: Placement) -> Census:
    area = population.area or survey.area_column
    unit_columns = [name for name in (population.weights, threshold) if isinstance(name, str)]
    codes = [area] if population.unit is None else [area, population.unit]
    used = [*codes, *survey.design.columns, *(column.name for column in survey.columns), *unit_columns]
    most_rows = PORTION_CELLS // (len(survey.design.terms) + len(used))
    split = split_population(population.table, used, codes, area, most_rows, placement)

    sampled, notes = match_areas(survey.areas, split.labels)
    n_sample = np.where(sampled >= 0, survey.sample.sizes[sampled], 0)
    if not population.excludes_sample:
        _check_sizes(split.labels, split.counts, n_sample)
    reader = _Reader(
        area=area,
        design=survey.design,
        columns=survey.columns,
        weights=population.weights,
        threshold=threshold,
        excludes_sample=population.excludes_sample,
        ids=None if population.unit is None else SurveyIds.read(survey, population.unit),
        surveyed=None if population.unit else _surveyed_units(survey, population, unit_columns, threshold),
        sample_sizes=survey.sample.sizes,
    )
    is_whole = len(split.portions) == 1
    portions = [partial(reader.areas, one.load, sampled[one.part], is_whole) for one in split.portions]
    return Census(portions, split.labels, n_sample, split.counts + n_sample * population.excludes_sample, notes)


@dataclass(frozen=True)
class _Reader:
    """All that turns a portion's rows into areas. It holds no table, so it can travel to a worker."""

    area: str
    design: Design
    columns: Sequence[Column]
    weights: str | None
    threshold: float | str | None
    excludes_sample: bool
    ids: SurveyIds | None
    surveyed: Units | None
    sample_sizes: Array

    def areas(
        self, load: Callable[[], pd.DataFrame], sampled: Array, is_whole: bool, workers: Workers
    ) -> list[AreaUnits]:
        frame = load()
        area_index, labels = index_codes(frame[self.area])
        if len(labels) != len(sampled):
            raise InputError("The population changed while it was being read. Run again.")
        try:
            return self._areas(frame, area_index, labels, sampled, workers)
        except InputError as error:
            if is_whole:
                raise
            first, last = (listing([label]) for label in labels[[0, -1]])
            raise InputError(f"{error} The count covers areas {first} to {last}; others may have more.") from error

    def _areas(
        self, frame: pd.DataFrame, area_index: Array, labels: pd.Index, sampled: Array, workers: Workers
    ) -> list[AreaUnits]:
        require_complete(frame)
        names = [name for name in (self.weights, self.threshold) if isinstance(name, str)]
        values = {name: positive_numbers(frame[name], frame[self.area], "population") for name in names}
        units, surveyed = _units(values, self.weights, self.threshold), self.surveyed
        if self.ids is not None:  # sampled units go to a last group, which is not simulated
            linked = self.ids.link(frame, area_index, sampled)
            area_index[linked[linked >= 0]], surveyed = len(labels), units.take(linked)
        ends = np.bincount(area_index, minlength=len(labels)).cumsum()
        positions = grouped_positions(area_index, np.r_[0, ends])

        def grouped(columns: Mapping[str, Array]) -> dict[str, Array]:
            moved = {name: np.empty(len(positions)) for name in columns}
            for name, column in columns.items():
                moved[name][positions] = column
            return moved

        columns = grouped(model_columns(frame, self.columns, self.area, "population"))
        rows = Rows(matrix_at(self.design, frame, positions, "population", workers), columns)
        units = _units(grouped(values), self.weights, self.threshold)
        sizes, sample_ends = np.append(self.sample_sizes, 0), np.append(self.sample_sizes.cumsum(), 0)
        return [
            AreaUnits(
                key=code_text(label),
                sampled=at,
                rows=rows.take(slice(start, end)),
                simulated=units.take(slice(start, end)),
                surveyed=surveyed and surveyed.take(slice(sample_ends[at] - sizes[at], sample_ends[at])),
                keeps_sample=self.excludes_sample or self.ids is not None,
            )
            for label, at, start, end in zip(labels, sampled.tolist(), np.r_[0, ends], ends, strict=False)
        ]


def _check_sizes(labels: pd.Index, listed: Array, n_sample: Array) -> None:
    short = np.flatnonzero(listed < n_sample)
    if len(short):
        raise InputError(
            f"The survey has more units than the population in area {listing(labels[short])} (the first: "
            f"{n_sample[short[0]]:,} against {listed[short[0]]:,}). If the table holds only the unsampled "
            "units, say so with Population(table, excludes_sample=True); if it holds area means, use AreaMeans."
        )


def _units(values: Mapping[str, Array], weights: str | None, threshold: float | str | None) -> Units:
    return Units(
        None if weights is None else values[weights], values[threshold] if isinstance(threshold, str) else threshold
    )


def _surveyed_units(
    survey: Survey, population: Population, names: list[str], threshold: float | str | None
) -> Units | None:
    areas = pd.Series(survey.areas[survey.sample.area])
    values = {}
    for name in names:
        column = survey.read_column(name)
        if not population.excludes_sample and (column is None or column.isna().any()):
            return None  # only the direct estimates need it
        if column is None:
            raise InputError(
                f"With excludes_sample=True the survey supplies the sampled units, so it needs column {name!r} too."
            )
        values[name] = positive_numbers(column, areas, "survey")
    return _units(values, population.weights, threshold)
