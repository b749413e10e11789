"""`saeppl.direct`: estimates from each area's own sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import special

from saeppl.core.arrays import Array
from saeppl.core.streams import generator, stream
from saeppl.data.codes import code_text, index_codes, labelled_like, lookalike_notes
from saeppl.data.columns import numbers, positive_numbers, suspect_codes, usable_rows
from saeppl.data.files.notes import Record
from saeppl.data.labels import area_name
from saeppl.data.population.area_table import rows_by_area
from saeppl.data.survey_design import Design, Selection, as_design
from saeppl.data.tables import Table, read_table
from saeppl.errors import InputError, check_choice, check_limit, warn_of
from saeppl.indicators.catalogue import Indicator, IndicatorRequest, unit_indicators
from saeppl.indicators.lines import Lines, Threshold, entropy_notes
from saeppl.pipeline.options import MOST_REPLICATES, check_level, whole_number
from saeppl.results.estimates import COLUMNS, Estimates, label_estimates
from saeppl.survey.estimators import Observations
from saeppl.survey.replicated import jackknife_notes, replicated_variances
from saeppl.survey.smoothing import share_seen, smoothed

MOST_BOOTSTRAP_WEIGHTS = 500_000_000


def direct(
    survey: Table,
    response: str,
    *,
    area: str | Sequence[str] | None = None,
    weights: str | Design | None = None,
    people: str | None = None,
    indicators: IndicatorRequest = "mean",
    threshold: Threshold = None,
    estimator: str = "hajek",
    areas: Table | None = None,
    size: str | None = None,
    smooth: bool = False,
    level: float = 0.95,
    replicates: int = 200,
    seed: int = 0,
    missing: str = "raise",
) -> Estimates:
    """Design-based estimates for each sampled area, with their variances as `mse`.

    With one indicator, the result can be given to `FayHerriot(..., variance="mse").fit` as it is.

    Parameters
    ----------
    area
        The column of area codes, or a list of columns. Without it, the whole survey is one area.
    weights
        A column of survey weights, or a `saeppl.Design` with strata and clusters or replicate weights.
    people
        A column that says how many people each row stands for, such as household size. The indicators, a relative
        line and `size` then count people.
    indicators, threshold, level, missing
        As in `Fit.predict` and `fit`.
    estimator
        "hajek" divides by the sum of the weights, and "horvitz-thompson" by the area's `size`. They
        differ only for the mean, total and poverty measures.
    areas, size
        A table with one row per area, whose other columns are added to the result to serve as
        covariates; and its column of population sizes.
    smooth
        Replace the variances by a smooth function of the sample size. This also fills in those that
        are zero or cannot be estimated.
    replicates, seed
        For the bootstrap variance of an indicator that does not add up, such as the Gini, or whose
        line is estimated from the survey. Replicate weights take their place.

    Examples
    --------
    >>> import saeppl as sp
    >>> survey, census = sp.datasets.income()
    >>> shares = census.groupby("district", as_index=False)["urban"].mean()
    >>> means = sp.direct(survey, "income", area="district", areas=shares, smooth=True)
    >>> fit = sp.FayHerriot("estimate ~ urban", area="area", variance="mse").fit(means)
    """
    design = as_design(weights)._in(survey)
    if not isinstance(people, str | None):
        raise InputError("people= is given as the name of a column of the survey.")
    level = check_level(level)
    check_choice("estimator", estimator, ["hajek", "horvitz-thompson"])
    replicates = whole_number("replicates", replicates, 20)
    seed = whole_number("seed", seed, 0)
    area = None if area is None else area_name(area)
    codes = [area] if area else []
    # The bootstrap reweights even an unweighted sample.
    chosen = unit_indicators(indicators, weighted=True)
    lines = Lines.of(threshold, chosen)
    used = [*codes, response, *design._columns, *lines.columns, *([] if people is None else [people])]
    record = Record()
    frame = read_table(survey, "survey", used, codes=[*codes, *design._codes], numbers=used, record=record)
    with record.explaining():
        usable, dropped = usable_rows(frame, missing, [design.weights] if design.weights else [])
        numbers(frame[response][usable], "survey")
    notes = [*record.notes, *dropped]
    names = frame[area] if area else pd.Series(["all areas"] * len(frame))
    selection = Selection.read(frame, design, names, usable)
    frame = frame[usable].reset_index(drop=True)
    names = names[usable].reset_index(drop=True)
    notes += [*selection.notes, *suspect_codes(frame[[response]])]
    (index, labels) = index_codes(names)
    y = numbers(frame[response], "survey")
    notes += lookalike_notes(labels, "survey")
    persons = None if people is None else positive_numbers(frame[people], names, "survey")
    values = lines.values(y, selection.weights, persons)
    chosen = lines.applied(chosen, values)
    notes += [*entropy_notes(chosen, y), *jackknife_notes(design.replicate_method, lines, chosen)]
    by_unit = [positive_numbers(frame[name], names, "survey") for name in lines.columns]
    further, sizes = _about_areas(areas, area, size, labels, notes)
    if further is not None:
        labels = labelled_like(labels, pd.Index(further.pop(area).tolist()))
    _check_estimator(estimator, design, selection, chosen, size)
    if lines.estimated or not all(indicator.summand for indicator in chosen):
        check_limit("replicates", replicates, MOST_REPLICATES, len(y))
        check_limit(
            "replicates × the rows of one area", replicates * np.bincount(index).max(), MOST_BOOTSTRAP_WEIGHTS, 3
        )

    counts = np.ones(len(y)) if persons is None else persons
    order = np.lexsort((counts, selection.weights, y, index))  # one order, whatever that of the table
    members = np.split(order, np.bincount(index).cumsum()[:-1])
    of_people = replace(selection, weights=selection.weights * counts)
    own_lines = np.column_stack(by_unit) if by_unit else None
    samples = [
        Observations(y[own], of_people.take(own), None if own_lines is None else own_lines[own], total)
        for own, total in zip(members, sizes, strict=True)
    ]
    streams = (generator(stream(seed, "direct", code_text(label))) for label in labels)
    is_poisson = not (design._codes or design.replicates)
    found = [
        _estimate(sample, rng, chosen, estimator, is_poisson, replicates, counts[own])
        for sample, rng, own in zip(samples, streams, members, strict=True)
    ]
    estimate, variance = np.transpose(found, (1, 2, 0))
    line_errors = None
    # These need replicates of the whole survey, and not of each area by itself.
    shared = [one.estimated_line is not None or bool(design.replicates and not one.summand) for one in chosen]
    if any(shared):
        variance[shared], line_errors = replicated_variances(
            samples,
            list(compress(chosen, shared)),
            lines,
            selection.take(order),
            None if persons is None else persons[order],
            estimator == "hajek",
            replicates,
            generator(stream(seed, "direct", "lines")),
        )
    freedom = np.array([sample.freedom or 1 for sample in samples])
    tail = (1 + level) / 2
    if smooth:
        effective = np.array([one.selection.weights.sum() ** 2 / (one.selection.weights**2).sum() for one in samples])
        scale = np.array([[one.population if one.population > 0 else one.selection.weights.sum() for one in samples]])
        scale = np.where([[one.is_total] for one in chosen], scale**2, 1)
        if estimator == "hajek":
            variance = variance / [share_seen(one.selection) for one in samples]
        variance = np.array([smoothed(row, effective) for row in variance / scale]) * scale
    margin = (special.ndtri(tail) if smooth else special.stdtrit(freedom, tail)) * np.sqrt(variance)
    most = np.where(np.isnan(sizes) | (estimator != "hajek"), np.inf, sizes)
    bounds = np.array([[indicator.among(total).bounds for indicator in chosen] for total in most]).T
    lower, upper = np.clip([estimate - margin, estimate + margin], *bounds)
    flags = {
        "One unit or cluster cannot give a variance; smooth=True fills it in": np.isnan(variance),
        "The variance is estimated at zero, which understates it; smooth=True fills it in": variance == 0,
    }
    if (
        design._codes
        and not design.replicates
        and (lonely := len(np.unique(selection.stratum[selection.stratum_size == 1])))
    ):
        notes.append(f"Strata with a single cluster ({lonely:,} of them) make the variances err high.")
    settings = {
        "method": estimator,
        **lines.settings(values, line_errors),
        "mse": "smoothed design" if smooth else "design",
        "interval": "normal" if smooth else "t",
    }
    estimates = label_estimates(
        areas=labels,
        indicators=[indicator.name for indicator in chosen],
        columns={"estimate": estimate, "mse": variance, "lower": lower, "upper": upper, "direct": estimate},
        n_sample=np.bincount(index),
        n_population=sizes,
        further=further,
        flags={problem: where for problem, where in flags.items() if where.any()},
        settings=settings
        | {"level": level, "replicates": replicates, "seed": seed, "by": area and str(area)}
        | record.settings,
        notes=notes,
    )
    warn_of(estimates.notes)
    return estimates


def _estimate(
    sample: Observations,
    rng: np.random.Generator,
    chosen: Sequence[Indicator],
    estimator: str,
    is_poisson: bool,
    replicates: int,
    people: Array,
) -> tuple[Array, Array]:
    """Return one area's estimates and their variances, each (K,), under known lines."""
    estimate = sample.hajek(chosen)
    variance = np.full(len(chosen), np.nan)
    for at, indicator in enumerate(chosen):
        if not indicator.summand:
            continue
        if estimator != "hajek" or (indicator.is_total and np.isnan(sample.population)):
            estimate[at], variance[at] = sample.horvitz_thompson(indicator, is_poisson, people)
        else:
            variance[at] = sample.hajek_variance(indicator, indicator.is_total)
    others = [at for at, one in enumerate(chosen) if not one.summand and one.estimated_line is None]
    if others and sample.selection.replicates is None:
        variance[others] = sample.bootstrap_variance([chosen[at] for at in others], replicates, rng)
    return estimate, variance


