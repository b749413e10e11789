"""Regions and subgroups: the domains that columns of the population define, and how they cut across areas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from saeppl.arrays import Array
from saeppl.data.codes import code_text, index_codes, match_codes
from saeppl.data.columns import require_complete
from saeppl.data.portions import Placement
from saeppl.data.survey import Survey
from saeppl.data.tables import Table, frames_of
from saeppl.errors import InputError


@dataclass(frozen=True)
class Domains:
    """A cell is the part of one domain that lies in one area. Cells are sorted by domain, then by area."""

    labels: pd.DataFrame  # a row for each domain, and a column for each name
    areas: pd.Index
    domain: Array  # of each cell
    area: Array
    rows: Array

    @property
    def names(self) -> pd.Index:
        if self.labels.shape[1] == 1:
            return pd.Index(self.labels.iloc[:, 0])
        return pd.Index([" / ".join(map(code_text, row)) for row in self.labels.itertuples(index=False)])

    @property
    def splitting(self) -> list[str]:
        """The columns that vary within some area."""
        cells = self.labels.iloc[self.domain].groupby(self.area)
        return [name for name in self.labels if cells[name].nunique().max() > 1]

    def of_rows(self, columns: pd.DataFrame) -> Array:
        """The domain of each row of a table with these columns, or -1."""
        known, new = [], []
        for name in self.labels:
            (own, labels), (index, codes) = index_codes(self.labels[name]), pd.factorize(columns[name])
            known.append(own)
            new.append(np.append(match_codes(list(labels), list(codes)).position, -1)[index])
        return pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(new))

    def of_survey(self, survey: Survey, area: Array) -> Array | None:
        """From each sampled unit's area: its domain, or -1. None if the survey lacks a column that is needed."""
        columns = self.labels.iloc[self.domain[np.unique(self.area, return_index=True)[1]][area]].reset_index(drop=True)
        for name in self.splitting:
            if (column := survey.read_column(name, code=True)) is None:
                return None
            columns[name] = column
        return np.where(area >= 0, self.of_rows(columns), -1)


def column_list(by: str | Sequence[str]) -> list[str]:
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"by must name a column of the population, or a list of them, not {by!r}.")
    return list(dict.fromkeys(names))


def read_domains(table: Table, area: str, by: Sequence[str], placement: Placement) -> Domains:
    names = list(dict.fromkeys([*by, area]))
    job = partial(_count_rows, frames_of(table, "population", names, codes=names), names)
    counts = job() if isinstance(table, pd.DataFrame) else placement.run(job)
    cells = counts.index.to_frame(index=False)
    indices, labels = zip(*(index_codes(cells[name]) for name in (*by, area)), strict=True)
    distinct, cell = np.unique(np.column_stack(indices), axis=0, return_inverse=True)
    domains, domain = np.unique(distinct[:, :-1], axis=0, return_inverse=True)
    table = pd.DataFrame({name: codes[index] for name, codes, index in zip(by, labels, domains.T, strict=False)})
    return Domains(table, labels[-1], domain.ravel(), distinct[:, -1], np.bincount(cell.ravel(), counts).astype(int))


def _count_rows(frames: partial, names: list[str]) -> pd.Series:
    parts = []
    for frame in frames():
        require_complete(frame)
        parts.append(frame.groupby(names, observed=True, sort=False).size())
    return pd.concat(parts)
