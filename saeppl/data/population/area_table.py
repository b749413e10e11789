"""The areas that an area-level model predicts for: the survey's, and any more that a table adds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array, Rows
from saeppl.data.codes import index_codes, labelled_like, matched_by_labels, one_row_per_area, pair_areas
from saeppl.data.columns import require_complete
from saeppl.data.files.notes import Record
from saeppl.data.labels import shown, source_columns
from saeppl.data.population.records import AreaMeans, Population
from saeppl.data.survey import Survey, model_columns
from saeppl.data.tables import Table, column_names, read_table
from saeppl.errors import InputError, count, listing


@dataclass(frozen=True)
class AreaTable:
    """The areas to predict for under an area-level model, with one row of covariates for each."""

    labels: pd.Index
    sampled: Array  # each area's position in the survey, or -1
    rows: Rows
    notes: Sequence[str] = ()
    files: Mapping[str, Any] = field(default_factory=dict)  # how the table was read, if from a file


def read_area_table(table: Table | Population | AreaMeans | None, survey: Survey) -> AreaTable:
    """Return the survey's areas and any unsampled ones in `table`. Sampled areas keep the survey's covariates."""
    record = Record()
    with record.explaining():
        found = _read_area_table(table, survey, record)
    return replace(found, notes=[*record.notes, *found.notes], files=record.files)


def _read_area_table(table: Table | Population | AreaMeans | None, survey: Survey, record: Record) -> AreaTable:
    known = survey.sample.rows
    survey_positions = np.arange(survey.sample.n_areas)
    if table is None:
        return AreaTable(survey.areas, survey_positions, known)
    area = survey.area_column
    wrapper = table
    if isinstance(wrapper, Population | AreaMeans):
        unused = [name for name, value in vars(wrapper).items() if name not in ("table", "area", "weights") and value]
        if unused:
            raise InputError(f"An area-level model has no units, so {listing(unused)} cannot apply to its population.")
        table = wrapper.table
        area = survey.population_column(wrapper.area)
    columns = survey.columns
    extra_columns = [column.name for column in columns]
    used = [area, *survey.area_covariates.others(survey.coding.columns), *extra_columns]
    frame = read_table(table, "population", used, codes=[area], record=record, **survey.coding.uses(*extra_columns))
    require_complete(frame[[area]])
    one_row_per_area(frame[area], "population of an area-level model")
    listed = pd.Index(np.asarray(frame[area])) if frame[area].dtype == "category" else pd.Index(frame[area])
    position, notes = pair_areas(survey.areas, listed)
    label_parts = [survey.areas, labelled_like(listed, survey.areas)[position < 0]]
    if matched_by_labels(list(survey.areas), list(listed)):  # the two tables' codes could then collide
        label_parts = [shown(side) for side in label_parts]
    frame = frame[position < 0].reset_index(drop=True)
    if frame.empty:
        return AreaTable(survey.areas, survey_positions, known, notes)
    absent = survey.areas[~np.isin(survey_positions, position)]
    if 0 < len(absent) < len(survey_positions):
        notes.append(
            f"The population lacks {count(len(absent), 'survey area')} ({listing(absent)}). Check that none is a "
            f"misspelling of unsampled {listing(frame[area])}."
        )
    require_complete(frame)
    frame = survey.area_covariates.joined(frame, area, "population")
    added = Rows(survey.coding.matrix(frame, "population"), model_columns(frame, columns, area, "population"))
    index, labels = index_codes(pd.concat([side.to_series() for side in label_parts], ignore_index=True))
    values = {name: np.r_[known.columns[name], added_values] for name, added_values in added.columns.items()}
    order = np.argsort(index)
    rows = Rows(np.vstack([known.x, added.x]), values).take(order)
    return AreaTable(labels, np.r_[survey_positions, np.full(len(frame), -1)][order], rows, notes)


def rows_by_area(
    table: Table, area: str, labels: pd.Index, columns: Sequence[str], notes: list[str], everything: bool = False
) -> pd.DataFrame:
    """Return the rows for the areas in `labels`, in that order, from a table with one row per area.

    The area and `columns` are read, and with `everything` the other columns too. New notes are appended to `notes`.
    """
    role = "table of areas"
    names = column_names(table, role, [area, *columns]) if everything else []
    record = Record()
    spare = [name for name in names if name != "" and names.count(name) == 1 and name not in source_columns([area])]
    frame = read_table(table, role, [area, *columns], spare, [area], numbers=columns, spare=spare, record=record)
    require_complete(frame[[area]])
    one_row_per_area(frame[area], role)
    position, pairing_notes = pair_areas(pd.Index(frame[area]), labels)
    if (position < 0).any():
        raise InputError(f"The {role} lacks {count((position < 0).sum(), 'area')}: {listing(labels[position < 0])}.")
    notes += [note for note in (*record.notes, *pairing_notes) if note not in notes]
    return frame.iloc[position].reset_index(drop=True)