def _check_estimator(
    estimator: str, design: Design, selection: Selection, chosen: Sequence[Indicator], size: str | None
) -> None:
    """Refuse a Horvitz-Thompson estimate that lacks the weights or the population sizes that it needs."""
    expands = estimator != "hajek" or (size is None and any(indicator.is_total for indicator in chosen))
    if expands and (design.weights is None or selection.weights.min() < 1 - 1e-9):
        raise InputError(
            "A Horvitz-Thompson estimate, which a total or a number of poor is unless size= is given, needs weights= "
            "that are one over the probabilities of selection, and so at least 1."
        )
    if estimator != "hajek" and size is None and any(one.summand and not one.is_total for one in chosen):
        raise InputError("A Horvitz-Thompson mean divides by the area's population. Give areas= and size=.")


def _about_areas(
    table: Table | None, area: str | None, size: str | None, labels: pd.Index, notes: list[str]
) -> tuple[pd.DataFrame | None, Array]:
    """Read the table of areas. Return its extra columns, if any, and the population sizes (NaN if not given)."""
    unknown = np.full(len(labels), np.nan)
    if table is None and size is None:
        return None, unknown
    if table is None or area is None:
        raise InputError("size= names a column of areas=, a table with one row for each code in area=.")
    frame = rows_by_area(table, area, labels, [size] if size else [], notes, everything=True)
    sizes = positive_numbers(frame[size], frame[area], "table of areas") if size else unknown
    return frame.drop(columns=[name for name in COLUMNS if name != area], errors="ignore"), sizes
