"""Regions and subgroups: the domains that columns of the population define, and how they cut across areas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes, labelled_like, match_codes
from saeppl.data.columns import require_complete, require_complete_tally
from saeppl.data.labels import Joined, area_name, shown_text, time_column, with_time
from saeppl.data.population.portions import Placement
from saeppl.data.survey import Survey
from saeppl.data.tables import Table, column_names, is_path, open_file, read_table
from saeppl.errors import InputError

ALL, ALL_AREAS = "all", "all areas"  # what `by=` calls the whole population, and its label in a result


@dataclass(frozen=True)
class Domains:
    """The population's domains and their cells, sorted by domain and then by area.

    A cell is the part of one domain that lies in one area.
    """

    labels: pd.DataFrame  # a row for each domain, and a column for each name
    areas: pd.Index
    domain: Array  # each cell's position in `labels`
    area: Array  # each cell's position in `areas`
    rows: Array  # each cell's number of population rows
    ends_in_time: bool = False  # the last column of `labels` is the model's time
    is_whole: bool = False  # its first column is `ALL`, which the population does not have

    @property
    def stored(self) -> list[str]:
        """The columns of `labels` that are read from the population."""
        return list(self.labels)[self.is_whole :]

    @property
    def columns(self) -> list[str]:
        """The columns that define the domains, without the time unless it is the only one."""
        return list(self.labels)[: max(self.labels.shape[1] - self.ends_in_time, 1)]

    @property
    def names(self) -> pd.Index:
        """Return each domain's label, joining the values with " / " if several columns define it."""
        if self.labels.shape[1] == 1:
            return pd.Index(self.labels.iloc[:, 0])
        if self.ends_in_time:
            parts = with_time(area_name(self.columns), self.labels.columns[-1]).parts  # type: ignore[attr-defined]
            return pd.Index([Joined(row, parts) for row in self.labels.itertuples(index=False)])
        return pd.Index([" / ".join(map(shown_text, row)) for row in self.labels.itertuples(index=False)])

    @property
    def splitting(self) -> list[str]:
        """Return the domain columns that vary within some area."""
        cells = self.labels.iloc[self.domain].groupby(self.area)
        return [name for name in self.labels if cells[name].nunique().max() > 1]

    def labelled_like(self, survey: Survey) -> Domains:
        """Return these domains with the value labels that the survey's file has for their codes."""
        labels = self.labels.copy()
        for name in self.stored if survey.has_labels else ():
            if (column := survey.read_column(name, code=True)) is not None:
                labels[name] = labelled_like(pd.Index(labels[name]), pd.Index(column.dropna().unique().tolist()))
        return replace(self, labels=labels)

    def of_rows(self, columns: pd.DataFrame) -> Array:
        """Return the domain (n,) of each row of a table that has the domain columns, or -1 if none matches."""
        if not self.stored:
            return np.zeros(len(columns), dtype=int)
        known = []
        new = []
        for name in self.stored:
            (domain_index, labels) = index_codes(self.labels[name])
            (index, codes) = pd.factorize(columns[name])
            known.append(domain_index)
            new.append(np.append(match_codes(list(labels), list(codes)).position, -1)[index])
        return pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(new))

    def of_survey(self, survey: Survey, area: Array) -> Array | None:
        """Return the domain (n,) of each sampled unit, or -1, given its `area` (n,) in the population.

        Return None if the survey lacks a domain column that varies within areas.
        """
        columns = self.labels.iloc[self.domain[np.unique(self.area, return_index=True)[1]][area]].reset_index(drop=True)
        for name in self.splitting:
            if (column := survey.read_column(name, code=True)) is None:
                return None
            columns[name] = column
        return np.where(area >= 0, self.of_rows(columns), -1)


def column_list(by: str | Sequence[str]) -> list[str]:
    """Check the `by=` argument, and return it as a list of distinct column names."""
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"by must name a column of the population, or a list of them, not {by!r}.")
    return list(dict.fromkeys(names))


def read_domains(table: Table, area: str, by: Sequence[str], placement: Placement) -> Domains:
    """Find the domains that the population's `by` columns define, and count their rows in each area."""
    is_whole = ALL in by and ALL not in column_names(table, "population", [area, ALL])
    stored = [name for name in by if name != ALL or not is_whole]
    is_whole = is_whole and set(stored) <= {time_column(area)}  # crossed with a group, it adds nothing
    by = [ALL] * is_whole + stored
    cells, counts = _distinct_rows(table, list(dict.fromkeys([*stored, area])), placement)
    cells = cells.assign(**{ALL: ALL_AREAS}) if is_whole else cells
    indices, labels = zip(*(index_codes(cells[name]) for name in (*by, area)), strict=True)
    distinct, cell = np.unique(np.column_stack(indices), axis=0, return_inverse=True)
    domains, domain = np.unique(distinct[:, :-1], axis=0, return_inverse=True)
    table = pd.DataFrame({name: codes[index] for name, codes, index in zip(by, labels, domains.T, strict=False)})
    rows = np.bincount(cell.ravel(), counts).astype(int)
    return Domains(table, labels[-1], domain.ravel(), distinct[:, -1], rows, is_whole=is_whole)


def _distinct_rows(table: Table, names: list[str], placement: Placement) -> tuple[pd.DataFrame, Array]:
    if not is_path(table):
        frame = read_table(table, "population", names, codes=names)
        require_complete(frame)
        counts = frame.groupby(names, observed=True, sort=False).size()
        return counts.index.to_frame(index=False), counts.to_numpy()
    file = open_file(table, "population", names, codes=names)
    job = partial(file.tally, names)
    tally = placement.run(job) if file.format.is_streamed else job()
    frame = tally.file.frame([tally.cells])
    require_complete_tally(frame, tally.rows)
    return frame, tally.rows
