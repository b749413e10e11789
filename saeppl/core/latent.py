"""A response written as an increasing function of a centre plus an error.

In this form an area's distribution is a convolution, so the units of a large area need not be simulated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import CLUSTER, Array, Effects, Rows, new_levels


@dataclass(frozen=True)
class Latent:
    """The form y = respond(centre + width × error), under B parameter vectors. The error is continuous."""

    width: Array  # (B,) about the standard deviation of width × error; its density is smooth over a quarter of this
    below: Callable[[Array], Array]  # the error's distribution function (1 or B, M), at points (M,)
    respond: Callable[[Array], Array]  # from (B, M) to the user's scale; any number of rows will do if B is one
    is_smooth: bool = True  # whether `respond` is free of jumps


@dataclass(frozen=True)
class Places:
    """Where n units lie on the latent scale, under each of B parameter vectors and L draws of the effects."""

    centres: Array  # (B, L, n)
    spreads: Array | None = None  # (B, L, n), or any shape that broadcasts to it: what multiplies each unit's error
    # Where sampling takes units away: the centres of those that it takes, and each unit's chance of being taken.
    taken: tuple[Array, Array] | None = None


def cluster_effects(rows: Rows, new: Array, effects: Effects, level: Array) -> Array:
    """Return each unit's cluster effect plus `level` (B, L), as (B, L, n).

    `new` (levels, 1 or B, L) holds the effects of the clusters that the survey did not see.
    """
    by_cluster = np.concatenate([new + level, effects.terms[CLUSTER][..., 0] + level])
    return np.ascontiguousarray(np.moveaxis(by_cluster, 0, -1)).take(new_levels(rows.groups[CLUSTER])[0], axis=-1)
