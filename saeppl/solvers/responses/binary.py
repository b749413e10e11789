"""A yes-or-no response whose logit is linear."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Effects, Parameters, Rows
from saeppl.core.contract import POVERTY_ORDER
from saeppl.core.streams import generator


@dataclass(frozen=True)
class BinaryErrors:
    """The distribution of a 0/1 response given its logit, under each of `batch` parameter vectors."""

    batch: int
    link = None
    latent = None
    is_normal = False

    @property
    def width(self) -> Array:
        """The distance (B,) between logits over which the chance changes appreciably."""
        return np.ones(self.batch)

    @property
    def variance(self) -> Array:
        """The variance (B, 1) of the logistic error behind the response."""
        return np.full((self.batch, 1), np.pi**2 / 3)

    def moments(self, centre: Array, summands: Sequence[str], threshold: float) -> Array:
        """Return the mean and variance (B, summands, 2, M) of each summand, at logits (B, M)."""
        chance, found = special.expit(centre), []
        for name in summands:
            at_one, at_zero = 1.0, 0.0
            if name != "y":
                at_one, at_zero = (1 - 1 / threshold) ** POVERTY_ORDER[name] * (threshold > 1), 1.0
            found.append([at_zero + (at_one - at_zero) * chance, (at_one - at_zero) ** 2 * chance * (1 - chance)])
        return np.moveaxis(np.array(found), 2, 0)

    def score(self, y: Array, centre: Array) -> Array:
        """Return a normal score for each response, at a random but fixed point of its step in the distribution."""
        of_zero, share = special.expit(-centre), np.random.default_rng(0).uniform(1e-9, 1 - 1e-9, np.shape(y))
        return special.ndtri(np.where(y > 0, of_zero + share * (1 - of_zero), share * of_zero))


@dataclass(frozen=True)
class BinaryResponse:
    """A `LinearResponse` that is 1 where x'β + u exceeds a logistic draw."""

    is_linear = True

    def coefficients(self, psi: Parameters) -> Array:
        """Return β, (B, p)."""
        return psi["beta"]

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> BinaryErrors:
        """Return the distribution of a response given its logit."""
        return BinaryErrors(len(psi))

    def precision(self, rows: Rows) -> Array:
        """Return ones, since no unit has an error weight."""
        return np.ones(len(rows))

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return infinite edges, since there is no transformation."""
        return -np.inf, np.inf

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Array:
        """Draw the logit (L, n) that each unit must exceed."""
        return generator(seed).logistic(size=(draws, len(rows)))

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Array) -> Array:
        """Return the responses (L, n) under one parameter vector."""
        return (effects.scalar_draws[:, None] + rows.x @ psi["beta"][0] > noise).astype(float)
