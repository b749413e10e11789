"""Where each level of a graph's effects stands in the field, and which entries each row and each area read."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from saeppl.core.arrays import AREA, TIME, Array, Sample
from saeppl.data.survey import Survey
from saeppl.engine.graph.effects import axes_in
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.response import Slots
from saeppl.errors import ModelError

_MOST_READ = 400  # by one area; their covariance is a dense matrix for each area and replicate


class Entries:
    """The entries of the field, effect after effect, for every level that the survey or its population has.

    Under a unit-level model an area reads all that its units might: its own effects, the shared ones, and every level
    of each grouping. The exception is the `inner` term, whose levels are independent and each lie in one area.

    A place is an area at a time. A slot is a position among an area's effects that holds one level of a grouping.
    """

    def __init__(self, functions: Functions, survey: Survey, sample: Sample) -> None:
        self._functions, self._sample, self._geography = functions, sample, survey.geography
        geography, effects = survey.geography, functions.effects
        places = np.arange(len(geography.areas) * geography.n_times)
        self._at_places = {AREA: geography.area_of(places)}
        self._counts = {AREA: len(geography.areas)} | {term: one.n_levels for term, one in survey.groupings.items()}
        if (times := geography.times) is not None:
            self._counts[TIME] = int(times.steps[-1]) + 1
            earlier = times.steps[times.is_surveyed][0]  # these times are numbered last
            self._at_places[TIME] = (times.steps[places % geography.n_times] - earlier) % self._counts[TIME]
            for effect in effects if earlier else ():
                if effect.joint and effect.joint.kind == "series" and TIME in effect.axes:
                    raise ModelError(
                        f"The population has times before the survey's first, where the series {effect.name!r} starts."
                    )
        self.size, self.of_effect = 0, dict[str, Array]()
        for effect in effects:
            self.of_effect[effect.name] = self._more((*(self._counts[axis] for axis in effect.axes), *effect.shape))
        self.levels = {axis: own[geography.surveyed[sample.area]] for axis, own in self._at_places.items()}
        self.levels |= sample.rows.groups
        self.of_rows = self._of_every_term(self.levels)  # (n, K)
        self._nested = [term for term in sample.rows.groups if term not in sample.crossed_terms]
        tied = {axis for effect in effects for axis in effect.axes if effect.joint or len(effect.axes) > 1}
        plain = [term for term in self._nested if term in functions.terms.keys() - tied]
        self.inner = max(plain, key=self._counts.__getitem__, default=None)
        self.slots: dict[str, Slots] = {}
        self.width = len(functions.terms.get(AREA, ()))
        for term in functions.terms:
            if term not in (AREA, self.inner):
                groupings = [axis for axis in axes_in(term) if axis in sample.rows.groups]
                self.slots[term] = Slots(self.width, {axis: self._in_slots[axis].shape[1] for axis in groupings})
                self.width += self.slots[term].size * len(functions.terms[term])
        self._of_places = None if self._refusal else self._read_by_places()

    def _more(self, shape: tuple[int, ...]) -> Array:
        found = self.size + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.size += found.size
        return found

    def of_term(self, term: str, levels: Mapping[str, Array]) -> Array:
        """Return the entries (..., E) of a term's effects, at levels (...) of each of its axes."""
        own = [effect for effect in self._functions.effects if effect.term == term]
        at = tuple(levels[axis] for axis in axes_in(term))
        shape = [self._counts[axis] for axis in axes_in(term)]
        return np.concatenate([self.of_effect[effect.name].reshape(*shape, -1)[at] for effect in own], axis=-1)

    def _of_every_term(self, levels: Mapping[str, Array]) -> Array:
        blank = np.zeros((len(levels[AREA]), 1), dtype=int)
        return np.hstack([self.of_term(term, levels) + blank for term in self._functions.terms])

    @cached_property
    def _in_slots(self) -> dict[str, Array]:
        """For each grouping, the level (areas or 1, slots) in each of an area's slots, or −1 if it has none."""
        found = {term: np.arange(self._counts[term])[None] for term in self._sample.rows.groups}
        for term in self._nested:
            seen = self._sample.areas.levels[term]
            found[term] = np.full((self._counts[AREA], max(map(len, seen))), -1)
            for area, own in zip(self._geography.surveyed, seen, strict=True):
                found[term][area, : len(own)] = own
        return found

    @property
    def _refusal(self) -> str | None:
        for effect in self._functions.effects:
            if effect.joint and effect.joint.kind != "zero-sum" and set(effect.axes) & set(self._nested):
                return f"the levels of {effect.name!r} lie within areas and are ordered or correlated"
        if self.width > _MOST_READ:
            return f"an area's units depend on {self.width:,} effects of groupings, and the most is {_MOST_READ}"
        return None

    def _read_by_places(self) -> Array:
        if self._sample.area_rows is not None:
            return self._of_every_term(self._at_places)
        areas = self._at_places[AREA]
        parts = [self.of_term(AREA, self._at_places)] if AREA in self._functions.terms else []
        for term, slots in self.slots.items():
            positions = np.unravel_index(np.arange(slots.size), (*slots.counts.values(), 1))
            levels = {axis: self._in_slots[axis][:, at] for axis, at in zip(slots.counts, positions, strict=False)}
            own = self.of_term(term, levels | {AREA: areas[:, None]}) + np.zeros((len(areas), slots.size, 1), int)
            for level in (level for level in levels.values() if (level < 0).any()):
                own = np.where(level[..., None] < 0, self._more(own.shape[1:]), own)  # no unit reads an empty slot
            parts.append(own.reshape(len(areas), -1))
        return np.hstack(parts)

    @property
    def of_places(self) -> Array:
        """The entries (places, D) that each area reads at each time."""
        if self._of_places is None:
            raise ModelError(f"This model can be fitted but cannot predict, because {self._refusal}.")
        return self._of_places

    def pairs(self) -> list[tuple[Array, Array]]:
        """Return the pairs of entries whose covariances are needed: within a row, and within what an area reads."""
        found = _pairs_within(self.of_rows)
        if self._of_places is not None:
            found += _pairs_within(self._of_places)
            if self.inner is not None:
                first = np.unique(self.levels[self.inner], return_index=True)[1]
                own = self.of_term(self.inner, self.levels)[first]
                found.append((self._of_places[self.levels[AREA][first]][:, :, None], own[:, None]))
        return found


def _pairs_within(entries: Array) -> list[tuple[Array, Array]]:
    """Pair the entries (n, K) of each line with each other. Those that every line has are paired only once."""
    is_common = (entries == entries[0]).all(axis=0)
    common = entries[0, is_common]
    return [(common[:, None], common), (entries[:, ~is_common, None], entries[:, None])]
