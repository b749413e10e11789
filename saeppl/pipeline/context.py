"""Finish the fit of a solver that learns from the population, by giving it each area's context."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from saeppl.core.arrays import Array, Parameters
from saeppl.core.contract import PosteriorSolver
from saeppl.data.population.records import AreaUnits
from saeppl.errors import Remark
from saeppl.pipeline.options import PredictOptions
from saeppl.runtime.workers import Workers

Reader = Callable[[Workers], Sequence[AreaUnits]]
_WITHOUT_CONTEXT = Remark(
    "The population has too few of the surveyed areas to learn how their sizes and average covariates matter, so the "
    "model did without them. For the best estimates, predict the whole population and then pick out the areas."
)


def posterior_in_context(
    solver: PosteriorSolver, readers: Sequence[Reader], cell_areas: Array, options: PredictOptions
) -> tuple[Sequence[Reader], Parameters, list[str]]:
    """Read the population once for its areas' context, and then sample the posterior.

    Return readers whose rows carry that context, the posterior draws, and any note.
    """
    work = partial(_totals, solver)
    if options.cluster:
        parts = options.cluster.map(partial(work, Workers()), readers, "Summarising areas")
    else:
        parts = [work(options.workers, read) for read in readers]
    cells = [cell for part in parts for cell in part]
    sampled = np.full(cell_areas.max() + 1, -1)
    sampled[cell_areas] = [position for position, _, _ in cells]
    totals = np.zeros((len(sampled), len(cells[0][1])))
    np.add.at(totals, cell_areas, [own for _, own, _ in cells])
    if cells[0][2]:  # the sampled units are not among the rows to simulate
        sample = solver.sample.select(sampled)
        ends = zip(sample.starts, sample.sizes.cumsum(), strict=True)
        totals += [solver.totals(sample.rows.take(slice(*pair))) for pair in ends]
    context = solver.context(totals, sampled)
    if context is None:
        return readers, solver.posterior_draws(None, options.draws, options.seed), [_WITHOUT_CONTEXT]
    surveyed = np.zeros(
        (solver.sample.n_areas, context.shape[1])
    )  # an area that the population lacks is taken as average
    surveyed[sampled[sampled >= 0]] = context[sampled >= 0]
    by_reader = np.split(context[cell_areas], np.cumsum([len(part) for part in parts])[:-1])
    readers = [partial(_read_in_context, solver, *pair) for pair in zip(readers, by_reader, strict=True)]
    return readers, solver.posterior_draws(surveyed, options.draws, options.seed), []


def _totals(solver: PosteriorSolver, workers: Workers, read: Reader) -> list[tuple[int, Array, bool]]:
    return [(cell.sampled, solver.totals(cell.rows), cell.keeps_sample) for cell in read(workers)]


def _read_in_context(solver: PosteriorSolver, read: Reader, contexts: Array, workers: Workers) -> list[AreaUnits]:
    pairs = zip(read(workers), contexts, strict=True)
    return [replace(cell, rows=solver.in_context(cell.rows, context)) for cell, context in pairs]
