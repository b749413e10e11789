"""Find the terms that a population lacks, or in which it differs from the survey.

Each surveyed unit is compared with the population of its own area. A survey that takes more units from some areas than
from others is then not mistaken for one that measures a covariate differently.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from saeppl.core.arrays import CLUSTER, Array
from saeppl.data.codes import distinct_codes, match_codes
from saeppl.data.columns import missing_cells, numbers
from saeppl.data.population.records import AreaMeans, Population
from saeppl.data.survey import Survey
from saeppl.data.tables import Table, column_names, frames_of
from saeppl.diagnostics.population_checks import LEAST_GAP, LEAST_SCORE, MOST_OUTSIDE
from saeppl.errors import InputError
from saeppl.selection.terms import Coded, Term
from saeppl.survey.estimators import variance_of_sum

_SPREAD_RATIO = 1.5  # standard deviations differ if one is this many times the other, and clearly so


class _Tally:
    """One term's sums over the population, centred on the survey's means to limit rounding error."""

    def __init__(self, coded: Coded, n_areas: int) -> None:
        self.coded, self.centre = coded, coded.x.mean(axis=0)
        self.sums = np.zeros((2, len(self.centre), n_areas + 1))  # of values and squares; unsampled areas come last
        self.outside = np.zeros(len(self.centre))

    def add(self, x: Array, area: Array) -> None:
        self.outside += ((x < self.coded.x.min(axis=0)) | (x > self.coded.x.max(axis=0))).sum(axis=0)
        for at, column in enumerate((x - self.centre).T):
            self.sums[:, at] += [np.bincount(area, column**power, self.sums.shape[-1]) for power in (1, 2)]


def unusable_terms(
    survey: Survey, terms: Sequence[Coded], population: Table | Population | AreaMeans
) -> dict[Term, str]:
    """Return, with its reason, each term that the population lacks or distributes differently."""
    described = population if isinstance(population, Population | AreaMeans) else Population(population)
    has_means = isinstance(described, AreaMeans) and survey.sample.area_rows is None
    area = survey.population_column(described.area)
    needed = {one.term: one.names if has_means else list(one.term.sources) for one in terms}
    present = column_names(described.table, "population", [area, *(name for own in needed.values() for name in own)])
    of_areas = survey.area_covariates
    present = [*present, *of_areas.values]
    reasons = {
        term: f"The population has no column {absent[0]!r}."
        for term, names in needed.items()
        if (absent := [name for name in names if name not in present])
    }
    tallies = [_Tally(one, survey.sample.n_areas) for one in terms if one.term not in reasons]
    columns = list(dict.fromkeys(name for tally in tallies for name in needed[tally.coded.term]))
    uses = [tally.coded.coding.uses() for tally in tallies if tally.coded.coding and not has_means]
    kinds = {kind: [name for own in uses for name in own[kind]] for kind in ("texts", "categories")}
    rows = np.zeros(survey.sample.n_areas + 1)
    columns = of_areas.others(list(dict.fromkeys([area, *columns])))
    for frame in frames_of(described.table, "population", columns, [area], **kinds)():
        frame = of_areas.joined(frame[~missing_cells(frame[area])], area, "population")
        index, codes = distinct_codes(frame[area])
        place = match_codes(list(survey.areas), list(codes)).position[index] % len(rows)
        rows += np.bincount(place, minlength=len(rows))
        for tally in (tally for tally in tallies if tally.coded.term not in reasons):
            try:
                tally.add(_matrix(tally.coded, frame[needed[tally.coded.term]], has_means), place)
            except InputError as error:
                reasons[tally.coded.term] = str(error).partition(". ")[0].rstrip(".") + "."
    if not rows[:-1].any() and survey.sample.area_rows is None:
        raise InputError("The population has none of the survey's areas, so the two cannot be compared.")
    for tally in tallies:
        if tally.coded.term not in reasons and (reason := _difference(survey, tally, rows, has_means)):
            reasons[tally.coded.term] = reason
    # A column that is measured differently spoils its powers and interactions too.
    spoilt = {term.sources[0]: reason for term, reason in reasons.items() if len(term.sources) == 1}
    for one in terms if not has_means else ():
        if shared := [spoilt[name] for name in one.term.sources if name in spoilt]:
            reasons.setdefault(one.term, shared[0])
    return reasons


def _matrix(coded: Coded, frame: pd.DataFrame, has_means: bool) -> Array:
    if incomplete := [name for name in frame if missing_cells(frame[name]).any()]:
        raise InputError(f"Column {incomplete[0]!r} of the population has missing values.")
    if has_means:
        return np.column_stack([numbers(frame[name], "population") for name in frame])
    return coded.matrix(frame, "population")


def _difference(survey: Survey, tally: _Tally, rows: Array, has_means: bool) -> str | None:
    """Say how the term's mean, spread or range differs between the tables, or return None if none does."""
    area = survey.sample.area
    weights = survey.selection.weights * (rows[area] > 0)
    weights = weights / (weights.sum() or 1)

    def is_clear(gaps: Array, variance: float) -> bool:
        # A rare level's estimated variance is unreliable, so use at least that under simple random sampling.
        errors = weights * (gaps - weights @ gaps)
        design = variance_of_sum(errors, survey.selection)
        if CLUSTER in survey.sample.rows.groups:  # the model may name clusters that the design does not
            design = max(design, (np.bincount(survey.sample.rows.groups[CLUSTER], errors) ** 2).sum())
        floor = variance * weights @ weights if survey.sample.area_rows is None else 0
        return abs(weights @ gaps) > LEAST_SCORE * np.sqrt(max(design, floor))

    for at, name in enumerate(tally.coded.names):
        x, centre = tally.coded.x[:, at] - tally.centre[at], tally.centre[at]
        means, squares = (tally.sums[:, at] / np.maximum(rows, 1))[:, area]
        own, mean = weights @ x, weights @ means
        own_variance = weights @ (x - own) ** 2
        variance = own_variance if has_means else max(weights @ squares - mean**2, 0)
        within = variance - weights @ (means - mean) ** 2
        if abs(own - mean) > LEAST_GAP * np.sqrt(max(variance, 1e-12 * own_variance)) and is_clear(x - means, within):
            return (
                f"The mean of {name!r} is {own + centre:.4g} in the survey but {mean + centre:.4g} in the population."
            )
        distinct = len(np.unique(x))
        if has_means or distinct <= 2:
            continue
        if max(variance, own_variance) > _SPREAD_RATIO**2 * min(variance, own_variance) and is_clear(
            x**2 - squares, 2 * variance**2
        ):
            return (
                f"The standard deviation of {name!r} is {own_variance**0.5:.4g} in the survey but "
                f"{variance**0.5:.4g} in the population."
            )
        if (share := tally.outside[at] / rows.sum()) > MOST_OUTSIDE + 5 / distinct + 3 / rows.sum():
            return f"In {share:.0%} of the population, {name!r} lies outside the survey's range."
    return None
