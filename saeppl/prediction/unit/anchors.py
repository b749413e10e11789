"""Extend a replicate's few draws, its anchors, to a full set, using the draws under the fit itself (the centre).

With common random numbers a replicate's draws are close to a smooth, increasing function of the centre's. The
anchors give that function at a few points, and the rest is interpolated.
"""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array


def extend(centre: Array, scores: Array, anchors: Array) -> Array:
    """Return sorted draws (B, L), interpolated from the replicates' anchors (B, L') and the centre's draws (L,).

    The centre's first L' draws are its own anchors. `scores` (L,) are the normal scores of its effects.
    """
    anchors = np.sort(anchors, axis=1)
    count = anchors.shape[1]
    if count == len(centre):
        return anchors
    order = np.lexsort((scores, centre))
    values = centre[order]
    ranks = np.flatnonzero(order < count)
    knots = values[ranks]
    every_rank = np.arange(len(centre))
    left = np.clip(np.searchsorted(ranks, every_rank, side="right") - 1, 0, count - 2)
    gap = np.diff(knots)[left]
    by_rank = (every_rank - ranks[left]) / np.diff(ranks)[left]
    share = np.clip(np.divide(values - knots[left], gap, out=by_rank, where=gap > 0), 0, 1)
    extended = anchors[:, left] + share * np.diff(anchors, axis=1)[:, left]
    spread = values.std()
    if spread > 0:
        # The ratio of spreads, damped where it would explode because the centre's anchors are nearly tied.
        stretch = 1 + (anchors.std(axis=1) - knots.std()) / max(knots.std(), spread / 3)
        extended += stretch[:, None] * (values - np.clip(values, knots[0], knots[-1]))
    return extended
