"""Read covariate means by area, as one stand-in unit for the unsampled part of each area."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array, Rows, sum_segments
from saeppl.data.codes import code_text, index_codes, labelled_like, match_areas, one_row_per_area
from saeppl.data.columns import numbers, positive_numbers, require_complete
from saeppl.data.files.notes import Record
from saeppl.data.population.domains import Domains
from saeppl.data.population.records import AreaMeans, AreaUnits, Census, Units
from saeppl.data.survey import Survey
from saeppl.data.tables import column_names, read_table
from saeppl.errors import InputError, listing

# The column of `Rows` that says how many units a row is the average of.
POOLED = "_pooled"
_INFINITE_SIZE = 1e100  # stands for an infinite population, and keeps arithmetic on precisions finite


def read_area_means(means: AreaMeans, survey: Survey, domains: Domains | None) -> Census:
    """Read a table of area means as a `Census`, by area or, if `domains` is given, by domain and area."""
    record = Record()
    with record.explaining():
        return _read_area_means(means, survey, domains, record)


def _read_area_means(means: AreaMeans, survey: Survey, domains: Domains | None, record: Record) -> Census:
    if survey.further:
        raise InputError("Area means cannot serve a model that has a second formula. Give a table of units.")
    area = means.area or survey.area_column
    terms = [term for term in survey.coding.terms if term != "Intercept"]
    sizes = [] if means.size is None else [means.size]
    present = column_names(means.table, "population", [area, *terms, *sizes])
    derived = [term for term in terms if term not in survey.coding.columns and term not in present]
    if derived:
        raise InputError(
            f"The mean of {listing(derived)} does not follow from the means of the covariates. "
            "Give the table of area means a column of exactly that name."
        )
    numeric_columns = survey.area_covariates.others([*terms, *sizes])
    frame = read_table(
        means.table, "population", [area, *numeric_columns], codes=[area], numbers=numeric_columns, record=record
    )
    require_complete(frame)
    one_row_per_area(frame[area], "table of area means")
    frame = survey.area_covariates.joined(frame, area, "population")
    area_index, labels = index_codes(frame[area])
    frame = frame.iloc[np.argsort(area_index)]
    sampled, notes = match_areas(survey.areas, labels)
    x = np.column_stack(
        [numbers(frame[term], "population") if term in terms else np.ones(len(frame)) for term in survey.coding.terms]
    )

    if means.size is None:
        size = unsampled = np.full(len(frame), np.inf)
    else:
        size = positive_numbers(frame[means.size], frame[area], "population")
        x, unsampled = _remainder(x, size, survey, sampled, labels)
    # Error variances are inversely proportional to the error weights, so an average unit has their harmonic mean.
    typical = {name: np.full(len(x), 1 / np.mean(1 / values)) for name, values in survey.sample.rows.columns.items()}
    rows = Rows(
        x,
        {POOLED: np.minimum(unsampled, _INFINITE_SIZE), **typical},
        dict.fromkeys(survey.groupings, np.full(len(x), -1)),
    )
    weights = Units(np.where(np.isinf(size), 1.0, unsampled), None)
    areas = []
    for index, label in enumerate(labels):
        stand_in = slice(index, index + int(unsampled[index] > 0))
        areas.append(
            AreaUnits(
                key=code_text(label),
                sampled=sampled[index],
                rows=rows.take(stand_in),
                simulated=weights.take(stand_in),
                surveyed=Units(None, None),
                keeps_sample=means.size is not None,
                selection=survey.selection.take(survey.sample.area == sampled[index]),
            )
        )
    order = domain = np.arange(len(areas))
    codes, labels = labels, labelled_like(labels, survey.areas)
    if domains is not None:
        order = domains.area
        domain = domains.domain
        labels = domains.names
    cells = [replace(areas[area], domain=int(domain_index)) for area, domain_index in zip(order, domain, strict=True)]
    n_sample = np.bincount(domain, survey.sample.select(sampled).sizes[order]).astype(int)
    n_population = np.bincount(domain, size[order])
    notes = [*record.notes, *notes]
    return Census(
        [lambda workers: cells], labels, n_sample, n_population, notes, order, domain, record.files, codes, sampled
    )


def _remainder(x: Array, size: Array, survey: Survey, sampled: Array, labels: pd.Index) -> tuple[Array, Array]:
    """Return the covariate means (A, p) and the number (A,) of each area's unsampled units."""
    sample = survey.sample.select(sampled)
    unsampled = size - sample.sizes
    if (unsampled < 0).any():
        raise InputError(
            f"The population size is below the sample size in area {listing(labels[unsampled < 0])}. "
            "The sizes must count every unit, sampled or not."
        )
    totals = size[:, None] * x - sum_segments(sample.rows.x, sample.sizes, axis=0)
    return totals / np.where(unsampled > 0, unsampled, 1)[:, None], unsampled
