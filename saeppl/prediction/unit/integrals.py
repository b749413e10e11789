"""The mean and variance of additive indicators given the effect, without simulation."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from saeppl.core.arrays import Array, Parameters
from saeppl.core.contract import UnitResponse, UnitSolver, is_linear, pooling_response
from saeppl.data.population.records import AreaUnits
from saeppl.indicators.catalogue import Indicator
from saeppl.indicators.draws import Line, LineColumn
from saeppl.prediction.unit.binned import Binner
from saeppl.prediction.unit.convolution import ErrorTables
from saeppl.prediction.unit.lattice import add_shifted_sums, spread_units
from saeppl.prediction.unit.moment_table import MomentTable

MOST_CLASSES = 32  # pairs of threshold and error weight, each of which needs its own table
_UNITS_PER_TABLE = 20
_ALWAYS_FEW = 4
_MOST_TABLES = 256
MOST_POINTS = 4096


class Integrals:
    """Sums over an area's simulated units, for the indicators and models that allow it."""

    def __init__(
        self,
        response: UnitResponse,
        indicators: Sequence[Indicator],
        only_linear: bool = False,
        error_tables: ErrorTables | None = None,
    ) -> None:
        self._response = response if is_linear(response) else None
        self._only_linear = only_linear
        # A sum of y needs no line, and shares the tables of the first.
        first = next((item.line for item in indicators if item.summand and item.line is not None), 0.0)
        self._additive = {
            index: (item.summand, first if item.line is None else item.line)
            for index, item in enumerate(indicators)
            if item.summand
        }
        self._summands: dict[Line, list[str]] = {}
        for summand, line in dict.fromkeys(self._additive.values()):
            self._summands.setdefault(line, []).append(summand)
        self._of_y = "y", first
        self.has_any = self._response is not None and bool(self._additive)
        self._tables: dict[tuple[object, ...], tuple[Parameters, MomentTable]] = {}
        self.error_tables = error_tables or ErrorTables()  # for the areas that are convolved
        self.when_close = self  # serves the areas whose pooled effects stand for all of theirs

    @staticmethod
    def of(solver: UnitSolver, indicators: Sequence[Indicator]) -> Integrals:
        """Return the integrals of a solver's response, over a pooled effect if it has several."""
        if (response := pooling_response(solver)) is None:
            return Integrals(solver.response, indicators)
        integrals = Integrals(response.pooled(is_close=False), indicators, only_linear=True)
        integrals.when_close = Integrals(
            response.pooled(is_close=True), indicators, error_tables=integrals.error_tables
        )
        return integrals

    def is_linear(self, psi: Parameters, indicator: Indicator) -> bool:
        """Return whether the indicator is exactly normal given the effect."""
        if self._response is None or indicator.summand != "y":
            return False
        errors = self._response.errors(psi)
        return errors.link == "identity" and errors.is_normal

    def sums(
        self, psi: Parameters, area: AreaUnits, effects: Array, typical: Array, binner: Binner
    ) -> tuple[list[int], Array]:
        """Return the positions of the indicators that can be integrated, and the moments of their weighted sums.

        The moments (K, 2, B, M) are the mean and variance given each of `effects` (B, M). `typical` (B, L) holds
        draws of the effect, which set how far the tables must reach.
        """
        assert self._response is not None
        errors = self._response.errors(psi)
        sums = {}
        if errors.link == "identity" and self._of_y in self._additive.values():
            weights = np.ones(len(area.rows)) if area.simulated.weights is None else area.simulated.weights
            mean = (self._response.coefficients(psi) @ (weights @ area.rows.x))[:, None] + weights.sum() * effects
            variance = errors.variance * (weights**2 / self._response.precision(area.rows)).sum()
            sums[self._of_y] = np.stack(np.broadcast_arrays(mean, variance))
        for line, wanted in () if self._only_linear else self._summands.items():
            if not (summands := [summand for summand in wanted if (summand, line) not in sums]):
                continue
            near = _within_reach(effects, typical, errors.width)
            if (totals := self._tabulated_sums(psi, area, near, summands, line, binner)) is not None:
                # Rescaling undoes the clipping of effects exactly.
                if errors.link == "log" and "y" in summands and (near != effects).any():
                    totals[summands.index("y")] *= np.exp([effects - near, 2 * (effects - near)])
                if len(summands) == len(self._additive):  # the usual case, which needs no copy
                    return list(self._additive), totals
                sums |= {(summand, line): own for summand, own in zip(summands, totals, strict=True)}
        done = [index for index, summand in self._additive.items() if summand in sums]
        return done, np.array([sums[self._additive[index]] for index in done]).reshape(-1, 2, *effects.shape)

    def _tabulated_sums(
        self, psi: Parameters, area: AreaUnits, effects: Array, summands: list[str], line: Line, binner: Binner
    ) -> Array | None:
        """Return the moments (summands, 2, B, M) from tables, or None if too many or too long tables are needed."""
        assert self._response is not None
        if (classes := self._classes(area, line)) is None:
            return None
        totals = np.zeros((len(summands), 2, *effects.shape))
        slopes = self._response.coefficients(psi)
        for threshold, precision, members in classes:
            table = self._table(psi, summands, threshold, precision)
            spread = None
            if len(classes) == 1:
                # The fit comes first and sets the bins, so they are the same whether or not it is convolved.
                binner.show(slopes, table.width)
                spread = _spread_bins(binner, slopes, table) if len(psi) > 1 else None
            if spread is None:
                weights = area.simulated.take(members).weights
                spread = spread_units(area.rows.x[members], slopes / table.step, weights, MOST_POINTS)
            shifts = effects / table.step
            lowest, highest = shifts.min(), shifts.max()
            if spread is None or not highest - lowest < MOST_POINTS:
                return None
            origin, mass = spread
            first, values = table.covering(
                origin + math.floor(lowest) - 1, origin + mass.shape[2] + math.floor(highest) + 2
            )
            add_shifted_sums(mass, values, origin - first, shifts, totals)
        return totals

    def _table(self, psi: Parameters, summands: list[str], threshold: float, precision: float) -> MomentTable:
        assert self._response is not None
        key = (id(psi), threshold, precision, *summands)
        if (held := self._tables.get(key)) is None:
            if len(self._tables) > _MOST_TABLES:  # as when every area has its own threshold
                self._tables.clear()
            table = MomentTable(summands, self._response.errors(psi, precision), threshold)
            held = self._tables.setdefault(key, (psi, table))  # holding psi keeps its id from being reused
        return held[1]

    def _classes(self, area: AreaUnits, line: Line) -> list[tuple[float, float, Array | slice]] | None:
        """Group the units that share a threshold and an error weight. Return None if there are too many groups."""
        assert self._response is not None
        own = area.simulated.threshold
        threshold = own[:, line.position] if own is not None and isinstance(line, LineColumn) else line
        if not len(area.rows):
            return []
        if isinstance(threshold, float) and not area.rows.columns:
            return [(threshold, 1.0, slice(None))]
        thresholds, by_threshold = np.unique(threshold, return_inverse=True)
        precisions, by_precision = np.unique(self._response.precision(area.rows), return_inverse=True)
        pairs = by_threshold * len(precisions) + by_precision
        # A table costs as much as simulating some tens of units.
        distinct = np.unique(pairs)
        if len(distinct) > min(MOST_CLASSES, max(len(pairs) // _UNITS_PER_TABLE, _ALWAYS_FEW)):
            return None
        return [
            (thresholds[pair // len(precisions)], precisions[pair % len(precisions)], pairs == pair)
            for pair in distinct
        ]


def _spread_bins(binner: Binner, slopes: Array, table: MomentTable) -> tuple[int, Array] | None:
    """Return `spread_units` from the area's bins, or None if they cannot stand for its units."""
    if (bins := binner.bins(slopes, table.width)) is None or (scatter := bins.scatter(slopes, table.width)) is None:
        return None
    x = np.ones((2 * len(bins.rows), slopes.shape[1] + 1))
    x[:, :-1], x[::2, -1] = bins.rows.x.repeat(2, axis=0), -1
    slopes = np.concatenate([slopes, scatter[:, None]], axis=1) / table.step
    if (spread := spread_units(x, slopes, bins.weights.repeat(2) / 2, MOST_POINTS)) is None:
        return None
    is_unweighted = np.array_equal(bins.weights, bins.squares)
    of_squares = spread if is_unweighted else spread_units(x, slopes, bins.squares.repeat(2) / 2, MOST_POINTS)
    assert of_squares is not None
    spread[1][:, 1] = of_squares[1][:, 0]
    return spread


def _within_reach(effects: Array, typical: Array, widths: Array) -> Array:
    """Pull in a heavy tail's furthest nodes, which would stretch the table for no gain."""
    offsets = typical - typical[:, :1]
    shift = offsets.sum(axis=1) / typical.shape[1]
    spread = np.sqrt(np.maximum(np.vecdot(offsets, offsets) / typical.shape[1] - shift * shift, 0))
    # A table spans 512 widths at most.
    reach = np.maximum(12 * spread, 40 * np.minimum(np.maximum(spread, widths), 5 * widths))
    middle = typical[:, 0] + shift
    return np.minimum(np.maximum(effects, (middle - reach)[:, None]), (middle + reach)[:, None])
