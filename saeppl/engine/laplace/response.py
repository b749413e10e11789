"""Draw the units' responses from the graph, given their area's scores and those of its sampled levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from saeppl.core.arrays import AREA, Array, Effects, Parameters, Rows, new_levels
from saeppl.core.streams import generator, substream
from saeppl.engine.graph.effects import SHARED
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.quantiles import Quantiles
from saeppl.engine.laplace.rows import RowModel, tabulate
from saeppl.engine.linker.aligned import AlignedGenerator
from saeppl.engine.linker.compilation import Compiled
from saeppl.engine.linker.program import Runnable
from saeppl.engine.quadrature.response import repeated
from saeppl.errors import ModelError, listing

_MOST_TABLES = 2000


def refuse_crossed(terms: Sequence[str]) -> None:
    """Refuse to predict if there are groupings that cross the areas."""
    if terms:
        raise ModelError(
            f"The grouping {listing(terms)} is crossed with the areas: one of its levels lies in several. Such a "
            "model can be fitted, but cannot predict. Put the grouping in the formula as C(column) instead, or call "
            "it 'cluster' if the same code means different groups in different areas."
        )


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
    crossed: Sequence[str]
    _tables: dict[bytes, Mapping[int, Quantiles]] = field(default_factory=dict)  # every area needs the same ones
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return infinite edges, since no transformation limits the range of the draws."""
        return -np.inf, np.inf

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> _Noise:
        """Draw the scores of the new levels, and set up the cache through which draws share their random numbers."""
        refuse_crossed(self.crossed)
        levels = {}
        for index, (term, entries) in enumerate(self.functions.terms.items()):
            if term not in (AREA, SHARED):
                places, count = new_levels(rows.groups[term])
                levels[term] = places, generator(substream(seed, index)).standard_normal((len(entries), draws, count))
        return _Noise(repeated(Rows(rows.x, rows.columns), draws), draws, seed, {}, levels)

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: _Noise) -> Array:
        """Draw responses (L, n) under one parameter vector."""
        functions, count, size = self.functions, effects.draws, len(rows)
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
        own = np.zeros((1, batch, 1, sizes.pop(AREA) + sizes.pop(SHARED, 0)))
        fresh = {term: np.zeros((1, batch, 1, size)) for term, size in sizes.items()}
        return Effects({AREA: own} | {term: scores[:0] for term, scores in fresh.items()}), fresh

    def evaluate(
        self, programs: Sequence[Runnable], psi: Parameters, rows: Rows, effects: Effects, fresh: Mapping[str, Array]
    ) -> list[Array]:
        """Return the values (B, L, n) of functions from `Functions.of_rows`, given the new levels' scores `fresh`."""
        refuse_crossed(self.crossed)
        scores = list(effects.terms[AREA].T)
        for term in (term for term in self.functions.terms if term not in (AREA, SHARED)):
            (places, count), seen = new_levels(rows.groups[term]), effects.terms[term]
            new = np.broadcast_to(fresh[term][:count], (count, *seen.shape[1:])) if count else seen[:0]
            scores += list(np.concatenate([new, seen]).T.take(places, axis=-1))
        psi = psi.take(np.arange(effects.batch) % len(psi))
        model = RowModel(self.functions, psi.values, rows, {}, self._tables_at(psi))
        return [model.evaluate(program, scores)[..., 0].swapaxes(0, 1) for program in programs]

    def _tables_at(self, psi: Parameters) -> Mapping[int, Quantiles]:
        if not self.functions.tabulated:
            return {}
        key = b"".join(psi[name].tobytes() for name in self.functions.parameters)
        if (tables := self._tables.get(key)) is None:
            if len(self._tables) >= _MOST_TABLES:
                self._tables.clear()
            tables = self._tables[key] = tabulate(self.functions, psi.values)
        return tables
