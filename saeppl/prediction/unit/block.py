"""Prediction for a block of areas under a unit-level model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy import special

from saeppl.core.arrays import AREA, Areas, Array, Effects, Observed, Parameters, Sample
from saeppl.core.contract import (
    EffectLaw,
    Pool,
    PoolingResponse,
    ScalarLaw,
    Simulated,
    UnitResponse,
    UnitSolver,
    is_informative,
    pooling_response,
)
from saeppl.core.tails import EXTREME_SCORES, TAIL_SCORES, count_moments
from saeppl.data.population.records import AreaUnits
from saeppl.indicators.catalogue import Indicator, evaluate
from saeppl.prediction.block import Predictive, outlying_areas, usual_range
from saeppl.prediction.effect_draws import joint_scores, one_effect_each, order_like, scores_around, true_effects
from saeppl.prediction.unit.given import Given, ScalarEffect
from saeppl.prediction.unit.integrals import Integrals
from saeppl.prediction.unit.one_area import AreaPredictor, OneAreaDistribution
from saeppl.prediction.unit.plug_in import StandInEstimate, stand_in
from saeppl.prediction.unit.simulation import AreaSimulation
from saeppl.runtime.workers import Workers
from saeppl.survey.estimators import Observations

_BLOCK_AREAS, _BLOCK_UNITS = 16, 100_000
_EDGE_PROBE_SCORES = special.ndtri((np.arange(64) + 0.5) / 64)


@dataclass(frozen=True)
class UnitTargets:
    """The areas to predict under a unit-level model. Each reader loads the units of one portion of them."""

    solver: UnitSolver
    readers: Sequence[Callable[[Workers], Sequence[AreaUnits]]]
    indicators: Sequence[Indicator]
    seed: int
    draws: int
    predictor: str
    posterior: Parameters | None = None  # draws that stand in for the fit, under a solver that has its own
    places: Mapping[str, int] | None = None  # by the area's key, if the areas depend on each other
    response: UnitResponse | None = None  # stands in for the solver's own
    area_by_area = None

    def selection(self, cells: Sequence[AreaUnits]) -> Areas:
        """Return the areas of these cells."""
        keys = [cell.key for cell in cells]
        places = None if self.places is None else np.array([self.places[key.partition("\0")[0]] for key in keys])
        return self.solver.sample.choose(np.array([cell.sampled for cell in cells]), keys, places=places)

    @property
    def portions(self) -> list[Callable[[Workers], UnitBlocks]]:
        """One portion for each reader. A portion carries only its own reader, so that it pickles small."""
        return [partial(UnitBlocks, replace(self, readers=()), read) for read in self.readers]


class UnitBlocks:
    """The `Blocks` of one portion of the population, whose units have been read into memory."""

    def __init__(self, targets: UnitTargets, read: Callable[[Workers], Sequence[AreaUnits]], workers: Workers) -> None:
        self.targets = targets
        self.cells = read(workers)
        self._integrals = Integrals.of(targets.solver, targets.indicators)

    def partition(self, replicates: int) -> list[slice]:
        """Split the areas into blocks with a limited number of areas and units."""
        parts = []
        start = 0
        units = 0
        sample = self.targets.solver.sample
        # The draws of a sampled level's effect take about as much memory as 500 units do.
        levels = sum((sample.levels_in_order(term)[1] for term in sample.rows.groups), np.zeros(sample.n_areas))
        for stop, area in enumerate(self.cells, start=1):
            units += len(area.rows) + 500 * levels[area.sampled] * (area.sampled >= 0)
            if stop - start == _BLOCK_AREAS or units >= _BLOCK_UNITS or stop == len(self.cells):
                parts.append(slice(start, stop))
                start, units = stop, 0
        return parts

    def block(self, part: slice) -> UnitBlock:
        """Build the block for a slice of the areas."""
        return UnitBlock(self.targets, self.cells[part], self._integrals)


def _predictor(targets: UnitTargets, area: AreaUnits, n_sample: int, integrals: Integrals) -> AreaPredictor:
    response = targets.response or targets.solver.response
    if area.sampled >= 0 and area.keeps_sample and is_informative(targets.solver):
        response = targets.solver.remainder(area.sampled)
        integrals = Integrals(response, targets.indicators, error_tables=integrals.error_tables)
    simulation = AreaSimulation(area, n_sample, response, targets.seed, targets.draws)
    return AreaPredictor(simulation, targets.indicators, integrals)


def _scalar_effects(law: ScalarLaw, draws: Array) -> list[ScalarEffect]:
    """Split a law and its draws (A, B, L + 1), of which the last is the median, by area."""
    return list(map(ScalarEffect, *law.nodes(), draws[..., :-1], draws[..., -1:]))


class UnitBlock:
    """A `Block` of areas under a unit-level model."""

    def __init__(self, targets: UnitTargets, areas: Sequence[AreaUnits], integrals: Integrals) -> None:
        self._targets, self._solver = targets, targets.solver
        self._areas = areas
        self._indicators = targets.indicators
        self._seed = targets.seed
        self.posterior = targets.posterior
        self._last_draws: tuple[Parameters, Array] | None = None
        self._last_law: tuple[Parameters, EffectLaw] | None = None
        self._sampled = np.array([area.sampled for area in areas])
        self._sample = self._solver.sample.select(self._sampled)
        self.selection = targets.selection(areas)
        self.bounds = np.array([indicator.bounds for indicator in self._indicators]).reshape(-1, 2)
        n_sample = [
            size if area.members is None else len(area.members)
            for area, size in zip(areas, self._sample.sizes, strict=True)
        ]
        self._pooling = pooling_response(self._solver) if integrals.has_any else None
        self._pools = [self._pool(self._pooling, index) for index in range(len(areas))] if self._pooling else []
        own = [integrals.when_close if pool.is_close else integrals for pool in self._pools] or [integrals] * len(areas)
        self.predictors = [_predictor(targets, *parts) for parts in zip(areas, n_sample, own, strict=True)]
        self._simulations = [predictor.simulation for predictor in self.predictors]
        self.sizes = np.array([simulation.roster.total for simulation in self._simulations])
        self.stand_ins = [stand_in(targets.predictor, predictor) for predictor in self.predictors]

    def _pool(self, response: PoolingResponse, index: int) -> Pool:
        levels = {term: len(own[index]) for term, own in self.selection.levels.items()}
        return response.pool(self._areas[index].rows, self._areas[index].simulated.weights, levels)

    def centre(self, psi: Parameters) -> UnitLevelDistribution:
        """Return the distribution of θ given the survey, under one parameter vector."""
        return UnitLevelDistribution(self, psi)

    def scores_under(self, psi: Parameters) -> tuple[Effects, Sequence[Array]]:
        """Return the normal scores that a fit and its replicates share, and the order to show each area's draws in.

        An extra last draw has scores of zero, for the median.
        """
        leading = np.array([simulation.scores for simulation in self._simulations])
        drawn = scores_around(self._solver, self.selection, leading, self._seed, "effects")
        orders = [predictor.shuffle for predictor in self.predictors]
        if (joint := joint_scores(self._solver, psi, self.selection, self._seed, leading.shape[1])) is not None:
            orders = list(order_like(leading, joint[..., 0]))
            for own, order, scores in zip(drawn.terms[AREA], orders, joint, strict=True):
                own[0, order, 1:] = scores[:, 1:]
        return Effects.join([drawn, self._at_leading(np.zeros(1))], axis=2), orders

    def _at_leading(self, scores: Array) -> Effects:
        """Return scores that equal `scores` (L,) for each area's first effect, and zero for any others."""
        return scores_around(self._solver, self.selection, np.tile(scores, (len(self._areas), 1)), None)

    def given(
        self, psi: Parameters, scores: Effects, observed: Observed | None = None, is_centre: bool = False
    ) -> Iterator[Given]:
        """Yield what each area is conditioned on. `is_centre` marks the fit itself, as opposed to its replicates."""
        law = self._law(psi) if is_centre else self._solver.condition(psi, observed).select(self.selection)
        is_scalar, of_areas = self._solver.capabilities.scalar_effect, scores.terms[AREA]
        if not is_centre and not is_scalar:
            scores = scores.take(draws=np.r_[: max(simulation.anchors for simulation in self._simulations), -1])
        effects = law.draw(scores)
        scalars: Sequence[ScalarEffect | None] = [None] * len(self._areas)
        if self._pooling:
            pooled = self._pooling.pooled_law(psi, law, self._pools)
            scalars = _scalar_effects(pooled, pooled.quantile(of_areas[..., 0]))
        elif is_scalar:
            scalars = _scalar_effects(cast(ScalarLaw, law), effects.scalars)
        drawn, medians = (effects.take(draws=part).by_area(self.selection) for part in (slice(-1), slice(-1, None)))
        for parts in zip(self._kept(self._select(observed)), drawn, medians, scalars, strict=True):
            yield Given(psi, *parts)

    def realise(self, psi: Parameters, simulated: Simulated) -> Array:
        """Simulate the population behind each simulated survey, and return its indicators (K, A, B)."""
        effects = true_effects(self._solver, psi, simulated, self.selection, self._seed)
        block = self if simulated.response is None else self._under(simulated.response)
        return block._populations(psi, effects, self._select(simulated.observed))

    def _under(self, response: UnitResponse) -> UnitBlock:
        """Return the same areas, with units that follow another response."""
        return UnitBlock(replace(self._targets, response=response), self._areas, Integrals(response, []))

    def outlying(self, psi: Parameters, shape: tuple[int, ...]) -> dict[str, Array]:
        """Flag the areas whose data a robust fit discounts."""
        return outlying_areas(self._solver, self._law(psi), shape)

    def draw_each(self, psi: Parameters) -> Array:
        """Simulate one population under each parameter vector, and return its indicators (K, A, B)."""
        if self._last_draws is None or self._last_draws[0] is not psi:
            effects = one_effect_each(self._solver, psi, self.selection, self._seed)
            self._last_draws = psi, self._populations(psi, effects, self._sample)
        return self._last_draws[1]

    def _populations(self, psi: Parameters, effects: Effects, sample: Sample) -> Array:
        parts = zip(self.predictors, effects.by_area(self.selection), self._kept(sample), strict=True)
        in_batches = self._solver.capabilities.has_posterior
        return np.stack([one.populations(psi, own, kept, in_batches) for one, own, kept in parts], axis=1)

    def finite_moments(self, psi: Parameters) -> Array:
        """Return how many of the first two moments are finite (K, A), judging by the effect's tails."""
        finite = np.full((len(self._indicators), len(self._areas)), 2)
        if self._solver.capabilities.scalar_effect and (tails := cast(ScalarLaw, self._law(psi)).tails()) is not None:
            for index, (simulation, effects, log_mass) in enumerate(zip(self._simulations, *tails, strict=True)):
                if len(simulation.area.rows):
                    finite[:, index] = count_moments(self._far_out(simulation, psi, effects), log_mass)
        if not self._solver.capabilities.normal_effects:
            # Data tame an area's tails, so only the unsampled areas are probed.
            for index in np.flatnonzero(self._sampled < 0).tolist():
                if len(self._simulations[index].area.rows):
                    finite[:, index] = self._prior_moments(psi, index)
        return finite

    def _prior_moments(self, psi: Parameters, index: int) -> Array:
        """Return the fewest finite moments (K,) along the tails of any one of an unsampled area's effects."""
        area = self.selection.take(np.array([index]))
        law, counts = self._solver.prior(psi).select(area), []
        for entry in range(self._solver.capabilities.terms[AREA]):
            scores = scores_around(self._solver, area, np.zeros((1, TAIL_SCORES.size)), None)
            scores.terms[AREA][..., entry] = TAIL_SCORES.ravel()
            theta = evaluate(self._indicators, *self._simulations[index].probe_far_out(psi, law.draw(scores)))
            counts.append(count_moments(theta.reshape(-1, *TAIL_SCORES.shape), -(TAIL_SCORES**2) / 2))
        return np.min(counts, axis=0)

    def reach(self, psi: Parameters) -> tuple[Array, Array]:
        """Return the lowest and highest values that each indicator can take, each (K, A)."""
        lowest, highest = np.repeat(self.bounds.T[..., None], len(self._areas), axis=-1).astype(float)
        for row, indicator in enumerate(self._indicators):
            highest[row] = [indicator.among(size).bounds[1] for size in self.sizes]
        if any(is_level := [indicator.is_level for indicator in self._indicators]):
            extremes = self._law(psi).draw(self._at_leading(EXTREME_SCORES)).by_area(self.selection)
            for index, simulation in enumerate(self._simulations):
                if len(simulation.area.rows):
                    y = simulation.probe_far_out(psi, extremes[index])[0]
                    lowest[is_level, index], highest[is_level, index] = usual_range(y.ravel())
        return lowest, highest

    def _far_out(self, simulation: AreaSimulation, psi: Parameters, effects: Array) -> Array:
        """Return the indicators (K, 2, T) of a few units at effects far out in each tail."""
        theta = evaluate(self._indicators, *simulation.probe_far_out(psi, Effects.of_one_area(effects.ravel())))
        return theta.reshape(-1, *effects.shape)

    def observations(self) -> list[Observations | None]:
        """Return each area's sampled units, or None where the survey does not describe them fully."""
        found: list[Observations | None] = []
        starts = self._solver.sample.starts
        for area, y, size in zip(self._areas, self._own(self._sample), self.sizes, strict=True):
            if area.surveyed is None or area.selection is None:
                found.append(None)
                continue
            people = area.surveyed.weights
            selection = area.selection
            selection = selection if people is None else replace(selection, weights=selection.weights * people)
            units = starts[area.sampled] + (np.arange(y.shape[1]) if area.members is None else area.members)
            found.append(Observations(y[0], selection, area.surveyed.threshold, size, units))
        return found

    def direct(self) -> Array:
        """Return the Hájek estimates (K, A), with NaN for an area that has no usable sample."""
        nothing = np.full(len(self._indicators), np.nan)
        return np.array([one.hajek(self._indicators) if one else nothing for one in self.observations()]).T

    def out_of_range(self, psi: Parameters) -> Array:
        """Estimate, from a few units, the share (A,) of responses outside the transformation's range."""
        shares = np.zeros(len(self._areas))
        lower, upper = self._solver.response.edges(psi)
        if np.isfinite([lower, upper]).any():
            effects = self._law(psi).draw(self._at_leading(_EDGE_PROBE_SCORES)).by_area(self.selection)
            for index, simulation in enumerate(self._simulations):
                if len(simulation.area.rows):
                    y = simulation.probe(psi, effects[index])
                    shares[index] = np.mean((y <= lower) | (y >= upper))
        return shares

    def _law(self, psi: Parameters) -> EffectLaw:
        """Return the effects' distribution given the survey. It is cached, because a graph model's is slow."""
        if self._last_law is None or self._last_law[0] is not psi:
            self._last_law = psi, self._solver.condition(psi).select(self.selection)
        return self._last_law[1]

    def _select(self, observed: Observed | None) -> Sample:
        return self._sample if observed is None else self._solver.sample.observing(observed).select(self._sampled)

    def _own(self, sample: Sample) -> list[Array]:
        """Return the sampled responses (B, n) that belong to each cell."""
        responses = zip(self._areas, np.split(sample.observed["y"], sample.starts[1:], axis=1), strict=True)
        return [y if area.members is None else y[:, area.members] for area, y in responses]

    def _kept(self, sample: Sample) -> list[Array]:
        """Return each cell's sampled responses that count as part of its population, which may be none."""
        if not self._areas[0].keeps_sample:
            return [sample.observed["y"][:, :0]] * len(self._areas)
        return self._own(sample)


