"""Check a survey table and turn it into arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array, Rows, Sample
from saeppl.data.area_covariates import AreaCovariates, WithAreaCovariates
from saeppl.data.codes import index_codes, lookalike_notes, one_row_per_area
from saeppl.data.columns import suspect_codes, usable_rows
from saeppl.data.files.notes import Record
from saeppl.data.formulas.coding import Coding, Formula
from saeppl.data.formulas.spelling import stata_advice
from saeppl.data.groups import Grouping
from saeppl.data.kept import KeptColumns
from saeppl.data.labels import time_column, with_time
from saeppl.data.model_columns import Column, Expression, model_columns
from saeppl.data.places.geography import Geography
from saeppl.data.places.neighbours import Neighbours
from saeppl.data.survey_design import Design, Selection
from saeppl.data.tables import Table, anchored, column_names, is_path, read_table
from saeppl.errors import InputError, Remark, listing


@dataclass(frozen=True)
class Survey:
    """A checked survey: its arrays, and the labels needed to read a population against it."""

    sample: Sample
    areas: pd.Index
    area_column: str
    response_name: str
    coding: Coding
    columns: Sequence[Column]
    sampling: Design
    selection: Selection
    has_weights: bool  # from its design, or from a model of informative sampling
    notes: Sequence[str]
    files: Mapping[str, Any]  # how the survey was read, if from a file
    groupings: Mapping[str, Grouping]  # by term
    further: Mapping[str, Coding]  # of formulas besides the main one, whose matrices are in `Rows.columns`
    _table: Table
    _uses: Mapping[str, Sequence[str]]  # how its columns are read, as keywords for `read_table`
    _table_rows: Array  # the row of the table behind each unit of the sample
    _as_fitted: pd.DataFrame  # the table's area and response columns
    known_geography: Geography | None = None  # if the model has neighbours or times, or a population has widened it
    area_covariates: AreaCovariates = field(default_factory=AreaCovariates.none)

    @cached_property
    def geography(self) -> Geography:
        """Every area and time that the model knows, with any neighbours."""
        return self.known_geography or Geography.of(self.areas, self.area_column)

    @property
    def time_column(self) -> str | None:
        """The column of times, if the model has one. Each of `areas` is then an area at one time."""
        return time_column(self.area_column)

    def population_column(self, area: str | None) -> str:
        """Return the name under which a population's areas are read, if it calls their column `area`."""
        return with_time(area, self.time_column) if area else self.area_column

    @property
    def has_labels(self) -> bool:
        """Return whether the survey came from a file that can have value labels."""
        return bool(self.files.get("survey", {}).get("value_labels"))

    @property
    def codings(self) -> list[Coding]:
        """The coding of each of the model's formulas, the main one first."""
        return [self.coding, *self.further.values()]

    @property
    def covariates(self) -> list[str]:
        """The columns that any of the model's formulas reads."""
        return list(dict.fromkeys(name for coding in self.codings for name in coding.columns))

    def uses(self, *numbers: str) -> dict[str, list[str]]:
        """Return how another table's covariates, and further `numbers`, are read to agree with the survey's."""
        levels = {name: own for coding in self.codings for name, own in coding.levels.items()}
        return replace(self.coding, columns=self.covariates, levels=levels).uses(*numbers)

    def keeping(self, kept: Array) -> Survey:
        """Return the survey of the units in a mask (n,). An area that has none left stays on any map."""
        sample = self.sample
        sizes = np.bincount(sample.area[kept], minlength=sample.n_areas)
        rows = sample.rows.take(kept)
        groupings, groups = {}, {}
        for term, own in self.groupings.items():
            codes = pd.Series(rows.groups[term], name=own.column)
            groupings[term], groups[term] = Grouping.read(term, codes, ((sizes > 0).cumsum() - 1)[sample.area[kept]])
        rows, geography = replace(rows, groups=groups), self.known_geography
        observed = {name: values[:, kept] for name, values in sample.observed.items()}
        return replace(
            self,
            sample=Sample(rows, observed, sizes[sizes > 0], None if sample.area_rows is None else rows),
            areas=self.areas[sizes > 0],
            selection=self.selection.take(kept),
            groupings=groupings,
            _table_rows=self._table_rows[kept],
            known_geography=geography and replace(geography, surveyed=geography.surveyed[sizes > 0]),
        )

    def with_design(self, x: Array, terms: Sequence[str]) -> Survey:
        """Return the survey with another design matrix (n, p), to be fitted but not predicted from."""
        rows = replace(self.sample.rows, x=x)
        sample = replace(self.sample, rows=rows, area_rows=None if self.sample.area_rows is None else rows)
        return replace(self, sample=sample, coding=replace(self.coding, terms=tuple(terms)))

    def by_row(self, values: Array) -> pd.Series:
        """Put values (n,) from the sample's order back in the order of the user's table, under its index."""
        order = np.argsort(self._table_rows)
        rows = self._table_rows[order]
        return pd.Series(
            values[order], index=self._table.index[rows] if isinstance(self._table, pd.DataFrame) else rows
        )

    def read_column(self, name: str, *, code: bool = False) -> pd.Series | None:
        """Read another column of the survey in the sample's order, or return None if there is no such column."""
        if name in self.area_covariates.values:
            codes = pd.DataFrame({self.area_column: self.areas[self.sample.area]})
            return self.area_covariates.joined(codes, self.area_column, "survey")[name]
        if isinstance(self._table, KeptColumns):
            self._table.refuse_if_left_out(name)
        wanted = [self.area_column, *self._as_fitted.columns[1:]]
        uses = dict(self._uses)
        if name not in wanted and (code or name not in self.covariates):
            use = "codes" if code else "numbers"
            uses[use] = [*uses[use], name]
        frame = read_table(self._table, "survey", wanted, [name], **uses)  # type: ignore[arg-type]
        if not frame[wanted].equals(self._as_fitted):
            raise InputError(
                f"The survey has changed since the fit, so its column {name!r} may no longer line up with "
                "the fitted rows. Fit the model again."
            )
        return frame[name].iloc[self._table_rows].reset_index(drop=True) if name in frame else None


