"""`saeppl direct` and `saeppl check`: the commands to run before fitting a model."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import saeppl as sp
from saeppl.cli import catalogue, comparing, files, flags, options, publishing, requesting
from saeppl.cli.messages import in_flags
from saeppl.cli.options import AREA_LEVEL, MODEL, POPULATION, UNCERTAINTY, option
from saeppl.cli.printing import deliver
from saeppl.results.files.export import check_destination


def direct(
    context: typer.Context,
    survey: options.Survey,
    response: Annotated[str, option(MODEL, "COLUMN", "What is to be estimated, such as income.", "--response")],
    area: Annotated[str | None, option(MODEL, "COLUMNS", "The area codes; by default the survey is one area.")] = None,
    estimator: Annotated[str, option(MODEL, "NAME", "hajek or horvitz-thompson.")] = "hajek",
    missing: options.Missing = "raise",
    weights: options.Weights = None,
    strata: options.Strata = None,
    clusters: options.Clusters = None,
    replicate_weights: options.ReplicateWeights = None,
    replicate_method: options.ReplicateMethod = None,
    people: Annotated[str | None, option(options.DESIGN, "COLUMN", "People per row, such as household size.")] = None,
    areas: Annotated[
        Path | None, option(AREA_LEVEL, "FILE", "One row per area. Its columns are added to the result.")
    ] = None,
    size: Annotated[str | None, option(AREA_LEVEL, "COLUMN", "The population sizes in --areas.")] = None,
    indicators: options.Indicators = None,
    threshold: options.Threshold = None,
    ranks: comparing.Ranks = False,
    exceeds: comparing.Exceeds = None,
    smooth: Annotated[bool, option(UNCERTAINTY, None, "Smooth the variances by sample size.", "--smooth")] = False,
    level: options.Level = None,
    replicates: Annotated[
        int | None, option(UNCERTAINTY, "N", "For the variance of a Gini or the like; 200 by default.")
    ] = None,
    seed: Annotated[int | None, option(UNCERTAINTY, "N", "Of those replicates; 0 by default.")] = None,
    out: options.Out = None,
    cv_bands: options.CvBands = None,
    sheet: options.Sheet = None,
    skip: options.Skip = None,
    missing_values: options.MissingValues = None,
    decimal: options.Decimal = None,
    thousands: options.Thousands = None,
    encoding: options.Encoding = None,
    labels: options.Labels = None,
    population_sheet: options.PopulationSheet = None,
    population_skip: options.PopulationSkip = None,
    population_missing_values: options.PopulationMissingValues = None,
    population_decimal: options.PopulationDecimal = None,
    population_thousands: options.PopulationThousands = None,
    population_encoding: options.PopulationEncoding = None,
    population_labels: options.PopulationLabels = None,
) -> None:
    """Estimate each area from its own sample, with design-based variances."""
    if out:
        check_destination(out, catalogue.OUTPUT_SUFFIXES, inputs=[path for path in (survey, areas) if path])
    indicator_names = requesting.indicators_from(indicators)
    bands = publishing.bands_from(cv_bands, out)
    targets = comparing.targets_from(ranks, exceeds, out)
    survey_table, area_table = files.tables_from(context.params, survey, areas)
    estimates = sp.direct(
        survey_table,
        response,
        area=files.area_from(area, survey_table, "survey"),
        weights=flags.design_from(context.params),
        threshold=requesting.threshold_from(threshold, indicator_names),
        people=people,
        estimator=estimator,
        areas=area_table,
        size=size,
        smooth=smooth,
        missing=missing,
        **flags.given(indicators=indicator_names, level=level, replicates=replicates, seed=seed),
    )
    deliver(comparing.with_standing([estimates], ranks, targets), out, bands)


def check(
    context: typer.Context,
    survey: options.Survey,
    formula: options.Formula,
    area: options.Area,
    population: Annotated[Path, option(POPULATION, "FILE", "One row per population unit.", "--population")],
    population_area: options.PopulationArea = None,
    area_covariates: options.AreaCovariates = None,
    weights: options.Weights = None,
    strata: options.Strata = None,
    clusters: options.Clusters = None,
    replicate_weights: options.ReplicateWeights = None,
    replicate_method: options.ReplicateMethod = None,
    missing: options.Missing = "raise",
    sheet: options.Sheet = None,
    skip: options.Skip = None,
    missing_values: options.MissingValues = None,
    decimal: options.Decimal = None,
    thousands: options.Thousands = None,
    encoding: options.Encoding = None,
    labels: options.Labels = None,
    population_sheet: options.PopulationSheet = None,
    population_skip: options.PopulationSkip = None,
    population_missing_values: options.PopulationMissingValues = None,
    population_decimal: options.PopulationDecimal = None,
    population_thousands: options.PopulationThousands = None,
    population_encoding: options.PopulationEncoding = None,
    population_labels: options.PopulationLabels = None,
) -> None:
    """Compare a survey with a census: area codes, categories and covariates."""
    from saeppl.data.area_covariates import WithAreaCovariates
    from saeppl.diagnostics.population_checks import check_population

    survey_table, population_table = files.tables_from(context.params, survey, population)
    model = sp.NestedError(formula, area=files.area_from(area, survey_table, "survey"))
    data = survey_table if area_covariates is None else WithAreaCovariates(survey_table, area_covariates)
    survey_data = model._read(data, missing, flags.design_from(context.params))
    units = sp.Population(population_table, area=files.area_from(population_area, population_table, "population"))
    print(*map(in_flags, survey_data.notes), in_flags(str(check_population(survey_data, units))), sep="\n")
