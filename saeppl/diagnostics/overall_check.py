"""Compare the model's overall estimate with the survey's direct one. Every prediction runs this check."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from saeppl.core.arrays import Array
from saeppl.survey.estimators import Observations

# Two figures are far apart if they differ by this share of the direct one, and by this many standard errors.
_LEAST_SHARE = 0.1
_LEAST_SCORE = 4.0
_FEWEST_ROWS = 30


def unit_level_notes(indicators: Sequence[Any], estimates: Array, samples: Sequence[Observations | None]) -> list[str]:
    """Return a note if an additive indicator, averaged over the sampled areas, is far from its direct estimate.

    The areas' estimates (K, A) are averaged with the survey's total weight in each area.
    """
    sampled = {area: sample for area, sample in enumerate(samples) if sample and len(sample.y)}
    if sum(len(sample.y) for sample in sampled.values()) < _FEWEST_ROWS:
        return []
    pooled = replace(Observations.join(list(sampled.values())), population=1.0)
    shares = np.array([sample.selection.weights.sum() for sample in sampled.values()]) / pooled.selection.weights.sum()
    sizes = np.array([sample.population for sample in sampled.values()])
    findings = {}
    for indicator, row in zip(indicators, estimates[:, list(sampled)], strict=True):
        if indicator.summand:
            model = shares @ (row / sizes if indicator.is_total else row)
            variance = pooled.hajek_variance(indicator, is_total=False)
            if indicator.summand != "y":  # a sample with few poor understates its own variance
                direct = pooled.hajek([indicator])[0]
                effective_size = pooled.selection.weights.sum() ** 2 / (pooled.selection.weights**2).sum()
                variance = max(variance, (model - direct) * (1 - model) / effective_size * (direct < model < 1))
            name = indicator.name
            if indicator.is_total:  # it is compared for one person
                name = "mean" if indicator.summand == "y" else name.replace("poor", "headcount", 1)
            findings[name] = model, pooled.hajek([indicator])[0], variance
    return _notes(findings)


def area_level_notes(names: Sequence[str], estimates: Array, direct: Array, variances: Array) -> list[str]:
    """Return a note if the plain averages of the model and direct estimates are far apart.

    Each array is (K, A). Only areas whose direct estimate has a variance are averaged.
    """
    findings = {}
    for name, model, observed, variance in zip(names, estimates, direct, variances, strict=True):
        if (known := np.isfinite(observed) & np.isfinite(variance)).any():
            findings[name] = model[known].mean(), observed[known].mean(), variance[known].sum() / known.sum() ** 2
    return _notes(findings)


def _notes(findings: dict[str, tuple[float, float, float]]) -> list[str]:
    """Write the note, given each indicator's model estimate, direct estimate and variance of the direct estimate."""
    apart = [
        f"{name!r} is {model:.4g} under the model and {direct:.4g} in the survey (standard error {variance**0.5:.2g})"
        for name, (model, direct, variance) in findings.items()
        if abs(model - direct) > max(_LEAST_SHARE * abs(direct), _LEAST_SCORE * variance**0.5) and variance > 0
    ]
    if not apart:
        return []
    return [
        f"The model's overall figure is far from the direct one. Over the sampled areas, {'; '.join(apart)}. The "
        "model may not suit the response, or the population may not be the one that was surveyed."
    ]
