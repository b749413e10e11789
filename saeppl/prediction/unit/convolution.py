"""The indicators of a large area given its effects, from its distribution function and without simulating units."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters
from saeppl.indicators.catalogue import Indicator, sampled_part
from saeppl.indicators.draws import LineColumn, Roster
from saeppl.prediction.unit.classes import Classes, PlacedUnits, spread_over_classes
from saeppl.prediction.unit.mixture import ErrorTable, Mixture
from saeppl.prediction.unit.placing import Cell, Placing

FEWEST_UNITS = 500  # weighted units count by their effective number
LARGEST_SAMPLED_SHARE = 0.1  # more would make the distribution too lumpy for a percentile
_LARGEST_UNIT = 0.1  # one unit's share of the squared weights; the noise is normal only if no unit rules it
_CASES = 300  # convolved at a time
_PLACED_CELLS = 1 << 17  # units × cases placed at a time
_MOST_TABLES = 512


class ErrorTables:
    """The tabulated errors of each run of parameter vectors, which all areas share."""

    def __init__(self) -> None:
        self._held: dict[tuple[int, int, int], tuple[Parameters, Parameters, ErrorTable | None]] = {}

    def at(self, placing: Placing, psi: Parameters, batch: slice) -> tuple[Parameters, ErrorTable | None]:
        """Return these parameter vectors, and their table if the response has a latent form there."""
        batch = batch if len(psi) > 1 else slice(0, 1)
        if (held := self._held.get(key := (id(psi), batch.start, batch.stop))) is None:
            if len(self._held) > _MOST_TABLES:
                self._held.clear()
            latent = placing.latent(own := psi.take(batch))
            # Holding psi keeps its id from being reused.
            held = self._held[key] = psi, own, None if latent is None else ErrorTable(latent)
        return held[1:]


@dataclass(frozen=True)
class Convolved:
    """Indicators given the effects."""

    mean: Array  # (K, B, L)
    sd: Array  # (K, B, L) of the noise from the units' own errors
    is_close: Array  # (K,) whether that noise is nearly linear in the units, in enough cases
    correlation: Array | None = None  # (K, K) of the noise, in a central case
    skewness: Array | None = None  # (K,)


def _runs(count: int, size: int, start: int = 0) -> Iterator[slice]:
    return (slice(first, min(first + size, count)) for first in range(start, count, size))


class Convolution:
    """Convolves one area, or the cells of one domain. `split` divides the effects among the cells."""

    def __init__(
        self, cells: Sequence[Cell], split: Callable[[Effects], Sequence[Effects]], roster: Roster, tables: ErrorTables
    ) -> None:
        self._cells = cells
        self._split = split
        self._roster = roster
        self._tables = tables
        modelled = sum(len(cell.area.rows) for cell in cells)
        self._modelled, self._cubes, units = float(modelled), 1 / roster.total, float(modelled)
        has_giant = False
        if roster.is_weighted and modelled:
            weights = roster.weights[:modelled]
            self._modelled, squares = weights.sum(), weights @ weights
            units, self._cubes = self._modelled**2 / squares, weights**2 @ weights / squares / roster.total
            has_giant = weights.max() ** 2 > _LARGEST_UNIT * squares
        is_mostly_modelled = self._modelled >= (1 - LARGEST_SAMPLED_SHARE) * roster.total
        self.is_large = units >= FEWEST_UNITS and is_mostly_modelled and not has_giant

    def serves(self, indicator: Indicator) -> bool:
        """Return whether the indicator is a known function of the area's distribution."""
        return indicator.of_distribution is not None and not isinstance(indicator.line, LineColumn)

    def evaluate(
        self,
        indicators: Sequence[Indicator],
        psi: Parameters,
        effects: Effects,
        kept: Array,
        *,
        with_shape: bool = False,
        purpose: str | None = None,
    ) -> Convolved | None:
        """Return the indicators at each effect, or None if the response cannot be convolved there.

        `psi` and `kept` have 1 or B entries. The batch shares its random numbers, unless a `purpose` is given for
        independent ones.
        """
        mean, variance = np.empty((2, len(indicators), effects.batch, effects.draws))
        too_far = np.zeros(len(indicators))
        shape: tuple[Array, Array] | None = None
        shared: dict[object, dict[str, Array]] = {}
        for batch in _runs(effects.batch, max(_CASES // effects.draws, 1)):
            own, table = self._tables.at(self._cells[0].placing, psi, batch)
            for draws in _runs(effects.draws, _CASES):
                if (
                    table is None
                    or (classes := self._classes(own, table, effects, batch, draws, purpose, shared)) is None
                ):
                    return None
                mixture = Mixture(table, classes, self._roster, kept[batch] if len(kept) > 1 else kept)
                found = [one.of_distribution(mixture.distribution) for one in indicators if one.of_distribution]
                block = (len(found), batch.stop - batch.start, -1)
                mean[:, batch, draws] = np.array([one.value for one in found]).reshape(block)
                variance[:, batch, draws] = mixture.noise_variances(found).reshape(block)
                too_far += [one.too_far for one in found]
                if with_shape and shape is None:
                    middle = classes.origin + classes.step * classes.sums[..., 0].sum(axis=1).argmax(axis=1)
                    case = int(middle.argsort()[len(middle) // 2])
                    if table.loses_tails(middle[case]):
                        return None
                    shape = mixture.noise_shape(found, case, self._cubes)
        sd = np.sqrt(variance)
        for index, indicator in enumerate(indicators):
            if indicator.is_total or (indicator.summand and kept.size):
                scale = self._roster.total if indicator.is_total else 1.0
                mean[index] = scale * mean[index] + sampled_part(indicator, kept, self._roster)[:, None]
                sd[index] *= scale
        if not np.isfinite(mean + sd).all():
            return None
        return Convolved(mean, sd, too_far <= 0, *(shape or ()))

    def _classes(
        self,
        psi: Parameters,
        table: ErrorTable,
        effects: Effects,
        batch: slice,
        draws: slice,
        purpose: str | None,
        shared: dict[object, dict[str, Array]],
    ) -> Classes | None:
        """Return the classes of a run of cases, which are placed a few at a time."""
        width = table.latent.width
        bins = [cell.bins(psi, width) if len(cell.area.rows) else None for cell in self._cells]
        pairs = zip(self._cells, bins, strict=True)
        at_once = max(
            _PLACED_CELLS // sum(2 * len(own[0].rows) if own else len(cell.area.rows) for cell, own in pairs), 1
        )
        parts = []
        for some in _runs(batch.stop, max(at_once // (draws.stop - draws.start), 1), batch.start):
            within = slice(some.start - batch.start, some.stop - batch.start) if len(psi) > 1 else slice(0, 1)
            own_psi = psi if within.stop - within.start == len(psi) else psi.take(within)
            for few in _runs(draws.stop, at_once, draws.start):
                placed: list[PlacedUnits] = []
                by_cell = self._split(effects.take(some, few))
                for index, (cell, own, binned) in enumerate(zip(self._cells, by_cell, bins, strict=True)):
                    if not len(cell.area.rows):
                        continue
                    if (fresh := shared.get((index, few.start))) is None:
                        key = few.start if purpose is None else (purpose, some.start, few.start)
                        fresh = cell.fresh_scores(own, key, is_shared=purpose is None)
                        if purpose is None and effects.batch > 1:
                            shared[index, few.start] = fresh
                    if (units := cell.place(own_psi, own, fresh, binned and (binned[0], binned[1][within]))) is None:
                        return None
                    placed += units
                joined = PlacedUnits.join(placed)
                parts.append(spread_over_classes(joined, width[within].repeat(len(joined.centres) // len(own_psi))))
        found = [part for part in parts if part is not None]
        return Classes.join(found) if len(found) == len(parts) else None
