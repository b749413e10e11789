"""Compare the population's covariates with the survey's, in one pass over each area. Every prediction runs this."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from saeppl.core.arrays import Array, Parameters, Rows, sum_segments
from saeppl.core.contract import UnitSolver
from saeppl.core.jit import kernel
from saeppl.data.population.area_means import POOLED
from saeppl.data.population.records import AreaUnits
from saeppl.data.survey import Survey
from saeppl.errors import count, listing
from saeppl.prediction.effect_draws import scores_around

# Two means differ if their gap exceeds _LEAST_GAP survey standard deviations and _LEAST_SCORE standard errors.
_LEAST_GAP = 0.2
_LEAST_SCORE = 4.5
_SPREAD_RATIO = 5.0
_FEWEST_ROWS = 30
_LEAST_MOVE = 0.1  # the smallest shift in an area's mean worth a note, in standard deviations of the response
_PROBED_ROWS = 200
_PROBE_DRAWS = 20
FAR_OUTSIDE = "The estimate rests on covariates far outside the survey's range"


@kernel
def _summarise_columns(x: Array, centre: Array, summary: Array) -> None:
    """Update four rows (4, p): each column's sum and sum of squares about `centre`, its minimum and its maximum."""
    for row in range(x.shape[0]):
        for term in range(x.shape[1]):
            value, lowest, highest = x[row, term], summary[2, term], summary[3, term]
            offset = value - centre[term]
            summary[0, term] += offset
            summary[1, term] += offset * offset
            summary[2, term] = value if value < lowest else lowest
            summary[3, term] = value if value > highest else highest


@dataclass(frozen=True)
class Extrapolation:
    """An area's rows that lie further beyond the survey's range than that range is wide."""

    term: int  # the column of x that lies furthest out
    value: float
    rows: int


@dataclass(frozen=True)
class CellSummary:
    """A summary of the covariates in one cell: an area of the population, or its part in one domain."""

    sampled: int  # the area's position in the survey, or -1
    rows: int
    sums: Array  # (2, p) the sums and sums of squares, about the survey's mean
    extrapolation: Extrapolation | None  # None unless the extreme rows move the area's mean


