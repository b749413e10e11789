"""Put a response on a scale where a nested-error model fits it, using only its ranks.

A response's score is the quantile, at its rank, of the model's distribution over the surveyed units. That distribution
depends on the scores, so the two are worked out in turn. Zeros, negative values, bounds and long tails need no care.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Sample

_ROUNDS = 7
_GRID = np.linspace(-7, 7, 257)
_HEAP = 0.01  # a value with this share of the units stands for a range of scores


@dataclass(frozen=True)
class Scores:
    """Each unit's score (n,), with mean 0 and variance 1. A unit in a heap may lie anywhere between two limits."""

    values: Array
    lower: Array
    upper: Array


def latent_scores(sample: Sample) -> Scores:
    """Return the scores of a survey's responses."""
    y = sample.y
    _, value, counts = np.unique(y, return_inverse=True, return_counts=True)
    above = counts.cumsum()[value] / len(y)
    below = above - counts[value] / len(y)
    in_heap = counts[value] >= max(_HEAP * len(y), 3)
    basis = np.linalg.qr(sample.rows.x)[0]
    noise = np.random.default_rng(0).standard_normal(len(y))
    scores, ranks = special.ndtri((below + above) / 2), np.empty(len(y))
    for _ in range(_ROUNDS):
        scores = (scores - scores.mean()) / scores.std()
        fitted = basis @ (basis.T @ scores)
        for group in (sample.area, *sample.rows.groups.values()):
            fitted += _shrunk_means(scores - fitted, group)
        sd = max((scores - fitted).std(), 0.05)
        mass = np.bincount(np.searchsorted(_GRID, fitted).clip(max=len(_GRID) - 1), minlength=len(_GRID))
        shares = special.ndtr((_GRID[:, None] - _GRID[mass > 0]) / sd) @ mass[mass > 0] / len(y)
        # Within a heap, the units that the model expects to be higher tend to take the higher ranks.
        ranks[np.lexsort((fitted + sd * noise, y))] = (np.arange(len(y)) + 0.5) / len(y)
        scores = np.interp(np.where(in_heap, ranks, (below + above) / 2), shares, _GRID)
    limits = (np.where(in_heap, np.interp(share, shares, _GRID), scores) for share in (below, above))
    return Scores(*((one - scores.mean()) / scores.std() for one in (scores, *limits)))


def _shrunk_means(residuals: Array, group: Array) -> Array:
    """Each unit's predicted group effect, with the variances found by the method of moments."""
    sizes = np.bincount(group)
    means = np.bincount(group, residuals) / sizes
    within = ((residuals - means[group]) ** 2).sum() / max(len(group) - len(sizes), 1)
    between = max((means**2 @ sizes - len(sizes) * within) / len(group), 0)
    return (means * between / (between + within / sizes + 1e-12))[group]
