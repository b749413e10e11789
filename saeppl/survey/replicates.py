"""Replicates of the whole survey's weights: its own, or else those of a bootstrap."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.survey_design import Selection


def replicate_factors(selection: Selection, count: int, rng: np.random.Generator) -> tuple[Iterator[Array], Array]:
    """Return what each replicate multiplies the weights by, (n,), and its squared deviation's part in a variance.

    They are the survey's own replicates if it has any. Otherwise they are `count` from Rao and Wu's bootstrap.
    """
    if selection.replicates is not None:
        return iter(selection.replicates.factors.T), selection.replicates.scales
    return _bootstrap(selection, count, rng), np.full(count, 1 / count)


def _bootstrap(selection: Selection, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Redraw one cluster fewer than each stratum has. A stratum's only cluster is doubled or left out."""
    # Numbering by first appearance keeps the order of the table's rows from changing a replicate.
    cluster, stratum = pd.factorize(selection.cluster)[0], pd.factorize(selection.stratum)[0]
    owner = stratum[np.unique(cluster, return_index=True)[1]]
    sizes = np.maximum(selection.stratum_size[np.unique(stratum, return_index=True)[1]], 2)
    starts = sizes.cumsum() - sizes
    slot = (starts[owner] + pd.Series(owner).groupby(owner).cumcount().to_numpy())[cluster]
    first, choices, gain = starts.repeat(sizes - 1), sizes.repeat(sizes - 1), (sizes / (sizes - 1))[stratum]
    for _ in range(count):
        drawn = first + (rng.random(len(first)) * choices).astype(int)
        factors = np.bincount(drawn, minlength=sizes.sum())[slot] * gain
        yield factors if factors.any() else np.ones(len(factors))
