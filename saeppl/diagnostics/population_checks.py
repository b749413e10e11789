"""Compare a survey with a population, a chunk at a time, and report every fault instead of stopping at one."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes, labelled_like, match_codes
from saeppl.data.columns import missing_cells, parse_numbers
from saeppl.data.labels import shown
from saeppl.data.population.records import Population
from saeppl.data.survey import Survey
from saeppl.data.tables import Table, column_names, frames_of
from saeppl.errors import InputError, count, listing, suggestion
from saeppl.results.population_check import PopulationCheck
from saeppl.survey.estimators import variance_of_sum

# A covariate differs if its gap exceeds both LEAST_SCORE standard errors and LEAST_GAP standard deviations,
# or if too large a share of the population lies outside the survey's range.
LEAST_SCORE = 3.0
LEAST_GAP = 0.1
MOST_OUTSIDE = 0.01
_FAR = 2  # a value is far out if it lies this many widths of the survey's range beyond either end


def check_population(survey: Survey, population: Table | Population) -> PopulationCheck:
    """Compare the area codes, categories and covariates of a population with those of the survey."""
    population = population if isinstance(population, Population) else Population(population)
    area = population.area or survey.area_column
    levels = {name: own for coding in survey.codings for name, own in coding.levels.items()}
    present = column_names(population.table, "population", [area, *survey.covariates])
    present += list(survey.area_covariates.values)
    columns = [name for name in survey.covariates if name in present]
    problems = [
        f"The population has no column {name!r}.{suggestion(name, present)}"
        for name in survey.covariates
        if name not in present
    ]
    surveyed = {name: _column(survey, name) for name in columns}
    numeric = {name: parse_numbers(surveyed[name]) for name in columns if name not in levels}
    tallies: dict[str, Counter[Any]] = {name: Counter() for name in (area, *columns) if name not in numeric}
    sums = {name: np.zeros(6) for name in numeric}
    n_missing = Counter[str]()
    stored = [area, *survey.area_covariates.others(columns)]
    for frame in frames_of(population.table, "population", stored, [area], **survey.uses())():
        try:
            frame = survey.area_covariates.joined(frame, area, "population")
        except InputError as error:
            problems += [str(error)] * (str(error) not in problems)
        for name in frame:
            column = frame[name][~missing_cells(frame[name])]
            n_missing[name] += len(frame) - len(column)
            if name in tallies:
                tallies[name].update(column.value_counts().loc[lambda rows: rows > 0].to_dict())
            else:
                sums[name] += _sums(parse_numbers(column), numeric[name])
    problems += [f"Column {name!r} is missing in {count(rows, 'row')}." for name, rows in n_missing.items() if rows]
    areas = _areas(survey, tallies[area], problems)
    rows = []
    for name in columns:
        rows += (
            _numeric(survey, name, numeric[name], sums[name], problems)
            if name in numeric
            else _levels(survey, name, surveyed[name], tallies[name], problems)
        )
    table = pd.DataFrame(rows, columns=["covariate", "level", "survey", "population", "gap", "score", "outside"])
    table["differs"] = ((table["score"].abs() > LEAST_SCORE) & (table["gap"].abs() > LEAST_GAP)) | (
        table["outside"] > MOST_OUTSIDE + 5 / len(survey.sample.y)
    )
    if table["differs"].any():
        unweighted = "" if survey.sampling.weights else " The survey has no weights, so its design may be the cause."
        problems.append(
            f"The distribution of {listing(table.loc[table['differs'], 'covariate'].unique())} differs between the "
            f"tables. Check that each is defined and measured alike in both.{unweighted}"
        )
    return PopulationCheck(areas=areas, covariates=table, problems=tuple(problems))


def _column(survey: Survey, name: str) -> pd.Series:
    column = survey.read_column(name)
    if column is None:
        raise InputError(f"The survey has changed since the fit: it no longer has column {name!r}.")
    return column


def _sums(values: Array, surveyed: Array) -> Array:
    """Summarise one chunk of a numeric column, centred on the survey's mean to limit rounding error.

    Return the count, sum and sum of squares of the finite values, then the numbers of values that are outside the
    survey's range, far outside it, and not finite.
    """
    finite = values[np.isfinite(values)]
    centred = finite - surveyed.mean()
    outside = (finite < surveyed.min()) | (finite > surveyed.max())
    far = np.abs(finite - (surveyed.min() + surveyed.max()) / 2) > (0.5 + _FAR) * np.ptp(surveyed)
    return np.array(
        [len(finite), centred.sum(), centred @ centred, outside.sum(), far.sum(), len(values) - len(finite)]
    )


def _compared(survey: Survey, values: Array, mean: float, variance: float) -> tuple[float, ...]:
    """Return the survey and population means, and their gap in standard deviations and in standard errors."""
    weights = survey.selection.weights / survey.selection.weights.sum()
    survey_mean = weights @ values
    # A rare level's estimated variance is unreliable, so use at least the variance under simple random sampling.
    error = np.sqrt(
        max(variance_of_sum(weights * (values - survey_mean), survey.selection), variance * weights @ weights)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return survey_mean, mean, (survey_mean - mean) / np.sqrt(variance), (survey_mean - mean) / error


def _numeric(survey: Survey, name: str, values: Array, sums: Array, problems: list[str]) -> list[tuple]:
    """Return the comparison table's row for a numeric covariate, and append to `problems`."""
    rows, total, squares, outside, far, not_numbers = sums
    if far:
        problems.append(
            f"Column {name!r} lies far outside the survey's range of {values.min():.4g} to {values.max():.4g} in "
            f"{count(far, 'row')}. Check for a code that means no answer."
        )
    if not_numbers:
        problems.append(f"Column {name!r} is not a number in {count(not_numbers, 'row')}.")
    if not rows:
        return []
    mean = values.mean() + total / rows
    variance = max(squares / rows - (total / rows) ** 2, 0)
    return [(name, "", *_compared(survey, values, mean, variance), outside / rows)]


