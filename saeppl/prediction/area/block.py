"""Prediction for a block of areas under an area-level model, where θ is a function of the effect alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from saeppl.core.area_contract import AreaFormulas, Predictor
from saeppl.core.arrays import Areas, Array, Observed, Parameters, Rows, Sample, weighted_moments
from saeppl.core.contract import ScalarLaw, Simulated, Solver, has_scalar_independent_areas, scalar_law
from saeppl.core.scales import IdentityScale
from saeppl.core.streams import generator, stream
from saeppl.core.tails import EXTREME_SCORES, count_moments
from saeppl.indicators.of_theta import ThetaFunction
from saeppl.prediction.block import Predictive, outlying_areas, usual_range
from saeppl.prediction.effect_draws import joint_scores, one_effect_each, order_like, true_effects
from saeppl.runtime.workers import Workers

_BLOCK_CELLS = 1 << 21  # areas × replicates × draws
_LARGEST_BLOCK = 1024

# A function with a jump, such as θ > 0.2, needs closer nodes. With these its mean is within 0.002.
_FINE_SCORES = np.linspace(-7, 7, 1601)
_FINE_WEIGHTS = np.exp(-0.5 * _FINE_SCORES**2) / np.exp(-0.5 * _FINE_SCORES**2).sum()
_ROUGH = 1e-3  # use the closer nodes if they move the mean by more than this many standard deviations


@dataclass(frozen=True)
class AreaTargets:
    """The areas to predict under an area-level model. They fit in memory, so they also serve as their own `Blocks`."""

    solver: Solver
    formulas: AreaFormulas
    predictor: Predictor  # predicts θ itself; functions of θ are always predicted by their conditional means
    keys: Sequence[str]
    sampled: Array  # (A,) each area's position in the survey, or -1
    rows: Rows
    sizes: Array  # (A,) population sizes, or NaN if unknown
    indicators: Sequence[ThetaFunction]
    seed: int
    draws: int
    places: Array | None = None  # (A,) if the areas depend on each other
    cells = ()

    @property
    def area_by_area(self) -> AreaTargets:
        """These same targets, since they are the single areas of an area-level model."""
        return self

    @property
    def is_theta_alone(self) -> bool:
        """Whether θ itself is the only indicator, with no functions of it."""
        return all(indicator.is_theta for indicator in self.indicators)

    def values(self, effects: Array) -> Array:
        """Return the indicators (K, ...) at effects of any shape."""
        theta = self.formulas.scale.inverse(effects)
        return np.stack([indicator(theta) for indicator in self.indicators])

    @property
    def portions(self) -> list[Callable[[Workers], AreaTargets]]:
        """One portion, which holds every area."""
        return [lambda workers: self]

    def take(self, order: Array) -> AreaTargets:
        """Return the targets for the areas at these positions, in this order."""
        keys = [self.keys[area] for area in order]
        places = None if self.places is None else self.places[order]
        return replace(
            self,
            keys=keys,
            sampled=self.sampled[order],
            rows=self.rows.take(order),
            sizes=self.sizes[order],
            places=places,
        )

    def partition(self, replicates: int) -> list[slice]:
        """Split the areas into blocks whose draws for all replicates fit in memory."""
        size = int(np.clip(_BLOCK_CELLS // (max(replicates, 1) * self.draws), 1, _LARGEST_BLOCK))
        return [slice(start, start + size) for start in range(0, len(self.sampled), size)]

    def block(self, part: slice) -> AreaBlock:
        """Build the block for a slice of the areas."""
        return AreaBlock(self, part)


class AreaBlock:
    """A `Block` of areas under an area-level model."""

    def __init__(self, targets: AreaTargets, part: slice) -> None:
        self.targets = targets
        self.solver = targets.solver
        self.indicators = targets.indicators
        self.part = part
        self.keys = targets.keys[part]
        self.sampled = targets.sampled[part]
        places = None if targets.places is None else targets.places[part]
        self.selection = Areas(self.sampled, self.keys, targets.rows.take(part), places=places)
        self.sample = self.solver.sample.select(self.sampled, self.selection.rows, places)
        self.sizes = targets.sizes[part]
        # No simulation is needed: the l-th of L draws is the quantile at l / (L + 1).
        self.scores = special.ndtri(np.arange(1, targets.draws + 1) / (targets.draws + 1))

    def centre(self, psi: Parameters) -> AreaLevelDistribution:
        """Return the distribution of θ given the survey, under one parameter vector."""
        return AreaLevelDistribution(self, psi)

    def law(self, psi: Parameters, observed: Observed | None = None) -> ScalarLaw:
        """Return the distribution of these areas' effects given the survey, or given other data sets."""
        return scalar_law(self.solver, self.solver.condition(psi, observed), self.selection)

    def select(self, observed: Observed | None) -> Sample:
        """Return these areas' part of the survey, or of other data sets if they are given."""
        if observed is None:
            return self.sample
        return self.solver.sample.observing(observed).select(self.sampled, self.sample.area_rows, self.sample.places)

    def values(self, effects: Array) -> Array:
        """Return the indicators (K, ...) at effects of any shape."""
        return self.targets.values(effects)

    def limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return each indicator's lowest and highest value (K, A) for effects between `lower` and `upper` (A,)."""
        values = self.values(np.linspace(lower, upper, 2 if self.targets.is_theta_alone else 65))
        return np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)

    def pivot(self, psi: Parameters, observed: Observed | None = None) -> tuple[Array, Array]:
        """Return the predicted effect and the variance of its error at known parameters, each (A, B)."""
        rule = self.targets.predictor.pivot
        return rule(psi, self.select(observed)) if rule else self.law(psi, observed).moments()

    def true_effects(self, psi: Parameters, simulated: Simulated) -> Array:
        """Return the true effects (A, B) behind B simulated surveys."""
        return true_effects(self.solver, psi, simulated, self.selection, self.targets.seed).scalars[..., 0]

    def realise(self, psi: Parameters, simulated: Simulated) -> Array:
        """Return the true indicators (K, A, B) behind B simulated surveys."""
        return self.values(self.true_effects(psi, simulated))

    def draw_each(self, psi: Parameters) -> Array:
        """Draw the indicators (K, A, B) once under each parameter vector, given the survey."""
        return self.values(one_effect_each(self.solver, psi, self.selection, self.targets.seed).scalars[..., 0])

    def direct(self) -> Array:
        """Return each indicator at the area's direct estimate, (K, A). Unsampled areas get NaN."""
        direct = np.where(self.sampled >= 0, self.targets.formulas.direct[self.sampled], np.nan)
        return np.where(np.isnan(direct), np.nan, [indicator(direct) for indicator in self.indicators])

    def observations(self) -> list[None]:
        """Return None for each area, because an area-level model sees no units."""
        return [None] * len(self.sampled)

    def out_of_range(self, psi: Parameters) -> Array:
        """Return zero for each area, because no responses are simulated."""
        return np.zeros(len(self.sampled))


