"""Variances of direct estimates from replicates of the whole survey, each with its own estimate of the lines."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from saeppl.core.arrays import Array
from saeppl.data.replicate_weights import Replicates
from saeppl.data.survey_design import Selection
from saeppl.indicators.catalogue import Indicator
from saeppl.indicators.lines import Lines
from saeppl.survey.estimators import Observations
from saeppl.survey.replicates import replicate_factors

_ROUNDING = 1e-12  # a deviation below this share of its estimate is none


def replicated_variances(
    samples: Sequence[Observations],
    indicators: Sequence[Indicator],
    lines: Lines,
    selection: Selection,
    people: Array | None,
    is_hajek: bool,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the indicators' variances (K, A), and the standard errors of the estimated lines.

    `selection` and `people` describe the units of all the samples, one sample after another.
    """
    y = np.concatenate([sample.y for sample in samples])
    ends = np.cumsum([len(sample.y) for sample in samples])[:-1]
    is_total = np.array([one.is_total for one in indicators])
    is_mean = np.array([bool(one.summand) for one in indicators]) & ~is_total

    def of_area(sample: Observations, moved: Sequence[Indicator], factors: Array) -> Array:
        values, size = sample.reweighted(moved, factors), sample.selection.weights @ np.maximum(factors, 0)
        if not is_hajek:
            return np.where(is_mean, np.nan_to_num(values) * size / sample.population, values)
        if np.isnan(sample.population):
            return values
        return np.where(is_total, values * (sample.population / size if size else np.nan), values)

    def figures(factors: Array) -> Array:
        at = lines.replicated(y, selection.weights, people, factors)
        moved = [one if one.estimated_line is None else one.at(float(at[one.estimated_line])) for one in indicators]
        by_area = map(of_area, samples, [moved] * len(samples), np.split(factors, ends))
        return np.concatenate([*by_area, at])

    each, scales = replicate_factors(selection, count, rng)
    full = figures(np.ones(len(y)))
    deviations = np.array([figures(factors) - full for factors in each]).T
    deviations[np.abs(deviations) <= _ROUNDING * np.abs(full)[:, None]] = 0
    variances, of_lines = np.split(
        Replicates(np.empty(0), scales).variance(deviations), [len(samples) * len(indicators)]
    )
    has_variance = np.array([sample.freedom > 0 for sample in samples])
    return np.where(has_variance, variances.reshape(len(samples), -1).T, np.nan), np.sqrt(of_lines)


def jackknife_notes(method: str | None, lines: Lines, indicators: Sequence[Indicator] = ()) -> list[str]:
    """Return a caution if jackknife weights are to give the variance of a quantile."""
    has_quantile = lines.use_quantiles or any(one.is_level and not one.summand for one in indicators)
    note = (
        "A jackknife's variance of a median or other percentile is erratic unless its clusters are large, and so is "
        "that of a poverty line made from one."
    )
    return [note] * (method == "jackknife" and has_quantile)
