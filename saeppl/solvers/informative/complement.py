"""Draw the responses of units that were not sampled, when sampling depends on the response.

With ω(y) the expected weight, the population's density is the sample's times ω, and an unsampled unit's
is the sample's times ω − 1, cut off at zero. Here y is on the model's scale.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Effects, Parameters, Rows
from saeppl.core.contract import UnitResponse
from saeppl.core.jit import kernel
from saeppl.core.latent import Latent, Places
from saeppl.core.normals import normal_errors
from saeppl.core.streams import generator
from saeppl.solvers.informative.weight_model import log_area_factor, log_weight_line
from saeppl.solvers.responses.gamma import TABLE_REACH, GammaResponse, from_table, unit_mean_table
from saeppl.solvers.responses.normal import NormalErrorResponse
from saeppl.solvers.wrappers.transformed import Scales

CANDIDATES = 32  # the draws that each unit chooses from when resampling
# A weight that rises with y lowers a gamma's rate, but never below this share of the rate in the sample.
LEAST_RATE = 0.1
_ATTEMPTS = 30
_GRID_POINTS = 520
_NO_MASS = 1e-6
# Unsampled units are the population less the sample, if no unit is likely to be taken and ω is almost never below one.
_LIKELIEST, _MOST_BELOW_ONE = 0.5, 1e-3
_NO_TABLE = np.empty(0)


@kernel
def _uniform(seed: int, cell: int, count: int) -> float:
    """Return a uniform number by hashing a counter with SplitMix64, so that each unit has its own stream."""
    state = np.uint64(seed) + (np.uint64(cell) * np.uint64(128) + np.uint64(count)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((state ^ (state >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2.0**53


@kernel
def _standard(table: Array, score: float) -> float:
    """Return the standard response at a normal score: a gamma from `table`, or the score if the table is empty."""
    return from_table(table, score) if len(table) else score


@kernel
def _by_inversion(table: Array, level: float, rise: float, uniform: float, otherwise: float) -> float:
    """Draw a normal score by inverting the distribution function on a grid, for when rejection keeps failing.

    Here log ω is `level` + `rise` × the standard response. If almost nothing would be accepted, return `otherwise`.
    """
    step = 2 * TABLE_REACH / _GRID_POINTS
    masses = np.empty(_GRID_POINTS)
    for point in range(_GRID_POINTS):
        score = (point + 0.5) * step - TABLE_REACH
        accepted = -math.expm1(-max(level + rise * _standard(table, score), 0.0))
        masses[point] = accepted and accepted * math.exp(-score * score / 2) * step / math.sqrt(2 * math.pi)
    remaining = uniform * masses.sum()
    if masses.sum() > _NO_MASS:
        for point in range(_GRID_POINTS):
            if remaining < masses[point]:
                return (point + remaining / masses[point]) * step - TABLE_REACH
            remaining -= masses[point]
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
    """Draw unsampled units' responses (L, n) by rejection sampling.

    Each proposal is a population draw, `location` + `scale` × the standard response. It is kept if log ω exceeds an
    exponential hurdle, which happens with probability 1 − 1 / ω.
    """
    y = np.empty(location.shape)
    units = location.shape[-1]
    for draw in range(len(y)):
        row = draw % len(scores)
        for unit in range(units):
            cell = row * units + unit
            score = 0.0 + scores[row, unit]
            hurdle = 0.0 + hurdles[row, unit]
            level = intercept[unit] + slope[unit] * location[draw, unit]
            rise = slope[unit] * scale[draw, unit]
            value = _standard(table, score)
            attempt = 0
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
    """Draws unsampled units' responses when the log of the expected weight is intercept + slope × y.

    An infinite intercept gives draws from the whole population.
    """

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any:
        """Draw all the unit-level randomness that `draw` needs."""

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any, intercept: Array, slope: Array) -> Array:
        """Return responses (L, n) on the model's scale, given each unit's `intercept` and `slope` (n,)."""


@dataclass(frozen=True)
class ExactSampler:
    """The sampler for normal and gamma errors, whose population distribution is in the same family as the sample's."""

    response: NormalErrorResponse | GammaResponse

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> tuple[Array, Array, int]:
        """Draw the first proposals' normal scores and hurdles, each (L, n), and a seed for later proposals."""
        rng = generator(np.random.SeedSequence(seed.entropy, spawn_key=(0,)))
        hurdles = -np.log1p(-rng.random((draws, len(rows)), dtype=np.float32))
        return normal_errors(seed, draws, len(rows)), hurdles, int(rng.integers(2**63))

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any, intercept: Array, slope: Array) -> Array:
        """Return responses (L, n) on the model's scale, by rejection from the population's distribution."""
        fixed_part = rows.x @ self.response.coefficients(psi)[0]
        if isinstance(self.response, GammaResponse):
            shape = float(psi["shape"][0])
            inverse_mean = np.outer(np.exp(-effects.scalar_draws), np.exp(-fixed_part))
            scale = 1 / np.maximum(inverse_mean - slope / shape, LEAST_RATE * inverse_mean)
            return _complement(unit_mean_table(shape), np.zeros_like(scale), scale, intercept, slope, *noise)
        variance = psi["sigma2_e"][0] / self.response.precision(rows)
        location = fixed_part + slope * variance + effects.scalar_draws[:, None]
        scale = np.tile(np.sqrt(variance), (effects.draws, 1))
        return _complement(_NO_TABLE, location, scale, intercept, slope, *noise)

    def place(
        self, psi: Parameters, rows: Rows, effects: Array, intercept: Array | None, slope: Array
    ) -> Places | None:
        """Return the places of the unsampled units, or of the whole population if `intercept` is None.

        `effects` is (B, L, 1), and the line of the log weight is (B, 1, n).
        """
        sampled = (self.response.coefficients(psi) @ rows.x.T)[:, None] + effects
        spreads = None
        if isinstance(self.response, GammaResponse):
            shape, mean = psi["shape"][:, None, None], np.exp(sampled)
            rate = 1 - slope * mean / shape
            if intercept is not None and rate.min() < LEAST_RATE:
                return None
            gain = -np.log(np.maximum(rate, LEAST_RATE))
            centres, log_mean_weight = sampled + gain, shape * gain
        else:
            precision = self.response.precision(rows)
            variance = psi["sigma2_e"][:, None, None] / precision
            centres, log_mean_weight = sampled + slope * variance, slope * (sampled + slope * variance / 2)
            spreads = None if (precision == 1).all() else precision**-0.5
        if intercept is None:
            return Places(centres, spreads)
        chance = np.exp(-intercept - log_mean_weight)
        if isinstance(self.response, GammaResponse):
            under = special.gammainc(shape, np.maximum(-intercept / slope, 0) * shape / mean)
            below_one = np.where(slope > 0, under, np.where(slope < 0, 1 - under, intercept < 0))
        else:
            below_one = special.ndtr(-(intercept + slope * sampled) / np.abs(slope * np.sqrt(variance)))
        if not (chance.max() <= _LIKELIEST and (chance * below_one).mean(axis=-1).max() <= _MOST_BELOW_ONE):
            return None
        return Places(centres, spreads, (sampled, chance))


