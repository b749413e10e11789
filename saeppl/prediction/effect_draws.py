"""Single draws of the effects of a block of areas, (A, B), keyed by area."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from saeppl.arrays import Array, Parameters, Sample
from saeppl.contract import Simulated, Solver
from saeppl.streams import generator, stratified_scores, stream

_BATCH = 250


def true_effects(
    solver: Solver,
    psi: Parameters,
    simulated: Simulated,
    sample: Sample,
    sampled: Array,
    keys: Sequence[object],
    seed: int,
) -> Array:
    """The effects behind simulated surveys, and fresh ones from the prior for unsampled areas."""
    effects = simulated.effects[:, sampled].T
    unsampled = np.flatnonzero(sampled < 0)
    if len(unsampled):
        streams = (generator(stream(seed, "true effect", keys[index])) for index in unsampled.tolist())
        scores = np.array([rng.standard_normal(effects.shape[1]) for rng in streams])
        rows = None if sample.area_rows is None else sample.area_rows.take(unsampled)
        prior = solver.conditional(psi, sample.select(unsampled, rows))
        effects[unsampled] = prior.quantile(scores.reshape(len(scores), len(psi), -1)).reshape(scores.shape)
    return effects


def one_effect_each(solver: Solver, psi: Parameters, sample: Sample, keys: Sequence[object], seed: int) -> Array:
    """One effect given the data under each parameter vector."""
    streams = (generator(stream(seed, "one each", key)) for key in keys)
    scores = np.array([rng.permutation(stratified_scores(rng, len(psi))) for rng in streams])
    parts = (slice(start, start + _BATCH) for start in range(0, len(psi), _BATCH))
    return np.hstack(
        [solver.conditional(psi.take(part), sample).quantile(scores[:, part, None])[..., 0] for part in parts]
    )
