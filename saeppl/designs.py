"""Sampling designs for `saeppl.study`.

A design is any function of a population table and a NumPy generator that returns the sampled rows. These add
the column "weight", which is one over each row's probability of selection.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.columns import positive_numbers, require_complete
from saeppl.data.tables import read_table
from saeppl.errors import InputError, listing

__all__ = ["SimpleRandom", "Stratified", "TwoStage"]


@dataclass(frozen=True)
class SimpleRandom:
    """`size` units from the whole population, without replacement."""

    size: int

    def __call__(self, population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        rows, weights = _simple(np.arange(len(population)), self.size, rng)
        return _sample(population, rows, weight=weights)


@dataclass(frozen=True)
class Stratified:
    """A simple random sample from each value of the column `strata`.

    `size` is one number for all strata, a mapping from each stratum, or a column that is constant within them.
    """

    strata: str
    size: int | str | Mapping[Any, int]

    def __call__(self, population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        groups = _groups(population, self.strata)
        sizes = _sizes(self.size, population, groups)
        drawn = [_simple(rows, size, rng) for rows, size in zip(groups.values(), sizes, strict=True)]
        rows, weights = map(np.concatenate, zip(*drawn, strict=True))
        return _sample(population, rows, weight=weights)


@dataclass(frozen=True)
class TwoStage:
    """Clusters, and then units within them, each by systematic sampling from a list in random order.

    Probabilities are proportional to a measure of size, except that none exceeds 1. The columns
    "cluster_weight" and "unit_weight" hold the two factors of "weight", as `saeppl.Informative` takes them.

    Parameters
    ----------
    clusters
        The column of primary units, such as the areas.
    count
        How many clusters to take from each stratum; None for all.
    size
        How many units to take from each. Both are given as in `Stratified`.
    strata
        A column that groups the clusters.
    cluster_measure, unit_measure
        Columns of sizes. By default a cluster's is its number of rows, and units are alike.
    """

    clusters: str
    count: int | str | Mapping[Any, int] | None
    size: int | str | Mapping[Any, int]
    _: KW_ONLY
    strata: str | None = None
    cluster_measure: str | None = None
    unit_measure: str | None = None

    def __call__(self, population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        groups = _groups(population, self.clusters)
        members = list(groups.values())
        sizes = _sizes(self.size, population, groups)
        measure = self._measure(population, self.unit_measure)
        chosen, weights = self._first_stage(population, groups, rng)
        drawn = [_systematic(members[cluster], measure[members[cluster]], sizes[cluster], rng) for cluster in chosen]
        rows, within = map(np.concatenate, zip(*drawn, strict=True))
        between = weights.repeat([len(units) for units, _ in drawn])
        return _sample(population, rows, weight=between * within, cluster_weight=between, unit_weight=within)

    def _first_stage(
        self, population: pd.DataFrame, groups: Mapping[Any, Array], rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw the clusters, and return their positions in `groups` and their weights."""
        if self.count is None:
            return np.arange(len(groups)), np.ones(len(groups))
        for name in filter(None, (self.strata, self.cluster_measure)):
            _constant(population, name, groups)
        first_rows = population.iloc[[rows[0] for rows in groups.values()]]
        measure = self._measure(first_rows, self.cluster_measure)
        if self.cluster_measure is None:
            measure = np.array([len(rows) for rows in groups.values()], dtype=float)
        strata = _groups(first_rows, self.strata) if self.strata else {"all": np.arange(len(groups))}
        counts = zip(strata.values(), _sizes(self.count, first_rows, strata), strict=True)
        drawn = [_systematic(members, measure[members], count, rng) for members, count in counts]
        chosen, weights = map(np.concatenate, zip(*drawn, strict=True))
        return chosen, weights

    def _measure(self, table: pd.DataFrame, name: str | None) -> Array:
        if name is None:
            return np.ones(len(table))
        return positive_numbers(_column(table, name), _column(table, self.clusters), "population")


def _column(population: pd.DataFrame, name: str) -> pd.Series:
    frame = read_table(population, "population", [name])
    require_complete(frame)
    return frame[name]


def _groups(population: pd.DataFrame, name: str) -> dict[Any, Array]:
    """Return the positions of the rows that have each value of a column."""
    index, labels = index_codes(_column(population, name))
    return dict(zip(labels, np.split(np.argsort(index, kind="stable"), np.bincount(index).cumsum()[:-1]), strict=True))


def _constant(population: pd.DataFrame, name: str, groups: Mapping[Any, Array]) -> list[Any]:
    """Return a column's value in each group, and refuse a column that varies within a group."""
    values = _column(population, name).to_numpy()
    if varying := [label for label, rows in groups.items() if (values[rows] != values[rows[0]]).any()]:
        raise InputError(f"Column {name!r} must be one value in each stratum or cluster, unlike {listing(varying)}.")
    return [values[rows[0]] for rows in groups.values()]


def _sizes(size: Any, population: pd.DataFrame, groups: Mapping[Any, Array]) -> list[Any]:
    """Return each group's sample size, from a column name, a mapping or one number for all."""
    if isinstance(size, str):
        return _constant(population, size, groups)
    if not isinstance(size, Mapping | pd.Series):
        return [size] * len(groups)
    if absent := [label for label in groups if label not in size]:
        raise InputError(f"The design has no sample size for {listing(absent)}. Give 0 to leave one unsampled.")
    return [size[label] for label in groups]


def _check_size(size: Any, available: int) -> None:
    if not isinstance(size, Integral) or not 0 <= int(size) <= available:
        raise InputError(
            f"A sample size must be a whole number from 0 to the {available:,} available, not {listing([size])}."
        )


def _simple(rows: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw a simple random sample of the rows, and return it with its weights."""
    _check_size(size, len(rows))
    return rng.choice(rows, size, replace=False), np.full(size, len(rows) / max(size, 1))


def _systematic(rows: Array, measure: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw rows systematically, with probabilities proportional to `measure`, and return them with their weights."""
    _check_size(size, len(rows))
    chance = size * measure / measure.sum()
    while chance.max() > 1 + 1e-12:  # the largest are taken for certain
        certain = chance >= 1
        chance = np.where(certain, 1, (size - certain.sum()) * measure / measure[~certain].sum())
    order = rng.permutation(len(rows))
    chosen = order[np.searchsorted(chance[order].cumsum()[:-1], rng.random() + np.arange(size), side="right")]
    return rows[chosen], 1 / np.minimum(chance[chosen], 1)


def _sample(population: pd.DataFrame, rows: Array, **weights: Array) -> pd.DataFrame:
    if taken := [name for name in weights if name in population]:
        raise InputError(f"The design adds the column {listing(taken)}, which the population has already. Rename it.")
    return population.iloc[rows].assign(**weights)
