"""Approximate an estimated poverty line by a weighted mean, whose sampling error is easier to follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array


@dataclass(frozen=True)
class Proxy:
    """The mean, or the share below some value, that an estimated line follows most closely from sample to sample."""

    below: float | None  # None for the mean
    slope: float  # the line's change for a unit change in it


def proxies(y: Array) -> tuple[list[float | None], Array]:
    """Return the candidates for a `Proxy`, and the summands (candidates, n) whose weighted means they are."""
    distinct = np.unique(y)
    # A cut between two responses is safe from ties, and a line must be positive.
    after = np.unique(np.searchsorted(distinct, np.quantile(y, np.arange(1, 20) / 20), side="right"))
    after = after[after < len(distinct)]
    cuts = [float(cut) for cut in (distinct[after - 1] + distinct[after]) / 2 if cut > 0]
    return [None, *cuts], np.array([y, *(y < cut for cut in cuts)], dtype=float)


def best_proxy(candidates: list[float | None], means: Array, line: Array) -> Proxy:
    """Choose by regression, from the deviations over R replicates of the candidates (R, candidates) and a line (R,)."""
    means = means - means.mean(axis=0)
    products, squares = line @ means, np.maximum(np.vecdot(means.T, means.T), 1e-300)
    best = int(np.argmax(products**2 / squares))
    return Proxy(candidates[best], float(products[best] / squares[best]))
