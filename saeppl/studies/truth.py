"""The indicators of a whole population, or of its sample alone, group by group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.columns import numbers
from saeppl.data.formulas.coding import Formula
from saeppl.data.labels import shown, shown_text
from saeppl.data.population.domains import ALL, ALL_AREAS
from saeppl.data.population.records import Population
from saeppl.data.tables import read_table
from saeppl.errors import InputError
from saeppl.indicators.catalogue import IndicatorRequest, evaluate, unit_indicators
from saeppl.indicators.draws import Roster
from saeppl.indicators.lines import Lines, Threshold
from saeppl.indicators.of_theta import theta_functions
from saeppl.studies.populations import THETA

WEIGHT = "weight"  # the survey's column of design weights, if it has one


@dataclass(frozen=True)
class Figures:
    """The values (K, A) of the indicators in each group."""

    labels: pd.Index
    indicators: Sequence[str]
    values: Array


@dataclass(frozen=True)
class Subject:
    """What a study estimates."""

    area: str
    formula: str
    is_area_level: bool
    indicators: IndicatorRequest | None
    threshold: Threshold

    def in_population(self, population: Population, by: Sequence[str], areas: Sequence[Any] | None) -> Figures:
        """Compute the true indicators for the groups that the columns `by` define, or only for those in `areas`."""
        table = population.table
        if self.is_area_level and THETA not in table:
            raise InputError(f"Under an area-level model, the population needs a column {THETA!r} of true values.")
        return self._figures(table, None, population.weights, by, areas)

    def in_survey(self, survey: pd.DataFrame, population: Population, areas: Sequence[Any] | None) -> Figures:
        """Compute the direct estimates by area, using the survey's weights if it has any."""
        # The user's own design may pass on a column of that name which has another role.
        is_weighted = WEIGHT in survey and WEIGHT not in (population.weights, *Formula(self.formula).response_columns)
        return self._figures(survey, WEIGHT if is_weighted else None, population.weights, [self.area], areas)

    def _figures(
        self,
        table: pd.DataFrame,
        weight_column: str | None,
        people_column: str | None,
        by: Sequence[str],
        areas: Sequence[Any] | None,
    ) -> Figures:
        survey_weights = _weights(table, weight_column)
        sizes = _weights(table, people_column)
        weights = survey_weights * sizes
        index, labels = groups_of(table, by)
        members = np.split(np.argsort(index, kind="stable"), np.bincount(index).cumsum()[:-1])
        if areas is not None:
            kept = labels.isin(areas)
            labels = labels[kept]
            members = [members[group] for group in np.flatnonzero(kept)]
        if self.is_area_level:
            theta = numbers(table[THETA], "population")
            functions = theta_functions(self.indicators or "theta")
            kept_groups = [index[member_rows[0]] for member_rows in members]
            means = (np.bincount(index, weights * theta) / np.bincount(index, weights))[kept_groups]
            return Figures(labels, [one.name for one in functions], np.array([one(means) for one in functions]))

        formula = Formula(self.formula)
        chosen = unit_indicators(self.indicators or "mean", weighted=False)
        y = formula.response(read_table(table, "population", formula.response_columns))
        lines = Lines.of(self.threshold, chosen)
        chosen = lines.applied(chosen, lines.values(y, survey_weights, sizes if people_column else None))
        own = np.column_stack([_weights(table, name) for name in lines.columns]) if lines.columns else None
        values = np.empty((len(chosen), len(members)))
        for group, member_rows in enumerate(members):
            people = None if (weights[member_rows] == 1).all() else weights[member_rows]
            roster = Roster(len(member_rows), people, None if own is None else own[member_rows])
            values[:, group] = evaluate(chosen, y[None, member_rows], roster)[:, 0]
        return Figures(labels, [indicator.name for indicator in chosen], values)


def groups_of(table: pd.DataFrame, by: Sequence[str]) -> tuple[Array, pd.Index]:
    """Return each row's group index (n,), and the groups' labels as `predict` gives them."""
    if not (by := [name for name in by if name != ALL or name in table]):
        return np.zeros(len(table), dtype=int), pd.Index([ALL_AREAS])
    frame = read_table(table, "population", by)
    if len(by) == 1:
        index, labels = index_codes(frame[by[0]])
        return index, shown(labels)
    index, combinations = pd.MultiIndex.from_frame(frame).factorize()
    return index, pd.Index([" / ".join(map(shown_text, codes)) for codes in combinations])


def _weights(table: pd.DataFrame, name: str | None) -> Array:
    """Return a numeric column (n,), or ones if `name` is None."""
    return np.ones(len(table)) if name is None else numbers(read_table(table, "population", [name])[name], "population")
