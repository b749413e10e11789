"""Turn flags into the arguments of `predict`: the population, the indicators, the benchmark and the uncertainty."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import saeppl as sp
from saeppl.cli import catalogue
from saeppl.cli.flags import given, refuse
from saeppl.errors import InputError, check_choice, optional_module, warn_of

if TYPE_CHECKING:
    from saeppl.indicators.lines import Threshold


def population_from(
    units: Any,
    means: Any,
    area: Any,
    weights: str | None,
    unit: str | None,
    excludes_sample: bool,
    size: str | None,
    cluster_codes: str | None,
) -> sp.Population | sp.AreaMeans | None:
    """Build the population from --population (`units`) or --area-means (`means`). Return None without either."""
    if units and means:
        raise InputError("Give --population or --area-means, but not both.")
    if not units:
        of_units = given(
            population_weights=weights, unit=unit, excludes_sample=excludes_sample or None, cluster_codes=cluster_codes
        )
        refuse(of_units, "without --population")
    if means:
        return sp.AreaMeans(means, area=area, size=size)
    refuse(given(size=size), "without --area-means")
    if units:
        return sp.Population(
            units,
            area=area,
            weights=weights,
            unit=unit,
            excludes_sample=excludes_sample,
            **given(cluster_codes=cluster_codes),
        )
    refuse(given(population_area=area), "without --population or --area-means")
    return None


def groups_from(by: list[str] | None, population: sp.Table | None) -> list[list[str]]:
    """Return the list of columns that each --by flag names."""
    groups = [[name.strip() for name in text.split(",")] for text in by or ()]
    if groups and population is None:
        raise InputError("--by names columns of the population, so it needs --population or --area-means.")
    return groups


def indicators_from(text: str | None) -> list[str] | None:
    """Split the comma-separated names of --indicators."""
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def threshold_from(texts: list[str] | None, indicators: list[str] | None) -> Threshold:
    """Parse --threshold: one line, or several as NAME=LINE, with commas between them or in a flag each."""
    from saeppl.indicators.catalogue import unit_indicators
    from saeppl.indicators.lines import Lines

    chosen = unit_indicators("mean" if indicators is None else indicators, weighted=False)
    if not texts:
        return None
    if not any(indicator.needs_threshold for indicator in chosen):
        refuse(["threshold"], "unless --indicators has headcount, poor, gap or severity")
    threshold: Threshold = _line_from(texts[0])
    if len(texts) > 1 or "=" in texts[0]:
        pairs = [[part.strip() for part in pair.partition("=")] for text in texts for pair in text.split(",")]
        threshold = {name: _line_from(line) for name, _, line in pairs if name and line}
        if len(threshold) < len(pairs):
            raise InputError(
                "Several poverty lines need a name each, as in --threshold food=4000,upper=60%median, "
                f"not {','.join(texts)!r}."
            )
    Lines.of(threshold, chosen)  # a mistake should show before the fit
    return threshold


def lines_by_name(threshold: Threshold) -> Mapping[Any, Any]:
    """Return the poverty lines by name. A lone line has the name None."""
    return threshold if isinstance(threshold, Mapping) else {None: threshold}


def _line_from(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def benchmark_from(
    to: str | None, by: str | None, method: str | None, indicators: list[str] | None, threshold: Threshold
) -> sp.Benchmark | None:
    """Build the benchmark from --benchmark, which is "direct", INDICATOR=FIGURE pairs, or a file of figures."""
    from saeppl.data.codes import one_row_per_area
    from saeppl.data.columns import numbers
    from saeppl.data.files.notes import Record
    from saeppl.data.tables import read_table
    from saeppl.survey.benchmarking import METHODS

    if to is None:
        refuse(given(benchmark_by=by, benchmark_method=method), "without --benchmark")
        return None
    check_choice("benchmark_method", method or "ratio", METHODS)
    figures: Any = to
    if to != "direct" and by is not None:
        names = indicators or ["mean", "theta"]
        names = [*names, *(f"{name}_{line}" for name in names for line in lines_by_name(threshold) if line)]
        record = Record()
        table = read_table(to, "benchmark", [by], names, codes=[by], numbers=names, record=record)
        warn_of(record.notes)
        one_row_per_area(table[by], "benchmark")
        figures = {
            name: dict(zip(table[by], numbers(table[name], "benchmark"), strict=True)) for name in table.columns[1:]
        }
        if not figures:
            raise InputError(
                f"The benchmark file needs a column named after an indicator, such as 'mean', beside {by!r}."
            )
    elif to != "direct":
        try:
            pairs = [pair.split("=") for pair in to.split(",")]
            figures = {name.strip(): float(figure) for name, figure in pairs}
        except ValueError:
            raise InputError(
                "--benchmark takes direct, figures such as mean=19000,headcount=0.15, or with --benchmark-by a "
                f"file; not {to!r}."
            ) from None
        if len(figures) < len(pairs):
            raise InputError(f"--benchmark gives two figures for one indicator in {to!r}. Keep one.")
    return sp.Benchmark(figures, by=by, **given(method=method))


def uncertainty_from(
    mse: str, correction: str | None, interval: str, level: float | None, replicates: int | None
) -> dict[str, Any]:
    """Return the arguments of `predict` that choose the MSE and the interval."""
    check_choice("mse", mse, catalogue.MSES)
    check_choice("interval", interval, catalogue.INTERVALS)
    method: Any = sp.mse._BY_NAME.get("conditional" if mse == "auto" else mse)
    if method is None or "correction" not in vars(method):
        refuse(given(correction=correction), f"with --mse {mse}")
    if interval == "none":
        refuse(given(level=level), "with --interval none")
    chosen = method, sp.interval._BY_NAME.get("calibrated" if interval == "auto" else interval)
    if not any(one._uses_replicates for one in chosen if one):
        refuse(given(replicates=replicates), f"with --mse {mse} and --interval {interval}")
    named = None if mse == "none" else mse
    return {
        "mse": named if correction is None else dataclasses.replace(method, correction=correction),
        "interval": None if interval == "none" else interval,
        **given(level=level, replicates=replicates),
    }


def client_from(scheduler: str | None) -> AbstractContextManager[Any]:
    """Return a context that gives a Dask client connected to --scheduler, or gives None without that flag."""
    if scheduler is None:
        return nullcontext()
    distributed = optional_module("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler!r}: {error}") from error
