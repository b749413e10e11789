"""Predict one area as if it had no sample, or as if some of its covariates were distributed as the nation's."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array, Parameters, Rows, join_columns
from saeppl.core.contract import Conditioned, Solver
from saeppl.core.streams import generator, stream
from saeppl.data.population.area_means import POOLED
from saeppl.data.population.records import AreaUnits, Units
from saeppl.data.survey import Survey
from saeppl.prediction.area.block import AreaTargets
from saeppl.prediction.unit.block import UnitBlocks, UnitTargets
from saeppl.prediction.unit.joint_block import JointBlock
from saeppl.prediction.unit.simulation import full_roster
from saeppl.runtime.workers import Workers
from saeppl.solvers.binding import Engine, FitState
from saeppl.solvers.wrappers.transformed import TransformedSolver

_UNITS = 10_000  # that stand for the nation, and for the area, while their covariates are exchanged
_X, _LINE = "\0x", "\0line"  # the names of the design matrix and the poverty line among a table's arrays
_Arrays = Mapping[str, Array]


@dataclass(frozen=True)
class Covariate:
    """Columns that can only be exchanged together, such as a category's, or those of age, sex and their interaction."""

    name: str
    columns: Mapping[str, Any]  # which entries of each array's rows
    means: tuple[float, float]  # in the area and in the nation, if it is a single number


class WhatIf(Protocol):
    """Other predictions of one area's indicator."""

    solver: Any
    sampled: Array  # (A,) every area's position in the survey, or -1
    covariates: list[Covariate]

    def national(self) -> float | None:
        """Return the national figure, or None if it is a weighted sum of the areas' estimates."""

    def without_sample(self, others: Conditioned | None) -> float:
        """Predict the area from its covariates, and from what other areas say about its effects if that is given."""

    def mixed(self, own: Collection[Covariate]) -> float:
        """Predict an unsampled area that has these of the area's covariates, and the nation's others."""


class _Knowing:
    """A solver whose effects have a given distribution, whatever its survey says."""

    def __init__(self, solver: Solver, known: Callable[[Parameters], Conditioned]) -> None:
        self._solver, self._known = solver, known
        self.capabilities = replace(solver.capabilities, independent_areas=True)  # one area is asked for at a time

    def condition(self, psi: Parameters, observed: None = None) -> Conditioned:
        return self._known(psi)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._solver, name)


def _knowing(solver: Solver, others: Conditioned | None) -> Any:
    if solver.capabilities.independent_areas:  # an area that is marked as unsampled already gets the prior
        return solver
    return _Knowing(solver, solver.prior if others is None else lambda psi: others)


def without_own_sample(state: FitState, solver: Solver, areas: pd.Index, sampled: Array, at: int) -> Conditioned:
    """Return the effects' distribution, at the fitted parameters, given all of the survey but one area's rows."""
    survey = state.binding.graph.survey
    geography = survey.geography.covering(areas, sampled)[0]
    rest = replace(survey, known_geography=geography).keeping(survey.sample.area != sampled[at])
    other = state.model._bind(rest, state.method, Engine(state.engine.name)).solver
    if isinstance(other, TransformedSolver) and isinstance(solver, TransformedSolver):
        other = replace(other, scales=solver.scales)  # the parameters are on the scale that the whole survey chose
    return other.condition(state.psi)


def _covariates(survey: Survey, area: _Arrays, nation: _Arrays, weights: Array | None = None) -> list[Covariate]:
    """Group the arrays' columns by the table's columns that they are computed from."""
    codings = {_X: survey.coding, **survey.further}
    groups: dict[frozenset[str], list[tuple[str, Any]]] = {}
    for array in area:
        special = "Poverty line" if array == _LINE else "Size and make-up of the area" if array[0] == "_" else array
        for column, names in enumerate(codings[array].sources) if array in codings else [(..., (special,))]:
            linked = [key for key in groups if key & set(names)]
            members = [member for key in linked for member in groups.pop(key)]
            if names:
                groups[frozenset(names).union(*linked)] = [*members, (array, column)]
    found = []
    for name, members in sorted((" and ".join(sorted(key)), members) for key, members in groups.items()):
        columns = {
            array: [at for own, at in members if own == array] if array in codings else ... for array, _ in members
        }
        means = (np.nan, np.nan)
        if name in (terms := survey.coding.terms):
            at = terms.index(name)
            means = (area[_X][:, at].mean(), np.average(nation[_X][:, at], weights=weights))
        found.append(Covariate(name, columns, means))
    return found


def _exchanged(area: _Arrays, nation: _Arrays, own: Collection[Covariate]) -> dict[str, Array]:
    mixed = {name: values.copy() for name, values in nation.items()}
    for covariate in own:
        for name, columns in covariate.columns.items():
            mixed[name][:, columns] = area[name][:, columns]
    return mixed