def _levels(survey: Survey, name: str, column: pd.Series, tally: Counter[Any], problems: list[str]) -> list[tuple]:
    """Return the comparison table's rows for the levels of a categorical covariate, and append to `problems`."""
    (index, levels) = index_codes(column)
    rows = np.array(list(tally.values()), dtype=float)
    position = match_codes(list(levels), list(tally)).position
    shares = np.bincount(position + 1, rows, len(levels) + 1)[1:] / max(rows.sum(), 1)
    found = [
        (name, str(level), *_compared(survey, 1.0 * (index == at), share, share * (1 - share)), 0.0)
        for at, (level, share) in enumerate(zip(levels, shares, strict=True))
    ]
    unknown = [(level, number) for level, number, at in zip(tally, rows, position, strict=True) if at < 0]
    if unknown:
        named = ", ".join(f"{listing([level])} in {count(number, 'row')}" for level, number in unknown[:6])
        problems.append(f"Column {name!r} has categories that the survey lacks: {named}.")
    if (shares == 0).any():
        problems.append(f"Column {name!r} lacks the survey's {listing(levels[shares == 0])}.")
    return found + [(name, str(level), 0.0, number / rows.sum(), np.nan, np.nan, 0.0) for level, number in unknown[:50]]


def _areas(survey: Survey, tally: Counter[Any], problems: list[str]) -> pd.DataFrame:
    """Return a table of each area's status and sizes, and append to `problems`."""
    if not tally:
        raise InputError("The population's area column is empty.")
    index, labels = index_codes(pd.Series(list(tally)))
    match = match_codes(list(survey.areas), list(labels))
    rows = np.bincount(index, list(tally.values())).astype(int)
    n_sample = np.append(survey.sample.sizes, 0)[match.position]
    respelt = [new for _, new in match.respelt]
    status = np.select([match.position < 0, labels.isin(respelt)], ["unsampled", "respelt"], "matched")
    absent = np.setdiff1d(np.arange(survey.sample.n_areas), match.position)
    for codes, problem in (
        (
            [code for group in match.ambiguous for code in (*group[0], *group[1])],
            "differ only in case, spaces or zeros, and cannot be paired",
        ),
        (respelt, "match the survey's only if case, spaces and leading zeros are ignored"),
        (list(survey.areas[absent]), "are in the survey alone"),
        (list(labels[n_sample > rows]), "have more sampled units than the population lists"),
    ):
        if codes:
            problems.append(f"Some area codes {problem}: {listing(codes)}.")
    in_population = pd.DataFrame(
        {
            "area": shown(labelled_like(labels, survey.areas)),
            "status": status,
            "n_sample": n_sample,
            "n_population": rows,
        }
    )
    survey_only = pd.DataFrame(
        {
            "area": shown(survey.areas[absent]),
            "status": "survey only",
            "n_sample": survey.sample.sizes[absent],
            "n_population": 0,
        }
    )
    return pd.concat([in_population, survey_only], ignore_index=True) if len(survey_only) else in_population
