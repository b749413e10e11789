"""Unit responses of the nested-error model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters, Rows, precision_of
from saeppl.core.contract import UnitResponse
from saeppl.core.jit import kernel
from saeppl.core.normals import normal_errors
from saeppl.core.scales import PowerScale
from saeppl.data.population.area_means import POOLED
from saeppl.solvers.responses.normal_moments import NormalErrors
from saeppl.solvers.wrappers.transformed import Scales

_NARROWEST_SD, _WIDEST_SD = 0.01, 8.0  # between them, single precision neither overflows nor hides the error


@kernel
def _sum(noise: Array, sd: float, by_unit: Array, by_draw: Array) -> Array:
    y = np.empty((len(by_draw), len(by_unit)))
    for draw in range(len(y)):
        own = noise[draw % len(noise)]
        for unit in range(len(by_unit)):
            y[draw, unit] = by_unit[unit] + by_draw[draw] + sd * own[unit]
    return y


@kernel
def _product(errors: Array, by_unit: Array, by_draw: Array, shift: float) -> Array:
    y = np.empty((len(by_draw), len(by_unit)))
    for draw in range(len(y)):
        own = errors[draw % len(errors)]
        for unit in range(len(by_unit)):
            y[draw, unit] = by_unit[unit] * by_draw[draw] * own[unit] - shift
    return y


@dataclass(frozen=True)
class NormalErrorResponse:
    """The exact form, T(y) = x'β + u + e with normal e, which has closed-form indicators."""

    scales: Scales
    error_weights: str | None
    is_linear = True

    def coefficients(self, psi: Parameters) -> Array:
        return psi["beta"]

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> NormalErrors:
        return NormalErrors(self.scales.at(psi), np.sqrt(psi["sigma2_e"][:, None] / precision))

    def precision(self, rows: Rows) -> Array:
        return precision_of(rows, self.error_weights) * rows.columns.get(POOLED, 1.0)

    def edges(self, psi: Parameters) -> tuple[float, float]:
        return self.scales.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Array:
        errors = normal_errors(seed, draws, len(rows))
        if rows.columns:
            return errors / np.sqrt(self.precision(rows))
        return errors

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Array) -> Array:
        scale, line, sd = self.scales.at(psi), rows.x @ self.coefficients(psi)[0], math.sqrt(psi["sigma2_e"][0])
        if isinstance(scale, PowerScale) and scale.is_plain_log and _NARROWEST_SD < sd < _WIDEST_SD:
            # Single precision is ample for the errors' own factor, and its exp is several times as fast.
            errors = noise * sd
            return _product(np.exp(errors, out=errors), np.exp(line), np.exp(effects.scalar_draws), float(scale.shift))
        return scale.inverse(_sum(noise, sd, line, np.array(effects.scalar_draws)))


@dataclass(frozen=True)
class BackTransformedResponse:
    """Any response on the model's scale, mapped back to the user's."""

    inner: UnitResponse
    scales: Scales
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        return self.scales.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any:
        return self.inner.noise(rows, draws, seed)

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any) -> Array:
        return self.scales.at(psi).inverse(self.inner.draw(psi, rows, effects, noise))
