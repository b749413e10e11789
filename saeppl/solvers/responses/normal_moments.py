"""Moments of a response that is normal on the model's scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, weighted_moments
from saeppl.core.contract import POVERTY_ORDER
from saeppl.core.latent import Latent
from saeppl.core.scales import IdentityScale, Scale

_REACH = 11.0  # how far the quadrature extends, in standard deviations of the error
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class NormalErrors:
    """The distribution of a response that is normal after a transformation. It implements `UnitErrors`."""

    scale: Scale
    sd: Array  # (B, 1), or (B, n) with one for each centre
    is_normal = True

    @property
    def link(self) -> Literal["identity"] | None:
        """Return "identity" if the response is not transformed, and otherwise None."""
        return "identity" if isinstance(self.scale, IdentityScale) else None

    @property
    def width(self) -> Array:
        """Return the error's standard deviation, (B,)."""
        return self.sd[:, 0]

    @property
    def variance(self) -> Array:
        """Return the error's variance on the model's scale, (B, 1) or (B, n)."""
        return self.sd**2

    @property
    def latent(self) -> Latent:
        """Return the response as the inverse transformation of the centre plus a normal error."""
        return Latent(self.width, lambda points: special.ndtr(points)[None], self.scale.inverse)

    def moments(self, centre: Array, summands: Sequence[str], threshold: float) -> Array:
        """Return each summand's mean and variance (B, summands, 2, M) at centres (B, M)."""
        if self.link and list(summands) == ["y"]:
            return np.stack(np.broadcast_arrays(centre, self.sd**2), axis=1)[:, None]
        lower, upper = self.scale.limits
        moments = {}
        if "y" in summands:
            moments["y"] = weighted_moments(*self._rule(centre, lower, upper, upper))
        if list(summands) != ["y"]:
            model_threshold = self.scale.forward(np.full((len(centre), 1), threshold))
            y, weights = self._rule(centre, lower, np.clip(model_threshold, lower, upper), upper)
            shortfall = np.maximum(1 - y / threshold, 0)
            for name, order in POVERTY_ORDER.items():
                if name in summands:
                    moments[name] = weighted_moments(shortfall**order if order else np.sign(shortfall), weights)
        return np.moveaxis(np.array([moments[name] for name in summands]), 2, 0)

    def score(self, y: Array, centre: Array) -> Array:
        """Return the standardised errors (B, M) of responses `y`, on the model's scale."""
        return (self.scale.forward(y) - centre) / self.sd

    def _rule(self, centre: Array, *cuts: Array | float) -> tuple[Array, Array]:
        """Return a quadrature rule: responses on the user's scale and their probabilities, each (B, M, nodes).

        Gauss-Legendre nodes lie between the first two cuts, where the summands are smooth. The probability below the
        first cut is placed at that cut, and the probability above the second is placed at the third.
        """
        low, high = (np.clip((cut - centre) / self.sd, -_REACH, _REACH)[..., None] for cut in cuts[:2])
        errors = (high + low) / 2 + (high - low) / 2 * _NODES
        weights = (high - low) / 2 * _WEIGHTS * np.exp(-0.5 * errors**2) / np.sqrt(2 * np.pi)
        top = np.minimum((cuts[2] - centre) / self.sd, _REACH + 1)[..., None]
        errors = np.concatenate([low - 1e-9, errors, top], axis=-1)
        weights = np.concatenate([special.ndtr(low), weights, special.ndtr(-high)], axis=-1)
        weights /= weights.sum(axis=-1, keepdims=True)
        model_y = centre[..., None] + self.sd[..., None] * errors
        return self.scale.inverse(model_y.reshape(len(centre), -1)).reshape(model_y.shape), weights
