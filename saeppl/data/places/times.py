"""Put the times of a panel on a line of equal steps."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import match_codes
from saeppl.data.labels import Labelled, code_text, shown
from saeppl.errors import InputError, listing

_MOST_STEPS = 5000
_DIGITS = 10**4  # numbers are taken to this many parts of a unit


@dataclass(frozen=True, eq=False)
class Times:
    """Distinct times in increasing order. A step is the longest span that fits every gap between the survey's times."""

    column: str
    labels: pd.Index
    steps: Array  # of each time, from the first
    is_surveyed: Array

    @staticmethod
    def of(column: str, surveyed: Sequence[Any], further: Sequence[Any] = ()) -> Times:
        """Order the survey's times, and any further ones that are to be predicted."""
        labels = pd.Index([*surveyed, *further])
        if len(surveyed) < 2:
            raise InputError(f"Column {column!r} of the survey has one time, {listing(labels)}. Leave out time=.")
        instants = _instants(column, list(labels))
        order = np.argsort(instants, kind="stable")
        if (is_repeat := np.diff(instants[order]) == 0).any():
            alike = labels[order][np.r_[is_repeat, False] | np.r_[False, is_repeat]]
            raise InputError(f"Column {column!r} spells one time in several ways: {listing(alike)}. Choose one.")
        step = np.gcd.reduce(np.diff(instants[: len(surveyed)]))
        if (is_between := (instants - instants[0]) % step > 0).any():
            raise InputError(
                f"The population's times {listing(labels[is_between])} fall between the steps of the survey's, "
                f"{listing(labels[: len(surveyed)])}, so the model says nothing about them."
            )
        if np.ptp(instants) // step > _MOST_STEPS:
            raise InputError(
                f"The times in column {column!r} ({listing(labels[order])}) lie on no regular grid. Number the periods."
            )
        return Times(column, labels[order], (instants[order] - instants.min()) // step, order < len(surveyed))

    def every_step(self) -> list[Any]:
        """Return a label for each step from the first time to the last. One in a gap reads as "2019 + 1"."""
        labels, steps = list(shown(self.labels)), np.arange(self.steps[-1] + 1)
        if len(steps) == len(labels):
            return labels
        before = np.searchsorted(self.steps, steps, side="right") - 1
        since = (steps - self.steps[before]).tolist()
        return [f"{labels[at]} + {own}" if own else str(labels[at]) for at, own in zip(before, since, strict=True)]

    @property
    def notes(self) -> list[str]:
        """A note on the longest gap, if there is one, since a code such as 201912 only looks like a number."""
        gaps = np.diff(self.steps)
        before, after = (listing([label]) for label in shown(self.labels)[gaps.argmax() : gaps.argmax() + 2])
        note = (
            f"The times in column {self.column!r} are not evenly spaced: from {before} to {after} counts as "
            f"{gaps.max():,} steps. If these periods follow one another, number them 1, 2, 3 and so on."
        )
        return [note] if gaps.max() > 1 else []


def find_time(times: pd.Index, wanted: Any) -> int:
    """Return the position of a time among distinct `times`, or -1. A date may be given as text."""
    if all(isinstance(time, datetime.date) for time in times):
        try:
            date = pd.to_datetime(str(wanted), format="ISO8601")
        except ValueError:
            return -1
        return next((at for at, time in enumerate(times) if pd.Timestamp(time) == date), -1)
    return int(match_codes(list(times), [wanted]).position[0])


def latest(times: pd.Index) -> int:
    """Return the position of the last of some distinct times."""
    return int(_instants(str(times.name), list(times)).argmax()) if len(times) > 1 else 0


def _instants(column: str, labels: list[Any]) -> Array:
    """Return each time as a whole number on an even scale."""
    labels = [label.code if isinstance(label, Labelled) else label for label in labels]
    if all(isinstance(label, pd.Period) for label in labels):
        return np.array([label.ordinal for label in labels])
    if all(isinstance(label, datetime.date | np.datetime64) for label in labels):
        return _from_dates(pd.DatetimeIndex(labels))
    texts = pd.Series([code_text(label).strip() for label in labels], dtype=object)
    if np.isfinite(numbers := pd.to_numeric(texts, errors="coerce").to_numpy(float)).all():
        months = np.round(12 * numbers)  # R writes February 2020 as 2020.083
        if np.abs(12 * numbers - months).max() < 0.007 and len(set(months)) == len(set(numbers)):
            return months.astype(np.int64)
        return np.round(numbers * _DIGITS).astype(np.int64)
    parts = [[int(part) for part in re.findall(r"\d+", text)] for text in texts]
    if texts.str.fullmatch(r"\d{4}\s*[-/–]\s*\d\d(\d\d)?").all() and all((b - a) % 100 == 1 for a, b in parts):
        return np.array([year for year, _ in parts])  # years such as 2019/20
    for letter, periods in (("[QT]", 4), ("[HS]", 2), ("M", 12)):
        is_period = texts.str.fullmatch(rf"\d{{4}}[- ]?{letter}\d\d?|{letter}\d\d?[- /]\d{{4}}", case=False)
        if is_period.all() and all(1 <= min(own) <= periods for own in parts):
            return np.array([periods * max(own) + min(own) for own in parts])
    for form in ("%b %Y", "%B %Y"):
        if not (dates := pd.DatetimeIndex(pd.to_datetime(texts, errors="coerce", format=form))).hasnans:
            return _from_dates(dates)
    if texts.str.match(r"\d{4}-\d\d").all():
        dates = pd.DatetimeIndex(pd.to_datetime(texts, errors="coerce", format="ISO8601"))
        if not dates.hasnans:
            return _from_dates(dates)
    if all(len(own) == 1 for own in parts) and texts.str.replace(r"\d+", "", regex=True).nunique() == 1:
        return np.array([number for (number,) in parts])  # such as "wave 3"
    raise InputError(
        f"The times in column {column!r} ({listing(texts)}) have no order that can be read. Give numbers such as "
        "years, dates such as 2019-03-01, or quarters such as 2019Q1."
    )


def _from_dates(dates: pd.DatetimeIndex) -> Array:
    """Count months if no two dates share one and they are not whole weeks apart. Otherwise count days."""
    months = np.array([12 * date.year + date.month for date in dates])
    days = np.array([date.toordinal() for date in dates])
    is_monthly = len(set(dates.day)) == 1 or dates.is_month_end.all() or np.gcd.reduce(np.diff(days)) % 7
    return months if is_monthly and len(set(months)) == len(months) else days
