"""The change in each area between two independent surveys."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.core.streams import generator, stream
from saeppl.data.codes import match_codes
from saeppl.data.labels import shown
from saeppl.errors import InputError, Remark, count, listing, warn_of
from saeppl.results.estimates import COLUMNS, Estimates, label_estimates
from saeppl.results.standing import with_mse
from saeppl.results.wording import THEN, poverty_lines


@dataclass(frozen=True)
class _Side:
    """One result, seen at the indicators and areas that both have."""

    result: Estimates
    cells: tuple[Array, ...]  # indexes an array (K, A)

    def __getitem__(self, column: str) -> Array:
        return self.result._table[column].to_numpy(float).reshape(len(self.result._areas), -1).T[self.cells]

    def draws(self) -> Array:
        assert self.result._draws is not None
        return self.result._draws()[self.cells]

    def errors(self) -> Array:
        mse, errors = self["mse"], self.result._errors and self.result._errors()[self.cells]
        flat = with_mse(None if errors is None else errors.reshape(mse.size, -1), mse.ravel())
        return flat.reshape(*mse.shape, -1)

    def has(self, problem: str) -> Array:
        table, flags = self.result._table, self.result.flags
        keys = ["area", "indicator"]
        is_flagged = table.set_index(keys).index.isin(flags[flags["problem"] == problem].set_index(keys).index)
        return is_flagged.reshape(len(self.result._areas), -1).T[self.cells]


def change(earlier: Estimates, later: Estimates) -> Estimates:
    """Return the later estimate less the earlier, for each area and indicator that both results have.

    The two must come from independent samples, so that their MSEs add. The interval combines the two intervals, and
    keeps their skew. The result is an `Estimates`, so `result.exceeds(0)` is the chance that an area has risen.

    Examples
    --------
    >>> import saeppl as sp
    >>> milk = sp.datasets.milk()
    >>> model = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2")
    >>> dearer = milk.assign(expenditure=milk["expenditure"] + 0.1)
    >>> rise = sp.change(model.fit(milk).predict(seed=1), model.fit(dearer).predict(seed=1))
    >>> round(float(rise.to_frame()["estimate"].mean()), 3)
    0.1
    """
    _check(earlier, later)
    first, second, notes = _paired(earlier, later)
    estimate = second["estimate"] - first["estimate"]
    # A low change needs a low later figure and a high earlier one, so it joins those two margins (Zou and Donner).
    below, above = (
        [np.maximum(sign * (side[limit] - side["estimate"]), 0) for side in (first, second)]
        for sign, limit in ((-1, "lower"), (1, "upper"))
    )
    columns = {
        "estimate": estimate,
        "mse": first["mse"] + second["mse"],
        "lower": estimate - np.hypot(below[1], above[0]),
        "upper": estimate + np.hypot(above[1], below[0]),
        "direct": second["direct"] - first["direct"],
    }
    problems = dict.fromkeys([*earlier.flags["problem"], *later.flags["problem"]])
    flags = {problem: where for problem in problems if (where := first.has(problem) | second.has(problem)).any()}
    settings = _settings(earlier.settings, later.settings)
    indicators = [later._table["indicator"].iloc[at] for at in second.cells[0].ravel()]
    extra = later._table.iloc[:: len(later._table) // len(later._areas)].drop(columns=COLUMNS).iloc[second.cells[1][0]]
    variances = sum(side.result._direct_variances()[side.cells] for side in (first, second))
    result = label_estimates(
        areas=later._areas[second.cells[1][0]],
        indicators=indicators,
        columns=columns,
        n_sample=(first["n_sample"] + second["n_sample"])[0],
        n_population=second["n_population"][0],
        further=extra.reset_index(drop=True) if extra.shape[1] else None,
        flags=flags,
        settings=settings | {"indicators": indicators, "change": True},
        notes=[*notes, *_notes(earlier, later, settings)],
        draws=partial(_difference, first.draws, second.draws) if earlier._draws and later._draws else None,
        errors=partial(_difference, first.errors, second.errors),
        direct_variances=partial(np.asarray, variances),
        failed_replicates=earlier.failed_replicates + later.failed_replicates,
    )
    checks = [
        own._model_check.filter(indicators, axis=0)
        for own in (earlier, later)
        if own._model_check is not None and own._misfits
    ]
    warn_of(result.notes)
    return replace(result, _model_check=pd.concat(checks) if checks else None)


def _check(earlier: Estimates, later: Estimates) -> None:
    for result in (earlier, later):
        if not isinstance(result, Estimates):
            raise InputError(f"change takes two results of predict or direct, not {type(result).__name__}.")
        if result._has_times or result._is_change:
            raise InputError(
                "change compares the levels in two separate surveys. The times of one model share their errors, so "
                "compare those with predict(change=(first, second))."
            )
    levels = earlier.settings["level"], later.settings["level"]
    if levels[0] != levels[1]:
        raise InputError(f"The two results have intervals at different levels, {listing(levels)}. Use one for both.")


def _paired(earlier: Estimates, later: Estimates) -> tuple[_Side, _Side, list[str]]:
    """Return the two results at what they share, in the later one's order, and notes on what is left out."""
    names = [list(result._table["indicator"].unique()) for result in (earlier, later)]
    shared = [name for name in names[1] if name in names[0]]
    if not shared:
        raise InputError(
            f"The two results share no indicator: one has {listing(names[0])}, the other {listing(names[1])}."
        )
    match = match_codes(list(earlier._areas), list(later._areas))
    position = match.position
    if (position < 0).all():
        raise InputError(
            f"The two results have no area in common. The earlier has {listing(shown(earlier._areas))}; the later has "
            f"{listing(shown(later._areas))}."
        )
    alone = [*shown(earlier._areas).delete(position[position >= 0]), *shown(later._areas)[position < 0]]
    notes = [f"There is no change for {count(len(alone), 'area')} that only one result has: {listing(alone)}."] * bool(
        alone
    )
    if unshared := [name for own in names for name in own if name not in shared]:
        notes.append(Remark(f"Only one result has {listing(unshared)}, so there is no change for that."))
    areas = position[position >= 0], np.flatnonzero(position >= 0)
    first, second = (
        _Side(result, np.ix_(np.array([own.index(name) for name in shared]), at))
        for result, own, at in zip((earlier, later), names, areas, strict=True)
    )
    return first, second, notes


