"""Unit responses of the nested-error model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from saeppl.arrays import Array, Parameters, Rows
from saeppl.contract import UnitResponse
from saeppl.data.area_means import POOLED
from saeppl.families.nested_error_exact import precision_of
from saeppl.families.normal_errors import NormalErrors
from saeppl.families.transformed import Scales
from saeppl.streams import generator


@dataclass(frozen=True)
class NormalErrorResponse:
    """The exact form, T(y) = x'β + u + e with normal e, which has closed-form indicators."""

    scales: Scales
    error_weights: str | None

    def coefficients(self, psi: Parameters) -> Array:
        return psi["beta"]

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> NormalErrors:
        return NormalErrors(self.scales.at(psi), np.sqrt(psi["sigma2_e"][:, None] / precision))

    def precision(self, rows: Rows) -> Array:
        return precision_of(rows, self.error_weights) * rows.columns.get(POOLED, 1.0)

    def edges(self, psi: Parameters) -> tuple[float, float]:
        return self.scales.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Array:
        errors = generator(seed).standard_normal((draws, len(rows)))
        if rows.columns:
            errors /= np.sqrt(self.precision(rows))
        return errors

    def draw(self, psi: Parameters, rows: Rows, effects: Array, noise: Array) -> Array:
        model_y = np.broadcast_to(noise, (len(effects), len(rows))) * np.sqrt(psi["sigma2_e"][0])
        model_y += rows.x @ self.coefficients(psi)[0]
        model_y += effects[:, None]
        return self.scales.at(psi).inverse(model_y)


@dataclass(frozen=True)
class BackTransformedResponse:
    """Any response on the model's scale, mapped back to the user's."""

    inner: UnitResponse
    scales: Scales

    def edges(self, psi: Parameters) -> tuple[float, float]:
        return self.scales.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any:
        return self.inner.noise(rows, draws, seed)

    def draw(self, psi: Parameters, rows: Rows, effects: Array, noise: Any) -> Array:
        return self.scales.at(psi).inverse(self.inner.draw(psi, rows, effects, noise))
