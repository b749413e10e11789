"""Draw the surveyed units' responses again from the fit, so that the real ones can be set among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array, Parameters, Sample, expand_segments
from saeppl.core.contract import UnitSolver, is_informative
from saeppl.core.streams import generator, stream
from saeppl.prediction.effect_draws import scores_around
from saeppl.survey.estimators import Observations

REPLICATES = 150
MOST_AREAS, MOST_UNITS = 200, 4000  # every prediction with an MSE pays for the replicates, so they must be cheap


@dataclass(frozen=True)
class SurveyedUnits:
    """How each of the survey's n units enters an indicator. Each array is (n,)."""

    weights: Array  # the survey weight times the number of people; zero for a unit that is left out
    threshold: Array | None

    @staticmethod
    def of(solver: UnitSolver, weights: Array, n_lines: int, samples: Sequence[Observations | None]) -> SurveyedUnits:
        """Combine the survey `weights` with the people and poverty lines of any `samples` that prediction linked.

        Only prediction knows those, since they may be columns of the population alone. Without any samples, every unit
        counts as one person, and the `n_lines` lines that are columns are unknown.
        """
        linked = [one for one in samples if one and len(one.y)]
        people, lines = np.full(len(weights), 0.0 if linked else 1.0), np.full((len(weights), n_lines), np.nan)
        for one in linked:
            people[one.units] = one.selection.weights / weights[one.units]
            lines[one.units] = np.nan if one.threshold is None else one.threshold
        # A model of informative sampling describes the units as they were selected, and so without their weights.
        return SurveyedUnits(people if is_informative(solver) else people * weights, lines if n_lines else None)


@dataclass(frozen=True)
class Replication:
    """Some of the survey's units, area after area, with their real responses and R replicates of them."""

    y: Array  # (1 + R, n); the first row is the survey's own
    x: Array  # (n, p)
    sizes: Array  # (A,)
    weights: Array  # (n,)
    threshold: Array | None


def replicate(solver: UnitSolver, psi: Parameters, surveyed: SurveyedUnits) -> Replication:
    """Draw each area's effects given the survey, and then new responses for its sampled units. The seed is fixed."""
    sample, rng = solver.sample, generator(stream(0, "model check"))
    chosen, members = _subsample(sample, surveyed.weights > 0, rng)
    areas = sample.choose(chosen, [str(place) for place in range(len(chosen))])
    scores = scores_around(solver, areas, rng.standard_normal((len(areas), REPLICATES)), 0, "model check")
    effects = solver.condition(psi).select(areas).draw(scores).by_area(areas)
    response = solver.among_sampled if is_informative(solver) else solver.response
    every_row, parts = sample.rows_to_predict, []
    for key, own, units in zip(areas.keys, effects, members, strict=True):
        rows = every_row.take(units)
        parts.append(response.draw(psi, rows, own, response.noise(rows, REPLICATES, stream(0, "model check", key))))
    units, threshold = np.concatenate(members), surveyed.threshold
    return Replication(
        y=np.vstack([sample.y[units], np.hstack(parts)]),
        x=sample.rows.x[units],
        sizes=np.array([len(own) for own in members]),
        weights=surveyed.weights[units],
        threshold=threshold[units] if isinstance(threshold, np.ndarray) else threshold,
    )


def _subsample(sample: Sample, is_usable: Array, rng: np.random.Generator) -> tuple[Array, list[Array]]:
    """Choose areas in proportion to their samples, and then units at random. Return the areas and each one's units."""
    area = sample.area
    sizes = np.bincount(area, is_usable)
    # The areas are ordered by their data, so that their labels change no random number.
    order = np.lexsort((np.bincount(area, sample.y), sizes))
    order = order[sizes[order] > 0]
    chosen = order[np.argsort(rng.exponential(size=len(order)) / sizes[order])[:MOST_AREAS]]
    units = expand_segments(sample.starts[chosen], sample.sizes[chosen])
    units = units[is_usable[units]]
    units = units[np.sort(rng.permutation(len(units))[:MOST_UNITS])]
    members = np.split(units, np.flatnonzero(np.diff(area[units])) + 1)
    return area[[own[0] for own in members]], members
