"""Poverty lines: what `threshold=` may be, and the indicators that several lines give."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from saeppl.core.arrays import Array
from saeppl.errors import InputError, listing
from saeppl.indicators.catalogue import Indicator, arguments_of, evaluate, unit_indicators
from saeppl.indicators.draws import LineColumn, Roster

OneThreshold: TypeAlias = float | str | Callable[..., float]
Threshold: TypeAlias = OneThreshold | Mapping[str, OneThreshold] | None

_MOST_PEOPLE, _MOST_IN_A_REPLICATE = 2_000_000, 20_000


@dataclass(frozen=True)
class _Share:
    """A line such as "60%median"."""

    text: str
    share: float
    of: str

    def __call__(self, y: Array, weights: Array) -> float:
        return self.share * evaluate(unit_indicators(self.of, True), y[None], Roster(len(y), weights))[0, 0]


def _rule(given: Any) -> Any:
    """Return a text such as "60%median" as a function, and any other line unchanged."""
    if not isinstance(given, str) or not (share := re.fullmatch(r"(\d+(?:\.\d+)?)\s*%\s*(.*)", given.strip())):
        return given
    if share[2] not in ("median", "mean"):
        raise InputError(f"The threshold {given!r} is not understood. Did you mean {share[1]}%median?")
    return _Share(given, float(share[1]) / 100, share[2])


def _checked(value: Any, name: str | None) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < np.inf:
        raise InputError(f"The threshold{f' {name!r}' if name else ''} must be one positive number, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Lines:
    """The lines of one run, by name. A lone line has the name None."""

    rules: Mapping[str | None, Any]  # each a number, a column's name or a function

    @staticmethod
    def of(threshold: Threshold, indicators: Sequence[Indicator]) -> Lines:
        """Check the `threshold=` argument. There are no lines if no indicator needs one."""
        if not (needing := [indicator.name for indicator in indicators if indicator.needs_threshold]):
            return Lines({})
        if threshold is None:
            raise InputError(
                f"A poverty line is needed for {listing(needing)}. Give threshold= as a number, a column of the "
                "population, a share such as '60%median', or a function of the survey's response."
            )
        if isinstance(threshold, list | tuple):
            raise InputError("Several poverty lines need names, as in threshold={'food': 4000, 'upper': '60%median'}.")
        if not isinstance(threshold, Mapping):
            return Lines({None: _rule(threshold)})
        if not threshold or not all(isinstance(name, str) and name.strip() for name in threshold):
            raise InputError(f"Each poverty line needs a text as its name, as in {{'food': 4000}}, not {threshold!r}.")
        return Lines({name: _rule(given) for name, given in threshold.items()})

    @property
    def columns(self) -> list[str]:
        """The columns that give each unit a line of its own."""
        return list(dict.fromkeys(rule for rule in self.rules.values() if isinstance(rule, str)))

    @property
    def use_quantiles(self) -> bool:
        """Whether any line is known to be a share of the median."""
        return any(isinstance(rule, _Share) and rule.of == "median" for rule in self.rules.values())

    @property
    def estimated(self) -> list[str | None]:
        """The names of the lines that are functions of the survey."""
        return [name for name, rule in self.rules.items() if callable(rule)]

    def values(self, y: Array, weights: Array, people: Array | None) -> dict[str | None, float | str]:
        """Return each line as a number or a column's name.

        A function is applied to the responses y (n,). Each counts for its number of `people`, and for its survey
        weight too if the function takes `weights`.
        """
        found = {
            name: _apply(rule, y, weights, people) if callable(rule) else rule for name, rule in self.rules.items()
        }
        return {
            name: found[name] if isinstance(rule, str) else _checked(found[name], name)
            for name, rule in self.rules.items()
        }

    def replicated(self, y: Array, weights: Array, people: Array | None, factors: Array) -> Array:
        """Return the estimated lines after each unit's weight has been multiplied by its entry in `factors` (n,)."""
        kept = factors > 0
        counts = factors[kept] * (1.0 if people is None else people[kept])
        most = max(_MOST_IN_A_REPLICATE, 4 * len(y))
        return np.array(
            [_checked(_apply(self.rules[name], y[kept], weights[kept], counts, most), name) for name in self.estimated]
        )

    def applied(self, indicators: Sequence[Indicator], values: Mapping[str | None, float | str]) -> list[Indicator]:
        """Return the indicators with their lines. Under named lines, one that needs a line is repeated for each."""
        found: list[Indicator] = []
        for one in indicators:
            if not one.needs_threshold:
                found.append(one)
                continue
            for name, value in values.items():
                found.append(
                    replace(
                        one.at(LineColumn(self.columns.index(value)) if isinstance(value, str) else value),
                        name=one.name if name is None else f"{one.name}_{name}",
                        estimated_line=self.estimated.index(name) if name in self.estimated else None,
                    )
                )
        names = [one.name for one in found]
        if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise InputError(f"Two indicators would both be named {listing(twice)}. Rename a line or a function.")
        return found

    def settings(self, values: Mapping[str | None, float | str], errors: Array | None = None) -> dict[str, Any]:
        """Return the lines for a result's settings, with the rules and standard `errors` of the estimated ones."""
        found: dict[str, Mapping[str | None, Any]] = {"threshold": values}
        if self.estimated:
            found["threshold_rule"] = {name: getattr(self.rules[name], "text", "function") for name in self.estimated}
            if errors is not None:
                found["threshold_error"] = dict(zip(self.estimated, errors.tolist(), strict=True))
        return {key: by_name.get(None, dict(by_name) or None) for key, by_name in found.items()}


def _apply(rule: Callable[..., Any], y: Array, weights: Array, people: Array | None, most: int = _MOST_PEOPLE) -> Any:
    if isinstance(rule, _Share) or "weights" in arguments_of(rule):
        return rule(y.copy(), weights=weights * (1 if people is None else people))
    return rule(y.copy() if people is None else _one_for_each_person(y, people, most))


def _one_for_each_person(y: Array, people: Array, most: int) -> Array:
    """Repeat each response once for each of its people, for a threshold function that takes no weights.

    If the counts are fractional or sum to more than `most`, return that many evenly spaced quantiles instead.
    """
    if (people == people.round()).all() and people.sum() <= most:
        return y.repeat(people.astype(int))
    order = np.argsort(y)
    ends = np.floor(people[order].cumsum() * (most / people.sum()) + 0.5).astype(int)
    return y[order].repeat(np.diff(ends, prepend=0))


def entropy_notes(indicators: Sequence[Indicator], y: Array) -> list[str]:
    """Return a note for each entropy index that leaves out some of the survey's responses."""
    left_out = {"theil": (y < 0, "negative"), "mean_log_deviation": (y <= 0, "zero or negative")}
    return [
        f"{one.name!r} takes logs, so it leaves out responses that are {found[1]}. The survey has {found[0].sum():,}."
        for one in indicators
        if one.takes_weights is None and (found := left_out.get(one.name)) and found[0].any()
    ]
