"""Draw the units' responses from the graph, given their area's scores and those of its sampled levels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from saeppl.core.arrays import AREA, Array, Effects, Parameters, Rows, new_levels
from saeppl.core.remembered import RememberedByValue
from saeppl.core.streams import generator, substream
from saeppl.engine.graph.effects import SHARED
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.quantiles import Quantiles
from saeppl.engine.laplace.rows import RowModel, tabulate
from saeppl.engine.linker.aligned import AlignedGenerator
from saeppl.engine.linker.compilation import Compiled
from saeppl.engine.linker.program import Runnable
from saeppl.engine.quadrature.response import repeated

_MOST_TABLES = 20_000  # parameter vectors, each with half a kilobyte for an effect


@dataclass(frozen=True)
class Slots:
    """Where a term's levels stand among an area's own scores, if they reach beyond one area or depend on each other."""

    start: int
    counts: Mapping[str, int]  # of each of the term's groupings; a level's slot is its place in their product

    @property
    def size(self) -> int:
        """The number of slots."""
        return math.prod(self.counts.values())

    def of(self, rows: Rows) -> Array:
        """Return each row's slot (n,), or a negative number for a level that is new to the model."""
        levels = [rows.groups[axis] for axis in self.counts]
        if len(levels) < 2:
            return levels[0] if levels else np.zeros(len(rows), dtype=int)
        slots = np.ravel_multi_index(levels, tuple(self.counts.values()), mode="clip")
        return np.where(np.min(levels, axis=0) < 0, -1 - np.arange(len(rows)), slots)


@dataclass(frozen=True)
class _Noise:
    rows: Rows  # once for each draw
    draws: int
    seed: np.random.SeedSequence
    memory: dict[Any, Array]
    levels: Mapping[str, tuple[Array, Array]]  # each unit's place (n,), and the new levels' scores (D, L, levels)


@dataclass(frozen=True)
class SeveralEffectsResponse:
    """A `UnitResponse` that gives each level which the survey did not see fresh effects from the prior."""

    functions: Functions
    slots: Mapping[str, Slots] = field(default_factory=dict)  # by term; the area's own scores come first
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return infinite edges, since no transformation limits the range of the draws."""
        return -np.inf, np.inf

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> _Noise:
        """Draw the scores of the new levels, and set up the cache through which draws share their random numbers."""
        levels = {}
        for index, (term, entries) in enumerate(self.functions.terms.items()):
            if term != AREA:
                places, count = self._places(term, rows)
                levels[term] = places, generator(substream(seed, index)).standard_normal((len(entries), draws, count))
        return _Noise(repeated(Rows(rows.x, rows.columns), draws), draws, seed, {}, levels)

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: _Noise) -> Array:
        """Draw responses (L, n) under one parameter vector."""
        functions, count, size = self.functions, effects.draws, len(rows)
        effects = self._by_term(effects)
        scores = [np.broadcast_to(own[:, None], (count, size)) for own in effects.terms[AREA][0, 0].T]
        for term, (places, fresh) in noise.levels.items():
            fresh = np.broadcast_to(fresh, (len(fresh), count, fresh.shape[2]))
            scores += list(np.concatenate([fresh, effects.terms[term][:, 0].T], axis=2).take(places, axis=2))
        copies, tables = count // noise.draws, self._tables_at(psi)
        # The graph takes one value of a shared effect at a time, and PyTensor's samplers cannot repeat their numbers.
        if SHARED in functions.terms or (copies > 1 and isinstance(functions.draw_response, Compiled)):
            model, y = RowModel(functions, psi.values, rows, {}, tables), np.empty((count, size))
            for draw in range(count):
                rng = AlignedGenerator(substream(substream(noise.seed, 0), draw % noise.draws), noise.memory)
                (y[draw],) = model.draw(functions.draw_response, [own[draw] for own in scores], rng)
            return y
        model = RowModel(functions, psi.values, repeated(noise.rows, copies), {}, tables)
        rng = AlignedGenerator(noise.seed, noise.memory, copies, len(noise.rows))
        return model.draw(functions.draw_response, [own.ravel() for own in scores], rng)[0].reshape(count, size)

    def zero_effects(self, batch: int) -> tuple[Effects, dict[str, Array]]:
        """Return one draw of zero for the scores of an unsampled area, and of one new level in each term."""
        sizes = {term: len(entries) for term, entries in self.functions.terms.items()}
        own = sizes.pop(AREA, 0) + sum(slots.size * sizes[term] for term, slots in self.slots.items())
        fresh = {term: np.zeros((1, batch, 1, size)) for term, size in sizes.items()}
        inner = {term: scores[:0] for term, scores in fresh.items() if term not in self.slots}
        return Effects({AREA: np.zeros((1, batch, 1, own))} | inner), fresh

    def _places(self, term: str, rows: Rows) -> tuple[Array, int]:
        return new_levels(self.slots[term].of(rows) if term in self.slots else rows.groups[term])

    def _by_term(self, effects: Effects) -> Effects:
        """Take the terms that have slots out of one area's scores."""
        if not self.slots:
            return effects
        own, terms = effects.terms[AREA], dict(effects.terms)
        for term, slots in self.slots.items():
            size = len(self.functions.terms[term])
            part = own[0, ..., slots.start : slots.start + slots.size * size]
            terms[term] = np.moveaxis(part.reshape(*part.shape[:2], slots.size, size), 2, 0)
        return Effects(terms | {AREA: own[..., : len(self.functions.terms.get(AREA, ()))]})

    def evaluate(
        self, programs: Sequence[Runnable], psi: Parameters, rows: Rows, effects: Effects, fresh: Mapping[str, Array]
    ) -> list[Array]:
        """Return the values (B, L, n) of functions from `Functions.of_rows`, given the new levels' scores `fresh`."""
        effects = self._by_term(effects)
        scores = list(effects.terms[AREA].T)
        for term in (term for term in self.functions.terms if term != AREA):
            (places, count), seen = self._places(term, rows), effects.terms[term]
            new = np.broadcast_to(fresh[term][:count], (count, *seen.shape[1:])) if count else seen[:0]
            scores += list(np.concatenate([new, seen]).T.take(places, axis=-1))
        psi = psi.take(np.arange(effects.batch) % len(psi))
        model = RowModel(self.functions, psi.values, rows, {}, self._tables_at(psi))
        return [model.evaluate(program, scores)[..., 0].swapaxes(0, 1) for program in programs]

    @cached_property
    def _tables_at(self) -> RememberedByValue[Mapping[int, Quantiles]]:
        return RememberedByValue(self._tabulate, self.functions.parameters, _MOST_TABLES)

    def _tabulate(self, psi: Parameters) -> Mapping[int, Quantiles]:
        return tabulate(self.functions, psi.values)