class UnitLevelDistribution:
    """The `FittedDistribution` of a block under a unit-level model, stacked from those of its areas."""

    def __init__(self, block: UnitBlock, psi: Parameters) -> None:
        self._block = block
        self._psi = psi
        given = list[Given]()
        if block.posterior is None:
            self._scores, orders = block.scores_under(psi)
            given = list(block.given(psi, self._scores, is_centre=True))
        self._areas = list(map(OneAreaDistribution, block.predictors, given))
        if block.posterior is not None:
            self._draws = block.draw_each(block.posterior)
            self.mean, self.variance = self._draws.mean(axis=-1), self._draws.var(axis=-1, ddof=1)
        else:
            self.mean = np.stack([area.mean for area in self._areas], axis=1)
            self.variance = np.stack([area.variance for area in self._areas], axis=1)
            pairs = zip(self._areas, orders, strict=True)
            self._draws = np.stack([area.draws[:, order] for area, order in pairs], axis=1)
        self.estimate, self.leading, self.sorted_draws = self.mean, self.variance, np.sort(self._draws)
        self._stand_ins = [
            StandInEstimate(predictor, one) for predictor, one in zip(block.stand_ins, given, strict=False) if predictor
        ]
        if self._stand_ins:
            self.estimate = np.stack([area.estimate for area in self._stand_ins], axis=1)
            self.leading = self.variance + (self.estimate - self.mean) ** 2

    def draws_on_demand(self) -> Callable[[], Array]:
        """Return a function that gives the draws (K, A, L) in random order."""
        return partial(np.asarray, self._draws)

    def finite_moments(self) -> Array:
        """Return how many of the first two moments are finite, (K, A)."""
        return self._block.finite_moments(self._psi)

    def reach(self) -> tuple[Array, Array]:
        """Return the range of each indicator, widened to hold every draw. Each end is (K, A)."""
        lowest, highest = self._block.reach(self._psi)
        return np.fmin(lowest, self.sorted_draws[..., 0]), np.fmax(highest, self.sorted_draws[..., -1])

    def problems(self) -> dict[str, Array]:
        """Flag the indicators and areas that have draws below the indicator's lower bound, and outlying areas."""
        outlying = self._block.outlying(self._psi, self.mean.shape) if self._block.posterior is None else {}
        return outlying | {
            "Some draws of the indicator divide by a negative income, so its estimate and MSE are unstable": (
                self.sorted_draws[..., 0] < self._block.bounds[:, :1] - 1e-9
            )
        }

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        """Recompute each area under other parameters or other data."""
        given = list(self._block.given(psi, self._scores, observed))
        means, variances, values = zip(
            *map(partial(OneAreaDistribution.vary, draws=draws), self._areas, given), strict=True
        )
        estimate, leading = mean, variance = np.stack(means, 1), np.stack(variances, 1)
        if self._stand_ins:
            estimate = np.stack(list(map(StandInEstimate.vary, self._stand_ins, given)), 1)
            leading = variance + (estimate - mean) ** 2
        return Predictive(mean, variance, estimate, leading, np.stack(values, 1) if draws else None)