@dataclass(frozen=True)
class Needs:
    """What a model reads from a survey."""

    formula: Formula
    area: str
    columns: Sequence[Column] = ()
    groups: Mapping[str, str] = field(default_factory=dict)  # the column of codes for each term but the area's
    further: Mapping[str, Formula] = field(default_factory=dict)  # by the name that its matrix gets
    area_level: bool = False
    neighbours: Neighbours | None = None


def read_survey(table: Table, needs: Needs, sampling: Design, missing: str = "raise") -> Survey:
    """Read and check the columns that a model needs, and return them as a `Survey` sorted by area."""
    record = Record()
    with record.explaining():
        return _read_survey(table, needs, sampling, missing, record)


def _read_survey(table: Table, needs: Needs, sampling: Design, missing: str, record: Record) -> Survey:
    formula, area, columns, area_level = needs.formula, needs.area, needs.columns, needs.area_level
    table, area_table = (table.survey, table.areas) if isinstance(table, WithAreaCovariates) else (table, None)
    sampling = sampling._in(table)
    formulas = [formula, *needs.further.values()]
    covariates = {name: is_category for one in formulas for name, is_category in one.covariates.items()}
    computed = _expressions(table, formula, area, columns)
    required = [area, *formula.response_columns, *covariates, *needs.groups.values(), *sampling._columns]
    optional: list[str] = []
    for column in columns:
        sources = computed[column.name].columns if column.name in computed else [column.name]
        (optional if column.may_be_missing else required).extend(sources)
    used = [*required, *optional]
    uses = {use: [name for one in formulas for name in one.uses[use]] for use in formula.uses}
    uses["codes"] = [area, *(name for name in (*needs.groups.values(), *sampling._codes) if name not in covariates)]
    uses["numbers"] += [name for name in used if name not in covariates]
    of_areas = AreaCovariates.none()
    if area_table is not None:
        of_areas = AreaCovariates.read(area_table, area, covariates, uses, record)
        present = column_names(table, "survey", of_areas.others(required))
        if both := [name for name in of_areas.values if name in present]:
            record.notes.append(f"The survey has {listing(both)} too, but the table of area covariates was used.")
    frame = read_table(table, "survey", of_areas.others(used), record=record, **uses)
    frame = of_areas.joined(frame, area, "survey", record.notes)
    as_fitted = frame[list(dict.fromkeys([area, *formula.response_columns]))].copy()
    weights = [name for name in (sampling.weights, *(column.name for column in columns if column.is_weight)) if name]
    usable, dropped = usable_rows(frame, missing, weights, set(optional) - set(required))
    selection = Selection.read(frame, sampling, frame[area], usable)
    frame = frame[usable].reset_index(drop=True) if dropped else frame
    measured = [*formula.response_columns, *(name for name, is_category in covariates.items() if not is_category)]
    notes = [
        *record.notes,
        *formula.notes,
        *dropped,
        *selection.notes,
        *suspect_codes(frame[list(dict.fromkeys(measured))]),
    ]

    if area_level:
        one_row_per_area(frame[area], "survey of an area-level model")
    frame = frame.assign(**{name: expression.evaluate(frame, area, measured) for name, expression in computed.items()})
    y = formula.response(frame)
    coding, x = formula.design(frame)
    further = {name: one.design(frame) for name, one in needs.further.items()}
    numbers = model_columns(frame, columns, area, "survey") | {name: matrix for name, (_, matrix) in further.items()}
    area_index, areas = index_codes(frame[area])
    groupings = {term: Grouping.read(term, frame[column], area_index) for term, column in needs.groups.items()}
    rows = Rows(x, numbers, {term: levels for term, (_, levels) in groupings.items()})
    if len(areas) < 2:
        raise InputError(f"Column {area!r} of the survey has one area. An area effect needs at least two.")
    # Under a unit-level model, `predict` warns of similar codes when it matches the population's areas.
    notes += [note if area_level else Remark(note) for note in lookalike_notes(areas, "survey")]
    # Sort the units into a canonical order, so that shuffling the table changes no bootstrap replicate.
    order = _sorted_by(area_index, y, [x @ np.cos(np.arange(x.shape[1])), selection.weights, *rows.groups.values()])
    factors = [rows.columns[column.name] for column in columns if column.is_survey_weight]
    if factors and not sampling.weights:
        selection = replace(selection, weights=np.prod(factors, axis=0))
    rows = rows.take(order)
    geography = Geography.of(areas, area, needs.neighbours) if needs.neighbours or time_column(area) else None
    return Survey(
        sample=Sample(rows, {"y": y[None, order]}, np.bincount(area_index), rows if area_level else None),
        areas=areas,
        area_column=area,
        response_name=formula.response_name,
        coding=coding,
        columns=columns,
        sampling=sampling,
        selection=selection.take(order),
        has_weights=bool(sampling.weights or factors),
        notes=[*notes, *coding.notes, *(geography.notes if geography else ())],
        files=record.files,
        groupings={term: grouping for term, (grouping, _) in groupings.items()},
        further={name: own for name, (own, _) in further.items()},
        _table=_kept(table, record),
        _uses=uses,
        _table_rows=np.flatnonzero(usable)[order],
        _as_fitted=as_fitted,
        known_geography=geography,
        area_covariates=of_areas,
    )