@dataclass(frozen=True)
class ResamplingSampler:
    """The sampler for any response, in which each unit picks one of several draws from the sample's distribution."""

    response: UnitResponse

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> tuple[list[Any], Array]:
        """Draw the randomness of every candidate, and the uniform numbers (L, n) that choose among them."""
        seeds = [np.random.SeedSequence(seed.entropy, spawn_key=(index,)) for index in range(CANDIDATES)]
        return [self.response.noise(rows, draws, one) for one in seeds], generator(seed).random((draws, len(rows)))

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any, intercept: Array, slope: Array) -> Array:
        """Return responses (L, n) on the model's scale, choosing candidates in proportion to ω − 1."""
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
    """The response of the whole population or, if `surveyed` is given, of one area's unsampled units."""

    sampler: Sampler
    scales: Scales
    surveyed: tuple[Rows, Array, Array] | None = None  # the sampled units' rows, model-scale responses and weights
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return the responses given to draws that fall below or above the transformation's range."""
        return self.scales.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any:
        """Draw the sampler's unit-level randomness."""
        return self.sampler.noise(rows, draws, seed)

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any) -> Array:
        """Return responses (L, n) on the user's scale, from L draws of the area's effect."""
        intercept, slope = log_weight_line(psi, rows)
        log_factor = np.inf if self.surveyed is None else log_area_factor(psi, *self.surveyed)
        return self.scales.fixed.inverse(
            self.sampler.draw(psi, rows, effects, noise, (intercept + log_factor)[0], slope[0])
        )

    def latent(self, psi: Parameters) -> Latent | None:
        """Return the sample's latent form. Weighting moves a normal or gamma unit's centre, but not its error."""
        if not isinstance(self.sampler, ExactSampler) or (latent := self.sampler.response.errors(psi).latent) is None:
            return None
        return replace(latent, respond=lambda scores: self.scales.fixed.inverse(latent.respond(scores)))

    def leading_coefficients(self, psi: Parameters) -> Array | None:
        """Return the sample's coefficients, unless the weights' slope differs between units."""
        if not isinstance(self.sampler, ExactSampler) or "weight_xy" in psi.values:
            return None
        return self.sampler.response.coefficients(psi)

    def place(self, psi: Parameters, rows: Rows, effects: Effects, fresh: Mapping[str, Array]) -> Places | None:
        """Return the places of the population's units, less those that sampling takes if `surveyed` is given."""
        assert isinstance(self.sampler, ExactSampler)
        intercept, slope = log_weight_line(psi, rows)
        own = None if self.surveyed is None else (intercept + log_area_factor(psi, *self.surveyed))[:, None]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return self.sampler.place(psi, rows, effects.scalars[0, ..., None], own, slope[:, None])


@dataclass(frozen=True)
class ShiftedResponse(NormalErrorResponse):
    """The population's response under normal errors of equal variance: the sample's model with shifted β."""

    constant: Array  # (p,) coefficients for which x'constant is one for every unit

    def coefficients(self, psi: Parameters) -> Array:
        """Return the population's coefficients, (B, p)."""
        slopes = psi["weight_y"][:, None] * self.constant + psi.values.get("weight_xy", 0.0)
        return psi["beta"] + psi["sigma2_e"][:, None] * slopes
