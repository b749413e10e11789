"""The delete-one-area jackknife of all the parameters, and normal draws with its covariance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np
from scipy import special

from saeppl.arrays import Array, Parameters

if TYPE_CHECKING:
    from saeppl.engine.coordinates import Coordinates

LOG_VARIANCE = "_log_variance"  # of the area effect, up to a constant
# Beyond this standard error of its log, the variance is within 2.5 standard errors of zero.
_NEAR_ZERO = 0.4
_FURTHEST_FALL = 3.0  # of its log, for a refit that lands on zero


class DrawScale(Protocol):
    """Maps parameters to scales without bounds, and back. Whatever it does not know stays as it is."""

    def forward(self, values: Mapping[str, Array]) -> dict[str, Array]: ...

    def backward(self, values: Mapping[str, Array]) -> dict[str, Array]: ...


@dataclass(frozen=True)
class LogScale:
    """For an exact solver, whose area variance is a power of one parameter."""

    spread: str
    power: float
    positive: str

    def forward(self, values: Mapping[str, Array]) -> dict[str, Array]:
        with np.errstate(divide="ignore"):
            log_variance = self.power * np.log(np.maximum(values[self.spread], 1e-300))
        return {**values, LOG_VARIANCE: log_variance, self.positive: np.log(values[self.positive])}

    def backward(self, values: Mapping[str, Array]) -> dict[str, Array]:
        spread = np.exp(values[LOG_VARIANCE] / self.power)
        return {**values, self.spread: spread, self.positive: np.exp(values[self.positive])}


@dataclass(frozen=True)
class GraphScale:
    """The optimiser's own coordinates, which follow PyMC's transformations."""

    coordinates: Coordinates

    def forward(self, values: Mapping[str, Array]) -> dict[str, Array]:
        points, spread = values["_point"], self.coordinates.spread
        log_variance = np.log1p(points[:, spread.index] ** 2) if spread else np.zeros(len(points))
        return {name: value for name, value in values.items() if name != "_basis"} | {LOG_VARIANCE: log_variance}

    def backward(self, values: Mapping[str, Array]) -> dict[str, Array]:
        points, spread = values["_point"].copy(), self.coordinates.spread
        if spread:
            points[:, spread.index] = np.sqrt(np.expm1(np.maximum(values[LOG_VARIANCE], 0)))
        return {**values, **self.coordinates.parameters(points), "_point": points}


class Jackknife:
    """From a fit and refits that each leave out one of `n_areas` areas. Some areas may stand for all."""

    def __init__(self, psi: Parameters, refits: Parameters, n_areas: int, scale: DrawScale) -> None:
        self._scale, self._centre, self._count = scale, scale.forward(psi.values), len(refits)
        values = scale.forward(refits.values)
        values[LOG_VARIANCE] = np.maximum(values[LOG_VARIANCE], self._centre[LOG_VARIANCE] - _FURTHEST_FALL)
        factor = np.sqrt((n_areas - 1) / len(refits))
        self._deviations = {name: factor * (value - value.mean(axis=0)) for name, value in values.items()}

    def standard_error(self, name: str) -> Array:
        return np.linalg.norm(self._deviations[name], axis=0)

    def draws(self, count: int, rng: np.random.Generator) -> Parameters:
        scores = rng.standard_normal((count, self._count))
        values = {name: self._centre[name] + np.tensordot(scores, part, 1) for name, part in self._deviations.items()}
        near_zero = np.full(count, self.standard_error(LOG_VARIANCE) > _NEAR_ZERO)
        return Parameters(self._scale.backward(values), np.ones(count, dtype=bool), near_zero)

    def p_value(self, *names: str) -> float:
        """Of Hotelling's test that these parameters are all zero. It is 1 if none could be estimated."""
        centre = np.concatenate([np.ravel(self._centre[name]) for name in names])
        deviations = np.hstack([self._deviations[name].reshape(self._count, -1) for name in names])
        errors = np.linalg.norm(deviations, axis=0)
        free = centre != 0
        if (errors[free] == 0).any():  # the weights are an exact function of the response
            return 0.0
        size, spare = int(free.sum()), self._count - int(free.sum())
        if not size or spare < 1:
            return np.nan if size else 1.0
        root = np.linalg.lstsq((deviations[:, free] / errors[free]).T, centre[free] / errors[free])[0]
        return float(special.fdtrc(size, spare, root @ root * spare / (size * (self._count - 1))))