def _sorted_by(area: Array, y: Array, tie_breakers: Sequence[Array]) -> Array:
    """Return the order of the units by area and response. Only those that tie need the slower sort on all the keys."""
    order = np.argsort(y)
    order = order[np.argsort(area[order].astype(np.min_scalar_type(area.max())), kind="stable")]
    is_repeat = np.r_[False, (np.diff(y[order]) == 0) & (np.diff(area[order]) == 0)]
    is_tied = is_repeat | np.r_[is_repeat[1:], False]
    tied = np.sort(order[is_tied])
    order[is_tied] = tied[np.lexsort([key[tied] for key in (*tie_breakers[::-1], y, area)])]
    return order


def _expressions(table: Table, formula: Formula, area: str, columns: Sequence[Column]) -> dict[str, Expression]:
    """Return the model columns that are expressions, such as "SD**2", and reject Stata terms such as i.region.

    Either could also be the real name of a column, so the table's header is checked first.
    """
    expressions = [column.name for column in columns if column.looks_computed]
    in_stata = {name: advice for name in formula.covariates if (advice := stata_advice(name))}
    expected = [area, *formula.response_columns, *formula.covariates]
    present = column_names(table, "survey", expected) if expressions or in_stata else []
    if misspelt := [advice for name, advice in in_stata.items() if name not in present]:
        raise InputError(f"The formula {formula.text!r} cannot be read. {' '.join(misspelt)}")
    return {name: Expression(name) for name in expressions if name not in present}


def _kept(table: Table, record: Record) -> Table:
    """Return a reference to the table that prediction can read later, unaffected by frame edits or a new directory."""
    if is_path(table):
        return replace(anchored(table), sheet=record.files["survey"].get("sheet"))
    return table.copy() if isinstance(table, pd.DataFrame) else table
