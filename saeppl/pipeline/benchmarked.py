"""Benchmark the areas' estimates, and pass the adjustment on to whatever domains were asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import match_codes
from saeppl.data.labels import shown
from saeppl.data.survey import Survey
from saeppl.errors import InputError, listing
from saeppl.pipeline.outcome import Outcome
from saeppl.pipeline.request import PredictionPlan, PredictRequest
from saeppl.survey.benchmarking import Benchmark, adjustment, moved_interval, within_unit_range
from saeppl.survey.estimators import Observations

_LARGE_ADJUSTMENT = 0.05  # as a share of the model's own figure


@dataclass(frozen=True)
class BenchmarkPlan:
    """A benchmark that has been checked against the areas, before any work is done."""

    benchmark: Benchmark
    regions: pd.Index
    region: Array  # (A,) each area's position in `regions`
    figures: Mapping[str, Array | None]  # each indicator's figure for each region, or None to use direct estimates

    @staticmethod
    def make(
        benchmark: Benchmark, plan: PredictionPlan, request: PredictRequest, survey: Survey, has_weights: bool
    ) -> BenchmarkPlan:
        """Check the benchmark against the plan, and find each area's region and each region's figures."""
        adding = [indicator.name for indicator in plan.indicators if indicator.summand]
        if not np.isfinite(plan.n_population).all():
            raise InputError(
                "A benchmark needs each area's size: give Population(table, weights=...) for an area-level model, "
                "or AreaMeans(table, size=...)."
            )
        regions = pd.Index(["all areas"])
        region = np.zeros(len(plan.areas), dtype=int)
        if benchmark.by is not None:
            domains = replace(request, by=benchmark.by).domains(survey)
            assert domains is not None
            if domains.splitting:
                split = domains.areas[np.bincount(domains.area) > 1]
                raise InputError(
                    f"A benchmark's regions must hold whole areas, but {benchmark.by!r} varies in {listing(split)}."
                )
            regions = domains.names
            region[match_codes(list(plan.areas), list(domains.areas)).position[domains.area]] = domains.domain
        if isinstance(benchmark.to, str):
            if not has_weights:
                raise InputError("A benchmark to the direct estimates needs survey weights. Fit with weights=.")
            figures: dict[str, Array | None] = dict.fromkeys(adding)
        else:
            figures = {name: _figures(name, given, regions, benchmark.by) for name, given in benchmark.to.items()}
        if not figures or not set(figures) <= set(adding):
            raise InputError(
                "Only the mean, total, poverty measures and theta add up, so only they can be benchmarked, if they are "
                f"among the indicators. Here that leaves {listing(adding) or 'none'}."
            )
        return BenchmarkPlan(benchmark, regions, region, figures)

    def apply(self, areas: Outcome, outcome: Outcome) -> Outcome:
        """Return `outcome` with its estimates, MSEs, intervals and draws adjusted to meet the benchmark.

        The adjustments come from `areas`, the results for single areas. Without `by=`, the two are the same.
        """
        plan = outcome.plan
        found = outcome.found
        records = []
        sizes = found.cell_sizes
        domains = plan.cell_domains
        change = np.zeros(found.columns["estimate"].shape)
        for row, indicator in enumerate(plan.indicators):
            if indicator.name in self.figures:
                factor, shift, record = self._adjustments(areas, indicator.name)
                records += record
                totals = found.cell_estimates[row] * (1 if indicator.is_total else sizes)
                moved = totals * (factor[plan.cell_areas] - 1) + sizes * shift[plan.cell_areas]
                change[row] = np.bincount(domains, moved) / (1 if indicator.is_total else np.bincount(domains, sizes))
        old = found.columns
        bounds = np.array([indicator.bounds for indicator in plan.indicators]).T[..., None]
        limits = moved_interval(old["estimate"], old["lower"], old["upper"], change, outcome.settings["level"])
        estimate = old["estimate"] + change
        lowest = np.where(old["lower"] >= 0, 0, bounds[0])
        lower, upper = np.clip(limits, np.minimum(lowest, estimate), np.maximum(bounds[1], estimate))
        whole = np.where([[one.is_total] for one in plan.indicators], np.bincount(domains, sizes), 1.0)
        moved_draws = partial(_moved_draws, found.draws, old["estimate"], estimate, self.benchmark.method, whole)
        if self.benchmark.method == "logit":
            lower, upper = np.where(change != 0, np.clip([lower, upper], 0, whole), [lower, upper])
        # A mean or θ does not declare that it is a rate, so its estimates must tell.
        may_be_rate = ((old["estimate"] >= 0) & (old["estimate"] <= 1)).all(axis=1, keepdims=True)
        flags = {
            "The benchmark takes the estimate outside 0 to 1; if it is a rate, use method='logit'": may_be_rate
            & (np.clip(estimate, *bounds) == estimate)
            & (np.clip(estimate, 0, 1) != estimate),
            "The benchmark takes the estimate outside the indicator's range": (change != 0)
            & (np.clip(estimate, *bounds) != estimate),
            "The benchmark moves the estimate by more than twice its root MSE": change**2 > 4 * old["mse"],
        }
        found = replace(
            found,
            draws=moved_draws,
            columns={**old, "estimate": estimate, "mse": old["mse"] + change**2, "lower": lower, "upper": upper},
            flags={**found.flags, **{problem: where for problem, where in flags.items() if where.any()}},
        )
        table = pd.DataFrame(records, columns=["region", "indicator", "figure", "model"])
        table["region"] = shown(pd.Index(table["region"]))
        table["adjustment"] = table["figure"] / table["model"] - 1
        settings = {**outcome.settings, "benchmark": dict(vars(self.benchmark))}
        return replace(
            outcome, found=found, settings=settings, notes=[*outcome.notes, *_cautions(table)], benchmarks=table
        )

    def _adjustments(self, areas: Outcome, name: str) -> tuple[Array, Array, list[tuple]]:
        """Return each area's factor and shift, on the scale of a mean, and a record of each region."""
        row = [indicator.name for indicator in areas.plan.indicators].index(name)
        found = areas.found
        unit = found.cell_sizes if areas.plan.indicators[row].is_total else np.ones(len(found.cell_sizes))
        means = found.columns["estimate"][row] / unit
        mse = found.columns["mse"][row] / unit**2
        factor = np.ones(len(means))
        shift = np.zeros(len(means))
        records = []
        given = self.figures[name]
        for index, region in enumerate(self.regions):
            own = np.flatnonzero(self.region == index)
            shares = found.cell_sizes[own] / found.cell_sizes[own].sum()
            figure = _direct(areas, row, own, shares) if given is None else given[index]
            if not np.isfinite(figure):
                raise InputError(
                    f"There is no direct estimate of {name!r} for {listing([region])}: it lacks sampled units, or the "
                    "survey lacks their weights or thresholds. Under an area-level model, all its areas must be "
                    "sampled. Give the figures instead."
                )
            whole = unit[own].sum() if areas.plan.indicators[row].is_total else 1.0
            factor[own], shift[own] = adjustment(self.benchmark.method, means[own], mse[own], shares, figure / whole)
            records.append((region, name, figure, whole * shares @ means[own]))
        return factor, shift, records


