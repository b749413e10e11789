"""Prediction for a block of areas under an area-level model, where θ is a function of the effect alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from saeppl.arrays import Array, Observed, Parameters, Rows, Sample
from saeppl.contract import AreaSolver, EffectLaw, Simulated
from saeppl.indicators.of_theta import ThetaFunction
from saeppl.prediction.block import Predictive, Reach, usual_range
from saeppl.prediction.effect_draws import one_effect_each, true_effects
from saeppl.prediction.tails import EXTREME_SCORES, count_moments
from saeppl.streams import generator, stream

_BLOCK_CELLS = 1 << 21  # areas × replicates × draws
_LARGEST_BLOCK = 1024

# A function with a jump, such as θ > 0.2, needs closer nodes. With these its mean is within 0.002.
_FINE_SCORES = np.linspace(-7, 7, 1601)
_FINE_WEIGHTS = np.exp(-0.5 * _FINE_SCORES**2) / np.exp(-0.5 * _FINE_SCORES**2).sum()
_ROUGH = 1e-3  # the two rules differ by more than this many standard deviations


@dataclass(frozen=True)
class AreaTargets:
    solver: AreaSolver
    keys: Sequence[str]
    sampled: Array
    rows: Rows
    indicators: Sequence[ThetaFunction]
    seed: int
    draws: int

    def partition(self, replicates: int) -> list[slice]:
        size = int(np.clip(_BLOCK_CELLS // (max(replicates, 1) * self.draws), 1, _LARGEST_BLOCK))
        return [slice(start, start + size) for start in range(0, len(self.sampled), size)]

    def block(self, part: slice) -> AreaBlock:
        return AreaBlock(self, part)


class AreaBlock:
    def __init__(self, targets: AreaTargets, part: slice) -> None:
        self.solver, self.indicators, self.seed = targets.solver, targets.indicators, targets.seed
        self.keys, self.sampled = targets.keys[part], targets.sampled[part]
        self.sample = self.solver.sample.select(self.sampled, targets.rows.take(part))
        # No simulation is needed: the l-th of L draws is the quantile at l / (L + 1).
        self.scores = special.ndtri(np.arange(1, targets.draws + 1) / (targets.draws + 1))

    def centre(self, psi: Parameters) -> AreaCentre:
        return AreaCentre(self, psi)

    def select(self, observed: Observed | None) -> Sample:
        if observed is None:
            return self.sample
        return self.solver.sample.observing(observed).select(self.sampled, self.sample.area_rows)

    def values(self, psi: Parameters, effects: Array) -> Array:
        """The indicators (K, A, B, L) at effects (A, B, L)."""
        theta = self.solver.theta(psi, self.sample, effects)
        return np.stack([indicator(theta) for indicator in self.indicators])

    def realise(self, psi: Parameters, simulated: Simulated) -> Array:
        effects = true_effects(self.solver, psi, simulated, self.sample, self.sampled, self.keys, self.seed)
        return self.values(psi, effects[..., None])[..., 0]

    def draw_each(self, psi: Parameters) -> Array:
        effects = one_effect_each(self.solver, psi, self.sample, self.keys, self.seed)
        return self.values(psi, effects[..., None])[..., 0]

    def direct(self) -> Array:
        direct = np.append(self.solver.direct(), np.nan)[self.sampled]
        return np.where(np.isnan(direct), np.nan, [indicator(direct) for indicator in self.indicators])

    def out_of_range(self, psi: Parameters) -> Array:
        return np.zeros(len(self.sampled))


class AreaCentre:
    def __init__(self, block: AreaBlock, psi: Parameters) -> None:
        self._block, self._psi = block, psi
        self._law = law = block.solver.conditional(psi, block.sample)
        self._sorted_draws: Array | None = None
        self._is_rough = np.zeros((len(block.indicators), len(block.sampled), 1), dtype=bool)
        moments = self._moments(psi, law)
        if not all(indicator.is_theta for indicator in block.indicators) and not law.is_discrete:
            fine = self._fine_moments(psi, law)
            self._is_rough = np.abs(fine[0] - moments[0]) > _ROUGH * np.sqrt(np.minimum(fine[1], moments[1]))
            self._is_rough[[indicator.is_theta for indicator in block.indicators]] = False
            moments = np.where(self._is_rough, fine, moments)
        self.mean, self.variance = moments[..., 0]

    @property
    def sorted_draws(self) -> Array:
        if self._sorted_draws is None:
            self._sorted_draws = np.sort(self._quantiles(self._psi, self._law)[:, :, 0])
        return self._sorted_draws

    def draws_on_demand(self) -> Callable[[], Array]:
        block, psi = self._block, self._psi

        def draws() -> Array:
            streams = (generator(stream(block.seed, "order", key)) for key in block.keys)
            scores = np.array([rng.permutation(block.scores) for rng in streams])
            with np.errstate(over="ignore", invalid="ignore"):
                return block.values(psi, block.solver.conditional(psi, block.sample).quantile(scores[:, None]))[:, :, 0]

        return draws

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        law = self._block.solver.conditional(psi, self._block.select(observed))
        moments = self._moments(psi, law)
        if self._is_rough.any():
            moments = np.where(self._is_rough, self._fine_moments(psi, law), moments)
        return Predictive(moments[0], moments[1], np.sort(self._quantiles(psi, law)) if draws else None)

    def reach(self) -> Reach:
        block, tails = self._block, self._law.tails()
        finite = np.full(self.mean.shape, 2)
        if tails is not None:
            effects, log_mass = tails
            far = block.values(self._psi, effects.reshape(len(effects), 1, -1)).reshape(-1, *effects.shape)
            finite = np.stack([count_moments(far[:, area], log_mass[area]) for area in range(len(effects))], axis=1)
        values = block.values(self._psi, self._law.quantile(EXTREME_SCORES[None, None]))[:, :, 0]
        return Reach(finite, *usual_range(values))

    def problems(self) -> dict[str, Array]:
        return {}

    def _quantiles(self, psi: Parameters, law: EffectLaw) -> Array:
        return self._block.values(psi, law.quantile(self._block.scores[None, None]))

    def _moments(self, psi: Parameters, law: EffectLaw) -> Array:
        nodes, weights = law.nodes()
        return _weighted_moments(self._block.values(psi, nodes), weights)

    def _fine_moments(self, psi: Parameters, law: EffectLaw) -> Array:
        return _weighted_moments(self._block.values(psi, law.quantile(_FINE_SCORES[None, None])), _FINE_WEIGHTS)


def _weighted_moments(values: Array, weights: Array) -> Array:
    """The means and variances (2, K, A, B) of values (K, A, B, Q)."""
    mean = np.vecdot(values, weights)
    values -= mean[..., None]
    return np.stack([mean, np.vecdot(values * values, weights)])
