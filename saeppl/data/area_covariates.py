"""Covariates with one row for each area, which are joined to both the survey and the population."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from saeppl.data.codes import distinct_codes, one_row_per_area, pair_areas
from saeppl.data.columns import missing_cells
from saeppl.data.files.notes import Record
from saeppl.data.labels import source_columns, split_time, time_column
from saeppl.data.tables import Table, column_names, read_table
from saeppl.errors import InputError, Remark, count, listing

_ROLE = "table of area covariates"


@dataclass(frozen=True)
class WithAreaCovariates:
    """A survey's table and a table of its areas, on their way to be read together."""

    survey: Table
    areas: Table | AreaCovariates


@dataclass(frozen=True)
class AreaCovariates:
    """The columns of a table of areas that a model uses. With no columns, it joins nothing."""

    codes: pd.Index
    values: pd.DataFrame
    ignores_time: bool = False  # the model has times, and each area has one row for all of them

    @staticmethod
    def none() -> AreaCovariates:
        """Return the record of a fit that has no table of areas."""
        return AreaCovariates(pd.Index([]), pd.DataFrame())

    @staticmethod
    def read(
        table: Table | AreaCovariates,
        area: str,
        covariates: Collection[str],
        uses: Mapping[str, Sequence[str]],
        record: Record,
    ) -> AreaCovariates:
        """Read those of the model's `covariates` that the table has. `uses` holds keywords for `read_table`."""
        if isinstance(table, AreaCovariates):
            return replace(table, values=table.values[[name for name in covariates if name in table.values]])
        present = column_names(table, _ROLE, [getattr(area, "area", area), *covariates])
        if not present:
            raise InputError(f"The {_ROLE} is empty.")
        ignores_time = time_column(area) is not None and time_column(area) not in present
        names = [name for name in covariates if name in present and name not in source_columns([area])]
        if not names:
            raise InputError(
                f"The {_ROLE} has none of the formula's covariates. Its columns are {listing(present, most=12)}."
            )
        key = area.area if ignores_time else area  # type: ignore[attr-defined]
        frame = read_table(table, _ROLE, [key, *names], record=record, **{**uses, "codes": [key]})
        if gaps := int(missing_cells(frame[key]).sum()):
            raise InputError(f"Column {key!r} of the {_ROLE} is missing in {count(gaps, 'row')}.")
        one_row_per_area(frame[key], _ROLE)
        return AreaCovariates(pd.Index(frame[key].tolist()), frame[names].copy(), ignores_time)

    @staticmethod
    def names_in(table: Table | None) -> list[str]:
        """Return the names of a table's columns, or none if there is no table."""
        return [] if table is None else list(column_names(table, _ROLE))

    def others(self, names: Sequence[str]) -> list[str]:
        """Return those of the columns that this table does not supply."""
        return [name for name in names if name not in self.values]

    def joined(self, frame: pd.DataFrame, area: str, role: str, notes: list[str] | None = None) -> pd.DataFrame:
        """Return the frame with the covariates of each row's area.

        A row without an area gets arbitrary values, since the caller refuses or drops it anyway.
        """
        if self.values.empty:
            return frame
        has_code = ~np.asarray(missing_cells(frame[area]))
        index, labels = distinct_codes(frame[area][has_code])
        of_label = np.arange(len(labels))
        if self.ignores_time:
            of_label, labels = distinct_codes(split_time(labels)[0].to_series())
        position, found = pair_areas(self.codes, labels)
        if (position < 0).any():
            raise InputError(
                f"The {_ROLE} lacks {count((position < 0).sum(), 'area')} of the {role}: "
                f"{listing(labels[position < 0])}."
            )
        for name in self.values:
            if (is_missing := np.asarray(missing_cells(self.values[name]))[position]).any():
                raise InputError(f"Column {name!r} of the {_ROLE} is missing for {listing(labels[is_missing])}.")
        if found and notes is not None:
            notes.append(Remark(f"The {_ROLE} spells some codes differently from the {role}, and was matched to it."))
        rows = np.full(len(frame), position[0] if len(position) else 0)
        rows[has_code] = position[of_label][index]
        return frame.assign(**{name: column.array.take(rows) for name, column in self.values.items()})
