"""Records of plain arrays, without labels, that the stages of an analysis pass to each other.

Shapes are written with these letters: n units, p terms, A areas, B parameter vectors or data sets in a batch, L
draws, K indicators, D effects for each level of a term.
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

AREA = "area"  # the term whose levels are the areas
WHOLE_AREA = "_area"  # if each of the survey's areas is an area at one time, the term of the areas at all times
TIME = "time"  # the term whose levels are the steps of time
CLUSTER = "cluster"  # the term whose levels are the clusters within them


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
    """Return the indices start, start + 1, ... of every run, joined into one array."""
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)


def weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and variance along the last axis, under weights that sum to one."""
    mean = np.vecdot(values, weights)
    return mean, np.vecdot((values - mean[..., None]) ** 2, weights)


@dataclass(frozen=True)
class Rows:
    """The covariates, other known columns and group memberships of n units, without their responses."""

    x: Array  # (n, p)
    columns: Mapping[str, Array] = field(default_factory=dict)  # each (n,), or (n, terms) for a further formula
    # Each unit's level (n,) in each term but the area's. A survey numbers its levels from 0. Rows that are to be
    # predicted lie in one area: 0, 1, ... are that area's sampled levels, and −1, −2, ... are levels new to the model.
    # The levels of a grouping that crosses the areas keep their own numbers.
    groups: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.x)

    def in_new_levels(self) -> Rows:
        """Return these rows with each unit in a level of its own, which the survey has not seen."""
        return replace(self, groups=dict.fromkeys(self.groups, -1 - np.arange(len(self))))

    def take(self, index: Array | slice) -> Rows:
        """Return the selected units."""
        return Rows(self.x[index], take_columns(self.columns, index), take_columns(self.groups, index))


def new_levels(groups: Array) -> tuple[Array, int]:
    """Return each predicted unit's place (n,) in a list of the new levels and then the sampled ones.

    The second result is the number of new levels in that list.
    """
    count = max(-int(groups.min(initial=0)), 0)
    if count > len(groups):  # a few units of a large area
        is_new = groups < 0
        levels, places = np.unique(groups[is_new], return_inverse=True)
        groups, count = groups.copy(), len(levels)
        groups[is_new] = places - count
    return groups + count, count


def precision_of(rows: Rows, error_weights: str | None) -> Array:
    """Return the number (n,) that divides each unit's error variance: its error weight, or one if there is none."""
    return np.ones(len(rows)) if error_weights is None else rows.columns[error_weights]


@dataclass(frozen=True)
class Effects:
    """Random effects by term, each (levels, B, L, D). A term is a way to group units, such as by area or cluster."""

    terms: Mapping[str, Array]

    @staticmethod
    def from_scalars(values: Array) -> Effects:
        """Build the record from one effect for each area, (A, B, L)."""
        return Effects({AREA: values[..., None]})

    @staticmethod
    def of_one_area(draws: Array) -> Effects:
        """Build the record from draws (L,) of one area's scalar effect under one parameter vector."""
        return Effects({AREA: draws[None, None, :, None]})

    @property
    def scalars(self) -> Array:
        """The one effect of each area, (A, B, L)."""
        assert len(self.terms) == 1 and self.terms[AREA].shape[-1] == 1, "the model has several effects for an area"
        return self.terms[AREA][..., 0]

    @property
    def scalar_draws(self) -> Array:
        """The draws (L,) of one area's scalar effect under one parameter vector."""
        return self.scalars[0, 0]

    @property
    def batch(self) -> int:
        """The number B of parameter vectors or data sets."""
        return self.terms[AREA].shape[1]

    @property
    def draws(self) -> int:
        """The number L of draws under each parameter vector or data set."""
        return self.terms[AREA].shape[2]

    def take(self, batch: Array | slice = slice(None), draws: Array | slice = slice(None)) -> Effects:
        """Return the selected parameter vectors or data sets, and the selected draws."""
        return Effects({term: values[:, batch][:, :, draws] for term, values in self.terms.items()})

    def one(self, index: int, draws: slice = slice(None)) -> Effects:
        """Return the draws under one parameter vector or data set, as a batch of one."""
        return Effects({term: values[:, index : index + 1, draws] for term, values in self.terms.items()})

    def batch_as_draws(self) -> Effects:
        """Swap the batch and draw axes, so that one draw from each of B batch entries becomes B draws from one."""
        return Effects({term: values.swapaxes(1, 2) for term, values in self.terms.items()})

    def by_area(self, areas: Areas) -> list[Effects]:
        """Split the effects of a selection of areas into one record for each area."""
        ends = {term: areas.level_counts(term).cumsum().tolist() for term in self.terms}
        parts = {term: np.split(values, ends[term][:-1]) for term, values in self.terms.items()}
        return [Effects({term: pieces[area] for term, pieces in parts.items()}) for area in range(len(areas))]

    @staticmethod
    def join(parts: Sequence[Effects], axis: int) -> Effects:
        """Concatenate records along the levels (axis 0), the batch (1) or the draws (2)."""
        return Effects({term: np.concatenate([part.terms[term] for part in parts], axis) for term in parts[0].terms})