def _moved_draws(draws: Callable[[], Array], old: Array, new: Array, method: str, whole: Array) -> Array:
    """Return the draws (K, A, L), scaled or shifted in the same way as their estimates (K, A).

    `whole` is the value that an indicator has at a rate of one.
    """
    factor = np.divide(new, old, out=np.ones(old.shape), where=(method == "ratio") & (old * new > 0))
    if method == "logit":
        factor = within_unit_range(old / whole, new / whole)[0]
    return draws() * factor[..., None] + (new - factor * old)[..., None]


def _direct(areas: Outcome, row: int, own: Array, shares: Array) -> float:
    """Return the direct estimate of indicator `row` for the region that consists of the areas `own`."""
    samples = [sample for area in own if (sample := areas.found.observations[area])]
    if len(samples) < len(own):
        return shares @ areas.found.columns["direct"][row, own]
    return Observations.join(samples).hajek(areas.plan.indicators[row : row + 1])[0]


def _figures(name: str, given: Any, regions: pd.Index, by: str | None) -> Array:
    """Check the user's figures for one indicator, and return them in the order of `regions`."""
    if by is None:
        values = [given]
    elif not isinstance(given, Mapping | pd.Series):
        raise InputError(f"With by={by!r}, the benchmark for {name!r} must map each region to its figure.")
    else:
        keys, numbers = zip(*given.items(), strict=True) if len(given) else ((), ())
        position = match_codes(keys, list(regions)).position
        if (position < 0).any() or len(keys) > len(regions):
            unknown = [key for at, key in enumerate(keys) if at not in position]
            raise InputError(
                f"The benchmark for {name!r} must have one figure for each value of {by!r}. It lacks "
                f"{listing(regions[position < 0]) or 'none'}, and has {listing(unknown) or 'no others'}."
            )
        values = [numbers[at] for at in position]
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
        raise InputError(f"The benchmark for {name!r} must be finite numbers, not {listing(values)}.")
    return np.array(values, dtype=float)


def _cautions(table: pd.DataFrame) -> list[str]:
    """Return a note if any adjustment is large."""
    large = table[table["adjustment"].abs() > _LARGE_ADJUSTMENT]
    if large.empty:
        return []
    worst = large.loc[large["adjustment"].abs().idxmax()]
    return [
        f"The benchmark is a large adjustment for {listing(large['indicator'].unique())}: up to "
        f"{worst['adjustment']:+.1%}, in {listing([worst['region']])}. The model may not fit, or the figure may be "
        "noisy or cover another population."
    ]
