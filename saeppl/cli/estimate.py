"""`saeppl estimate`: from a survey and a population to a table of estimates."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from saeppl.cli import flags
from saeppl.cli.interrupt import stopping_at_once
from saeppl.cli.messages import tell
from saeppl.cli.printing import describe, print_estimates
from saeppl.errors import count
from saeppl.results.export import TABLE_SUFFIXES, check_destination, write_table

MODEL, AREA_LEVEL, POPULATION = "Model", "Area-level models", "Population"
DESIGN, TARGETS, UNCERTAINTY, RUN = "Survey design", "Indicators", "Uncertainty", "Run"


def _flag(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def _one_of(names: Any) -> str:
    return f"One of: {', '.join(names)}."


def estimate(
    survey: Annotated[Path, typer.Argument(metavar="SURVEY", help="A CSV or Parquet file.")],
    formula: Annotated[str, _flag(MODEL, "TEXT", 'Such as "income ~ age + C(education)".', "--formula")],
    area: Annotated[str, _flag(MODEL, "COLUMN", "The survey's area codes.", "--area")],
    model: Annotated[str, _flag(MODEL, "NAME", _one_of(flags.MODELS))] = "nested-error",
    transform: Annotated[str | None, _flag(MODEL, "NAME", _one_of(flags.TRANSFORMS))] = None,
    shift: Annotated[float | None, _flag(MODEL, "NUMBER", "Added to the response before log or box-cox.")] = None,
    power: Annotated[float | None, _flag(MODEL, "NUMBER", "For power, or to fix that of box-cox.")] = None,
    effect: Annotated[str | None, _flag(MODEL, "NAME", _one_of(flags.EFFECTS))] = None,
    effect_df: Annotated[float | None, _flag(MODEL, "NUMBER", "Fixes student-t's degrees of freedom.")] = None,
    effect_shape: Annotated[float | None, _flag(MODEL, "NUMBER", "Fixes the effect's shape.")] = None,
    error_weights: Annotated[
        str | None, _flag(MODEL, "COLUMN", "Divides the error variance. Not the survey weights.")
    ] = None,
    informative: Annotated[
        str | None, _flag(DESIGN, "COLUMN", "Unit weights, 1 / probability, of sampling that depends on the response.")
    ] = None,
    area_weights: Annotated[str | None, _flag(DESIGN, "COLUMN", "With --informative: the areas' own weights.")] = None,
    interaction: Annotated[
        bool, _flag(DESIGN, None, "With --informative: cross the response with the covariates.", "--interaction")
    ] = False,
    variance: Annotated[
        str | None, _flag(AREA_LEVEL, "COLUMN", 'The sampling variances, or an expression such as "SD**2".')
    ] = None,
    effective_size: Annotated[
        str | None, _flag(AREA_LEVEL, "COLUMN", "Effective sample sizes, for the arcsine.")
    ] = None,
    back_transform: Annotated[str | None, _flag(AREA_LEVEL, "NAME", "mean (the default), naive or crude.")] = None,
    trials: Annotated[str | None, _flag(AREA_LEVEL, "COLUMN", "The numbers of trials, for binomial-logit.")] = None,
    covariate_variance: Annotated[
        list[str] | None,
        _flag(AREA_LEVEL, "COVARIATE=COLUMN", "A covariate's error variances, for measurement-error. Repeatable."),
    ] = None,
    log_scale: Annotated[
        bool | None,
        _flag(
            AREA_LEVEL,
            None,
            "Whether measurement-error's columns are logs; they are by default.",
            "--log-scale/--no-log-scale",
        ),
    ] = None,
    method: Annotated[
        str | None,
        _flag(
            MODEL,
            "NAME",
            "reml, ml, adjusted-reml, adjusted-ml; for fay-herriot also fay-herriot, prasad-rao, adjusted-reml-yl and "
            "adjusted-ml-yl; for measurement-error, estimating-equations, adjusted-estimating-equations or ml. "
            "The model chooses by default.",
        ),
    ] = None,
    engine: Annotated[str, _flag(MODEL, "NAME", "auto, or graph to solve the PyMC graph.")] = "auto",
    missing: Annotated[str, _flag(MODEL, "NAME", "raise, or drop incomplete survey rows.")] = "raise",
    population: Annotated[
        Path | None,
        _flag(POPULATION, "FILE", "One row per population unit; for an area-level model, per further area."),
    ] = None,
    population_area: Annotated[
        str | None, _flag(POPULATION, "COLUMN", "Its area codes, if not named as in the survey.")
    ] = None,
    population_weights: Annotated[
        str | None, _flag(POPULATION, "COLUMN", "People per row, such as household size.")
    ] = None,
    unit: Annotated[
        str | None, _flag(POPULATION, "COLUMN", "An id in both tables: sampled units keep their values.")
    ] = None,
    excludes_sample: Annotated[
        bool, _flag(POPULATION, None, "The population file holds only unsampled units.", "--excludes-sample")
    ] = False,
    area_means: Annotated[
        Path | None, _flag(POPULATION, "FILE", "Covariate means by area, in place of --population.")
    ] = None,
    size: Annotated[str | None, _flag(POPULATION, "COLUMN", "The population sizes in --area-means.")] = None,
    indicators: Annotated[
        str | None,
        _flag(
            TARGETS,
            "LIST",
            "With commas: mean (the default), total, headcount, gap, severity, gini, median, quintile_share, "
            "or a percentile such as q25. An area-level model reports theta.",
        ),
    ] = None,
    threshold: Annotated[
        str | None,
        _flag(
            TARGETS,
            "LINE",
            "The poverty line: a number, a column of the population, or a share of the survey's unweighted "
            "median such as 60%median.",
        ),
    ] = None,
    predictor: Annotated[
        str | None,
        _flag(TARGETS, "NAME", "best, marginal, plug-in, eblup, kernel, unbiased or no-error, as the model offers."),
    ] = None,
    mse: Annotated[
        str,
        _flag(
            UNCERTAINTY,
            "NAME",
            "auto, conditional, bootstrap, double-bootstrap, sumca, analytic, jackknife, tilted or none.",
        ),
    ] = "auto",
    correction: Annotated[
        str | None,
        _flag(
            UNCERTAINTY,
            "NAME",
            "For the conditional and double-bootstrap MSEs: hall-maiti (the default), additive, multiplicative, "
            "compromise or none.",
        ),
    ] = None,
    interval: Annotated[
        str,
        _flag(
            UNCERTAINTY,
            "NAME",
            "auto, calibrated, naive, normal, bootstrap, double-bootstrap, synthetic, direct or none.",
        ),
    ] = "auto",
    level: Annotated[float | None, _flag(UNCERTAINTY, "NUMBER", "The intervals' coverage; 0.95 by default.")] = None,
    draws: Annotated[int | None, _flag(UNCERTAINTY, "N", "Draws of each indicator; 500 by default.")] = None,
    replicates: Annotated[int | None, _flag(UNCERTAINTY, "N", "Bootstrap replicates; 200 or 400 by default.")] = None,
    seed: Annotated[int | None, _flag(RUN, "N", "Fixes every number. One is chosen and shown by default.")] = None,
    n_jobs: Annotated[int | None, _flag(RUN, "N", "Threads; all cores by default.")] = None,
    scheduler: Annotated[
        str | None, _flag(RUN, "ADDRESS", "A Dask scheduler, whose workers then read and predict the population.")
    ] = None,
    progress: Annotated[
        bool | None, _flag(RUN, None, "By default a bar shows on long work in a terminal.", "--progress/--no-progress")
    ] = None,
    out: Annotated[Path | None, _flag(RUN, "FILE", "Write a .csv or .parquet file instead of printing.")] = None,
) -> None:
    """Fit a model to a survey, and estimate indicators in every area."""
    if out:
        check_destination(out, TABLE_SUFFIXES, inputs=[path for path in (survey, population, area_means) if path])
    with stopping_at_once(), flags.client_from(scheduler) as client:
        scale = flags.transform_from(transform, shift=shift, power=power)
        law = flags.effect_from(effect, effect_df=effect_df, effect_shape=effect_shape)
        declared = flags.model_from(
            model,
            formula,
            area=area,
            transform=scale,
            effect=law,
            error_weights=error_weights,
            informative=flags.informative_from(informative, area_weights, interaction),
            variance=variance,
            effective_size=effective_size,
            back_transform=back_transform,
            trials=trials,
            covariate_variance=flags.covariate_variance_from(covariate_variance),
            log_scale=log_scale,
        )
        target = flags.population_from(
            population, area_means, population_area, population_weights, unit, excludes_sample, size
        )
        names = flags.indicators_from(indicators)
        line = flags.threshold_from(threshold, names, declared)
        uncertainty = flags.uncertainty_from(mse, correction, interval, level, replicates)
        fit = declared.fit(survey, method=method, engine=engine, missing=missing)
        estimates = fit.predict(
            target,
            indicators=names,
            threshold=line,
            predictor=predictor,
            draws=draws,
            seed=seed,
            n_jobs=n_jobs,
            client=client,
            progress=progress,
            **uncertainty,
        )
    if out:
        table = estimates.to_frame()
        write_table(table, out)
        tell(f"{describe(estimates)}\nWrote {count(len(table), 'row')} to {out}")
    else:
        print_estimates(estimates)