@dataclass(frozen=True)
class Areas:
    """A selection of areas, sampled or not. A term's levels are laid out area after area."""

    sampled: Array  # (A,) each one's position in the survey, or -1
    keys: Sequence[str] = ()  # their codes, which name their random streams
    rows: Rows | None = None  # their covariates, under an area-level model
    # For each term but the area's, and each area: the levels that the survey saw there, in increasing order.
    levels: Mapping[str, Sequence[Array]] = field(default_factory=dict)
    places: Array | None = None  # (A,) their places in the geography, if they depend on each other

    def __len__(self) -> int:
        return len(self.sampled)

    def take(self, index: Array | slice) -> Areas:
        """Return the areas at these positions of the selection."""
        chosen = np.arange(len(self))[index].tolist() if self.levels or not isinstance(index, slice) else []
        keys = self.keys[index] if isinstance(index, slice) else [self.keys[area] for area in chosen if self.keys]
        levels = {term: [by_area[area] for area in chosen] for term, by_area in self.levels.items()}
        rows = None if self.rows is None else self.rows.take(index)
        return Areas(self.sampled[index], keys, rows, levels, None if self.places is None else self.places[index])

    def level_counts(self, term: str) -> Array:
        """Return how many levels of a term each area has, (A,)."""
        return np.ones(len(self), dtype=int) if term == AREA else np.array([len(seen) for seen in self.levels[term]])


