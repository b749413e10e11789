"""One run of a study, from its population to rows of estimates beside the truth."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.core.streams import stream
from saeppl.data.population.records import Population
from saeppl.errors import InputError, SaepplWarning, listing
from saeppl.studies.populations import Populations
from saeppl.studies.procedures import FAILURES, Procedure, Rows, Run, apply_models, grouping
from saeppl.studies.truth import Figures, Subject, groups_of

DIRECT = "direct"
FIGURES = ("truth", "estimate", "mse", "lower", "upper")

Design = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]
Batch = tuple[pd.DataFrame | None, list[tuple[int, str, str]]]  # results, and each failure's run, procedure and cause


@dataclass(frozen=True)
class Trial:
    """Everything that a run needs. It is sent to the workers, with any graphs that are already compiled."""

    subject: Subject
    populations: Populations
    design: Design | None
    procedures: Sequence[Procedure]
    areas: Sequence[Any] | None
    seed: int
    solvers: list[tuple[Any, dict[Any, Any]]] = field(default_factory=list)

    def __call__(self, runs: range) -> Batch:
        """Do these runs. Return their results, or None if there are none, and their failures."""
        parts: list[dict[str, Array]] = []
        failures: list[tuple[int, str, str]] = []
        # Silence warnings such as that of a variance estimated at zero: those runs count like any other.
        with warnings.catch_warnings(action="ignore", category=SaepplWarning):
            for number in runs:
                parts += self._run(number, failures)
        if not parts:
            return None, failures
        return pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}), failures

    def _run(self, number: int, failures: list[tuple[int, str, str]]) -> list[dict[str, Array]]:
        """Do one run, and return each procedure's result columns. Procedures that fail are added to `failures`."""

        def rng(*purpose: object) -> np.random.Generator:
            return np.random.default_rng(stream(self.seed, "run", number, *purpose))

        population = self.populations(rng("population"))
        if self.areas is not None and not number:
            groups = {grouping(one, self.subject.area) for one in self.procedures}
            known = {label for by in groups for label in groups_of(population.table, by)[1]}
            if unknown := [label for label in self.areas if label not in known]:
                raise InputError(f"The population has no area {listing(unknown)}. Give areas= as its table has them.")
        survey = population.table if self.design is None else self.design(population.table, rng("design"))
        if not isinstance(survey, pd.DataFrame):
            raise InputError(f"A design must return the sampled rows as a pandas frame, not {type(survey).__name__}.")
        run = Run(survey, population.table, rng(), self.solvers, [])
        seed = int(rng("predict").integers(2**32))
        found: dict[str, Rows] = {}
        waiting = self._groups
        while waiting:
            group = waiting.pop(0)
            try:
                if function := group[0].function:
                    rows = [Rows.of_table(function(replace(run, rng=rng("own", group[0].name))), group[0].name)]
                else:
                    rows = apply_models(group, run, self.subject, self._target(population, survey, group[0]), seed)
                found |= {one.name: own for one, own in zip(group, rows, strict=True)}
            except FAILURES as error:
                if len(group) > 1:  # the others may work without the one that failed
                    waiting += [[one] for one in group]
                else:
                    failures.append((number, group[0].name, str(error)))
        by = {one.name: grouping(one, self.subject.area) for one in self.procedures if one.name in found}
        if all(one.name != DIRECT for one in self.procedures) and (
            direct := self._direct(survey, population, found, by)
        ):
            found[DIRECT] = direct
            by[DIRECT] = (self.subject.area,)
        truths = cache(lambda by: self.subject.in_population(population, by, self.areas))
        sizes = cache(lambda by: _sample_sizes(survey, by))
        return [self._scored(number, name, found[name], by[name], truths, sizes) for name in by]

    @property
    def _groups(self) -> list[list[Procedure]]:
        """The procedures, grouped so that each group shares one bootstrap."""
        groups: list[list[Procedure]] = []
        for one in self.procedures:
            group = next((group for group in groups if one.model and one.shares_bootstrap(group[0])), None)
            groups.append([one]) if group is None else group.append(one)
        return groups

    def _target(self, population: Population, survey: pd.DataFrame, procedure: Procedure) -> Population:
        """Return the population to predict: only the scored areas, unless `benchmark` or `by` needs them all."""
        if self.areas is None or procedure.options["benchmark"] or procedure.options["by"]:
            return population
        areas = list(self.areas)
        index, sampled = groups_of(survey, [self.subject.area])
        if not sampled.isin(areas).any():  # predict refuses a population that shares no area with the survey
            areas.append(sampled[index[0]])
        index, labels = groups_of(population.table, [self.subject.area])
        return replace(population, table=population.table[labels.isin(areas)[index]])

    def _direct(
        self, survey: pd.DataFrame, population: Population, found: dict[str, Rows], by: dict[str, tuple[str, ...]]
    ) -> Rows | None:
        """Return the run's direct estimates. Under an area-level model they come from a procedure's results."""
        if not self.subject.is_area_level:
            figures = self.subject.in_survey(survey, population, self.areas)
            return Rows.of_arrays(figures.labels, figures.indicators, {"estimate": figures.values})
        for name, rows in found.items():
            if DIRECT in rows.columns and by[name] == (self.subject.area,):
                known = ~np.isnan(rows.columns[DIRECT])
                return Rows(rows.area[known], rows.indicator[known], {"estimate": rows.columns[DIRECT][known]})
        return None

    def _scored(
        self,
        number: int,
        name: str,
        rows: Rows,
        by: tuple[str, ...],
        truths: Callable[[tuple[str, ...]], Figures],
        sizes: Callable[[tuple[str, ...]], dict[Any, int]],
    ) -> dict[str, Array]:
        """Return one procedure's result columns for the scored areas, with the true values and sample sizes."""
        kept = np.ones(len(rows.area), dtype=bool) if self.areas is None else pd.Index(rows.area).isin(self.areas)
        area = rows.area[kept]
        indicator = rows.indicator[kept]
        columns = {
            key: rows.columns[key][kept] if key in rows.columns else np.full(len(area), np.nan) for key in FIGURES
        }
        if "truth" not in rows.columns:
            truth = truths(by)
            area_index = truth.labels.get_indexer(area)
            indicator_index = pd.Index(truth.indicators).get_indexer(indicator)
            if unknown := [*dict.fromkeys(area[area_index < 0]), *dict.fromkeys(indicator[indicator_index < 0])]:
                raise InputError(f"{name!r} gives estimates for {listing(unknown)}, which the study has no truth for.")
            columns["truth"] = truth.values[indicator_index, area_index]
        n_sample = np.array([sizes(by).get(label, 0) for label in area.tolist()], dtype=int)
        labels = {"run": np.full(len(area), number), "procedure": np.full(len(area), name, object)}
        return labels | {"area": area.astype(object), "indicator": indicator, "n_sample": n_sample} | columns


def _sample_sizes(survey: pd.DataFrame, by: Sequence[str]) -> dict[Any, int]:
    index, labels = groups_of(survey, by)
    return dict(zip(labels.tolist(), np.bincount(index).tolist(), strict=True))
