"""Simulate one area's population, a few draws at a time, and evaluate indicators on it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters, Rows
from saeppl.core.contract import UnitResponse
from saeppl.core.streams import generator, stratified_scores, stream
from saeppl.data.population.records import AreaUnits
from saeppl.indicators.catalogue import Indicator, evaluate
from saeppl.indicators.draws import Roster

CHUNK_CELLS = 1 << 16  # units × draws at a time: a few such arrays fit a core's cache
# A large area misses the cache anyway, and several draws at a time can share one pass over its covariates.
LARGE_CHUNK_DRAWS, LARGE_CHUNK_CELLS = 10, 1 << 20
REPLICATE_CELLS = 10_000  # units × draws that one replicate may spend on one area
FEWEST_ANCHORS = 10
HUGE_UNITS, HUGE_AREA_ANCHORS = 20_000, 5
_PROBE_UNITS, _FAR_PROBE_UNITS = 256, 128


def full_roster(area: AreaUnits, n_sample: int) -> Roster:
    """Return the roster of the simulated units, followed by the sampled ones if they count in the population."""
    if not area.keeps_sample or area.surveyed is None:
        return Roster(len(area.rows), area.simulated.weights, area.simulated.threshold)
    groups = ((area.simulated, len(area.rows)), (area.surveyed, n_sample))
    weights = area.simulated.weights
    threshold = area.simulated.threshold
    if weights is not None:
        weights = np.concatenate([np.ones(size) if part.weights is None else part.weights for part, size in groups])
    if isinstance(threshold, np.ndarray):
        threshold = np.concatenate([np.asarray(part.threshold) for part, _ in groups])
    return Roster(len(area.rows) + n_sample, weights, threshold)


class AreaSimulation:
    """Monte Carlo simulation of one area's population, unit by unit.

    The first `anchors` draws are spread evenly over the effect's distribution. Replicates redo only those, with the
    same random numbers.
    """

    def __init__(self, area: AreaUnits, n_sample: int, response: UnitResponse, seed: int, draws: int) -> None:
        self.area = area
        self.response = response
        self.seed = seed
        self.roster = full_roster(area, n_sample)
        size = self.roster.size
        self._chunk = max(1, CHUNK_CELLS // size, min(LARGE_CHUNK_DRAWS, LARGE_CHUNK_CELLS // size))
        fewest = FEWEST_ANCHORS if size < HUGE_UNITS else HUGE_AREA_ANCHORS
        self.anchors = min(draws, max(fewest, REPLICATE_CELLS // size))
        self.rng = generator(stream(seed, "effect", area.key))
        is_anchor = np.zeros(draws, dtype=bool)
        is_anchor[((np.arange(self.anchors) + 0.5) * draws / self.anchors).astype(int)] = True
        self.scores = stratified_scores(self.rng, draws)[np.argsort(~is_anchor, kind="stable")]

    def all_draws(self, indicators: Sequence[Indicator], psi: Parameters, effects: Effects, kept: Array) -> Array:
        """Simulate the indicators (K, L) under one parameter vector. `kept` holds the responses not simulated."""
        chunks = [*self._chunks(0, self.anchors), *self._chunks(self.anchors, effects.draws)]
        return np.hstack(
            [self._evaluate(indicators, psi, effects.one(0, part), self._noise(part), kept) for part in chunks]
        )

    def anchor_draws(self, indicators: Sequence[Indicator], psi: Parameters, effects: Effects, kept: Array) -> Array:
        """Simulate the indicators (K, B, anchors) at the anchor draws only. `psi` and `kept` have 1 or B entries."""
        noises = [(part, self._noise(part)) for part in self._chunks(0, self.anchors)]
        values = np.empty((len(indicators), effects.batch, self.anchors))
        for index in range(effects.batch):
            one = psi.one(index % len(psi))
            sample = kept[index % len(kept)]
            for part, noise in noises:
                values[:, index, part] = self._evaluate(indicators, one, effects.one(index, part), noise, sample)
        return values

    def populations(
        self, indicators: Sequence[Indicator], psi: Parameters, effects: Effects, kept: Array, in_batches: bool = False
    ) -> Array:
        """Return the indicators (K, B) of a new population for each effect. `psi` and `kept` have 1 or B entries.

        `in_batches` says that the response takes one parameter vector for each draw.
        """
        effects = effects.batch_as_draws()
        values = np.empty((len(indicators), effects.draws))
        kept = np.broadcast_to(kept, (effects.draws, kept.shape[1]))
        for part in self._chunks(0, effects.draws, self._chunk if len(psi) == 1 or in_batches else 1):
            one = psi if len(psi) == 1 else psi.take(part)
            noise = self._noise(part, "truth")
            values[:, part] = self._evaluate(indicators, one, effects.one(0, part), noise, kept[part])
        return values

    def probe(self, psi: Parameters, effects: Effects) -> Array:
        """Simulate responses (L, n) for a few units spread over the area, for checks that need no precision."""
        rows = self.area.rows.take(self._spread(_PROBE_UNITS))
        return self.response.draw(psi, rows, effects, self._probe_noise(rows, effects.draws))

    def probe_far_out(self, psi: Parameters, effects: Effects) -> tuple[Array, Roster]:
        """Simulate a few units' responses (L, n) at extreme effects, and return them with their roster.

        All draws share their unit-level noise. A draw that overflows may hold only NaN.
        """
        probed = self._spread(_FAR_PROBE_UNITS)
        rows = self.area.rows.take(probed)
        units = self.area.simulated.take(probed)
        noise = self._probe_noise(rows, 1)

        def attempt(effects: Effects) -> Array | None:
            try:
                return self.response.draw(psi, rows, effects, noise)
            except ValueError:  # NumPy's samplers refuse a parameter that has overflowed
                return None

        def draw(part: Effects) -> Array:
            if (y := attempt(part)) is not None:
                return y
            # Each half of the effects lies in one tail, so a run within it fails throughout if both its ends do.
            is_one_tail = part.draws <= max(effects.draws // 2, 1)
            if is_one_tail and all(attempt(part.take(draws=np.array([end]))) is None for end in (0, -1)):
                return np.full((part.draws, len(rows)), np.nan)
            return np.vstack([draw(part.take(draws=half)) for half in np.array_split(np.arange(part.draws), 2)])

        return draw(effects), Roster(len(rows), units.weights, units.threshold)

    def _spread(self, most: int) -> slice:
        """Return a slice that picks at most `most` evenly spaced units."""
        return slice(None, None, -(-len(self.area.rows) // most))

    def _probe_noise(self, rows: Rows, draws: int) -> Any:
        return self.response.noise(rows, draws, stream(self.seed, "probe", self.area.key))

    def _chunks(self, start: int, stop: int, size: int | None = None) -> Iterator[slice]:
        size = size or self._chunk
        return (slice(first, min(first + size, stop)) for first in range(start, stop, size))

    def _noise(self, part: slice, purpose: str = "units") -> Any:
        seed = stream(self.seed, purpose, self.area.key, part.start)
        return self.response.noise(self.area.rows, part.stop - part.start, seed)

    def _evaluate(
        self, indicators: Sequence[Indicator], psi: Parameters, effects: Effects, noise: Any, kept: Array
    ) -> Array:
        rows = self.area.rows
        y = self.response.draw(psi, rows, effects, noise) if len(rows) else np.empty((effects.draws, 0))
        if kept.size:
            y = np.hstack([y, np.broadcast_to(kept, (len(y), kept.shape[-1]))])
        return evaluate(indicators, y, self.roster)