class AreaWhatIf:
    """A `WhatIf` under an area-level model. The nation is every area, with its share of the weight."""

    def __init__(self, state: FitState, targets: AreaTargets, at: int, shares: Array) -> None:
        self._psi, self._shares = state.psi, shares[shares > 0]
        self.solver, self.sampled = targets.solver, targets.sampled
        # Every row is put at the area's own place, where the prior of the effect is the area's.
        self._targets = targets.take(np.full(len(self._shares), at))
        self._area, self._nation = (
            {_X: rows.x, **{column.name: rows.columns[column.name] for column in state.survey.columns}}
            for rows in (self._targets.rows, targets.rows.take(shares > 0))
        )
        self.covariates = _covariates(state.survey, self._area, self._nation, self._shares)

    def national(self) -> None:
        """Return None, since the national figure is the areas' mean."""

    def _predict(self, targets: AreaTargets, others: Conditioned | None) -> Array:
        targets = replace(targets, solver=_knowing(self.solver, others), sampled=np.full(len(targets.keys), -1))
        return targets.block(slice(None)).centre(self._psi).estimate[0]

    def without_sample(self, others: Conditioned | None) -> float:
        """Predict the area from its covariates, and from what other areas say about its effect if that is given."""
        return float(self._predict(self._targets.take(np.zeros(1, dtype=int)), others)[0])

    def mixed(self, own: Collection[Covariate]) -> float:
        """Average over unsampled areas that have these of the area's covariates, and each other area's others."""
        arrays = _exchanged(self._area, self._nation, own)
        rows = Rows(arrays.pop(_X), {**self._targets.rows.columns, **arrays})
        return float(self._shares @ self._predict(replace(self._targets, rows=rows), None))


class UnitWhatIf:
    """A `WhatIf` under a unit-level model. Each of some units of the area is paired with one of the nation."""

    def __init__(self, state: FitState, targets: UnitTargets, at: int, shares: Array) -> None:
        self._psi, self._targets, self.solver = state.psi, targets, targets.solver
        self._cells: list[AreaUnits] = []  # kept only if the national figure needs them
        rng = generator(stream(targets.seed, "explain"))
        counts = np.diff(np.round(np.r_[0, shares.cumsum()] * _UNITS)).astype(int)
        parts, self.sampled = [], np.full(len(shares), -1)
        for index, cell in enumerate(cell for read in targets.readers for cell in read(Workers())):
            if targets.indicators[0].summand is None:
                self._cells.append(cell)
            whole, self.sampled[index] = self._with_sample(cell), cell.sampled
            parts.append(_draw(whole, counts[index], rng))
            if index == at:
                self._cell, self._area = whole, _draw(whole, _UNITS, rng)
        self._nation = join_columns(parts)
        self.covariates = _covariates(state.survey, self._area, self._nation)

    def _with_sample(self, cell: AreaUnits) -> AreaUnits:
        """Return the cell as an unsampled area, in which any units that the survey supplies are predicted too."""
        rows, units, sample = cell.rows, cell.simulated, self.solver.sample
        if cell.keeps_sample and cell.sampled >= 0:
            seen = sample.select(np.array([cell.sampled])).rows_to_predict
            roster, columns = full_roster(cell, len(seen)), {}
            for name, values in rows.columns.items():
                # A column that the survey lacks describes the whole area, or says how many units a row stands for.
                shared = values[:1] if len(values) and name != POOLED else np.ones((1, *values.shape[1:]))
                columns[name] = np.concatenate([values, seen.columns.get(name, shared.repeat(len(seen), axis=0))])
            rows = Rows(np.vstack([rows.x, seen.x]), columns, join_columns([rows.groups, seen.groups]))
            units = Units(None if units.weights is None else roster.weights, roster.threshold)
        groups = {term: -1 - np.unique(levels, return_inverse=True)[1] for term, levels in rows.groups.items()}
        return AreaUnits(cell.key, -1, replace(rows, groups=groups), units, None, keeps_sample=False)

    def national(self) -> float | None:
        """Predict an indicator such as the Gini over all the units together. Return None for one that adds up."""
        return float(JointBlock(self._targets, self._cells).centre(self._psi).estimate[0, 0]) if self._cells else None

    def _predict(self, cell: AreaUnits, others: Conditioned | None) -> float:
        targets = replace(self._targets, solver=_knowing(self.solver, others))
        block = UnitBlocks(targets, lambda workers: [cell], Workers()).block(slice(None))
        return float(block.centre(self._psi).estimate[0, 0])

    def without_sample(self, others: Conditioned | None) -> float:
        """Predict the area from its covariates, and from what other areas say about its effects if that is given."""
        return self._predict(self._cell, others)

    def mixed(self, own: Collection[Covariate]) -> float:
        """Predict an unsampled area whose units have these of the area's covariates, and the nation's others."""
        arrays, cell = _exchanged(self._area, self._nation, own), self._cell
        units = Units(None, arrays.pop(_LINE, cell.simulated.threshold))
        rows = Rows(arrays.pop(_X), arrays, cell.rows.groups).in_new_levels()
        figure = self._predict(replace(cell, rows=rows, simulated=units), None)
        return figure * full_roster(cell, 0).total / _UNITS if self._targets.indicators[0].is_total else figure


def _draw(cell: AreaUnits, count: int, rng: np.random.Generator) -> dict[str, Array]:
    """Draw `count` of an area's units in proportion to their weights, and return their arrays in random order."""
    arrays = {_X: cell.rows.x, **{name: values for name, values in cell.rows.columns.items() if name != POOLED}}
    if isinstance(cell.simulated.threshold, np.ndarray):
        arrays[_LINE] = cell.simulated.threshold
    # Evenly spaced draws from sorted rows are closer to the whole than random ones, and ignore the table's order.
    order = np.lexsort(cell.rows.x.T[::-1])
    reached = np.cumsum(np.ones(len(order)) if cell.simulated.weights is None else cell.simulated.weights[order])
    chosen = order[np.searchsorted(reached, (rng.permutation(count) + rng.random()) * reached[-1] / max(count, 1))]
    return {name: values[chosen] for name, values in arrays.items()}
