"""Turn flags into the library's objects. A flag that would have no effect is an error."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import saeppl as sp
from saeppl.cli import catalogue
from saeppl.cli.messages import flag
from saeppl.errors import InputError, check_choice, optional_module, warn_of

if TYPE_CHECKING:
    from saeppl.families.base import Model
    from saeppl.indicators.lines import Threshold


def given(**flags: object) -> dict[str, Any]:
    """Return the flags that the user gave, which are those that are not None."""
    return {name: value for name, value in flags.items() if value is not None}


def refuse(names: Collection[str], circumstance: str) -> None:
    """Raise an error that the named flags have no effect in this `circumstance`. Do nothing if there are none."""
    if names:
        verb = "has" if len(names) == 1 else "have"
        raise InputError(f"{' and '.join(map(flag, names))} {verb} no effect {circumstance}.")


def _build(kind: Any, choice: str, flags: Mapping[str, object], *positional: object, prefix: str = "") -> Any:
    """Make one of the library's classes, whose fields are the flags that it takes."""
    arguments = given(**flags)
    accepted = {prefix + field.name: field for field in dataclasses.fields(kind)[len(positional) :]}
    refuse([name for name in arguments if name not in accepted], f"with {choice}")
    for name, field in accepted.items():
        if field.default is dataclasses.MISSING and name not in arguments:
            raise InputError(f"{choice} needs {flag(name)}.")
    return kind(*positional, **{name.removeprefix(prefix): value for name, value in arguments.items()})


def model_from(model: str, formula: str, groups: Mapping[str, str], **flags: object) -> Model:
    """Build the built-in model that --model names."""
    check_choice("model", model, catalogue.MODELS)
    refuse(["group"] * bool(groups), f"with --model {model}")
    return _build(getattr(sp, catalogue.MODELS[model]), f"--model {model}", flags, formula)


def transform_from(transform: str | None, **flags: object) -> sp.transforms.Transform | None:
    """Build the transformation that --transform names, if any."""
    return _option_from("transform", transform, catalogue.TRANSFORMS, sp.transforms, flags)


def effect_from(effect: str | None, **flags: object) -> sp.effects.Effect | None:
    """Build the effect distribution that --effect names, if any."""
    return _option_from("effect", effect, catalogue.EFFECTS, sp.effects, flags, prefix="effect_")


def _option_from(
    option: str,
    value: str | None,
    classes: Mapping[str, str],
    home: object,
    flags: Mapping[str, object],
    prefix: str = "",
) -> Any:
    if value is None:
        refuse(given(**flags), f"without {flag(option)}")
        return None
    check_choice(option, value, classes)
    return _build(getattr(home, classes[value]), f"{flag(option)} {value}", flags, prefix=prefix)


def informative_from(weights: str | None, area_weights: str | None, interaction: bool) -> sp.Informative | None:
    """Build the description of informative sampling from --informative and its related flags, if given."""
    if weights is None:
        refuse(given(area_weights=area_weights, interaction=interaction or None), "without --informative")
        return None
    return sp.Informative(weights, area_weights, interaction=interaction)


def columns_by_name(option: str, key: str, pairs: list[str] | None) -> dict[str, str] | None:
    """Parse the KEY=COLUMN pairs of a repeatable flag, such as --covariate-variance."""
    if not pairs:
        return None
    columns = {}
    for pair in pairs:
        name, _, column = (part.strip() for part in pair.partition("="))
        if not name or not column or name in columns:
            raise InputError(f"{flag(option)} takes {key.upper()}=COLUMN, once for each {key}, not {pair!r}.")
        columns[name] = column
    return columns


def terms_from(lists: list[str] | None, name: str) -> str | list[str] | None:
    """Split each value of a flag such as --slopes at its commas, except those within a term's brackets or backticks."""
    if not lists:
        return None
    terms = []
    for text in lists:
        terms.append("")
        for piece in re.findall(r"`[^`]*`|.", text):
            if piece == "," and sum(map(terms[-1].count, "([")) == sum(map(terms[-1].count, ")]")):
                terms.append("")
            else:
                terms[-1] += piece
    terms = [term.strip() for term in terms]
    if not all(terms):
        raise InputError(f"{flag(name)} takes terms of a formula, with commas between them, but one is empty.")
    return terms[0] if len(terms) == 1 else terms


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


def _line_from(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def design_from(flags: Mapping[str, Any]) -> sp.Design:
    """Build the survey's design from a command's flags."""
    columns = flags["replicate_weights"]
    return sp.Design(
        flags["weights"],
        strata=flags["strata"],
        clusters=flags["clusters"],
        replicates=None if columns is None else [name.strip() for name in columns.split(",")],
        replicate_method=flags["replicate_method"],
    )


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


def groups_from(by: list[str] | None, population: sp.Table | None) -> list[list[str]]:
    """Return the list of columns that each --by flag names."""
    groups = [[name.strip() for name in text.split(",")] for text in by or ()]
    if groups and population is None:
        raise InputError("--by names columns of the population, so it needs --population or --area-means.")
    return groups


def benchmark_from(
    to: str | None, by: str | None, method: str | None, indicators: list[str] | None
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


def bands_from(text: str | None, destination: Path | None) -> tuple[float, float]:
    """Parse --cv-bands as two fractions or percentages. Return the default bands if it was not given."""
    from saeppl.results.files.publishing import CV_BANDS, check_bands

    if text is None:
        return CV_BANDS
    if destination is None:
        refuse(["cv_bands"], "unless a file is written")
    try:
        return check_bands([float(part.rstrip("% ")) / (100 if "%" in part else 1) for part in text.split(",")])
    except ValueError:
        raise InputError(
            f"--cv-bands takes two increasing CVs, as in 16.5%,33.3% or 0.165,0.333, not {text!r}."
        ) from None


def shapes_from(path: Path | None, area: str | None, is_used: bool) -> Any:
    """Read the boundaries that --shapes names, if any, and check that they have the column --shapes-area."""
    if path is None:
        refuse(given(shapes_area=area), "without --shapes")
        return None
    if not is_used:
        refuse(["shapes"], "without --report")
    from saeppl.data.places.boundaries import check_key, read_shapes

    shapes = read_shapes(path)
    check_key(shapes, area)
    return shapes
