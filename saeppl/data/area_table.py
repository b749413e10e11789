"""The areas that an area-level model predicts for: the survey's, and any more that a table adds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeppl.arrays import Array, Rows
from saeppl.data.codes import index_codes, one_row_per_area, pair_areas
from saeppl.data.columns import require_complete
from saeppl.data.population import AreaMeans, Population
from saeppl.data.survey import Survey, model_columns
from saeppl.data.tables import Table, column_names, read_table
from saeppl.errors import InputError, count, listing


@dataclass(frozen=True)
class AreaTable:
    labels: pd.Index
    sampled: Array  # each area's position in the survey, or -1
    rows: Rows
    notes: Sequence[str] = ()


def read_area_table(table: Table | Population | AreaMeans | None, survey: Survey) -> AreaTable:
    """A sampled area keeps the covariates that it has in the survey."""
    known, everyone = survey.sample.rows, np.arange(survey.sample.n_areas)
    if table is None:
        return AreaTable(survey.areas, everyone, known)
    area, wrapper = survey.area_column, table
    if isinstance(wrapper, Population | AreaMeans):
        unused = [name for name, value in vars(wrapper).items() if name not in ("table", "area", "weights") and value]
        if unused:
            raise InputError(f"An area-level model has no units, so {listing(unused)} cannot apply to its population.")
        table, area = wrapper.table, wrapper.area or area
    columns = survey.columns
    frame = read_table(
        table, "population", [area, *survey.design.columns, *(one.name for one in columns)], codes=[area]
    )
    require_complete(frame[[area]])
    one_row_per_area(frame[area], "population of an area-level model")
    position, notes = pair_areas(survey.areas, pd.Index(frame[area]))
    frame = frame[position < 0].reset_index(drop=True)
    if frame.empty:
        return AreaTable(survey.areas, everyone, known, notes)
    absent = survey.areas[~np.isin(everyone, position)]
    if 0 < len(absent) < len(everyone):
        notes.append(
            f"The population lacks {count(len(absent), 'survey area')} ({listing(absent)}). Check that none is a "
            f"misspelling of unsampled {listing(frame[area])}."
        )
    require_complete(frame)
    added = Rows(survey.design.matrix(frame, "population"), model_columns(frame, columns, area, "population"))
    index, labels = index_codes(pd.concat([survey.areas.to_series(), frame[area]], ignore_index=True))
    values = {name: np.r_[known.columns[name], more] for name, more in added.columns.items()}
    order = np.argsort(index)
    rows = Rows(np.vstack([known.x, added.x]), values).take(order)
    return AreaTable(labels, np.r_[everyone, np.full(len(frame), -1)][order], rows, notes)


def rows_by_area(
    table: Table, area: str, labels: pd.Index, columns: Sequence[str], notes: list[str], everything: bool = False
) -> pd.DataFrame:
    """The row of each of these areas, in their order, from a table that has one row for each."""
    role = "table of areas"
    optional = column_names(table, role, [area]) if everything else ()
    frame = read_table(table, role, [area, *columns], [name for name in optional if name != ""], codes=[area])
    require_complete(frame[[area]])
    one_row_per_area(frame[area], role)
    position, found = pair_areas(pd.Index(frame[area]), labels)
    if (position < 0).any():
        raise InputError(f"The {role} lacks {count((position < 0).sum(), 'area')}: {listing(labels[position < 0])}.")
    notes += found
    return frame.iloc[position].reset_index(drop=True)
