"""Compare the population's covariates with the survey's, in one pass over each area, as every prediction does."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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

# Means differ if their gap is at least this many of the survey's standard deviations, and standard errors.
_LEAST_GAP, _LEAST_SCORE = 0.2, 4.5
_SPREAD_RATIO, _FEWEST_ROWS = 5.0, 30
_LEAST_MOVE = 0.1  # of an area's mean, in standard deviations of the response
_PROBED_ROWS, _PROBE_DRAWS = 200, 20
FAR_OUTSIDE = "The estimate rests on covariates far outside the survey's range"


@kernel
def _column_summary(x: Array, centre: Array) -> Array:
    """(4, p): each column's sum and sum of squares about the centre, its minimum and its maximum."""
    summary = np.zeros((4, x.shape[1]))
    summary[2], summary[3] = np.inf, -np.inf
    for row in range(x.shape[0]):
        for term in range(x.shape[1]):
            value = x[row, term]
            summary[0, term] += value - centre[term]
            summary[1, term] += (value - centre[term]) ** 2
            summary[2, term] = min(summary[2, term], value)
            summary[3, term] = max(summary[3, term], value)
    return summary


@dataclass(frozen=True)
class Extrapolation:
    """An area's rows that lie further beyond the survey's range than that range is wide."""

    term: int  # the one that lies furthest out
    value: float
    rows: int


@dataclass(frozen=True)
class CellSummary:
    """What one area of the population, or its part in one domain, says of the covariates."""

    sampled: int  # the area's position in the survey, or -1
    rows: int
    sums: Array  # (2, p) the sums and sums of squares, about the survey's mean
    extrapolation: Extrapolation | None  # if it moves the area's mean


@dataclass(frozen=True)
class SurveyRange:
    """The survey's covariates in brief. It holds no rows, so it can travel to a worker."""

    centre: Array  # each (p,)
    lowest: Array
    highest: Array
    response_spread: float

    @staticmethod
    def of(survey: Survey) -> SurveyRange:
        x = survey.sample.rows.x
        return SurveyRange(x.mean(axis=0), x.min(axis=0), x.max(axis=0), float(survey.sample.y.std()))

    def widths_beyond(self, x: Array) -> Array:
        """How far each entry of x (n, p) lies outside the range, in widths of that range."""
        width = self.highest - self.lowest
        return np.maximum(self.lowest - x, x - self.highest) / np.where(width > 0, width, np.inf)

    def summarise(self, solver: UnitSolver, psi: Parameters, cell: AreaUnits) -> CellSummary:
        """Sum up one cell's covariates, and see what its most extreme rows do to its mean."""
        x = cell.rows.x
        if not len(x):
            return CellSummary(cell.sampled, 0, np.zeros((2, x.shape[1])), None)
        summary = _column_summary(np.ascontiguousarray(x), self.centre)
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
        """The furthest entry of these rows, if it is far outside the range."""
        distance = self.widths_beyond(x)
        row, term = np.unravel_index(distance.argmax(), distance.shape)
        rows = int((distance.max(axis=1) > 1).sum())
        return Extrapolation(int(term), float(x[row, term]), rows) if rows else None

    def _moves(self, solver: UnitSolver, psi: Parameters, rows: Rows) -> Array:
        """How far each row's expected response lies from what it would be at the edge of the survey's range."""
        at_edge = Rows(np.clip(rows.x, self.lowest, self.highest), rows.columns)
        response, anywhere = solver.response, solver.sample.choose(np.array([-1]))
        noise = response.noise(rows, _PROBE_DRAWS, np.random.SeedSequence(0))
        effects = (
            solver.prior(psi).select(anywhere).draw(scores_around(solver, anywhere, np.zeros((1, _PROBE_DRAWS)), None))
        )
        try:
            with np.errstate(all="ignore"):
                real, clipped = (response.draw(psi, own, effects, noise).mean(axis=0) for own in (rows, at_edge))
                return real - clipped
        except ValueError:  # NumPy's samplers refuse a parameter that has overflowed
            return np.full(len(rows), np.inf)


