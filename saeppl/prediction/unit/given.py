"""What one area is conditioned on, and an indicator given the area's effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters


@dataclass(frozen=True)
class ScalarEffect:
    """The distribution of one number for an area, as a quadrature rule and as draws."""

    nodes: Array  # (B, Q)
    weights: Array  # (B, Q)
    draws: Array  # (B, L)
    median: Array  # (B, 1)


@dataclass(frozen=True)
class Given:
    """What one area is conditioned on, for B parameter vectors or data sets."""

    psi: Parameters
    kept: Array  # (1 or B, n): the responses that are not simulated
    effects: Effects  # at the area's scores; replicates of a model with several effects get only the anchors
    median: Effects  # one draw, at scores of zero
    scalar: ScalarEffect | None = None  # the one effect, or the pooled one, over which sums are integrated

    def at_median(self, draws: int) -> Given:
        """Return a copy in which the effects are fixed at their conditional median, repeated `draws` times."""
        repeated = self.median.take(draws=np.zeros(draws, dtype=int))
        if self.scalar is None:
            return Given(self.psi, self.kept, repeated, self.median)
        node = self.scalar.median
        scalar = ScalarEffect(node, np.ones_like(node), node.repeat(draws, axis=1), node)
        return Given(self.psi, self.kept, repeated, self.median, scalar)


@dataclass(frozen=True)
class WithoutNoise:
    """One indicator, found without simulating units. Its draws still lack the noise of the units' own errors."""

    mean: Array  # (B,)
    variance: Array  # (B,) with that noise
    noise_variance: Array  # (B,) the part that would remain if the effects were known
    given_effects: Array  # (B, L) its mean at each draw of the effects, or (B, 0) if no draws were asked for
    noise_sd: Array  # (B, L)

    @staticmethod
    def of_draws(mean: Array, sd: Array) -> WithoutNoise:
        """Build the record from the mean and standard deviation (B, L) at each draw of the effects."""
        count = mean.shape[1]
        noise, overall = np.vecdot(sd, sd) / count, mean.sum(axis=1) / count
        centred = mean - overall[:, None]
        return WithoutNoise(overall, np.vecdot(centred, centred) / max(count - 1, 1) + noise, noise, mean, sd)

    def row(self, index: int) -> WithoutNoise:
        """Return the record of one entry of the batch."""
        own = slice(index, index + 1)
        return WithoutNoise(*(values[own] for values in vars(self).values()))

    def draw(self, noise: Array, bounds: tuple[float, float], out: Array) -> None:
        """Fill `out` (B, L) with the draws that have this standardised noise (L,)."""
        np.multiply(self.noise_sd, noise, out=out)
        out += self.given_effects
        if bounds[0] > -np.inf and out.min() < bounds[0]:
            np.maximum(out, bounds[0], out=out)
        if bounds[1] < np.inf and out.max() > bounds[1]:
            np.minimum(out, bounds[1], out=out)