@dataclass(frozen=True)
class Sample:
    """Sampled units, sorted by area. An area may have none."""

    rows: Rows
    observed: Observed
    sizes: Array  # (A,)
    area_rows: Rows | None = None  # one row per area, sampled or not; area-level models only
    places: Array | None = None  # (A,) the areas' places in the geography, if they depend on each other

    @property
    def y(self) -> Array:
        """The response of the first data set, (n,)."""
        return self.observed["y"][0]

    @property
    def n_areas(self) -> int:
        """The number of areas, including any without units."""
        return len(self.sizes)

    @property
    def starts(self) -> Array:
        """The position of each area's first unit, (A,)."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def area(self) -> Array:
        """The position of each unit's area, (n,)."""
        return np.repeat(np.arange(self.n_areas), self.sizes)

    @property
    def areas(self) -> Areas:
        """All of the survey's areas."""
        return self.choose(np.arange(self.n_areas), rows=self.area_rows)

    def choose(
        self, sampled: Array, keys: Sequence[str] = (), rows: Rows | None = None, places: Array | None = None
    ) -> Areas:
        """Return the areas at these positions, with the levels that the survey saw. -1 stands for an unsampled area."""
        runs = zip(self.starts[sampled], np.where(sampled >= 0, self.sizes[sampled], 0), strict=True)
        parts = [slice(start, start + size) for start, size in runs] if self.rows.groups else []
        levels = {term: [np.unique(groups[part]) for part in parts] for term, groups in self.rows.groups.items()}
        return Areas(sampled, keys, rows, levels, self._places(sampled, places))

    def select(self, areas: Array, area_rows: Rows | None = None, places: Array | None = None) -> Sample:
        """Return the sample of the given areas, in the given order. -1 stands for an unsampled area."""
        sizes = np.where(areas >= 0, self.sizes[areas], 0)
        units = expand_segments(self.starts[areas], sizes)
        observed = {name: values[:, units] for name, values in self.observed.items()}
        return Sample(self.rows.take(units), observed, sizes, area_rows, self._places(areas, places))

    def _places(self, sampled: Array, given: Array | None) -> Array | None:
        """Return the places that were given, or else those that the survey knows, if all the areas are sampled."""
        return self.places[sampled] if given is None and self.places is not None and (sampled >= 0).all() else given

    def levels_in_order(self, term: str) -> tuple[Array, Array]:
        """Number a term's levels area after area, as `Effects` does. Return each unit's (n,) and the counts (A,)."""
        groups = self.rows.groups[term]
        width = groups.max(initial=0) + 1
        pairs, level = np.unique(self.area * width + groups, return_inverse=True)
        return level, np.bincount(pairs // width, minlength=self.n_areas)

    @property
    def crossed_terms(self) -> list[str]:
        """The groupings that have a level in more than one area."""
        groups = self.rows.groups
        return [term for term in groups if self.levels_in_order(term)[1].sum() > len(np.unique(groups[term]))]

    @property
    def rows_to_predict(self) -> Rows:
        """The sampled units as rows to be predicted, with nested levels numbered within each area."""
        groups = dict(self.rows.groups)
        for term in groups.keys() - self.crossed_terms:
            level, counts = self.levels_in_order(term)
            groups[term] = level - (counts.cumsum() - counts)[self.area]
        return replace(self.rows, groups=groups)

    def observing(self, observed: Observed) -> Sample:
        """Return the same units with other observed data, such as a batch of simulated surveys."""
        return replace(self, observed=observed)


@dataclass(frozen=True)
class Parameters:
    """A batch of parameter vectors ψ. Names that start with "_" are internal to the solver."""

    values: Mapping[str, Array]  # each (B, ...)
    converged: Array  # (B,)
    at_zero: Mapping[str, Array] = field(default_factory=dict)  # (B,) for each variance: whether it is zero

    def __len__(self) -> int:
        return len(self.converged)

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    @property
    def boundary(self) -> Array:
        """Whether any variance is zero, (B,)."""
        return np.any([np.zeros(len(self), dtype=bool), *self.at_zero.values()], axis=0)

    def take(self, index: Array | slice) -> Parameters:
        """Return the selected parameter vectors."""
        return Parameters(take_columns(self.values, index), self.converged[index], take_columns(self.at_zero, index))

    def one(self, index: int) -> Parameters:
        """Return one parameter vector, as a batch of one."""
        return self.take(slice(index, index + 1))

    def adding(self, **values: Array) -> Parameters:
        """Return a copy with these values added, each (B, ...). They replace any of the same name."""
        return replace(self, values={**self.values, **values})

    @staticmethod
    def join(batches: Sequence[Parameters]) -> Parameters:
        """Concatenate several batches into one."""
        return Parameters(
            join_columns([batch.values for batch in batches]),
            np.concatenate([batch.converged for batch in batches]),
            join_columns([batch.at_zero for batch in batches]),
        )


def join_columns(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    """Concatenate the arrays of the same name along their first axis."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def take_columns(columns: Mapping[str, Array], index: Array | slice) -> dict[str, Array]:
    """Index every array along its first axis."""
    return {name: values[index] for name, values in columns.items()}