def _coding_notes(survey: Survey, cells: Sequence[CellSummary]) -> list[str]:
    """Name each covariate whose level or spread in the population is far from the survey's.

    Each sampled area is compared with itself, so a survey that over-represents some areas is no cause.
    """
    sample, x = survey.sample, survey.sample.rows.x
    rows, sums = np.zeros(sample.n_areas), np.zeros((sample.n_areas, 2, x.shape[1]))
    for cell in cells:
        if cell.sampled >= 0 and cell.extrapolation is None:  # a wild cell has a note of its own
            rows[cell.sampled] += cell.rows
            sums[cell.sampled] += cell.sums
    if (compared := (rows > 0)[sample.area]).sum() < _FEWEST_ROWS:
        return []
    weights = survey.selection.weights * compared / (survey.selection.weights @ compared)
    centred = x - x.mean(axis=0)
    listed = sums / np.maximum(rows, 1)[:, None, None]
    shares = sum_segments(weights, sample.sizes)
    population_mean, population_square = np.tensordot(shares, listed, axes=1)
    differences = weights[:, None] * (centred - listed[sample.area, 0])
    gap, spread = differences.sum(axis=0), x.std(axis=0)
    by_cluster = np.zeros((survey.selection.cluster.max() + 1, x.shape[1]))
    np.add.at(by_cluster, survey.selection.cluster, differences - weights[:, None] * gap)
    # A rare level's own variance is unreliable, so that of a simple random sample is the least allowed.
    population_spread = np.sqrt(np.maximum(population_square - population_mean**2, 0))
    error = np.sqrt(np.maximum((by_cluster**2).sum(axis=0), spread**2 * (weights @ weights)))
    shifted = (np.abs(gap) > _LEAST_GAP * spread) & (np.abs(gap) > _LEAST_SCORE * error) & (spread > 0)
    own_spread = np.sqrt(weights @ (centred - weights @ centred) ** 2)
    is_measured = ((x != x.min(axis=0)) & (x != x.max(axis=0))).mean(axis=0) > 0.5
    wider, narrower = np.sort([own_spread, population_spread], axis=0)[::-1]
    rescaled = is_measured & (wider > _SPREAD_RATIO * narrower) & (wider > 1e-6 * spread)
    findings: dict[tuple[str, ...], str] = {}
    for term in np.flatnonzero(shifted | rescaled).tolist():
        survey_mean = weights @ x[:, term]
        what, figures = (
            ("mean", (survey_mean, survey_mean - gap[term]))
            if shifted[term]
            else ("standard deviation", (own_spread[term], population_spread[term]))
        )
        figures = tuple(np.where(np.abs(figures) < 1e-9 * spread[term], 0, figures))  # rounding's traces
        findings.setdefault(
            survey.coding.sources[term],
            f"{_named(survey, term)} has {what} {figures[0]:.4g} in the survey and {figures[1]:.4g} in the population",
        )
    # A square or an interaction only repeats what is wrong with its parts.
    alone = {names[0] for names in findings if len(names) == 1}
    said = [text for names, text in findings.items() if len(names) == 1 or not alone & set(names)]
    if not said:
        return []
    unweighted = (
        "" if np.ptp(survey.selection.weights) else " The survey has no weights, so its design may be the cause."
    )
    return [
        f"In the sampled areas, {'; '.join(said[:6])}. Check that both tables define and code "
        f"{'it' if len(said) == 1 else 'them'} alike, or every estimate may be wrong.{unweighted}"
    ]


def _extrapolation_notes(survey: Survey, found: Sequence[Extrapolation | None]) -> list[str]:
    """Name each covariate that lies so far outside the survey's range that it moves some area."""
    bounds, notes = SurveyRange.of(survey), []
    for term in dict.fromkeys(one.term for one in found if one):
        own = [one for one in found if one and one.term == term]
        furthest = max((one.value for one in own), key=lambda value: abs(value - bounds.centre[term]))
        notes.append(
            f"In {count(sum(one.rows for one in own), 'row')} of the population, {_named(survey, term)} lies far "
            f"outside the survey's range of {bounds.lowest[term]:.4g} to {bounds.highest[term]:.4g}, out to "
            f"{furthest:.6g}. Check for a code that means no answer, or for other units."
        )
    return notes


@dataclass(frozen=True)
class CovariateCheck:
    """The comparison, from what each worker sums up to the notes."""

    survey: Survey
    summarise: Callable[[AreaUnits], CellSummary] | None  # None under an area-level model, which has no cells
    extrapolations: Sequence[Extrapolation | None] = ()  # of each area of an area-level model

    @staticmethod
    def of_units(survey: Survey, solver: UnitSolver, psi: Parameters) -> CovariateCheck:
        return CovariateCheck(survey, partial(SurveyRange.of(survey).summarise, solver, psi))

    @staticmethod
    def of_areas(survey: Survey, x: Array) -> CovariateCheck:
        """For an area-level model, whose areas have the covariates x (A, p)."""
        bounds = SurveyRange.of(survey)
        is_far = bounds.widths_beyond(x).max(axis=1) > 1
        return CovariateCheck(
            survey, None, [bounds.extrapolation(row[None]) if far else None for row, far in zip(x, is_far, strict=True)]
        )

    def conclude(self, cells: Sequence[CellSummary]) -> tuple[list[str], Array]:
        """The notes, and which cells rest on covariates far outside the survey's range."""
        found = [cell.extrapolation for cell in cells] or self.extrapolations
        notes = [*_coding_notes(self.survey, cells), *_extrapolation_notes(self.survey, found)]
        return notes, np.array([one is not None for one in found])


def _named(survey: Survey, term: int) -> str:
    name, sources = survey.coding.terms[term], survey.coding.sources[term]
    return repr(name) if sources == (name,) else f"{listing(sources)} (in the term {name})"