class AreaLevelDistribution:
    """The `FittedDistribution` of a block under an area-level model, computed without simulation."""

    def __init__(self, block: AreaBlock, psi: Parameters) -> None:
        self._block = block
        self._psi = psi
        self._law = law = block.law(psi)
        self._sorted_draws: Array | None = None
        self._is_theta = np.array([indicator.is_theta for indicator in block.indicators])[:, None, None]
        self._is_rough = np.zeros_like(self._is_theta)
        if not self._is_theta.all() and not law.is_discrete:
            coarse, fine = self._moments(law), self._fine_moments(law)
            apart = np.abs(fine[0] - coarse[0]) > _ROUGH * np.sqrt(np.minimum(fine[1], coarse[1]))
            self._is_rough = apart & ~self._is_theta
        own = self._predictive(psi, block.sample, law, draws=False)
        self.mean, self.variance = own.mean[..., 0], own.variance[..., 0]
        self.estimate, self.leading = own.estimate[..., 0], own.leading[..., 0]

    @property
    def sorted_draws(self) -> Array:
        """Quantiles of the effect turned into indicators and sorted, (K, A, L)."""
        if self._sorted_draws is None:
            self._sorted_draws = self._sorted(self._law)[:, :, 0]
        return self._sorted_draws

    def draws_on_demand(self) -> Callable[[], Array]:
        """Return a function that gives the draws (K, A, L), ordered so that they are joint draws of the areas."""
        block = self._block
        psi = self._psi

        def draws() -> Array:
            seed = block.targets.seed
            if (joint := joint_scores(block.solver, psi, block.selection, seed, len(block.scores))) is not None:
                scores = block.scores[order_like(block.scores, joint[..., 0])]
            else:
                scores = np.array(
                    [generator(stream(seed, "order", key)).permutation(block.scores) for key in block.keys]
                )
            with np.errstate(over="ignore", invalid="ignore"):
                return block.values(block.law(psi).quantile(scores[:, None]))[:, :, 0]

        return draws

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        """Recompute the distribution under other parameters or other data."""
        sample = self._block.select(observed)
        solver = self._block.solver
        # An area that needs only its own data has the same prediction whenever its count repeats.
        if (
            draws
            or len(psi) > 1
            or not has_scalar_independent_areas(solver)
            or not (repeats := _without_repeats(sample))
        ):
            return self._predictive(psi, sample, self._block.law(psi, observed), draws)
        sample, position = repeats
        few = self._predictive(psi, sample, solver.law_given(psi, sample), draws=False)
        parts = (few.mean, few.variance, few.estimate, few.leading)
        mean, variance, estimate, leading = (np.take_along_axis(part, position[None], axis=-1) for part in parts)
        return Predictive(mean, variance, estimate, leading, None)

    def finite_moments(self) -> Array:
        """Return how many of the first two moments are finite (K, A), judging by the effect's tails."""
        if (tails := self._law.tails()) is None:
            return np.full(self.mean.shape, 2)
        far = self._block.values(tails[0])
        log_mass = tails[1]
        return np.stack([count_moments(far[:, area], log_mass[area]) for area in range(len(log_mass))], axis=1)

    def reach(self) -> tuple[Array, Array]:
        """Return the lowest and highest values that each indicator can take, each (K, A)."""
        block = self._block
        extremes = self._law.quantile(EXTREME_SCORES[None, None])[:, 0]
        if block.targets.formulas.is_unbounded:  # at zero variance the quantiles coincide, so spread them out
            extremes = np.hstack([extremes, extremes[:, :1] + EXTREME_SCORES * (1 + np.abs(extremes[:, :1]))])
        return usual_range(block.values(extremes))

    def problems(self) -> dict[str, Array]:
        """Flag the areas whose data a robust fit discounts."""
        return outlying_areas(self._block.solver, self._law, self.mean.shape)

    def _predictive(self, psi: Parameters, sample: Sample, law: ScalarLaw, draws: bool) -> Predictive:
        mean, variance = self._moments(law)
        if self._is_rough.any():
            mean, variance = np.where(self._is_rough, self._fine_moments(law), (mean, variance))
        predictor, estimate, leading = self._block.targets.predictor, mean, variance
        if predictor.estimate:
            estimate = np.where(self._is_theta, predictor.estimate(psi, sample), mean)
            leading = variance + (estimate - mean) ** 2
        if predictor.leading:
            leading = np.where(self._is_theta, predictor.leading(psi, sample), leading)
        return Predictive(mean, variance, estimate, leading, self._sorted(law) if draws else None)

    def _sorted(self, law: ScalarLaw) -> Array:
        return np.sort(self._block.values(law.quantile(self._block.scores[None, None])))

    def _moments(self, law: ScalarLaw) -> tuple[Array, Array]:
        targets = self._block.targets
        if targets.is_theta_alone and isinstance(targets.formulas.scale, IdentityScale):
            mean, variance = law.moments()
            return mean[None], variance[None]
        nodes, weights = law.nodes()
        return weighted_moments(self._block.values(nodes), weights)

    def _fine_moments(self, law: ScalarLaw) -> tuple[Array, Array]:
        return weighted_moments(self._block.values(law.quantile(_FINE_SCORES[None, None])), _FINE_WEIGHTS)


def _without_repeats(sample: Sample) -> tuple[Sample, Array] | None:
    """Reduce B simulated data sets of counts to each area's distinct counts.

    Return the reduced sample and each original count's position (A, B) in it. Return None unless there are several
    data sets that hold only counts.
    """
    y = sample.observed["y"]
    if len(sample.observed) > 1 or len(y) == 1 or not y.size or (y != np.round(y)).any():
        return None
    order = y.argsort(axis=0)
    ordered = np.take_along_axis(y, order, axis=0)
    ranks = (np.diff(ordered, axis=0, prepend=ordered[:1]) != 0).cumsum(axis=0)
    distinct = np.tile(ordered[0], (ranks.max() + 1, 1))
    position = np.zeros((sample.n_areas, len(y)), dtype=int)
    np.put_along_axis(distinct, ranks, ordered, axis=0)
    position[np.flatnonzero(sample.sizes), order] = ranks
    return sample.observing({"y": distinct}), position
