"""The variance that a sum over areas gains or loses because their effects depend on each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from saeppl.core.arrays import Areas, Array, Observed, Parameters
from saeppl.core.contract import Solver, jointly
from saeppl.prediction.effect_draws import joint_scores


@dataclass(frozen=True)
class Coupling:
    """A domain's cells, each with its own indicators, whose areas depend on each other.

    The covariance of two cells is taken as that of their indicators' regressions on their effects. This is exact for a
    linear indicator, and otherwise lacks a term in the square of the effects' correlation.
    """

    solver: Solver
    areas: Areas
    seed: int

    def loadings(self, psi: Parameters, draws: Array) -> Array:
        """Return the coefficients (K, A, D) of the standardised draws (K, A, L) on their areas' scores."""
        count = draws.shape[-1]
        scores = joint_scores(self.solver, psi, self.areas, self.seed, count)
        assert scores is not None
        # The draws took only the ranks of the first score.
        scores[..., 0] = special.ndtri((scores[..., 0].argsort().argsort() + 1) / (count + 1))
        # A constraint, such as a zero sum, leaves one score with nothing but rounding error.
        scores = _standardised((scores * (scores.std(axis=1, keepdims=True) > 0.01)).swapaxes(1, 2))
        # With nearly as many scores as draws a regression is unstable. Plain covariances err on the large side.
        inverse = np.linalg.pinv(scores) if scores.shape[1] < 0.8 * count else scores.mT / count
        return (_standardised(draws)[..., None, :] @ inverse)[..., 0, :]

    def covariances(self, psi: Parameters, observed: Observed | None, loadings: Array, sds: Array) -> Array:
        """Return the sum (K, B) of the covariances between cells that have the signed standard deviations (K, A, B)."""
        joint = jointly(self.solver, psi, observed)
        assert joint is not None
        weights = np.nan_to_num(sds, posinf=0, neginf=0)[..., None] * loadings[:, :, None]
        return joint.variance_of_sum(self.areas, weights) - (weights**2).sum(axis=(1, 3))


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=-1, keepdims=True)
    sd = centred.std(axis=-1, keepdims=True)
    return np.divide(centred, sd, out=np.zeros(centred.shape), where=np.isfinite(sd) & (sd > 0))


def with_variance(draws: Array, variance: Array) -> Array:
    """Stretch draws (..., L) about their mean to have this variance, which removes the largest error of so few."""
    mean, own = draws.mean(axis=-1, keepdims=True), draws.var(axis=-1)
    ratio = np.divide(variance, own, out=np.ones(own.shape), where=(own > 0) & np.isfinite(own + variance))
    return mean + (draws - mean) * np.sqrt(ratio)[..., None]
