"""Read a table of population units against a survey, and split it by area."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeppl.arrays import Array
from saeppl.data.codes import code_text, index_codes, match_areas, match_codes
from saeppl.data.columns import find_missing, positive_numbers
from saeppl.data.population import AreaUnits, Census, Population, Units
from saeppl.data.survey import Survey, model_rows
from saeppl.data.tables import read_table
from saeppl.errors import InputError, count, listing


def require_complete(frame: pd.DataFrame) -> None:
    incomplete, gaps = find_missing(frame)
    if incomplete.any():
        raise InputError(
            f"The population has missing values: {gaps}. Dropping those rows would change the "
            "estimates, so impute or remove them yourself."
        )


def read_census(population: Population, survey: Survey, threshold: float | str | None) -> Census:
    area = population.area or survey.area_column
    unit_columns = [name for name in (population.weights, threshold) if isinstance(name, str)]
    codes = [area] if population.unit is None else [area, population.unit]
    used = [*codes, *survey.design.columns, *(column.name for column in survey.columns), *unit_columns]
    frame = read_table(population.table, "population", used, codes=codes)
    require_complete(frame)

    area_index, labels = index_codes(frame[area])
    sampled, notes = match_areas(survey.areas, labels)
    listed = np.bincount(area_index)
    n_sample = np.where(sampled >= 0, survey.sample.sizes[sampled], 0)
    if not population.excludes_sample:
        _check_sizes(labels, listed, n_sample)

    rows = model_rows(frame, survey.design.matrix(frame, "population"), survey.columns, area, "population")
    values = {name: positive_numbers(frame[name], frame[area], "population") for name in unit_columns}
    units = _units(values, population.weights, threshold)
    simulate = np.ones(len(frame), dtype=bool)
    if population.unit is not None:
        linked = _link(frame[population.unit], area_index, sampled, survey)
        simulate[linked[linked >= 0]] = False
        surveyed: Units | None = units.take(linked)
    else:
        surveyed = _surveyed_units(survey, population, unit_columns, threshold)

    order = np.flatnonzero(simulate)
    # The smallest integer type lets NumPy use a radix sort.
    order = order[np.argsort(area_index[order].astype(np.min_scalar_type(len(labels))), kind="stable")]
    members = np.split(order, np.cumsum(np.bincount(area_index[order], minlength=len(labels)))[:-1])
    starts = survey.sample.starts[sampled]
    areas = [
        AreaUnits(
            key=code_text(label),
            sampled=sampled[index],
            size=listed[index] + n_sample[index] * population.excludes_sample,
            rows=rows.take(members[index]),
            simulated=units.take(members[index]),
            surveyed=surveyed and surveyed.take(slice(starts[index], starts[index] + n_sample[index])),
            keeps_sample=population.excludes_sample or population.unit is not None,
        )
        for index, label in enumerate(labels)
    ]
    return Census(areas, labels, notes)


def _check_sizes(labels: pd.Index, listed: Array, n_sample: Array) -> None:
    short = np.flatnonzero(listed < n_sample)
    if len(short):
        raise InputError(
            f"The survey has more units than the population in area {listing(labels[short])} (the first: "
            f"{n_sample[short[0]]:,} against {listed[short[0]]:,}). If the table holds only the unsampled "
            "units, say so with Population(table, excludes_sample=True); if it holds area means, use AreaMeans."
        )


def _units(values: dict[str, Array], weights: str | None, threshold: float | str | None) -> Units:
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


def _link(ids: pd.Series, area_index: Array, sampled: Array, survey: Survey) -> Array:
    """The population row of each sampled unit; -1 in areas that the population lacks."""
    survey_ids = survey.read_column(str(ids.name), code=True)
    if survey_ids is None:
        raise InputError(f"unit={ids.name!r} must name a column of both tables, but the survey lacks it.")
    survey_index, known = pd.factorize(survey_ids, use_na_sentinel=False)
    index, distinct = pd.factorize(ids)
    as_known = match_codes(list(known), list(distinct)).position[index]
    candidates = np.flatnonzero((as_known >= 0) & (sampled[area_index] >= 0))
    # Ids need only be unique within an area.
    population_keys = pd.Index(sampled[area_index[candidates]] * len(known) + as_known[candidates])
    survey_keys = pd.Index(survey.sample.area * len(known) + survey_index)
    needed = np.isin(survey.sample.area, sampled)
    for role, repeated in (
        ("survey", survey_ids[survey_keys.duplicated() & needed]),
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
            f"The population lacks {count(lost.sum(), 'sampled unit')}, or has them in another area: "
            f"{ids.name!r} {listing(survey_ids[lost])}. Correct the ids, or leave out unit= to simulate every unit."
        )
    return linked
