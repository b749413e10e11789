"""Every area and time that a model of dependent areas knows, sampled or not.

A place is one area at one time. Its number is the area's position times the number of times, plus the time's.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes, match_codes
from saeppl.data.labels import shown, split_time
from saeppl.data.places.links import Links
from saeppl.data.places.neighbours import Neighbours
from saeppl.data.places.times import Times
from saeppl.errors import InputError, Remark, count, listing


@dataclass(frozen=True, eq=False)
class Geography:
    """The areas, with any links between them and any times. The map's areas come first, in natural order."""

    areas: pd.Index
    links: Links | None
    times: Times | None
    surveyed: Array  # the place of each of the survey's areas
    notes: Sequence[str] = ()  # on the areas that were added last

    @staticmethod
    def of(surveyed: pd.Index, column: str, neighbours: Neighbours | None = None) -> Geography:
        """Lay out a survey's areas, whose codes come from `column` and may end in a time."""
        areas, times = split_time(surveyed)
        index, distinct = index_codes(areas.to_series())
        links = None if neighbours is None else neighbours.links(distinct, getattr(column, "area", column))
        line = None if times is None else Times.of(str(times.name), list(index_codes(times.to_series())[1]))
        empty = Geography(distinct[:0] if links is None else links.areas, links, line, index[:0])
        grown, places = empty._with(areas, times, "survey")
        # The survey's spelling of an area is the one that results show.
        labels = grown.areas.to_numpy(dtype=object, copy=True)
        labels[grown.area_of(places)] = areas.to_numpy(dtype=object)
        notes = [*(links.notes if links else ()), *grown.notes, *(line.notes if line else ()), *grown._shape_notes()]
        notes += grown._unsampled_notes(grown.area_of(places))
        return replace(grown, areas=pd.Index(labels.tolist()), surveyed=places, notes=notes)

    def covering(self, labels: pd.Index, sampled: Array) -> tuple[Geography, Array]:
        """Return a geography that also has a population's areas and times, and the place of each of `labels`.

        `sampled` gives their positions in the survey, or -1. The geography is this same one if it needs no more.
        """
        grown, places = self, np.zeros(len(labels), dtype=int)
        if (sampled < 0).any():
            grown, places[sampled < 0] = self._with(*split_time(labels[sampled < 0]), "population")
        return grown, np.where(sampled < 0, places, grown.surveyed[sampled])

    def _with(self, areas: pd.Index, times: pd.Index | None, role: str) -> tuple[Geography, Array]:
        index, distinct = index_codes(areas.to_series())
        match = match_codes(list(self.areas), list(distinct)) if len(self.areas) else None
        if match and match.ambiguous:
            raise InputError(
                f"The area codes {listing(code for _, own in match.ambiguous for code in own)} of the {role} cannot be "
                f"paired one to one with {listing(code for own, _ in match.ambiguous for code in own)}, which differ "
                "only in case, spaces or zeros. Spell each area the same way in every table."
            )
        position = match.position if match else np.full(len(distinct), -1)
        grown = self
        if (is_new := position < 0).any():
            notes = self._absent(distinct, position, role) if self.links else []
            position[is_new] = len(self.areas) + np.arange(is_new.sum())
            grown = replace(self, areas=pd.Index([*self.areas, *distinct[is_new]]), notes=notes)
        if times is None or self.times is None:
            return grown, position[index]
        line, (at, labels) = self.times, index_codes(times.to_series())
        if len(further := labels[match_codes(list(line.labels), list(labels)).position < 0]):
            line = Times.of(
                line.column, list(line.labels[line.is_surveyed]), [*line.labels[~line.is_surveyed], *further]
            )
            area, time = np.divmod(self.surveyed, self.n_times)
            surveyed = area * len(line.labels) + line.labels.get_indexer(self.times.labels)[time]
            grown = replace(grown, times=line, surveyed=surveyed, notes=() if grown is self else grown.notes)
        return grown, position[index] * grown.n_times + match_codes(list(line.labels), list(labels)).position[at]

    def _absent(self, areas: pd.Index, position: Array, role: str) -> list[str]:
        """Return a note on areas that the pairs lack. Raise an error if they cannot be islands."""
        assert self.links is not None
        absent = shown(areas[position < 0])
        is_unused = ~np.isin(np.arange(len(self.links.areas)), np.r_[position, self.area_of(self.surveyed)])
        lack = f"The neighbours lack {count(len(absent), 'area')} of the {role}: {listing(absent)}."
        if is_unused.any():
            lack += f" They have other codes, such as {listing(shown(self.links.areas)[is_unused], 4)}."
        if self.links.source != "pairs" or len(absent) > max(len(areas), len(self.surveyed) // self.n_times) / 2:
            raise InputError(f"{lack} Check that both use the same area codes, and that no area is left out.")
        return [
            f"{lack} Each was taken for an island, which borrows from no neighbour. If that is right, list it beside "
            "an empty cell; if not, correct the codes."
        ]

    def _unsampled_notes(self, sampled: Array) -> list[str]:
        """Return a note on the map's areas that the survey lacks, since a misspelt code would be one of them."""
        is_unsampled = ~np.isin(np.arange(len(self.areas)), sampled)
        if self.links is None or not is_unsampled.any():
            return []
        codes = shown(self.areas)
        note = (
            f"The neighbours have {count(is_unsampled.sum(), 'area')} with no row in the survey: "
            f"{listing(codes[is_unsampled])}. Each was taken for an unsampled area."
        )
        # A slip in one row of pairs makes an area with one neighbour, whose name is nearly that of another.
        is_rare = is_unsampled & (np.diff(self._weights.indptr) == 1) & (self.links.source == "pairs")
        names = [str(code) for code in codes[~is_unsampled]]
        for code in map(str, codes[is_rare][:20]):
            if not re.search(r"\d", code) and (near := difflib.get_close_matches(code, names, 1, 0.8)):
                return [f"{note} Check that {code!r} is not a misspelling of {near[0]!r}."]
        return [Remark(note)]

    def _shape_notes(self) -> list[str]:
        sizes = np.bincount(self.components)
        if self.links is None or len(sizes) == 1:
            return []
        islands = shown(self.areas)[sizes[self.components] == 1]
        found = f" and {count(len(islands), 'island')} ({listing(islands)})" if len(islands) else ""
        return [Remark(f"The neighbours form {count((sizes > 1).sum(), 'connected group')} of areas{found}.")]

    @property
    def n_times(self) -> int:
        """The number of times, which is one for a model without them."""
        return 1 if self.times is None else len(self.times.labels)

    def area_of(self, places: Array) -> Array:
        """Return the position of each place's area."""
        return places // self.n_times

    @cached_property
    def _weights(self) -> sparse.csr_array:
        weights = sparse.csr_array((1, 1)) if self.links is None else self.links.weights.copy()
        weights.resize((len(self.areas), len(self.areas)))
        return weights

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """The symmetric 0/1 matrix of neighbours."""
        if self.links is not None and len(self.links.one_way[0]):
            raise InputError(
                f"The matrix of neighbours has {self.links.describe_one_way()}. Only SAR can take such a matrix. "
                "Make it symmetric, or give its pairs, which are taken to hold both ways."
            )
        return sparse.csr_array(self._weights > 0, dtype=float)

    @cached_property
    def row_standardised(self) -> sparse.csr_array:
        """The weights, scaled so that each row sums to one. An island's row is empty."""
        sums = self._weights.sum(axis=1)
        return sparse.csr_array(sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ self._weights)

    @cached_property
    def components(self) -> Array:
        """The number of each area's connected group. An island is a group by itself."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self._weights, directed=False)[1]
