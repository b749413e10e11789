"""The hierarchy of the flexible model: its priors, and the terms that it derives from the covariates.

On the scale of the scores, unit j of area i has

    z = x'β + c_i'γ + q (f² − 1) + u_i + b_i f + v + exp(s_i + h f) e

where f is its standardised fitted value from a plain regression, c_i is the area's context in the census, v is its
cluster's effect, and e is a mixture of three normals. The sampler and the PyMC graph both read their priors here.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array, Rows

CONTEXT = "_context"  # the matrix in `Rows.columns` that describes each unit's area
N_CONTEXT = 2
FREEDOM = 5.0  # the areas' three effects follow Student's t, so that an unusual area is not a surprise

# The scales of half-normal priors for the spreads of u, b, v and s. The scores have a variance of one.
SPREAD_PRIORS = np.array([1.0, 0.15, 1.0, 0.2])
CONTEXT_PRIOR = 0.2  # standard deviations of normal priors
CURVE_PRIOR = 0.05
TREND_PRIOR = 0.1
# The mixture's priors, in units of the plain regression's residual standard deviation. The first mean is zero.
SHARE_PRIOR = np.array([4.0, 1.0, 1.0])
MEAN_PRIOR = 0.5
SD_PRIOR = np.array([0.9, 1.3, 0.6])
SD_FREEDOM = 6.0
_REACH = 3.0  # f is clipped here, so that an odd unit does not get an absurd slope or scale


@dataclass(frozen=True)
class Index:
    """The plain regression that gives each unit its f."""

    slopes: Array  # (p,)
    centre: float
    residual_sd: float

    @staticmethod
    def fit(x: Array, scores: Array) -> Index:
        """Regress the scores on the covariates. A formula with no covariates gives every unit an f of zero."""
        orthonormal, triangle = np.linalg.qr(x)
        slopes = np.linalg.solve(triangle, orthonormal.T @ scores)
        fitted = x @ slopes
        gain = 1 / fitted.std() if fitted.std() > 1e-8 else 0.0
        return Index(gain * slopes, gain * fitted.mean(), max((scores - fitted).std(), 0.05))

    def of(self, rows: Rows) -> Array:
        """Return f, (n,)."""
        return np.clip(rows.x @ self.slopes - self.centre, -_REACH, _REACH)

    def derived_terms(self, rows: Rows) -> Array:
        """Return the terms (n, 1 + N_CONTEXT) that join the covariates: the curve in f, and the context if known."""
        curve = self.of(rows) ** 2 - self.slopes.any()
        return np.column_stack([curve, rows.columns.get(CONTEXT, np.zeros((len(rows), N_CONTEXT)))])

    def totals(self, rows: Rows) -> Array:
        """Return the number of rows and their sum of f. These add up over an area's parts, and give its context."""
        return np.array([len(rows), self.of(rows).sum()])


def contexts(totals: Array, sample_sizes: Array) -> Array:
    """Return each area's log size and mean of f (A, N_CONTEXT), standardised over the surveyed units."""
    raw = np.column_stack([np.log(totals[:, 0]), totals[:, 1] / totals[:, 0]])
    shares = sample_sizes / sample_sizes.sum()
    raw -= shares @ raw
    sds = np.sqrt(shares @ raw**2)
    standardised = raw / np.where(sds > 1e-6, sds, np.inf)
    seen = standardised[sample_sizes > 0]
    return np.clip(standardised, seen.min(axis=0) - 1, seen.max(axis=0) + 1)
