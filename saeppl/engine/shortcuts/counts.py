"""Counts whose distribution depends on a row through one linear predictor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from saeppl.core.arrays import Array
from saeppl.core.contract import POVERTY_ORDER
from saeppl.engine.shortcuts.family import Formula

# PyMC has no formulas for variances, and a count's support is too long to sum over far out in an effect's tail.
# The names are those of the samplers in `AlignedGenerator`.
MEAN_AND_VARIANCE: dict[str, Callable[..., list[Array]]] = {
    "bernoulli": lambda p: [p, p * (1 - p)],
    "binomial": lambda n, p: [n * p, n * p * (1 - p)],
    "poisson": lambda mean: [mean, mean],
    "negative_binomial": lambda n, p: [n * (1 - p) / p, n * (1 - p) / p**2],
}
_COUNTS_AT_A_TIME = 32


@dataclass(frozen=True)
class CountFamily:
    """One of the distributions in `MEAN_AND_VARIANCE`, with the graph's own formulas for it."""

    name: str
    log_chance: Formula
    log_below: Formula


@dataclass(frozen=True)
class CountErrors:
    """The `UnitErrors` of a count, under B parameter vectors."""

    family: CountFamily
    arguments: Callable[[Array], Sequence[Array]]  # the distribution's arguments at centres (B, M)
    usual: Array  # (M,) centres that span the survey's, with a typical one in the middle
    batch: int
    link = None
    latent = None
    is_normal = False

    @cached_property
    def width(self) -> Array:
        """The least change (B,) of a usual centre that moves the mean by a standard deviation, capped at one."""
        return np.sqrt(np.fmin.reduce(self._noise(), axis=1, initial=1.0))

    @property
    def variance(self) -> Array:
        """The variance (B, 1) of a typical unit's count, carried to the centre's scale by the delta method."""
        return self._noise()[:, len(self.usual) // 2, None]

    def moments(self, centre: Array, summands: Sequence[str], threshold: float) -> Array:
        """Return each summand's mean and variance (B, summands, 2, M) at centres (B, M)."""
        arguments = self.arguments(centre)
        found = {"y": MEAN_AND_VARIANCE[self.family.name](*arguments)}
        if orders := {name: POVERTY_ORDER[name] for name in summands if name != "y"}:
            powers = np.arange(2 * max(orders.values()) + 1)[:, None]
            sums = np.zeros((len(powers), *centre.shape))
            for first in np.arange(0, threshold, _COUNTS_AT_A_TIME):
                counts = np.arange(first, min(first + _COUNTS_AT_A_TIME, threshold))
                chances = np.exp(self.family.log_chance(counts[:, None, None], arguments))
                sums += np.tensordot((1 - counts / threshold) ** powers, chances, axes=1)
                if sums[0].min() > 1 - 1e-12:
                    break
            found |= {name: [sums[k], np.maximum(sums[2 * k] - sums[k] ** 2, 0)] for name, k in orders.items()}
        return np.moveaxis(np.array([found[name] for name in summands]), 2, 0)

    def score(self, y: Array, centre: Array) -> Array:
        """Return a normal score for each count, at a random but fixed point of its step in the distribution."""
        arguments, share = self.arguments(centre), np.random.default_rng(0).random(np.shape(y))
        below = np.exp(self.family.log_below(y, arguments)) - share * np.exp(self.family.log_chance(y, arguments))
        return special.ndtri(np.clip(below, 1e-12, 1 - 1e-12))

    def _noise(self) -> Array:
        """Return the count's variance over the squared slope of its mean, (B, M)."""
        step, centres = 1e-3, np.tile(self.usual, (self.batch, 1))
        (mean, variance), (moved, _) = (
            MEAN_AND_VARIANCE[self.family.name](*self.arguments(centres + shift)) for shift in (0, step)
        )
        with np.errstate(all="ignore"):
            return np.where(variance > 0, variance * (step / (moved - mean)) ** 2, np.inf)
