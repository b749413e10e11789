"""The unlabelled records that travel between the stages.

Shapes are written with these letters: n units, p terms, A areas, B parameter vectors or data
sets in a batch, L draws, K indicators.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Every observed column of B data sets, each (B, n). "y" is the response on the user's scale.
Observed: TypeAlias = Mapping[str, Array]


def sum_segments(values: Array, sizes: Array, axis: int = -1) -> Array:
    """Sum consecutive runs of the given sizes along an axis. An empty run sums to zero."""
    filled = sizes > 0
    starts = np.cumsum(sizes) - sizes
    if filled.all():
        return np.add.reduceat(values, starts, axis=axis)
    shape = list(values.shape)
    shape[axis] = len(sizes)
    sums = np.zeros(shape)
    if filled.any():
        np.moveaxis(sums, axis, 0)[filled] = np.moveaxis(np.add.reduceat(values, starts[filled], axis=axis), axis, 0)
    return sums


def expand_segments(starts: Array, sizes: Array) -> Array:
    """The indices start, start + 1, ... of each run, end to end."""
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)


def weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and variance along the last axis, under weights that sum to one."""
    mean = np.vecdot(values, weights)
    return mean, np.vecdot((values - mean[..., None]) ** 2, weights)


@dataclass(frozen=True)
class Rows:
    """What a model knows of units before it sees their responses."""

    x: Array  # (n, p)
    columns: Mapping[str, Array] = field(default_factory=dict)  # each (n,)

    def __len__(self) -> int:
        return len(self.x)

    def take(self, index: Array | slice) -> Rows:
        return Rows(self.x[index], {name: values[index] for name, values in self.columns.items()})


@dataclass(frozen=True)
class Sample:
    """Sampled units, sorted by area. An area may have none."""

    rows: Rows
    observed: Observed
    sizes: Array  # (A,)
    area_rows: Rows | None = None  # one row per area, sampled or not; area-level models only

    @property
    def y(self) -> Array:
        """The response of the first data set, (n,)."""
        return self.observed["y"][0]

    @property
    def n_areas(self) -> int:
        return len(self.sizes)

    @property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def area(self) -> Array:
        return np.repeat(np.arange(self.n_areas), self.sizes)

    def select(self, areas: Array, area_rows: Rows | None = None) -> Sample:
        """The given areas, in the given order; -1 stands for an unsampled area."""
        sizes = np.where(areas >= 0, self.sizes[areas], 0)
        units = expand_segments(self.starts[areas], sizes)
        observed = {name: values[:, units] for name, values in self.observed.items()}
        return Sample(self.rows.take(units), observed, sizes, area_rows)

    def observing(self, observed: Observed) -> Sample:
        return replace(self, observed=observed)


@dataclass(frozen=True)
class Parameters:
    """A batch of parameter vectors ψ. Names that start with "_" are the solver's own."""

    values: Mapping[str, Array]  # each (B, ...)
    converged: Array  # (B,)
    boundary: Array  # (B,) the area variance is zero

    def __len__(self) -> int:
        return len(self.converged)

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def take(self, index: Array | slice) -> Parameters:
        values = {name: value[index] for name, value in self.values.items()}
        return Parameters(values, self.converged[index], self.boundary[index])

    def one(self, index: int) -> Parameters:
        return self.take(slice(index, index + 1))

    def adding(self, **values: Array) -> Parameters:
        return replace(self, values={**self.values, **values})

    @staticmethod
    def join(batches: Sequence[Parameters]) -> Parameters:
        return Parameters(
            join_columns([batch.values for batch in batches]),
            np.concatenate([batch.converged for batch in batches]),
            np.concatenate([batch.boundary for batch in batches]),
        )


def join_columns(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def take_columns(columns: Mapping[str, Array], index: Array | slice) -> dict[str, Array]:
    return {name: values[index] for name, values in columns.items()}
