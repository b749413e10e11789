"""Draws of a large area's indicators: their values given the effects, plus correlated noise for the real units."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from saeppl.core.arrays import AREA, Array, Effects, Parameters
from saeppl.indicators.catalogue import Indicator
from saeppl.prediction.unit.anchors import extend
from saeppl.prediction.unit.convolution import Convolution, Convolved
from saeppl.prediction.unit.given import Given, WithoutNoise

MOST_SKEWNESS = 0.35  # that the noise may give an indicator, once the effects' variance has diluted it
_MOST_OWN_SKEWNESS = 2.0
_CLEAR_OF_BOUNDS = 2.5  # standard deviations of the noise
_MANY_UNITS = 10_000
_NODES = 9  # effects at which a scalar effect's indicators are found; every second or fourth may serve replicates
_MODEST_LOG = 10.0
_NODE_ERROR = 0.02  # standard deviations of the indicator


def _is_accurate(indicators: Sequence[Indicator], found: Convolved, drawn: WithoutNoise, units: float) -> Array:
    """Return whether normal noise, corrected for skewness, serves each indicator. `drawn` has a row for each."""
    assert found.skewness is not None
    share = drawn.noise_variance / np.maximum(drawn.variance, 1e-300)
    skewness = np.abs(found.skewness)
    is_mild = (skewness * share**1.5 <= MOST_SKEWNESS) & ((skewness <= _MOST_OWN_SKEWNESS) | (share < 0.01))
    if units >= _MANY_UNITS:
        return found.is_close & is_mild
    mean = drawn.given_effects
    lowest, highest = np.array([indicator.bounds for indicator in indicators]).T[..., None]
    # A normal understates the chance that nobody is poor, and an interval would then leave out zero.
    is_clear = np.minimum(mean - lowest, highest - mean) >= _CLEAR_OF_BOUNDS * drawn.noise_sd
    return found.is_close & is_mild & (is_clear.sum(axis=1) >= 0.98 * mean.shape[1])


def joint_noise(found: Convolved, white: Array) -> Array:
    """Turn independent normal scores (K, L) into the indicators' standardised noise."""
    assert found.correlation is not None and found.skewness is not None
    values, vectors = np.linalg.eigh(found.correlation)
    # The symmetric root changes smoothly with the correlations, even when they are singular.
    noise = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ white
    # The Cornish-Fisher expansion, which is increasing over the scores that occur.
    bend = np.minimum(np.maximum(found.skewness, -1), 1)[:, None] / 6
    return (noise + bend * (noise**2 - 1)) / np.sqrt(1 + 2 * bend**2)


@cache
def _nodes(count: int) -> tuple[Array, Array]:
    """Return Chebyshev's points in [−1, 1], and the matrix that turns values there into a polynomial's coefficients."""
    points = -np.cos(np.linspace(0, np.pi, count))
    return points, np.linalg.inv(np.vander(points, increasing=True)).T


