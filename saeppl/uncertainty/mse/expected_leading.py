"""M1 averaged over the data: the MSE that each area's predictor would have if the parameters were known."""

from __future__ import annotations

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Observed, Parameters, join_columns
from saeppl.core.streams import generator, stream
from saeppl.prediction.area.block import AreaLevelDistribution, AreaTargets
from saeppl.runtime.workers import Workers

MOST_AREAS = 20_000
MOST_SURVEYS, FEWEST_SURVEYS = 10_000, 1000
_MOST_CELLS, _CHUNK_CELLS = MOST_AREAS * FEWEST_SURVEYS, 1 << 20  # surveys × areas: in all, and at a time
_KNOTS, _FINE_KNOTS = 65, 257  # a function of θ may jump, and its variance is then a narrow peak in y


def has_formula(targets: AreaTargets) -> bool:
    """Return whether the predictor has a formula for M1 that covers every indicator."""
    return targets.predictor.expected_leading is not None and targets.is_theta_alone


class ExpectedLeading:
    """M1 (K, A) of all the targets, as a function of one parameter vector.

    Without a formula it is the paper's (4.8), but with θ integrated out of each simulated survey.
    Every call uses the same random numbers.
    """

    def __init__(self, targets: AreaTargets, psi: Parameters, workers: Workers, surveys: int = MOST_SURVEYS) -> None:
        self._targets = targets
        self._workers = workers
        sample = targets.solver.sample
        self._surveys = int(np.clip(_MOST_CELLS // sample.n_areas, FEWEST_SURVEYS, surveys))
        self._knots = _KNOTS if targets.is_theta_alone else _FINE_KNOTS
        if len(sample.observed) > 1:  # knots need a single observed column, so every survey is used
            self._surveys = self._knots = FEWEST_SURVEYS
        self._parts = targets.partition(self._knots)
        self._centres = [] if has_formula(targets) else [targets.block(part).centre(psi) for part in self._parts]

    def __call__(self, psi: Parameters) -> Array:
        return self.with_error(psi)[0]

    def with_error(self, psi: Parameters) -> tuple[Array, Array]:
        """Return M1 and its Monte Carlo standard error, each (K, A)."""
        targets = self._targets
        formula = self._targets.predictor.expected_leading
        if formula and has_formula(targets):
            leading = formula(psi, targets.block(slice(None)).sample).T
            return leading, np.zeros(leading.shape)
        observed, weights = self._simulate(psi)

        def moments(task: tuple[slice, AreaLevelDistribution]) -> Array:
            shares = weights[targets.sampled[task[0]]]  # an unsampled area's M1 is constant, so any weights will do
            with np.errstate(over="ignore", invalid="ignore"):
                leading = task[1].vary(psi, observed).leading
                mean = np.vecdot(leading, shares)
                return np.array([mean, np.vecdot((leading - mean[..., None]) ** 2, shares)])

        tasks = list(zip(self._parts, self._centres, strict=True))
        mean, variance = np.concatenate(self._workers.map(moments, tasks, "Averaging the leading term"), axis=-1)
        return mean, np.sqrt(variance / self._surveys)

    def _simulate(self, psi: Parameters) -> tuple[Observed, Array]:
        """Return simulated data sets, with columns (B, A), and the weights (A, B) that each area gives them."""
        solver = self._targets.solver
        seed = self._targets.seed
        surveys = self._surveys
        size = _CHUNK_CELLS // solver.sample.n_areas
        observed = join_columns(
            [
                solver.simulate(psi, min(size, surveys - start), generator(stream(seed, "leading", start))).observed
                for start in range(0, surveys, size)
            ]
        )
        if len(observed) > 1:
            return observed, np.full((solver.sample.n_areas, surveys), 1 / surveys)
        knots, weights = condensed(observed["y"].T, self._knots)
        return {"y": knots.T}, weights


def condensed(draws: Array, most: int) -> tuple[Array, Array]:
    """Reduce each row of draws (A, N) to at most `most` knots, and return the knots and their weights.

    The weights reproduce the draws' average of any function that is linear between the knots.
    """
    ordered = np.sort(draws)
    count = draws.shape[1]
    reach = special.ndtri(1 - 0.5 / count)
    ranks = np.unique(np.round(special.ndtr(np.linspace(-reach, reach, most)) * count - 0.5).astype(int))
    knots = ordered[:, ranks]
    sizes = np.diff(ranks)
    rises = np.add.reduceat(ordered[:, :-1] - knots[:, :-1].repeat(sizes, axis=1), ranks[:-1], axis=1)
    gaps = np.diff(knots)
    upwards = np.clip(np.divide(rises, gaps, out=np.zeros(gaps.shape), where=gaps > 0), 0, sizes)
    weights = np.zeros(knots.shape)
    weights[:, :-1] += sizes - upwards
    weights[:, 1:] += upwards
    weights[:, -1] += 1
    return knots, weights / count
