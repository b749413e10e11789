"""The normal scores behind a block's effects. They are keyed by area, so no result depends on the order of work."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import AREA, Areas, Array, Effects, Parameters
from saeppl.core.contract import Simulated, Solver, jointly
from saeppl.core.streams import generator, stratified_scores, stream

_BATCH = 250


def scores_around(solver: Solver, areas: Areas, leading: Array, seed: int | None, purpose: str = "") -> Effects:
    """Return normal scores (levels, 1, L, D) for every term, with `leading` (A, L) for each area's first effect.

    The other scores are independent draws, or zero if `seed` is None.
    """
    count = leading.shape[1]
    terms = {}
    for term, size in solver.capabilities.terms.items():
        levels = areas.level_counts(term)
        if seed is None or (term == AREA and size == 1):
            terms[term] = np.zeros((levels.sum(), 1, count, size))
            continue
        streams = (generator(stream(seed, purpose, term, key)) for key in areas.keys)
        # Draws are the first axis, so asking for fewer draws gives a prefix of the same numbers.
        parts = [rng.standard_normal((count, own, size)) for rng, own in zip(streams, levels, strict=True)]
        terms[term] = np.concatenate(parts, axis=1).swapaxes(0, 1)[:, None]
    terms[AREA][:, 0, :, 0] = leading
    return Effects(terms)


def true_effects(solver: Solver, psi: Parameters, simulated: Simulated, areas: Areas, seed: int) -> Effects:
    """Return the true effects (levels, B, 1, D) behind B simulated surveys, drawing new ones where unsampled."""
    leading = np.zeros((len(areas), simulated.effects.batch))
    for area in np.flatnonzero(areas.sampled < 0).tolist():
        leading[area] = generator(stream(seed, "true effect", areas.keys[area])).standard_normal(leading.shape[1])
    scores = scores_around(solver, areas, leading, seed, "true effect")
    return solver.true_effects(psi, simulated, areas, scores.batch_as_draws())


def one_effect_each(solver: Solver, psi: Parameters, areas: Areas, seed: int) -> Effects:
    """Draw the effects (levels, B, 1, D) given the survey, once under each of B parameter vectors."""
    streams = (generator(stream(seed, "one each", key)) for key in areas.keys)
    leading = np.array([rng.permutation(stratified_scores(rng, len(psi))) for rng in streams])
    scores = scores_around(solver, areas, leading, seed, "one each").batch_as_draws()
    if (joint := jointly(solver, psi)) is not None:
        return joint.select(areas).draw(Effects({**scores.terms, AREA: joint.joint_scores(areas, seed, 1)}))
    parts = (slice(start, start + _BATCH) for start in range(0, len(psi), _BATCH))
    return Effects.join([solver.condition(psi.take(part)).select(areas).draw(scores.take(part)) for part in parts], 1)


def joint_scores(solver: Solver, psi: Parameters, areas: Areas, seed: int, count: int) -> Array | None:
    """Return scores (A, count, D) that tie the areas together as one fit does, or None if they are independent."""
    joint = jointly(solver, psi)
    return None if joint is None else joint.joint_scores(areas, seed, count)[:, 0]


def order_like(values: Array, pattern: Array) -> Array:
    """Return the order in which `values` have the ranks of `pattern`, along the last axis.

    Evenly spread scores in this order keep their precision, and gain the pattern's dependence between areas.
    """
    return np.take_along_axis(np.broadcast_to(values, pattern.shape).argsort(), pattern.argsort().argsort(), axis=-1)
