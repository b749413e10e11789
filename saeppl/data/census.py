"""Read a table of population units against a survey, and split it by area."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import CLUSTER, Array, Rows
from saeppl.data.area_covariates import AreaCovariates
from saeppl.data.codes import code_text, distinct_codes, labelled_like, match_areas, match_codes
from saeppl.data.columns import positive_numbers, require_complete
from saeppl.data.files.notes import Record
from saeppl.data.formulas.coding import Coding
from saeppl.data.groups import Grouping
from saeppl.data.population.crossing import Cells
from saeppl.data.population.dealing import CHANGED
from saeppl.data.population.domains import Domains
from saeppl.data.population.large_matrix import grouped_positions, matrix_at
from saeppl.data.population.linking import SurveyIds
from saeppl.data.population.portions import Placement, split_population
from saeppl.data.population.records import AreaUnits, Census, Population, Units
from saeppl.data.survey import Column, Survey, model_columns
from saeppl.data.survey_design import Selection
from saeppl.data.tables import column_names, read_table
from saeppl.errors import InputError, listing
from saeppl.runtime.workers import Workers

PORTION_CELLS = 36_000_000  # rows × (terms + columns read): about 300 MB


def read_census(
    population: Population, survey: Survey, lines: Sequence[str], placement: Placement, domains: Domains | None
) -> Census:
    """Match a table of population units to the survey, and return it as a `Census` that loads in portions.

    The units are grouped by area or, if `domains` is given, by domain and area. `lines` are columns of poverty lines.
    """
    area = population.area or survey.area_column
    by = [] if domains is None else domains.stored
    unit_columns = [name for name in (population.weights, *lines) if isinstance(name, str)]
    codes = [area] if population.unit is None else [area, population.unit]
    coded, group_notes = _group_columns(population, survey)
    codes += [name for name in coded if name not in survey.covariates]
    covariates = survey.area_covariates.others(survey.covariates)
    used = [*codes, *covariates, *(column.name for column in survey.columns), *unit_columns]
    most_rows = PORTION_CELLS // (sum(len(coding.terms) for coding in survey.codings) + len(used))
    numbers = [*(column.name for column in survey.columns), *unit_columns]
    uses = {"codes": [*codes, *by], **survey.uses(*numbers)}
    record = Record()
    limit = None if domains is not None and not by else most_rows  # a domain's units are loaded together
    with record.explaining():
        split = split_population(population.table, [*used, *by], uses, [*by, area][0], limit, placement, record)

    widened = _widened_groupings(population, survey, coded)
    areas = split.labels if domains is None else domains.areas
    sampled, notes = match_areas(survey.areas, areas)
    if not population.excludes_sample:
        counts = split.counts if domains is None else np.bincount(domains.area, domains.rows).astype(int)
        _check_sizes(areas, counts, np.append(survey.sample.sizes, 0)[sampled])
    keeps_sample = population.excludes_sample or population.unit is not None
    cells = (
        Cells.of_areas(split, survey, sampled)
        if domains is None
        else Cells.of_domains(domains, survey, sampled, keeps_sample)
    )
    reader = _Reader(
        area=area,
        areas=areas,
        sampled=sampled,
        domains=domains,
        cells=cells,
        coding=survey.coding,
        further=survey.further,
        groupings=list({**survey.groupings, **widened}.values()),
        has_own_clusters=population.cluster_codes == "own",
        columns=survey.columns,
        weight_column=population.weights,
        lines=lines,
        area_covariates=survey.area_covariates,
        keeps_sample=keeps_sample,
        ids=None if population.unit is None else SurveyIds.read(survey, population.unit),
        surveyed=None if population.unit else _surveyed_units(survey, population, unit_columns, lines),
        selection=survey.selection,
        sample_starts=survey.sample.starts,
        record=record,
    )
    portions = []
    for portion in split.portions:
        first, last = (listing([label]) for label in split.labels[portion.part][[0, -1]])
        caveat = f" The count covers {'groups' if by else 'areas'} {first} to {last}; others may have more."
        cell_range = slice(*np.searchsorted(cells.leading, [portion.part.start, portion.part.stop]))
        portions.append(partial(reader.read, portion.load, cell_range, caveat * (len(split.portions) > 1)))
    n_sample, rows = (np.bincount(cells.domain, values).astype(int) for values in (cells.n_sample, cells.rows))
    n_population = rows + n_sample * population.excludes_sample
    labels = labelled_like(areas, survey.areas) if domains is None else domains.names
    return Census(
        portions,
        labels,
        n_sample if cells.knows_sample else n_sample * np.nan,
        n_population,
        [*record.notes, *notes, *group_notes],
        cells.area,
        cells.domain,
        record.files,
        areas,
        sampled,
        widened,
    )


def _widened_groupings(population: Population, survey: Survey, present: Sequence[str]) -> dict[str, Grouping]:
    """Return the crossed groupings to which the population adds levels. Each has one effect in all the areas."""
    found = {}
    for term, grouping in survey.groupings.items():
        if grouping.is_nested:
            continue
        if (name := grouping.column) not in present:
            raise InputError(f"The grouping {term!r} crosses the areas, so the population needs its column {name!r}.")
        frame = read_table(population.table, "population", [name], codes=[name])
        require_complete(frame)
        if (wider := grouping.covering(frame[name])) is not grouping:
            found[term] = wider
    return found


def _group_columns(population: Population, survey: Survey) -> tuple[list[str], list[str]]:
    """Return the population's columns of codes for the model's groupings, and a note for each that it lacks."""
    wanted = [grouping.column for grouping in survey.groupings.values()]
    area = population.area or survey.area_column
    present = column_names(population.table, "population", [area, *survey.covariates, *wanted]) if wanted else []
    if population.cluster_codes == "own" and CLUSTER not in survey.groupings:
        raise InputError("cluster_codes='own' is for a model with cluster=, and this one has none.")
    if population.cluster_codes == "own" and (column := survey.groupings[CLUSTER].column) not in present:
        raise InputError(f"With cluster_codes='own', the population needs its cluster codes in column {column!r}.")
    notes = [
        f"The population has no column {name!r}, so each of its units was taken as a group of its own. That variance "
        "then adds to each unit's, and the MSE of an area that has only a few such groups is too small."
        for name in wanted
        if name not in present
    ]
    return [name for name in wanted if name in present], notes


@dataclass(frozen=True)
class _Reader:
    """Converts a portion's rows into `AreaUnits`. It holds no population rows, so it can be sent to a worker."""

    area: str
    areas: pd.Index
    sampled: Array
    domains: Domains | None
    cells: Cells
    coding: Coding
    further: Mapping[str, Coding]
    groupings: Sequence[Grouping]
    has_own_clusters: bool
    columns: Sequence[Column]
    weight_column: str | None
    lines: Sequence[str]
    area_covariates: AreaCovariates
    keeps_sample: bool
    ids: SurveyIds | None
    surveyed: Units | None
    selection: Selection
    sample_starts: Array
    record: Record

    def read(self, load: Callable[[], pd.DataFrame], own: slice, caveat: str, workers: Workers) -> list[AreaUnits]:
        """Load a portion and return its cells, which are those in the slice `own`. `caveat` is added to any error."""
        frame = load()
        try:
            with self.record.explaining():
                return self._units(frame, range(len(self.cells.area))[own], workers)
        except InputError as error:
            raise InputError(f"{error}{caveat}") from None

    def _units(self, frame: pd.DataFrame, cell_range: range, workers: Workers) -> list[AreaUnits]:
        require_complete(frame)
        frame = self.area_covariates.joined(frame, self.area, "population")
        cells = self.cells
        index, labels = distinct_codes(frame[self.area])
        area = match_codes(list(self.areas), list(labels)).position.astype(np.int32).take(index)
        cell = (area if self.domains is None else cells.find(self.domains.of_rows(frame), area)) - cell_range.start
        if cell.min() < 0 or not np.array_equal(np.bincount(cell, minlength=len(cell_range)), cells.rows[cell_range]):
            raise InputError(CHANGED)
        names = [name for name in (self.weight_column, *self.lines) if isinstance(name, str)]
        values = {name: positive_numbers(frame[name], frame[self.area], "population") for name in names}
        surveyed = self.surveyed
        sizes = cells.rows[cell_range]
        groups, found = self._groups(frame, cell, self.sampled[cells.area[cell_range]])
        if self.ids is not None:  # sampled units go to a last group, which is not simulated
            needed = (cell_range.start <= cells.of_sample) & (cells.of_sample < cell_range.stop)
            linked = self.ids.link(frame, area, self.sampled, needed)
            if (cell[linked[needed]] + cell_range.start != cells.of_sample[needed]).any():
                raise InputError("The survey and the population put some sampled units in different groups of by=.")
            cell[linked[needed]] = len(cell_range)
            sizes = sizes - cells.n_sample[cell_range]
            surveyed = _units(values, self.weight_column, self.lines).take(linked)
        bounds = np.r_[0, sizes.cumsum()]
        positions = grouped_positions(cell, bounds)

        def grouped(columns: Mapping[str, Array], dtype: type = float) -> dict[str, Array]:
            moved: dict[str, Array] = {name: np.empty(len(positions), dtype) for name in columns}
            for name, column in columns.items():
                moved[name][positions] = column
            return moved

        columns = grouped(model_columns(frame, self.columns, self.area, "population"))
        columns |= {name: matrix_at(own, frame, positions, "population", workers) for name, own in self.further.items()}
        rows = Rows(matrix_at(self.coding, frame, positions, "population", workers), columns, grouped(groups, int))
        units = _units(grouped(values), self.weight_column, self.lines)
        parts = map(slice, bounds, bounds[1:])
        return [
            replace(self._cell(at, rows.take(part), units.take(part), surveyed), clusters_found=own)
            for at, part, own in zip(cell_range, parts, found, strict=True)
        ]

    def _groups(self, frame: pd.DataFrame, cell: Array, sampled: Array) -> tuple[dict[str, Array], Sequence[Any]]:
        """Return each row's level in each term, and the sampled clusters that each cell has, where that is known."""
        groups, found = {}, [None] * len(sampled)
        for grouping in self.groupings:
            is_own = self.has_own_clusters and grouping.term == CLUSTER
            groups[grouping.term] = level = grouping.in_population(frame.get(grouping.column), cell, sampled, is_own)
            if grouping.term == CLUSTER and grouping.column in frame and not is_own:
                width = max(level.max(), 0) + 1
                owner, levels = np.divmod(np.unique(cell[level >= 0] * width + level[level >= 0]), width)
                found = np.split(levels, np.searchsorted(owner, np.arange(1, len(sampled))))  # type: ignore[assignment]
        return groups, found

    def _cell(self, cell_index: int, rows: Rows, simulated: Units, surveyed: Units | None) -> AreaUnits:
        area = self.cells.area[cell_index]
        domain = self.cells.domain[cell_index]
        members = self.cells.members[cell_index]
        key = code_text(self.areas[area])
        sampled = int(self.sampled[area])
        if self.domains is not None and self.cells.is_split[area]:
            key = "\0".join([key, *map(code_text, self.domains.labels.iloc[domain])])
        return AreaUnits(
            key=key,
            sampled=sampled,
            rows=rows,
            simulated=simulated,
            surveyed=surveyed.take(members) if surveyed and self.cells.knows_sample else None,
            keeps_sample=self.keeps_sample,
            selection=self.selection.take(members),
            members=members - self.sample_starts[sampled],
            domain=int(domain),
        )


def _check_sizes(labels: pd.Index, listed: Array, n_sample: Array) -> None:
    short = np.flatnonzero(listed < n_sample)
    if len(short):
        raise InputError(
            f"The survey has more units than the population in area {listing(labels[short])} (the first: "
            f"{n_sample[short[0]]:,} against {listed[short[0]]:,}). If the table holds only the unsampled "
            "units, say so with Population(table, excludes_sample=True); if it holds area means, use AreaMeans."
        )


def _units(values: Mapping[str, Array], weight_column: str | None, lines: Sequence[str]) -> Units:
    return Units(
        None if weight_column is None else values[weight_column],
        np.column_stack([values[name] for name in lines]) if lines else None,
    )


def _surveyed_units(survey: Survey, population: Population, names: list[str], lines: Sequence[str]) -> Units | None:
    """Read the sampled units' population weights and thresholds, or return None if they are absent and optional."""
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
    return _units(values, population.weights, lines)
