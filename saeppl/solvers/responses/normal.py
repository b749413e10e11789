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
from saeppl.core.scales import PowerScale, Scale
from saeppl.data.population.area_means import POOLED
from saeppl.solvers.responses.normal_moments import NormalErrors
from saeppl.solvers.wrappers.transformed import Scales

_NARROWEST_SD, _WIDEST_SD = 0.01, 8.0  # between them, single precision neither overflows nor hides the error


@kernel
def _additive_responses(noise: Array, sd: float, by_unit: Array, by_draw: Array) -> Array:
    """Return `by_unit` (n,) + `by_draw` (L,) + `sd` × `noise`, as an array (L, n)."""
    y = np.empty((len(by_draw), len(by_unit)))
    for draw in range(len(y)):
        draw_noise = noise[draw % len(noise)]
        for unit in range(len(by_unit)):
            y[draw, unit] = by_unit[unit] + by_draw[draw] + sd * draw_noise[unit]
    return y


@kernel
def _multiplicative_responses(errors: Array, by_unit: Array, by_draw: Array, shift: float, y: Array) -> None:
    """Fill y (L, n) with `by_unit` (n,) × `by_draw` (L,) × `errors` − `shift`."""
    for draw in range(len(y)):
        row = draw % len(errors)
        for unit in range(len(by_unit)):
            y[draw, unit] = by_unit[unit] * by_draw[draw] * errors[row, unit] - shift


@dataclass(frozen=True)
class NormalErrorResponse:
    """A response with T(y) = x'β + u + e and normal e, whose indicators have closed forms."""

    scales: Scales
    error_weights: str | None
    is_linear = True

    def coefficients(self, psi: Parameters) -> Array:
        """Return β, (B, p)."""
        return psi["beta"]

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> NormalErrors:
        """Return the distribution of the responses of units that have this precision."""
        return NormalErrors(self.scales.at(psi), np.sqrt(psi["sigma2_e"][:, None] / precision))

    def precision(self, rows: Rows) -> Array:
        """Return what divides each row's error variance (n,): its error weight × the number of units it pools."""
        return precision_of(rows, self.error_weights) * rows.columns.get(POOLED, 1.0)

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return the responses given to draws that fall below or above the transformation's range."""
        return self.scales.edges(psi)

    def scale(self, psi: Parameters) -> Scale:
        """Return the scale on which the errors are added."""
        return self.scales.at(psi)

    def centres(self, psi: Parameters, rows: Rows, effects: Effects, noise: Array) -> Array:
        """Return x'β + u, (L, n)."""
        return rows.x @ self.coefficients(psi)[0] + effects.scalar_draws[:, None]

    def error_sds(self, psi: Parameters, rows: Rows) -> Array:
        """Return the standard deviations of the errors, (n,)."""
        return np.sqrt(psi["sigma2_e"][0] / self.precision(rows))

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Array:
        """Draw a standard normal error for each draw and unit, divided by the root of the unit's precision."""
        errors = normal_errors(seed, draws, len(rows))
        if rows.columns:
            return errors / np.sqrt(self.precision(rows))
        return errors

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Array) -> Array:
        """Return responses (L, n) on the user's scale, from L draws of the area's effect."""
        scale = self.scales.at(psi)
        fixed_part = rows.x @ self.coefficients(psi)[0]
        sd = math.sqrt(psi["sigma2_e"][0])
        if isinstance(scale, PowerScale) and scale.is_plain_log and _NARROWEST_SD < sd < _WIDEST_SD:
            # Single precision is ample for the errors' own factor, and its exp is several times as fast.
            errors = noise * sd
            y = np.empty((len(by_draw := np.exp(effects.scalar_draws)), len(rows)))
            _multiplicative_responses(np.exp(errors, out=errors), np.exp(fixed_part), by_draw, float(scale.shift), y)
            return y
        return scale.inverse(_additive_responses(noise, sd, fixed_part, np.array(effects.scalar_draws)))


@dataclass(frozen=True)
class BackTransformedResponse:
    """A wrapper that maps any response from the model's scale back to the user's."""

    inner: UnitResponse
    scales: Scales
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return the responses given to draws that fall below or above the transformation's range."""
        return self.scales.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any:
        """Draw the wrapped response's unit-level randomness."""
        return self.inner.noise(rows, draws, seed)

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any) -> Array:
        """Draw responses (L, n) on the model's scale, and transform them back."""
        return self.scales.at(psi).inverse(self.inner.draw(psi, rows, effects, noise))
