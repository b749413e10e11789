"""Groupings of units besides the areas, such as clusters, and how a census's codes meet the survey's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import CLUSTER, Array
from saeppl.data.codes import index_codes, match_codes
from saeppl.data.labels import shown
from saeppl.errors import InputError


@dataclass(frozen=True)
class Grouping:
    """The survey's levels of one term. A cluster is an area and a code together; any other level is its code alone."""

    term: str
    column: str
    codes: pd.Index  # the distinct codes
    pairs: Array  # area × len(codes) + code, for each pair that the survey has, in increasing order
    further: Sequence[Any] = ()  # a population's other codes, if the grouping crosses the areas

    @staticmethod
    def read(term: str, column: pd.Series, area: Array) -> tuple[Grouping, Array]:
        """Return the grouping in a survey's column, and each row's level."""
        code, codes = index_codes(column)
        pairs, pair = np.unique(area.astype(np.int64) * len(codes) + code, return_inverse=True)
        return Grouping(term, str(column.name), codes, pairs), pair if term == CLUSTER else code.astype(np.int64)

    @property
    def is_nested(self) -> bool:
        """Whether each level lies in one area."""
        return self.term == CLUSTER or len(self.pairs) == len(self.codes)

    @property
    def n_levels(self) -> int:
        """The number of levels, with the further ones."""
        return len(self.pairs) if self.term == CLUSTER else len(self.codes) + len(self.further)

    def covering(self, column: pd.Series) -> Grouping:
        """Return a crossed grouping that also knows a population's codes. It is this one if none is new."""
        codes = index_codes(column)[1]
        is_new = self._positions(codes) < 0
        return replace(self, further=list(codes[is_new])) if is_new.any() else self

    def labels(self, areas: pd.Index) -> pd.Index:
        """Return the label of each level: its area and code for a cluster, and otherwise its code."""
        if self.term != CLUSTER:
            return shown(self.codes).rename(self.term)
        area, code = np.divmod(self.pairs, len(self.codes))
        return pd.MultiIndex.from_arrays([shown(areas)[area], shown(self.codes)[code]], names=["area", CLUSTER])

    def coordinate(self, areas: pd.Index) -> list[Any]:
        """Return the levels as a PyMC coordinate, in which a cluster reads "area/code"."""
        labels = self.labels(areas)
        return [f"{area}/{code}" for area, code in labels] if self.term == CLUSTER else list(labels)

    def in_population(self, column: pd.Series | None, cell: Array, sampled: Array, is_own: bool = False) -> Array:
        """Return each population row's level (n,), as `Rows.groups` holds it for prediction.

        `cell` numbers the parts that are predicted separately, and `sampled` is each part's area in the survey, or
        −1. Without a column, each row is a level of its own. `is_own` says that the codes are not the survey's.
        """
        if column is None:
            return -1 - pd.Series(cell).groupby(cell).cumcount().to_numpy()
        code, codes = index_codes(column)
        if not self.is_nested:
            return match_codes([*self.codes, *self.further], list(codes)).position[code]
        pair, pairs = pd.factorize(cell.astype(np.int64) * len(codes) + code, sort=True)
        pair_cell, pair_code = np.divmod(pairs, len(codes))
        known = np.full(len(codes), -1) if is_own else self._positions(codes)
        start = sampled[pair_cell].astype(np.int64) * len(self.codes)
        wanted = start + known[pair_code]
        position = np.searchsorted(self.pairs, wanted).clip(max=len(self.pairs) - 1)
        is_new = (start < 0) | (known[pair_code] < 0) | (self.pairs[position] != wanted)
        before = np.r_[0, is_new.cumsum()]
        among_new = before[:-1] - before[np.searchsorted(pair_cell, pair_cell)]
        return np.where(is_new, -1 - among_new, position - np.searchsorted(self.pairs, start))[pair]

    def _positions(self, codes: pd.Index) -> Array:
        if codes.dtype.kind in "iu" and self.codes.dtype.kind in "iu":
            return self.codes.get_indexer(codes)
        return match_codes(list(self.codes), list(codes)).position


def check_columns(groups: Mapping[str, object], area: str) -> None:
    """Refuse a grouping that does not name a column of its own."""
    for term, column in groups.items():
        if not isinstance(column, str):
            raise InputError(f"{term}= must name one column of the survey, not {column!r}.")
        if column == area:
            raise InputError(f"{term}= names the area column, {area!r}. Give the column of a further grouping.")


def check_clusters(grouping: Grouping, n_areas: int, n_units: int, needs_pairs: bool = True) -> None:
    """Refuse clusters whose variance cannot be told from the areas' or, if `needs_pairs`, from the units'."""
    if len(grouping.pairs) == n_areas:
        raise InputError(
            f"Each area has only one cluster in column {grouping.column!r}, so the cluster variance cannot be told "
            "from the area variance. Leave out the cluster effect."
        )
    if needs_pairs and len(grouping.pairs) == n_units:
        raise InputError(
            f"Each cluster in column {grouping.column!r} has only one unit, so the cluster variance cannot be told "
            "from the unit variance. Leave out the cluster effect."
        )