class _Interpolation:
    """Polynomials in a scalar effect, over the range of its draws (B, L)."""

    def __init__(self, draws: Array, count: int) -> None:
        lowest, highest = draws.min(axis=1, keepdims=True), draws.max(axis=1, keepdims=True)
        middle, half = (highest + lowest) / 2, (highest - lowest) / 2
        self.nodes = Effects.from_scalars((middle + half * _nodes(count)[0])[None])
        powers = np.empty((count, *draws.shape))
        powers[0], powers[1] = 1, (draws - middle) / np.maximum(half, 1e-300)
        for power in range(2, count):
            np.multiply(powers[power - 1], powers[1], out=powers[power])
        self._powers = powers.swapaxes(0, 1)

    def through(self, values: Array) -> Array:
        """Return the polynomials (K, B, L) that have these values (K, B, nodes)."""
        count = values.shape[-1]
        between = np.empty((*values.shape[:2], self._powers.shape[2]))
        np.matmul((values @ _nodes(count)[1]).swapaxes(0, 1), self._powers[:, :count], out=between.swapaxes(0, 1))
        return between

    def indicators(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Interpolate the means and standard deviations. Positive means are followed on the log scale."""
        is_positive = mean.min(axis=(1, 2)) > 0
        size = np.where(is_positive[:, None, None], mean, 1.0)
        middle = size[..., size.shape[-1] // 2, None]
        logs = np.log(size / middle)
        between = self.through(np.concatenate([np.where(is_positive[:, None, None], logs, mean), sd / size]))
        mean, sd = between[: len(mean)], between[len(mean) :]
        # Single precision is ample for a modest ratio to the middle, and its exp is several times as fast.
        kind = np.float32 if np.abs(logs).max() < _MODEST_LOG else np.float64
        for own in [slice(None)] if is_positive.all() else np.flatnonzero(is_positive):
            sd[own] *= np.multiply(np.exp(mean[own], dtype=kind), middle[own], out=mean[own])
        return mean, np.abs(sd, out=sd)


def _has_one_effect(effects: Effects) -> bool:
    return len(effects.terms) == 1 and effects.terms[AREA].shape[0] == effects.terms[AREA].shape[-1] == 1


class LargeArea:
    """A large area's indicators under one parameter vector, from which those of its replicates follow.

    `found` is None if the area cannot be convolved. Otherwise `drawn` has a row for each indicator.
    """

    def __init__(self, convolution: Convolution, indicators: Sequence[Indicator], wanted: list[int], given: Given):
        self._convolution = convolution
        self._all = indicators
        self._wanted = wanted
        self._indicators = [indicators[index] for index in wanted]
        self._node_count = 0
        self.found = self._from_nodes(indicators, given) if _has_one_effect(given.effects) else None
        if not self._node_count:
            self.found = convolution.evaluate(indicators, given.psi, given.effects, given.kept, with_shape=True)
            if self.found is not None:
                self.drawn = WithoutNoise.of_draws(self.found.mean[:, 0], self.found.sd[:, 0])

    def _from_nodes(self, indicators: Sequence[Indicator], given: Given) -> Convolved | None:
        """Interpolate between a few effects, and find how few will do for the replicates."""
        curve = _Interpolation(given.effects.scalars[0], _NODES)
        found = self._convolution.evaluate(indicators, given.psi, curve.nodes, given.kept, with_shape=True)
        if found is None:
            return None
        mean, sd = curve.indicators(found.mean, found.sd)
        self.drawn = WithoutNoise.of_draws(mean[:, 0], sd[:, 0])
        allowed = _NODE_ERROR**2 * mean.shape[-1] * self.drawn.variance
        for skip in (4, 2):
            error = (curve.indicators(found.mean[..., ::skip], found.sd[..., ::skip])[0] - mean)[:, 0]
            if (np.vecdot(error, error) <= allowed)[self._wanted].all():
                self._node_count = (_NODES - 1) // skip + 1
                break
        return found

    def is_accurate(self, further: list[int], units: float) -> bool:
        """Return whether the wanted indicators, and these further ones, may be drawn without simulating units."""
        assert self.found is not None
        return bool(_is_accurate(self._all, self.found, self.drawn, units)[self._wanted + further].all())

    def centre(self) -> list[WithoutNoise]:
        """Return the wanted indicators under the fit itself."""
        return [self.drawn.row(index) for index in self._wanted]

    def vary(self, given: Given, scores: Array, anchors: int) -> list[WithoutNoise] | None:
        """Return the wanted indicators in B replicates, or None if one of them cannot be convolved."""
        curve = _Interpolation(given.effects.scalars[0], self._node_count) if self._node_count else None
        effects = curve.nodes if curve else given.effects.take(draws=slice(anchors))
        if (found := self._convolution.evaluate(self._indicators, given.psi, effects, given.kept)) is None:
            return None
        if curve:
            return list(map(WithoutNoise.of_draws, *curve.indicators(found.mean, found.sd)))
        varied = []
        for index, few, sds in zip(self._wanted, found.mean, found.sd, strict=True):
            centre, sd = self.drawn.given_effects[index], self.drawn.noise_sd[index]
            mean = np.empty((len(few), len(scores)))
            mean[:, np.lexsort((scores, centre))] = extend(centre, scores, few)
            ratio = sds.mean(axis=1, keepdims=True) / max(sd[:anchors].mean(), 1e-300)
            varied.append(WithoutNoise.of_draws(mean, ratio * sd))
        return varied


def new_populations(
    convolution: Convolution,
    indicators: Sequence[Indicator],
    psi: Parameters,
    effects: Effects,
    kept: Array,
    rng: np.random.Generator,
    units: float,
) -> Array | None:
    """Return the indicators (K, B) of one population for each effect (levels, B, 1, D), or None if inaccurate."""
    found = convolution.evaluate(indicators, psi, effects, kept, with_shape=True, purpose="truth")
    if found is None:
        return None
    if not _is_accurate(indicators, found, WithoutNoise.of_draws(found.mean[..., 0], found.sd[..., 0]), units).all():
        return None
    noise = joint_noise(found, rng.standard_normal(found.mean.shape[:2]))
    lowest, highest = np.array([indicator.bounds for indicator in indicators]).T[..., None]
    return np.clip(found.mean[..., 0] + found.sd[..., 0] * noise, lowest, highest)
