"""The indicators by name, and the user's own."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from saeppl.core.arrays import Array
from saeppl.errors import InputError, listing, suggestion
from saeppl.indicators import entropy, functionals, kernels
from saeppl.indicators.draws import Draws, Line, Roster

Functions: TypeAlias = Mapping[str, Callable[..., Any]]
IndicatorRequest: TypeAlias = str | Functions | Iterable[str | Functions]


@dataclass(frozen=True)
class Indicator:
    """A summary of an area's responses, such as the mean or the headcount, and what methods may assume about it."""

    name: str
    of_draws: Callable[..., Array]  # one value for each of some `Draws`
    summand: str | None = None  # for a weighted mean or sum over units, what is summed: "y" or a poverty measure
    is_total: bool = False
    is_level: bool = False  # it stays within the range of the responses
    share_below: float | None = None  # for a percentile, the share of units below it
    needs_threshold: bool = False
    bounds: tuple[float, float] = (-np.inf, np.inf)
    takes_weights: bool | None = None  # whether a user's function does; None for a built-in indicator
    of_distribution: Callable[..., functionals.Linearised] | None = None  # of a large area's `Distribution`
    line: Line | None = None  # its poverty line, which `at` gives it
    estimated_line: int | None = None  # that line's position among those estimated from the survey

    def at(self, line: Line) -> Indicator:
        """Return this indicator under a poverty line."""
        of_distribution = self.of_distribution and partial(self.of_distribution, line=line)
        return replace(self, of_draws=partial(self.of_draws, line=line), of_distribution=of_distribution, line=line)

    def among(self, people: float) -> Indicator:
        """Return this indicator for an area of so many people, which a count of the poor cannot exceed."""
        return replace(self, bounds=(0, people)) if self.is_total and self.needs_threshold else self


def evaluate(indicators: Sequence[Indicator], y: Array, roster: Roster) -> Array:
    """Return the indicators (K, L) of L draws of the responses of an area's N units, (L, N)."""
    draws = Draws(y, roster)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.array([indicator.of_draws(draws) for indicator in indicators])


def sampled_part(indicator: Indicator, kept: Array, roster: Roster) -> Array:
    """Return what the sampled responses (B, n), which end the roster, add to an additive indicator, (B,)."""
    if not kept.size:
        return np.zeros(1)
    sampled = roster.last(kept.shape[1])
    return indicator.of_draws(Draws(kept, sampled)) * (1.0 if indicator.is_total else sampled.total / roster.total)


def _total(draws: Draws) -> Array:
    return draws.y @ draws.roster.weights


def _poverty(name: str, order: int, upper: float) -> Indicator:
    return Indicator(
        name,
        lambda draws, line: draws.poverty(line)[order],
        name,
        needs_threshold=True,
        bounds=(0, upper),
        of_distribution=partial(functionals.poverty, order),
    )


def _percentile(name: str, level: float) -> Indicator:
    return Indicator(
        name,
        lambda draws: kernels.quantile(draws.ranked.y, draws.ranked.cumulative, level),
        is_level=True,
        share_below=level,
        of_distribution=partial(functionals.percentile, level),
    )


def _ranked(kernel: Callable[[Array, Array, Array], Array]) -> Callable[[Draws], Array]:
    return lambda draws: kernel(draws.ranked.y, draws.ranked.weights, draws.ranked.cumulative)


_BUILT_IN = {
    "mean": Indicator(
        "mean", lambda draws: _total(draws) / draws.roster.total, "y", is_level=True, of_distribution=functionals.mean
    ),
    "total": Indicator("total", _total, "y", is_total=True, of_distribution=functionals.mean),
    "headcount": _poverty("headcount", 0, 1),
    "poor": replace(
        _poverty("headcount", 0, np.inf),
        name="poor",
        of_draws=lambda draws, line: draws.poverty(line)[0] * draws.roster.total,
        is_total=True,
    ),
    "gap": _poverty("gap", 1, np.inf),  # negative incomes can take it past one
    "severity": _poverty("severity", 2, np.inf),
    "gini": Indicator("gini", _ranked(kernels.gini), bounds=(0, np.inf), of_distribution=functionals.gini),
    "theil": Indicator("theil", entropy.theil, bounds=(0, np.inf), of_distribution=entropy.theil_of_distribution),
    "mean_log_deviation": Indicator(
        "mean_log_deviation",
        entropy.mean_log_deviation,
        bounds=(0, np.inf),
        of_distribution=entropy.mean_log_deviation_of_distribution,
    ),
    "median": _percentile("median", 0.5),
    "quintile_share": Indicator(
        "quintile_share",
        _ranked(kernels.quintile_share),
        bounds=(1, np.inf),
        of_distribution=functionals.quintile_share,
    ),
}


def _named(name: str) -> Indicator:
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    if re.fullmatch(r"q\d{1,2}(\.\d+)?", name) and float(name[1:]) > 0:
        return _percentile(name, float(name[1:]) / 100)
    raise InputError(
        f"There is no indicator {name!r}.{suggestion(name, _BUILT_IN)} Choose from "
        f"{listing(_BUILT_IN, most=20)}, a percentile such as 'q25', or give {{'name': function}}."
    )


def arguments_of(function: Callable[..., Any]) -> set[str]:
    """Return the names of a function's arguments, or an empty set if it has no signature."""
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # some built-in functions publish no signature
        return set()


def _custom(name: str, function: Callable[..., Any], weighted: bool) -> Indicator:
    accepts = arguments_of(function)
    if weighted and "weights" not in accepts:
        raise InputError(
            f"The units have weights, but the function for {name!r} would ignore them. "
            "Give it an argument named weights."
        )

    def of_draws(draws: Draws, line: Line = np.nan) -> Array:
        if draws.roster.is_weighted and "weights" not in accepts:  # a direct estimate under survey weights
            return np.full(len(draws.y), np.nan)
        offered = {"weights": draws.roster.weights, "threshold": draws.roster.line(line)}
        arguments = {key: value for key, value in offered.items() if key in accepts}
        # A copy each, so that a function that sorts in place cannot disturb the other indicators.
        values = np.array([function(y.copy(), **arguments) for y in draws.y], dtype=float)
        if values.ndim != 1:
            raise InputError(f"The function for {name!r} must return one number for an area, not an array.")
        return values

    return Indicator(name, of_draws, needs_threshold="threshold" in accepts, takes_weights="weights" in accepts)


def requested(request: IndicatorRequest) -> Iterator[tuple[str, Callable[..., Any] | None]]:
    """Yield each name in a request, with the user's function for it or else None."""
    seen = set()
    for item in [request] if isinstance(request, str | Mapping) or callable(request) else request:
        if isinstance(item, str):
            pairs: Iterable[tuple[str, Any]] = [(item, None)]
        elif isinstance(item, Mapping) and all(map(callable, item.values())):
            pairs = item.items()
        else:
            raise InputError(f"An indicator must be a name or {{'name': function}}, not {item!r}.")
        for name, function in pairs:
            if name in seen:
                raise InputError(f"The indicator {name!r} is asked for twice.")
            seen.add(name)
            yield name, function
    if not seen:
        raise InputError("Ask for at least one indicator.")


def unit_indicators(request: IndicatorRequest, weighted: bool) -> list[Indicator]:
    """Return the requested indicators of a unit-level model. If `weighted`, a user's function must take weights."""
    return [
        _named(name) if function is None else _custom(name, function, weighted) for name, function in requested(request)
    ]
