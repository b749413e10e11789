"""The report's first page in plain words: what was estimated, the main findings and the caveats."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from saeppl.errors import count
from saeppl.results.estimates import Estimates
from saeppl.results.files.publishing import with_reliability
from saeppl.results.report.tables import figure_format
from saeppl.results.wording import THEN, poverty_lines


@dataclass(frozen=True)
class Subject:
    """What the report needs to know of the fit."""

    response: str
    covariates: Sequence[str]
    is_area_level: bool
    converged: bool


def _joined(words: Sequence[str]) -> str:
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def summary(subject: Subject, levels: Mapping[str, Estimates]) -> dict[str, str]:
    """Return the facts of the run, each under its heading."""
    first = next(iter(levels.values()))
    settings, table = first.settings, first._table
    names = [f"the {first._words(name).name}" for name in table["indicator"].unique()]
    places = [
        "the whole population" if one._is_whole else f"{count(one._table['area'].nunique(), 'area')} by {name}"
        for name, one in levels.items()
    ]
    change = settings.get("change")
    when = "" if not change else " between two surveys" if change is True else " from {} to {}".format(*change)
    what = f"{'the change in ' * bool(change)}{_joined(names)}{when}"
    facts = {"What was estimated": f"From the survey's “{subject.response}”: {what}, for {_joined(places)}."}
    if lines := [_line(*line, one) for one in levels.values() for line in poverty_lines(one.settings)]:
        facts["Poverty line"] = " ".join(dict.fromkeys(lines))
    borrowed = f"{_joined([f'“{name}”' for name in subject.covariates])}, and " if subject.covariates else ""
    today = date.today()
    return facts | {
        "Data": _data(subject, first),
        "Method": "A survey alone is too small for most areas. So a statistical model combines each area's own sample "
        f"with what is known of {borrowed}the other areas.",
        "Date": f"This report was made on {today.day} {today:%B %Y}.",
    }


def _line(name: str | None, value: Any, rule: str | None, error: float | None, result: Estimates) -> str:
    subject = "The line" if name is None else f"The {name} line"
    if isinstance(value, str):
        is_pair = THEN in value
        return (
            f"{subject} differs between the surveys: {value}."
            if is_pair
            else f"{subject} is each unit's own “{value}”."
        )
    text = f"{subject} is {value:,.{7 if rule is None else 6}g}" if value < 1e6 else f"{subject} is {value:,.0f}"
    if rule:
        share = re.fullmatch(r"\s*([\d.]+)\s*%\s*(\w+)\s*", rule)
        text += f", which is {share[1]}% of the survey's {share[2]}" if share else ", as estimated from the survey"
    return text + (
        ". Its own uncertainty is counted in the intervals." if error and result.settings["interval"] else "."
    )


def _data(subject: Subject, estimates: Estimates) -> str:
    settings = estimates.settings

    def source(role: str) -> str:
        entry = settings.get(f"{role}_file")
        return f" ({PurePath(str(entry['file'])).name})" if isinstance(entry, Mapping) and "file" in entry else ""

    rows = settings.get("survey_rows")
    if rows and settings.get("change") is True:
        text = f"The two surveys have {str(rows).replace(THEN, ' and ')} rows{' each' * isinstance(rows, int)}"
    else:
        text = f"The survey{source('survey')} " + (f"has {count(rows, 'row')}" if rows else "was used")
    text += f"{', each a figure for one area' * subject.is_area_level}."
    people = estimates._table.drop_duplicates("area")["n_population"]
    if not subject.is_area_level and np.isfinite(people).all():
        text += f" The population{source('population')} has {count(people.sum(), 'unit')}."
    options = settings.get("population_options")
    if isinstance(options, Mapping) and "weights" in options:
        text += f" Each unit counts for its number of people, “{options['weights']}”."
    return text


def findings(levels: Mapping[str, Estimates], cv_bands: Sequence[float]) -> Iterator[tuple[str, str]]:
    """Yield each indicator's name, and a few sentences on its figures at the first level."""
    first = next(iter(levels.values()))
    whole = next((one for one in levels.values() if one._is_whole and _estimate_the_same(one, first)), None)
    for indicator, rows in first._at_time(with_reliability(first._as_level(), cv_bands), None).groupby(
        "indicator", sort=False
    ):
        rows = rows[np.isfinite(rows["estimate"])].sort_values("estimate")
        if rows.empty:
            continue
        words = first._words(indicator)
        style = _Style(figure_format(words, rows["estimate"]), in_points=first._is_change and words.is_share)
        level = first.settings["level"]
        sentences = [f"These figures are for {rows['time'].iloc[0]}."] if first._has_times else []
        if whole is not None:
            keys = ["indicator", "time"] if first._has_times else ["indicator"]
            for _, national in whole._table[(whole._table[keys] == rows[keys].iloc[0]).all(axis=1)].iterrows():
                doubt = ", but the model failed its check for that figure" * (indicator in whole._misfits)
                figure = style.with_interval(national, whole.settings["level"])
                sentences.append(f"For the whole population it is {figure}{doubt}.")
        if len(rows) > 1:
            low, high = rows.iloc[0], rows.iloc[-1]
            first_quarter, third_quarter = rows["estimate"].quantile([0.25, 0.75])
            sentences += [
                f"The highest estimate is {style.with_interval(high, level)}, in {_place(high)}{_doubts(high)}.",
                f"The lowest is {style.with_interval(low, level)}, in {_place(low)}{_doubts(low)}.",
                f"Half of the areas lie between {style.bare(first_quarter)} and {style.with_unit(third_quarter)}.",
            ]
        if first._is_change and rows["lower"].notna().any():
            rose, fell = (rows["lower"] > 0).sum(), (rows["upper"] < 0).sum()
            sentences.append(
                f"It clearly rose in {count(rose, 'area')} and fell in {fell:,}. In the other "
                f"{len(rows) - rose - fell:,} the interval includes zero, so the data do not show which way it moved."
            )
        if indicator in first._misfits:
            sentences.append("The model failed its check for this indicator, so these figures cannot be trusted.")
        name = "change in the " * first._is_change + words.name
        yield name[:1].upper() + name[1:], " ".join(sentences)