@dataclass(frozen=True)
class SurveyRange:
    """The mean and range of the survey's covariates. It holds no unit records, so it can be sent to a worker."""

    centre: Array  # each (p,)
    lowest: Array
    highest: Array
    response_spread: float

    @staticmethod
    def of(survey: Survey) -> SurveyRange:
        """Summarise the covariates and the response of a survey."""
        x = np.ascontiguousarray(survey.sample.rows.x.T)  # NumPy reduces long rows far faster than long columns
        return SurveyRange(x.mean(axis=1), x.min(axis=1), x.max(axis=1), float(survey.sample.y.std()))

    def widths_beyond(self, x: Array) -> Array:
        """Return how far each entry of x (n, p) lies outside the survey's range, in widths of that range."""
        width = self.highest - self.lowest
        return np.maximum(self.lowest - x, x - self.highest) / np.where(width > 0, width, np.inf)

    def summarise(self, solver: UnitSolver, psi: Parameters, cell: AreaUnits) -> CellSummary:
        """Summarise one cell's covariates, and check whether its most extreme rows move its mean."""
        x = cell.rows.x
        if not len(x):
            return CellSummary(cell.sampled, 0, np.zeros((2, x.shape[1])), None)
        summary = np.zeros((4, x.shape[1]))
        summary[2:] = x[0]
        _summarise_columns(np.ascontiguousarray(x), self.centre, summary)
        extrapolation = None
        if self.widths_beyond(summary[2:]).max() > 1:
            distance = np.concatenate([self.widths_beyond(part).max(axis=1) for part in np.array_split(x, 16)])
            far = np.flatnonzero(distance > 1)
            far = far[np.argsort(-distance[far], kind="stable")]
            probed = far[:: -(-len(far) // _PROBED_ROWS)]
            people = np.ones(len(x)) if cell.simulated.weights is None else cell.simulated.weights
            move = self._moves(solver, psi, cell.rows.take(probed)) @ people[probed] * len(far) / len(probed)
            if not abs(move) / people.sum() < _LEAST_MOVE * self.response_spread:
                extrapolation = self.extrapolation(x[far])
        if POOLED in cell.rows.columns:  # a row of means says nothing of the spread
            summary[1] = np.nan
        return CellSummary(cell.sampled, len(x), summary[:2], extrapolation)

    def extrapolation(self, x: Array) -> Extrapolation | None:
        """Describe the most extreme entry of x (n, p), or return None if no row is far outside the range."""
        distance = self.widths_beyond(x)
        row, term = np.unravel_index(distance.argmax(), distance.shape)
        rows = int((distance.max(axis=1) > 1).sum())
        return Extrapolation(int(term), float(x[row, term]), rows) if rows else None

    def _moves(self, solver: UnitSolver, psi: Parameters, rows: Rows) -> Array:
        """Return how far each row's expected response (n,) is from its value with covariates clipped to the range."""
        rows = rows.in_new_levels()
        at_edge = replace(rows, x=np.clip(rows.x, self.lowest, self.highest))
        response = solver.response
        unsampled_area = solver.sample.choose(np.array([-1]))
        noise = response.noise(rows, _PROBE_DRAWS, np.random.SeedSequence(0))
        effects = (
            solver.prior(psi)
            .select(unsampled_area)
            .draw(scores_around(solver, unsampled_area, np.zeros((1, _PROBE_DRAWS)), None))
        )
        try:
            with np.errstate(all="ignore"):
                real, clipped = (
                    response.draw(psi, version, effects, noise).mean(axis=0) for version in (rows, at_edge)
                )
                return real - clipped
        except ValueError:  # NumPy's samplers refuse a parameter that has overflowed
            return np.full(len(rows), np.inf)


def _coding_notes(survey: Survey, cells: Sequence[CellSummary]) -> list[str]:
    """Name each covariate whose level or spread in the population is far from the survey's.

    Each sampled area is compared with itself, so over-representing some areas does not trigger a note.
    """
    sample = survey.sample
    x = survey.sample.rows.x
    rows = np.zeros(sample.n_areas)
    sums = np.zeros((sample.n_areas, 2, x.shape[1]))
    for cell in cells:
        if cell.sampled >= 0 and cell.extrapolation is None:  # a cell with extreme rows gets its own note
            rows[cell.sampled] += cell.rows
            sums[cell.sampled] += cell.sums
    if (compared := (rows > 0)[sample.area]).sum() < _FEWEST_ROWS:
        return []
    weights = survey.selection.weights * compared / (survey.selection.weights @ compared)
    centred = x - x.mean(axis=0)
    area_moments = sums / np.maximum(rows, 1)[:, None, None]
    shares = sum_segments(weights, sample.sizes)
    population_mean, population_square = np.tensordot(shares, area_moments, axes=1)
    differences = weights[:, None] * (centred - area_moments[sample.area, 0])
    gap = differences.sum(axis=0)
    spread = x.std(axis=0)
    by_cluster = np.zeros((survey.selection.cluster.max() + 1, x.shape[1]))
    np.add.at(by_cluster, survey.selection.cluster, differences - weights[:, None] * gap)
    population_spread = np.sqrt(np.maximum(population_square - population_mean**2, 0))
    # A rare level's estimated variance is unreliable, so use at least the variance under simple random sampling.
    error = np.sqrt(np.maximum((by_cluster**2).sum(axis=0), spread**2 * (weights @ weights)))
    shifted = (np.abs(gap) > _LEAST_GAP * spread) & (np.abs(gap) > _LEAST_SCORE * error) & (spread > 0)
    survey_spread = np.sqrt(weights @ (centred - weights @ centred) ** 2)
    is_continuous = ((x != x.min(axis=0)) & (x != x.max(axis=0))).mean(axis=0) > 0.5
    wider, narrower = np.sort([survey_spread, population_spread], axis=0)[::-1]
    rescaled = is_continuous & (wider > _SPREAD_RATIO * narrower) & (wider > 1e-6 * spread)
    findings: dict[tuple[str, ...], str] = {}
    for term in np.flatnonzero(shifted | rescaled).tolist():
        survey_mean = weights @ x[:, term]
        statistic, figures = (
            ("mean", (survey_mean, survey_mean - gap[term]))
            if shifted[term]
            else ("standard deviation", (survey_spread[term], population_spread[term]))
        )
        figures = tuple(np.where(np.abs(figures) < 1e-9 * spread[term], 0, figures))  # show rounding error as zero
        findings.setdefault(
            survey.coding.sources[term],
            f"{_named(survey, term)} has {statistic} {figures[0]:.4g} in the survey "
            f"and {figures[1]:.4g} in the population",
        )
    # A square or an interaction only repeats what is wrong with its parts.
    single_columns = {names[0] for names in findings if len(names) == 1}
    reported = [text for names, text in findings.items() if len(names) == 1 or not single_columns & set(names)]
    if not reported:
        return []
    unweighted = (
        "" if np.ptp(survey.selection.weights) else " The survey has no weights, so its design may be the cause."
    )
    return [
        f"In the sampled areas, {'; '.join(reported[:6])}. Check that both tables define and code "
        f"{'it' if len(reported) == 1 else 'them'} alike, or every estimate may be wrong.{unweighted}"
    ]


def _extrapolation_notes(survey: Survey, found: Sequence[Extrapolation | None]) -> list[str]:
    """Name each covariate that lies so far outside the survey's range that it moves some area."""
    bounds = SurveyRange.of(survey)
    notes = []
    for term in dict.fromkeys(one.term for one in found if one):
        of_term = [one for one in found if one and one.term == term]
        furthest = max((one.value for one in of_term), key=lambda value: abs(value - bounds.centre[term]))
        notes.append(
            f"In {count(sum(one.rows for one in of_term), 'row')} of the population, {_named(survey, term)} lies far "
            f"outside the survey's range of {bounds.lowest[term]:.4g} to {bounds.highest[term]:.4g}, out to "
            f"{furthest:.6g}. Check for a code that means no answer, or for other units."
        )
    return notes


@dataclass(frozen=True)
class CovariateCheck:
    """The check of the covariates. Workers call `summarise` on each cell, and `conclude` turns that into notes."""

    survey: Survey
    summarise: Callable[[AreaUnits], CellSummary] | None  # None under an area-level model, which has no cells
    extrapolations: Sequence[Extrapolation | None] = ()  # of each area of an area-level model

    @staticmethod
    def of_units(survey: Survey, solver: UnitSolver, psi: Parameters) -> CovariateCheck:
        """Set up the check for a unit-level model."""
        return CovariateCheck(survey, partial(SurveyRange.of(survey).summarise, solver, psi))

    @staticmethod
    def of_areas(survey: Survey, x: Array) -> CovariateCheck:
        """Set up the check for an area-level model, whose areas have the covariates x (A, p)."""
        bounds = SurveyRange.of(survey)
        found: list[Extrapolation | None] = [None] * len(x)
        for area in np.unique(np.nonzero(bounds.widths_beyond(x) > 1)[0]):
            found[area] = bounds.extrapolation(x[area, None])
        return CovariateCheck(survey, None, found)

    def conclude(self, cells: Sequence[CellSummary]) -> tuple[list[str], Array]:
        """Return the notes, and a mask of the cells or areas whose covariates lie far outside the survey's range."""
        found = [cell.extrapolation for cell in cells] or self.extrapolations
        notes = [*_coding_notes(self.survey, cells), *_extrapolation_notes(self.survey, found)]
        return notes, np.array([one is not None for one in found])


def _named(survey: Survey, term: int) -> str:
    """Name a column of the design matrix for a message, by the covariates that it comes from."""
    name = survey.coding.terms[term]
    sources = survey.coding.sources[term]
    return repr(name) if sources == (name,) else f"{listing(sources)} (in the term {name})"