def _notes(earlier: Estimates, later: Estimates, settings: Mapping[str, Any]) -> list[str]:
    notes: list[str] = [
        Remark(f"The poverty line{f' {name!r}' if name else ''} differs between the two results: {line}.")
        for name, line, _, _ in poverty_lines(settings)
        if THEN in str(line)
    ]
    if (levels := (earlier.settings["by"], later.settings["by"]))[0] != levels[1]:
        notes.append(
            f"The earlier result is by {levels[0]!r} and the later by {levels[1]!r}. Check that the areas agree."
        )
    people = [result.settings.get("population_options", {}).get("weights") for result in (earlier, later)]
    if earlier._draws and later._draws and people.count(None) == 1:
        notes.append("One result counts people and the other rows, since only one population has weights.")
    directs = [result._table["direct"].dropna() for result in (earlier, later)]
    if directs[0].nunique() > 1 and directs[0].equals(directs[1]):
        notes.append(
            "The two results have the same direct estimates, so they seem to come from one survey. The MSEs of a "
            "change hold only for independent surveys."
        )
    for name, result in (("earlier", earlier), ("later", later)):
        problems = tuple(result.flags["problem"].unique())  # the change has these flags too, and sums them up itself
        own = [note for note in result.notes if not isinstance(note, Remark) and not note.startswith(problems)]
        notes += [f"In the {name} result: {note}" for note in own]
    return notes


def _settings(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """Return one set of settings for the two results. One that differs reads as "reml, then ml"."""
    settings = {name: _both(earlier.get(name), own) for name, own in later.items()}
    settings |= {name: later[name] for name in ("by", "population_options") if name in later}
    settings |= {name: None for name in ("mse", "interval") if not (earlier[name] and later[name])}
    for name in settings.keys() & {"threshold", "threshold_rule", "threshold_error"}:
        settings[name] = _shared_lines(earlier.get(name), later[name])
    return settings


def _shared_lines(first: Any, second: Any) -> Any:
    """Pair a setting of the poverty lines, line by line. A line that only one result has enters no change."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return {name: _both(first[name], own) for name, own in second.items() if name in first} or None
    return None if any(one is None or isinstance(one, Mapping) for one in (first, second)) else _both(first, second)


def _both(first: object, second: object) -> object:
    texts = [f"{one:.10g}" if isinstance(one, float) else str(one) for one in (first, second)]
    return second if first is None or texts[0] == texts[1] else THEN.join(texts)


def _difference(earlier: Callable[[], Array], later: Callable[[], Array]) -> Array:
    """Subtract draws (K, A, L) that are paired at random, since results with one seed share their random numbers."""
    first, second = earlier(), later()
    count = max(first.shape[-1], second.shape[-1])
    order = generator(stream(0, "change")).permutation(count)
    return second[..., np.arange(count) % second.shape[-1]] - first[..., order % first.shape[-1]]
