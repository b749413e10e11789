"""Draw the responses of units that were not sampled, when sampling depends on the response.

With ω(y) the expected weight, the population's density is the sample's times ω, and an unsampled unit's
is the sample's times ω − 1, cut off at zero. Here y is on the model's scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters, Rows
from saeppl.core.contract import UnitResponse
from saeppl.core.jit import kernel
from saeppl.core.normals import normal_errors
from saeppl.core.streams import generator
from saeppl.solvers.informative.weight_model import log_area_factor, log_weight_line
from saeppl.solvers.responses.gamma import TABLE_REACH, GammaResponse, from_table, unit_mean_table
from saeppl.solvers.responses.normal import NormalErrorResponse
from saeppl.solvers.wrappers.transformed import Scales

CANDIDATES = 32
LEAST_RATE = 0.1  # of the sample's: a weight that rises with y may lower a gamma's rate no further
_ATTEMPTS, _GRID_POINTS = 30, 520
_NO_MASS = 1e-6
_NO_TABLE = np.empty(0)


@kernel
def _uniform(seed: int, cell: int, count: int) -> float:
    """SplitMix64 of a counter, so that a unit's later numbers do not depend on any other unit's."""
    state = np.uint64(seed) + (np.uint64(cell) * np.uint64(128) + np.uint64(count)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((state ^ (state >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2.0**53


@kernel
def _standard(table: Array, score: float) -> float:
    return from_table(table, score) if len(table) else score


@kernel
def _by_inversion(table: Array, level: float, rise: float, uniform: float, otherwise: float) -> float:
    """The score of a draw where few are accepted; log ω is level + rise × the standard response."""
    step, masses = 2 * TABLE_REACH / _GRID_POINTS, np.empty(_GRID_POINTS)
    for point in range(_GRID_POINTS):
        score = (point + 0.5) * step - TABLE_REACH
        accepted = -math.expm1(-max(level + rise * _standard(table, score), 0.0))
        masses[point] = accepted and accepted * math.exp(-score * score / 2) * step / math.sqrt(2 * math.pi)
    left = uniform * masses.sum()
    if masses.sum() > _NO_MASS:
        for point in range(_GRID_POINTS):
            if left < masses[point]:
                return (point + left / masses[point]) * step - TABLE_REACH
            left -= masses[point]
    return otherwise


@kernel
def _complement(
    table: Array,
    location: Array,
    scale: Array,
    intercept: Array,
    slope: Array,
    scores: Array,
    hurdles: Array,
    seed: int,
) -> Array:
    """Population draws, location + scale × the standard response, each kept with probability 1 − 1 / ω."""
    y, units = np.empty(location.shape), location.shape[-1]
    for draw in range(len(y)):
        row = draw % len(scores)
        for unit in range(units):
            cell, score, hurdle = row * units + unit, 0.0 + scores[row, unit], 0.0 + hurdles[row, unit]
            level, rise = intercept[unit] + slope[unit] * location[draw, unit], slope[unit] * scale[draw, unit]
            value, attempt = _standard(table, score), 0
            while level + rise * value <= hurdle:
                if attempt == _ATTEMPTS:
                    value = _standard(table, _by_inversion(table, level, rise, _uniform(seed, cell, 127), score))
                    break
                radius = math.sqrt(-2 * math.log(_uniform(seed, cell, 3 * attempt)))
                value = _standard(table, radius * math.cos(2 * math.pi * _uniform(seed, cell, 3 * attempt + 1)))
                hurdle = -math.log(_uniform(seed, cell, 3 * attempt + 2))
                attempt += 1
            y[draw, unit] = location[draw, unit] + scale[draw, unit] * value
    return y


class Sampler(Protocol):
    """Draws (L, n) under a log weight of intercept + slope × y. An infinite intercept gives the population."""

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any: ...

    def draw(
        self, psi: Parameters, rows: Rows, effects: Effects, noise: Any, intercept: Array, slope: Array
    ) -> Array: ...


@dataclass(frozen=True)
class ExactSampler:
    """For normal and gamma errors, whose population distribution stays in the family."""

    response: NormalErrorResponse | GammaResponse

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> tuple[Array, Array, int]:
        rng = generator(np.random.SeedSequence(seed.entropy, spawn_key=(0,)))
        hurdles = -np.log1p(-rng.random((draws, len(rows)), dtype=np.float32))
        return normal_errors(seed, draws, len(rows)), hurdles, int(rng.integers(2**63))

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any, intercept: Array, slope: Array) -> Array:
        line = rows.x @ self.response.coefficients(psi)[0]
        if isinstance(self.response, GammaResponse):
            shape = float(psi["shape"][0])
            inverse_mean = np.outer(np.exp(-effects.scalar_draws), np.exp(-line))
            scale = 1 / np.maximum(inverse_mean - slope / shape, LEAST_RATE * inverse_mean)
            return _complement(unit_mean_table(shape), np.zeros_like(scale), scale, intercept, slope, *noise)
        variance = psi["sigma2_e"][0] / self.response.precision(rows)
        location = line + slope * variance + effects.scalar_draws[:, None]
        scale = np.tile(np.sqrt(variance), (effects.draws, 1))
        return _complement(_NO_TABLE, location, scale, intercept, slope, *noise)


@dataclass(frozen=True)
class ResamplingSampler:
    """For any response: each unit picks one of several draws from the sample's distribution."""

    response: UnitResponse

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> tuple[list[Any], Array]:
        seeds = [np.random.SeedSequence(seed.entropy, spawn_key=(index,)) for index in range(CANDIDATES)]
        return [self.response.noise(rows, draws, one) for one in seeds], generator(seed).random((draws, len(rows)))

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any, intercept: Array, slope: Array) -> Array:
        noises, uniform = noise
        candidates = np.stack([self.response.draw(psi, rows, effects, one) for one in noises])
        logs = slope * candidates
        population = np.exp(logs - logs.max(axis=0))
        weights = population * -np.expm1(-np.maximum(intercept + logs, 0))
        cumulative = np.where(weights.any(axis=0), weights, population).cumsum(axis=0)
        chosen = (cumulative[:-1] < uniform * cumulative[-1]).sum(axis=0)
        return np.take_along_axis(candidates, chosen[None], axis=0)[0]


@dataclass(frozen=True)
class WeightedResponse:
    """The population's response or, given an area's sampled units and their weights, that of the rest."""

    sampler: Sampler
    scales: Scales
    surveyed: tuple[Rows, Array, Array] | None = None
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        return self.scales.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any:
        return self.sampler.noise(rows, draws, seed)

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any) -> Array:
        intercept, slope = log_weight_line(psi, rows)
        log_factor = np.inf if self.surveyed is None else log_area_factor(psi, *self.surveyed)
        return self.scales.fixed.inverse(self.sampler.draw(psi, rows, effects, noise, intercept + log_factor, slope))


@dataclass(frozen=True)
class ShiftedResponse(NormalErrorResponse):
    """With equal normal errors, the population follows the sample's model with other coefficients."""

    constant: Array  # the coefficients that give one for every unit

    def coefficients(self, psi: Parameters) -> Array:
        slopes = psi["weight_y"][:, None] * self.constant + psi.values.get("weight_xy", 0.0)
        return psi["beta"] + psi["sigma2_e"][:, None] * slopes
