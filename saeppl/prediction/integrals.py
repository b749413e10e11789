"""The mean and variance of additive indicators given the effect, without simulation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from saeppl.arrays import Array, Parameters
from saeppl.contract import LinearResponse, UnitResponse
from saeppl.data.population import AreaUnits
from saeppl.indicators.catalogue import Indicator
from saeppl.prediction.lattice import shifted_sums, spread_units
from saeppl.prediction.unit_moments import MomentTable

MOST_CLASSES = 32  # pairs of threshold and error weight, each of which needs its own table
MOST_POINTS = 4096


class Integrals:
    """Sums over an area's simulated units, for the indicators and models that allow it."""

    def __init__(self, response: UnitResponse, indicators: Sequence[Indicator], areas: Sequence[AreaUnits]) -> None:
        self._response = response if isinstance(response, LinearResponse) else None
        self._indicators = indicators
        self._tabulate = self._response is not None and self._few_classes(areas)
        self._tables: dict[tuple[int, float, float], tuple[Parameters, MomentTable]] = {}

    def is_linear(self, psi: Parameters, indicator: Indicator) -> bool:
        """Whether the indicator is exactly normal given the effect."""
        return self._response is not None and indicator.summand == "y" and self._response.errors(psi).form == "additive"

    def sums(self, psi: Parameters, area: AreaUnits, effects: Array, typical: Array) -> dict[int, Array]:
        """By indicator, the mean and variance (2, B, M) of the weighted sum, given effects (B, M).

        `typical` (B, L) holds draws of the effect.
        """
        if self._response is None:
            return {}
        weights = np.ones(len(area.rows)) if area.simulated.weights is None else area.simulated.weights
        additive = {index: item for index, item in enumerate(self._indicators) if item.summand}
        sums, tabulated, errors = {}, {}, self._response.errors(psi)
        for index, indicator in additive.items():
            if self.is_linear(psi, indicator):
                mean = (self._response.coefficients(psi) @ (weights @ area.rows.x))[:, None] + weights.sum() * effects
                variance = errors.width[:, None] ** 2 * (weights**2 / self._response.precision(area.rows)).sum()
                sums[index] = np.stack(np.broadcast_arrays(mean, variance))
            else:
                tabulated[index] = str(indicator.summand)
        if tabulated and self._tabulate:
            summands = list(dict.fromkeys(tabulated.values()))
            near = _within_reach(effects, typical, errors.width)
            totals = self._tabulated_sums(psi, area, weights, near, summands)
            if totals is not None:
                if errors.form == "multiplicative" and "y" in summands:  # it needs no table to put the tails back
                    totals[summands.index("y")] *= np.exp([effects - near, 2 * (effects - near)])
                sums |= {index: totals[summands.index(summand)] for index, summand in tabulated.items()}
        return sums

    def _tabulated_sums(
        self, psi: Parameters, area: AreaUnits, weights: Array, effects: Array, summands: list[str]
    ) -> Array | None:
        assert self._response is not None
        totals, slopes = np.zeros((len(summands), 2, *effects.shape)), self._response.coefficients(psi)
        for threshold, precision, members in self._classes(area):
            table = self._table(psi, summands, threshold, precision)
            spread = spread_units(area.rows.x[members], slopes / table.step, weights[members], MOST_POINTS)
            shifts = effects / table.step
            if spread is None or not np.ptp(shifts) < MOST_POINTS:
                return None
            origin, mass = spread
            first, values = table.covering(
                origin + math.floor(shifts.min()) - 1, origin + mass.shape[2] + math.floor(shifts.max()) + 2
            )
            totals += shifted_sums(mass, values, origin - first, shifts)
        # Cubic weights can undershoot zero far out in a tail.
        never_negative = np.array([[summand != "y", True] for summand in summands])
        return np.maximum(totals, np.where(never_negative, 0, -np.inf)[..., None, None])

    def _table(self, psi: Parameters, summands: list[str], threshold: float, precision: float) -> MomentTable:
        assert self._response is not None
        key = (id(psi), threshold, precision)
        if key not in self._tables:
            table = MomentTable(summands, self._response.errors(psi, precision), threshold)
            self._tables.setdefault(key, (psi, table))  # holding psi keeps its id from being reused
        return self._tables[key][1]

    def _classes(self, area: AreaUnits) -> Iterator[tuple[float, float, Array | slice]]:
        """The groups of units that share a threshold and an error weight."""
        assert self._response is not None
        threshold = 0.0 if area.simulated.threshold is None else area.simulated.threshold
        if not len(area.rows):
            return
        if isinstance(threshold, float) and not area.rows.columns:
            yield threshold, 1.0, slice(None)
            return
        pairs = threshold + 1j * self._response.precision(area.rows)
        for pair in np.unique(pairs):
            yield pair.real, pair.imag, pairs == pair

    def _few_classes(self, areas: Sequence[AreaUnits]) -> bool:
        seen = set()
        for threshold, precision, _ in (group for area in areas for group in self._classes(area)):
            seen.add((threshold, precision))
            if len(seen) > MOST_CLASSES:
                return False
        return True


def _within_reach(effects: Array, typical: Array, width: Array) -> Array:
    """Pull in a heavy tail's furthest nodes, which would stretch the table for no gain."""
    middle, spread, width = typical.mean(axis=1, keepdims=True), typical.std(axis=1, keepdims=True), width[:, None]
    reach = np.maximum(12 * spread, 40 * np.clip(spread, width, 5 * width))  # a table spans 512 widths at most
    return np.clip(effects, middle - reach, middle + reach)
