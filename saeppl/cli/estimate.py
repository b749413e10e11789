"""`saeppl estimate`: from a survey and a population to a table of estimates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import saeppl as sp
from saeppl.cli import (
    catalogue,
    comparing,
    declaring,
    explaining,
    files,
    flags,
    model_file,
    options,
    publishing,
    requesting,
    saving,
    selecting,
)
from saeppl.cli.interrupt import stopping_at_once
from saeppl.cli.messages import command_line, tell, tell_remarks
from saeppl.cli.neighbours import is_spatial, neighbours_from, spatial_effect, tell_pattern
from saeppl.cli.options import (
    AREA_LEVEL,
    DEPENDENCE,
    DESIGN,
    MODEL,
    OUTPUT,
    POPULATION,
    RUN,
    TARGETS,
    UNCERTAINTY,
    one_of,
    option,
)
from saeppl.cli.printing import deliver
from saeppl.cli.rehearsal import rehearse
from saeppl.errors import InputError
from saeppl.results.files.export import check_destination


def estimate(
    context: typer.Context,
    survey: options.Survey,
    formula: options.Formula,
    area: options.Area,
    model: Annotated[
        str, option(MODEL, "NAME", f"{one_of(catalogue.MODELS)} Or your own, as FILE.py:NAME.")
    ] = "nested-error",
    transform: Annotated[str | None, option(MODEL, "NAME", one_of(catalogue.TRANSFORMS))] = None,
    shift: Annotated[float | None, option(MODEL, "NUMBER", "Added to the response before log or box-cox.")] = None,
    power: Annotated[float | None, option(MODEL, "NUMBER", "For power, or to fix that of box-cox.")] = None,
    effect: Annotated[str | None, option(MODEL, "NAME", one_of(catalogue.EFFECTS))] = None,
    effect_df: Annotated[float | None, option(MODEL, "NUMBER", "Fixes student-t's degrees of freedom.")] = None,
    effect_shape: Annotated[float | None, option(MODEL, "NUMBER", "Fixes the effect's shape.")] = None,
    error_weights: Annotated[
        str | None, option(MODEL, "COLUMN", "Divides the error variance. Not the survey weights.")
    ] = None,
    cluster_effect: Annotated[
        str | None, option(MODEL, "COLUMN", "Clusters within the areas, which each get an effect.")
    ] = None,
    slopes: Annotated[
        list[str] | None, option(MODEL, "TERMS", "Terms whose coefficients vary by area, with commas. Repeatable.")
    ] = None,
    error_variance: Annotated[
        str | None, option(MODEL, "TEXT", 'Terms for the log of the error variance, such as "C(sex) + age".')
    ] = None,
    zero: Annotated[str | None, option(MODEL, "TEXT", "For two-part: the terms of the chance of a zero.")] = None,
    group: Annotated[
        list[str] | None, option(MODEL, "NAME=COLUMN", "The column of a grouping in your own model. Repeatable.")
    ] = None,
    area_covariates: options.AreaCovariates = None,
    weights: options.Weights = None,
    strata: options.Strata = None,
    clusters: options.Clusters = None,
    replicate_weights: options.ReplicateWeights = None,
    replicate_method: options.ReplicateMethod = None,
    informative: Annotated[
        str | None, option(DESIGN, "COLUMN", "Unit weights, 1 / probability, of sampling that depends on the response.")
    ] = None,
    area_weights: Annotated[str | None, option(DESIGN, "COLUMN", "With --informative: the areas' own weights.")] = None,
    interaction: Annotated[
        bool, option(DESIGN, None, "With --informative: cross the response with the covariates.", "--interaction")
    ] = False,
    variance: Annotated[
        str | None, option(AREA_LEVEL, "COLUMN", 'The sampling variances, or an expression such as "SD**2".')
    ] = None,
    effective_size: Annotated[
        str | None, option(AREA_LEVEL, "COLUMN", "Effective sample sizes, for the arcsine or logit.")
    ] = None,
    back_transform: Annotated[str | None, option(AREA_LEVEL, "NAME", "mean (the default), naive or crude.")] = None,
    smooth: Annotated[
        str | None, option(AREA_LEVEL, "COLUMN", "Sample sizes, by which to smooth the variances.")
    ] = None,
    trials: Annotated[str | None, option(AREA_LEVEL, "COLUMN", "The numbers of trials, for binomial-logit.")] = None,
    exposure: Annotated[
        str | None, option(AREA_LEVEL, "COLUMN", "The people at risk or the expected cases, for poisson-log.")
    ] = None,
    covariate_variance: Annotated[
        list[str] | None,
        option(AREA_LEVEL, "COVARIATE=COLUMN", "A covariate's error variances, for measurement-error. Repeatable."),
    ] = None,
    log_scale: Annotated[
        bool | None,
        option(
            AREA_LEVEL,
            None,
            "Whether measurement-error's columns are logs; they are by default.",
            "--log-scale/--no-log-scale",
        ),
    ] = None,
    neighbours: Annotated[
        Path | None,
        option(DEPENDENCE, "FILE", "Pairs of areas, a matrix or boundaries, for a spatial --effect and for Moran's I."),
    ] = None,
    neighbours_area: Annotated[
        str | None, option(DEPENDENCE, "COLUMN", "The area codes in those boundaries; found by default.")
    ] = None,
    time: Annotated[
        str | None, option(DEPENDENCE, "COLUMN", "The times, if there is a row for each area and time.")
    ] = None,
    rho_time: Annotated[
        float | None, option(DEPENDENCE, "NUMBER", "Fixes the correlation from one time to the next.")
    ] = None,
    change: Annotated[
        tuple[str, str] | None, option(DEPENDENCE, "T1 T2", "Estimate the change from the first time to the second.")
    ] = None,
    method: Annotated[
        str | None,
        option(
            MODEL,
            "NAME",
            "reml, ml, adjusted-reml, adjusted-ml, penalised-ml, robust; for fay-herriot also fay-herriot, "
            "prasad-rao, adjusted-reml-yl and adjusted-ml-yl; for binomial-logit, normal-lognormal and "
            "measurement-error, estimating-equations and adjusted-estimating-equations. "
            "The model chooses by default.",
        ),
    ] = None,
    engine: Annotated[
        str, option(MODEL, "NAME", "auto; graph, to solve the PyMC graph; or compiled, to compile it too.")
    ] = "auto",
    select: selecting.Select = None,
    candidates: selecting.Candidates = None,
    criterion: selecting.Criterion = None,
    missing: options.Missing = "raise",
    population: Annotated[
        Path | None,
        option(POPULATION, "FILE", "One row per population unit; for an area-level model, per further area."),
    ] = None,
    population_area: options.PopulationArea = None,
    population_weights: Annotated[
        str | None, option(POPULATION, "COLUMN", "People per row, such as household size.")
    ] = None,
    unit: Annotated[
        str | None, option(POPULATION, "COLUMN", "An id in both tables: sampled units keep their values.")
    ] = None,
    excludes_sample: Annotated[
        bool, option(POPULATION, None, "The population file holds only unsampled units.", "--excludes-sample")
    ] = False,
    cluster_codes: Annotated[
        str | None,
        option(POPULATION, "NAME", "survey (the default), or own if it numbers its clusters in its own way."),
    ] = None,
    area_means: Annotated[
        Path | None, option(POPULATION, "FILE", "Covariate means by area, in place of --population.")
    ] = None,
    size: Annotated[str | None, option(POPULATION, "COLUMN", "The population sizes in --area-means.")] = None,
    indicators: options.Indicators = None,
    threshold: options.Threshold = None,
    predictor: Annotated[
        str | None,
        option(TARGETS, "NAME", "best, marginal, plug-in, eblup, kernel, unbiased or no-error, as the model offers."),
    ] = None,
    by: Annotated[
        list[str] | None,
        option(TARGETS, "COLUMNS", "Also estimate these groups, or all; commas cross columns. Repeatable."),
    ] = None,
    benchmark: Annotated[
        str | None, option(TARGETS, "TO", "direct, figures such as mean=19000, or with --benchmark-by a file of them.")
    ] = None,
    benchmark_by: Annotated[str | None, option(TARGETS, "COLUMN", "Regions that each have their own figure.")] = None,
    benchmark_method: Annotated[
        str | None, option(TARGETS, "NAME", "ratio (the default), difference, mse-weighted, or logit for rates.")
    ] = None,
    ranks: comparing.Ranks = False,
    exceeds: comparing.Exceeds = None,
    mse: Annotated[str, option(UNCERTAINTY, "NAME", one_of(catalogue.MSES))] = "auto",
    correction: Annotated[
        str | None,
        option(
            UNCERTAINTY,
            "NAME",
            "For the conditional and double-bootstrap MSEs: hall-maiti (the default), additive, multiplicative, "
            "compromise or none.",
        ),
    ] = None,
    interval: Annotated[str, option(UNCERTAINTY, "NAME", one_of(catalogue.INTERVALS))] = "auto",
    level: options.Level = None,
    draws: Annotated[int | None, option(UNCERTAINTY, "N", "Draws of each indicator; 500 by default.")] = None,
    replicates: Annotated[int | None, option(UNCERTAINTY, "N", "Bootstrap replicates; 200 or 400 by default.")] = None,
    seed: Annotated[int | None, option(RUN, "N", "Fixes every number. One is chosen and shown by default.")] = None,
    n_jobs: Annotated[int | None, option(RUN, "N", "Threads; all cores by default.")] = None,
    scheduler: Annotated[
        str | None, option(RUN, "ADDRESS", "A Dask scheduler, whose workers then read and predict the population.")
    ] = None,
    progress: Annotated[
        bool | None, option(RUN, None, "By default a bar shows on long work in a terminal.", "--progress/--no-progress")
    ] = None,
    out: options.Out = None,
    report: Annotated[Path | None, option(OUTPUT, "FILE", "Write a self-contained .html report too.")] = None,
    explain: explaining.Explain = None,
    explain_out: explaining.ExplainOut = None,
    save_fit: saving.SaveFit = None,
    keep: saving.Keep = None,
    cv_bands: options.CvBands = None,
    shapes: Annotated[
        Path | None, option(OUTPUT, "FILE", "GeoJSON or a shapefile, for maps and a spatial --effect.")
    ] = None,
    shapes_area: Annotated[str | None, option(OUTPUT, "COLUMN", "Its area codes; found by default.")] = None,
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
    """Fit a model to a survey, and estimate indicators in every area."""
    saved = context.obj  # `saeppl predict` brings a fit, and shares the rest of the work
    model_path = model_file.path_of(model)
    named = (
        survey,
        model_path,
        population,
        area_means,
        area_covariates,
        shapes,
        neighbours,
        benchmark and Path(benchmark),
    )
    inputs = [path for path in named if path]
    for path, suffixes in ((out, catalogue.OUTPUT_SUFFIXES), (report, [".html"]), (save_fit, [catalogue.STORED])):
        if path:
            check_destination(path, suffixes, inputs)
    explaining.check(explain, explain_out, [*inputs, *filter(None, [out])], change)
    saving.check_flags(save_fit, keep, out)
    targets = comparing.targets_from(ranks, exceeds, out, has_mse=mse != "none")
    if change:
        flags.refuse(flags.given(cv_bands=cv_bands), "with --change, since a change is not graded by its CV")
    bands = publishing.bands_from(cv_bands, out or report)
    if change and time is None:
        raise InputError("--change compares two times, so it needs --time.")
    uses_shapes = is_spatial(effect) and neighbours is None
    boundaries = publishing.shapes_from(shapes, shapes_area, is_used=bool(report) or uses_shapes)
    links = neighbours_from(neighbours, neighbours_area, shapes if neighbours or uses_shapes else None, shapes_area)
    survey_table, population_table = files.tables_from(context.params, survey, population or area_means)
    area_columns = files.area_from(area, survey_table, "survey")
    with stopping_at_once(), requesting.client_from(scheduler) as client, model_file.explaining_errors(model_path):
        scale = declaring.transform_from(transform, shift=shift, power=power)
        if effect and is_spatial(effect):
            effect_distribution = spatial_effect(effect, links, effect_df=effect_df, effect_shape=effect_shape)
        else:
            effect_distribution = declaring.effect_from(effect, effect_df=effect_df, effect_shape=effect_shape)
        model_from = saving.model_of(saved) if saved else (model_file if model_path else declaring).model_from
        declared = model_from(
            model,
            formula,
            flags.columns_by_name("group", "name", group) or {},
            area=area_columns,
            transform=scale,
            effect=effect_distribution,
            error_weights=error_weights,
            cluster=cluster_effect,
            slopes=flags.terms_from(slopes, "slopes"),
            error_variance=error_variance,
            zero=zero,
            informative=declaring.informative_from(informative, area_weights, interaction),
            variance=variance,
            effective_size=effective_size,
            back_transform=back_transform,
            smooth=smooth,
            trials=trials,
            exposure=exposure,
            neighbours=(links if neighbours_area else neighbours and str(neighbours)) if model_path else None,
            time=time,
            rho_time=rho_time,
            covariate_variance=flags.columns_by_name("covariate_variance", "covariate", covariate_variance),
            log_scale=log_scale,
        )
        only_fits = bool(save_fit) and not (population or area_means or declared._is_area_level)
        if only_fits:
            saving.refuse_predicting_flags(context)
        target = requesting.population_from(
            population and population_table,
            area_means and population_table,
            files.area_from(population_area, population_table, "population"),
            population_weights,
            unit,
            excludes_sample,
            size,
            cluster_codes,
        )
        indicator_names = requesting.indicators_from(indicators)
        if declared._is_area_level:
            flags.refuse(flags.given(threshold=threshold or None), "with an area-level model")
        poverty_line = None if declared._is_area_level else requesting.threshold_from(threshold, indicator_names)
        uncertainty = requesting.uncertainty_from(mse, correction, interval, level, replicates)
        benchmark_targets = requesting.benchmark_from(
            benchmark, benchmark_by, benchmark_method, indicator_names, poverty_line
        )
        design = flags.design_from(context.params)
        groups = requesting.groups_from(by, population_table)
        files.check_columns(target, declared.area, groups)
        fit_model = selecting.fitter(declared, select, candidates, criterion, target)
        fit = saved or fit_model(
            survey_table, method=method, engine=engine, weights=design, missing=missing, area_covariates=area_covariates
        )
        tell_remarks(fit.notes)
        checked_links = None if declared._neighbours() else links
        if checked_links:
            tell_pattern(fit, checked_links)
        if save_fit:
            saving.save(
                fit,
                save_fit,
                keep,
                [unit, population_weights, *requesting.lines_by_name(poverty_line).values()],
                groups,
            )
        if only_fits:
            print(fit)
            return
        predict_arguments: dict[str, Any] = {
            "indicators": indicator_names,
            "threshold": poverty_line,
            "predictor": predictor,
            "benchmark": benchmark_targets,
            "change": change,
        }
        predict_arguments |= {"draws": draws, "n_jobs": n_jobs, "client": client, "progress": progress, **uncertainty}
        rehearse(fit, target, predict_arguments, groups, boundaries if report else None, shapes_area)
        predict = partial(fit.predict, target, **predict_arguments)
        explanation = explaining.explain(fit, target, explain, predict_arguments, seed)
        results = [predict(seed=explanation.settings["seed"] if explanation else seed)]
        results += [predict(by=columns, seed=results[0].settings["seed"]) for columns in groups]
    command = command_line(results[0].settings["seed"] if seed is None else None)
    results = [replace(one, settings={**one.settings, "command": command}) for one in results]
    results = comparing.with_standing(results, ranks, targets)
    deliver(results, out, bands)
    explaining.deliver(explanation, explain_out)
    if report:
        publishing.draw_without_windows()
        units = target if isinstance(target, sp.Population) and not declared._is_area_level else None
        fit.report(
            report,
            *results,
            population=units,
            shapes=boundaries,
            key=shapes_area,
            neighbours=checked_links,
            cv_bands=bands,
        )
        tell(f"Wrote a report to {report}")
