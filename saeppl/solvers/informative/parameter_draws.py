"""The delete-one-area jackknife of all the parameters, and normal draws with its covariance."""

from __future__ import annotations

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Parameters
from saeppl.core.contract import LOG_VARIANCE, Solver

# Beyond this standard error of its log, the variance is within 2.5 standard errors of zero.
_NEAR_ZERO = 0.4
_FURTHEST_FALL = 3.0  # how far a refit's log variance may fall below the fit's, so that zero stays finite


class Jackknife:
    """The jackknife of a fit, from refits that each leave out one of `n_areas` areas.

    The refits may cover only a subset of the areas, which then represents them all.
    """

    def __init__(self, psi: Parameters, refits: Parameters, n_areas: int, solver: Solver) -> None:
        self._solver = solver
        self._centre = solver.unconstrain(psi.values)
        self._count = len(refits)
        values = solver.unconstrain(refits.values)
        values[LOG_VARIANCE] = np.maximum(values[LOG_VARIANCE], self._centre[LOG_VARIANCE] - _FURTHEST_FALL)
        factor = np.sqrt((n_areas - 1) / len(refits))
        self._deviations = {name: factor * (value - value.mean(axis=0)) for name, value in values.items()}

    def standard_error(self, name: str) -> Array:
        """Return the standard error of the named parameter, on its unconstrained scale."""
        return np.linalg.norm(self._deviations[name], axis=0)

    def covariance(self, *names: str) -> Array:
        """Return the covariance matrix of the named parameters' entries, on their unconstrained scales."""
        deviations = np.hstack([self._deviations[name].reshape(self._count, -1) for name in names])
        return deviations.T @ deviations

    def draws(self, count: int, rng: np.random.Generator) -> Parameters:
        """Draw `count` parameter vectors that are normal around the fit on the unconstrained scales."""
        scores = rng.standard_normal((count, self._count))
        values = {name: self._centre[name] + np.tensordot(scores, part, 1) for name, part in self._deviations.items()}
        near_zero = np.full(count, self.standard_error(LOG_VARIANCE) > _NEAR_ZERO)
        return Parameters(self._solver.constrain(values), np.ones(count, dtype=bool), {LOG_VARIANCE: near_zero})

    def p_value(self, *names: str) -> float:
        """Return the p-value of Hotelling's test that the named parameters are all zero.

        It is 1 if none of them could be estimated, and NaN if there are too few refits.
        """
        centre = np.concatenate([np.ravel(self._centre[name]) for name in names])
        deviations = np.hstack([self._deviations[name].reshape(self._count, -1) for name in names])
        errors = np.linalg.norm(deviations, axis=0)
        free = centre != 0
        if (errors[free] == 0).any():  # the weights are an exact function of the response
            return 0.0
        n_tested = int(free.sum())
        residual_freedom = self._count - int(free.sum())
        if not n_tested or residual_freedom < 1:
            return np.nan if n_tested else 1.0
        root = np.linalg.lstsq((deviations[:, free] / errors[free]).T, centre[free] / errors[free])[0]
        return float(
            special.fdtrc(n_tested, residual_freedom, root @ root * residual_freedom / (n_tested * (self._count - 1)))
        )