def _estimate_the_same(one: Estimates, other: Estimates) -> bool:
    """Return whether an indicator's name means the same in both results."""
    return all(one.settings.get(name) == other.settings.get(name) for name in ("change", "threshold"))


@dataclass(frozen=True)
class _Style:
    """How one indicator's figures are written in a sentence."""

    form: str
    in_points: bool  # a change in a rate, where "2%" would be read as a relative change

    def bare(self, value: float) -> str:
        text = format(value, self.form)
        return text.removesuffix("%") if self.in_points else text

    def with_unit(self, value: float) -> str:
        return self.bare(value) + " percentage points" * self.in_points

    def with_interval(self, row: pd.Series, level: float) -> str:
        interval = f" ({100 * level:g}% interval {self.bare(row['lower'])} to {self.bare(row['upper'])})"
        return self.with_unit(row["estimate"]) + interval * bool(np.isfinite(row["lower"]))


def _place(row: pd.Series) -> str:
    # The isolating marks keep a right-to-left name from reordering the figures around it.
    name = str(row["area"])
    return f"area {name}" if name.isdigit() else name if name.isascii() else f"\u2068{name}\u2069"


def _doubts(row: pd.Series) -> str:
    doubts = ["the survey did not reach"] * bool(row["n_sample"] == 0)
    doubts += ["has too uncertain a figure to use alone"] * (row["reliability"] == "unreliable")
    return f", which {' and which '.join(doubts)}" if doubts else ""


def _where(name: str, result: Estimates) -> str:
    return "for the whole population" if result._is_whole else f"by {name}"


def caveats(subject: Subject, levels: Mapping[str, Estimates], cv_bands: Sequence[float], notes: int) -> Iterator[str]:
    """Yield what a reader must know before using the figures, the gravest first."""
    if not subject.converged:
        yield "The model could not be fitted properly. None of these figures should be used."
    for name, one in levels.items():
        if misfits := [f"the {one._words(indicator).name}" for indicator in one._misfits]:
            yield (
                f"The model does not agree with the survey closely enough to give {_joined(misfits)} "
                f"{_where(name, one)}. Those figures are marked “misfit”, and should not be used until a better model "
                "is found."
            )
    for name, one in levels.items():
        grades = with_reliability(one._as_level(), cv_bands)["reliability"]
        poor, doubtful = (grades == "unreliable").sum(), (grades == "caution").sum()
        if poor or doubtful:
            yield (
                f"Of the {count(len(grades), 'figure')} {_where(name, one)}, the tables mark {poor:,} as too "
                f"uncertain to use alone, and {doubtful:,} as needing caution."
            )
    first = next(iter(levels.values()))
    if unsampled := (first._table.groupby("area", sort=False, observed=True)["n_sample"].min() == 0).sum():
        missed = "Neither survey reached" if first.settings.get("change") is True else "The survey did not reach"
        yield (
            f"{missed} {count(unsampled, 'area')}{' at one or more of the times' * first._has_times}. Those figures "
            "come from the model alone, and are less certain."
        )
    if first._table["lower"].notna().any():
        yield (
            f"These are estimates and not counts. If the model is right, about {100 * first.settings['level']:g} in "
            "100 intervals hold the true figure. They do not allow for a wrong model, or for faults in the data."
        )
        yield "Two areas whose intervals overlap widely may well be in the opposite order to their estimates."
    else:
        yield "These are estimates and not counts. They have no intervals to show how far off they may be."
    if first.benchmarks is not None:
        yield "The areas' estimates were adjusted so that they add up to the figures under “Benchmarks”."
    if notes:
        yield f"The run left {count(notes, 'note')} for a statistician to read, under “Needs attention”."
