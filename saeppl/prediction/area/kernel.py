"""Lahiri, Maiti, Katzoff and Parsons' approximations (3.6) and (3.7) to the best predictor.

Surveys are simulated from the fit, and h(θ) is averaged over those in which the area's response is
near its real one, or for a count equal to it.
"""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array, Parameters
from saeppl.core.streams import generator, stream
from saeppl.prediction.area.block import AreaTargets

SURVEYS_PER_DRAW = 100
_CHUNK_CELLS = 1 << 20  # surveys × areas at a time
_LEAST_CHUNK = 200  # the first chunk sets the bandwidths
_FEWEST_NEIGHBOURS = 10


def kernel_estimates(targets: AreaTargets, psi: Parameters) -> Array:
    """Return the kernel estimates (K, A) for the survey's areas.

    An estimate is NaN where too few simulated responses come near the real one.
    """
    solver = targets.solver
    surveys = SURVEYS_PER_DRAW * targets.draws
    y = solver.sample.y
    size = max(_CHUNK_CELLS // solver.sample.n_areas, _LEAST_CHUNK)
    sums = np.zeros((len(targets.indicators), len(y)))
    total = np.zeros(len(y))
    squares = np.zeros(len(y))
    with np.errstate(all="ignore"):
        for start in range(0, surveys, size):
            simulated = solver.simulate(
                psi, min(size, surveys - start), generator(stream(targets.seed, "kernel", start))
            )
            responses = simulated.observed["y"]
            if not start:
                bandwidth = _bandwidths(responses, surveys)
            weights = np.where(bandwidth > 0, np.exp(-0.5 * ((responses - y) / bandwidth) ** 2), responses == y)
            # θ may overflow in a survey that has no weight.
            sums += np.where(weights > 0, weights * targets.values(simulated.scalar_effects), 0).sum(axis=1)
            total += weights.sum(axis=0)
            squares += (weights**2).sum(axis=0)
        return np.where((squares > 0) & (total**2 >= _FEWEST_NEIGHBOURS * squares), sums / total, np.nan)


def _bandwidths(responses: Array, surveys: int) -> Array:
    """Return each area's bandwidth: surveys^(−1/5) times the spread of its responses, or zero for counts.

    The spread comes from the quartiles, so that a heavy tail does not inflate it.
    """
    lower, upper = np.percentile(responses, [25, 75], axis=0)
    is_count = (responses == np.round(responses)).all(axis=0) & (np.abs(upper) < 2**40)  # large floats are all whole
    return np.where(is_count, 0.0, (upper - lower) / 1.349 * surveys**-0.2)
