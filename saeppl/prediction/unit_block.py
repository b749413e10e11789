"""Prediction for a block of areas under a unit-level model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from saeppl.arrays import Array, Observed, Parameters, Sample
from saeppl.contract import Simulated, UnitSolver
from saeppl.data.population import AreaUnits
from saeppl.indicators.catalogue import Indicator, evaluate
from saeppl.indicators.draws import Roster
from saeppl.prediction.block import Predictive
from saeppl.prediction.integrals import Integrals
from saeppl.prediction.simulation import AreaSimulation
from saeppl.prediction.tails import count_moments
from saeppl.prediction.unit_area import AreaCentre, AreaPredictor, Given
from saeppl.streams import generator, stream

_BLOCK_AREAS, _BLOCK_UNITS = 8, 50_000
_EDGE_PROBE_DRAWS = 64


@dataclass(frozen=True)
class UnitTargets:
    """Everything that is to be predicted, in blocks that do not depend on the number of workers."""

    solver: UnitSolver
    areas: Sequence[AreaUnits]
    indicators: Sequence[Indicator]
    integrals: Integrals
    seed: int
    draws: int

    def partition(self) -> list[slice]:
        parts, start, units = [], 0, 0
        for stop, area in enumerate(self.areas, start=1):
            units += len(area.rows)
            if stop - start == _BLOCK_AREAS or units >= _BLOCK_UNITS or stop == len(self.areas):
                parts.append(slice(start, stop))
                start, units = stop, 0
        return parts

    def block(self, part: slice) -> UnitBlock:
        return UnitBlock(self, self.areas[part])


class UnitBlock:
    def __init__(self, targets: UnitTargets, areas: Sequence[AreaUnits]) -> None:
        self._solver, self._areas, self._indicators = targets.solver, areas, targets.indicators
        self._seed = targets.seed
        self._sampled = np.array([area.sampled for area in areas])
        self._sample = self._solver.sample.select(self._sampled)
        self.bounds = np.array([indicator.bounds for indicator in self._indicators])
        self._simulations = [
            AreaSimulation(area, n_sample, self._solver.response, targets.seed, targets.draws)
            for area, n_sample in zip(areas, self._sample.sizes, strict=True)
        ]
        self.predictors = [AreaPredictor(one, self._indicators, targets.integrals) for one in self._simulations]

    def centre(self, psi: Parameters) -> UnitCentre:
        return UnitCentre(self, psi)

    def given(self, psi: Parameters, observed: Observed | None = None) -> Iterator[Given]:
        sample = self._select(observed)
        law = self._solver.conditional(psi, sample)
        effects = law.quantile(np.array([one.scores for one in self._simulations])[:, None])
        for parts in zip(self._kept(sample), *law.nodes(), effects, strict=True):
            yield Given(psi, *parts)

    def realise(self, psi: Parameters, simulated: Simulated) -> Array:
        effects = simulated.effects[:, self._sampled].T
        unsampled = np.flatnonzero(self._sampled < 0)
        if len(unsampled):
            streams = (stream(self._seed, "true effect", self._areas[index].key) for index in unsampled.tolist())
            scores = np.array([generator(one).standard_normal(effects.shape[1]) for one in streams])
            prior = self._solver.conditional(psi, self._sample.select(unsampled))
            effects[unsampled] = prior.quantile(scores.reshape(len(scores), len(psi), -1)).reshape(scores.shape)
        parts = zip(self._simulations, effects, self._kept(self._select(simulated.observed)), strict=True)
        return np.stack([one.populations(self._indicators, psi, *rest) for one, *rest in parts], axis=1)

    def finite_moments(self, psi: Parameters) -> Array:
        finite = np.full((len(self._indicators), len(self._areas)), 2)
        tails = self._solver.conditional(psi, self._sample).tails()
        if tails is not None:
            for index, (simulation, effects, log_density) in enumerate(zip(self._simulations, *tails, strict=True)):
                if len(simulation.area.rows):
                    theta = evaluate(self._indicators, *simulation.probe(psi, effects.ravel(), same_noise=True))
                    finite[:, index] = count_moments(theta.reshape(-1, *effects.shape), effects, log_density)
        return finite

    def direct(self) -> Array:
        """Each indicator on the area's sample alone, (K, A); NaN where there is none."""
        values = np.full((len(self._indicators), len(self._areas)), np.nan)
        samples = np.split(self._sample.y, self._sample.starts[1:])
        for index, (area, y) in enumerate(zip(self._areas, samples, strict=True)):
            if len(y) and area.surveyed is not None:
                roster = Roster(len(y), area.surveyed.weights, area.surveyed.threshold)
                expansion = self._simulations[index].roster.weights.sum() / roster.weights.sum()
                values[:, index] = evaluate(self._indicators, y[None], roster)[:, 0]
                values[[item.is_total for item in self._indicators], index] *= expansion
        return values

    def out_of_range(self, psi: Parameters) -> Array:
        """The share of each area's simulated responses that fall outside the transformation's range."""
        shares = np.zeros(len(self._areas))
        lower, upper = self._solver.response.edges(psi)
        if np.isfinite([lower, upper]).any():
            for index, (simulation, given) in enumerate(zip(self._simulations, self.given(psi), strict=True)):
                if len(simulation.area.rows):
                    effects = np.sort(given.effects[0])
                    chosen = (np.arange(_EDGE_PROBE_DRAWS) + 0.5) * len(effects) / _EDGE_PROBE_DRAWS
                    y, _ = simulation.probe(psi, effects[chosen.astype(int)])
                    shares[index] = np.mean((y <= lower) | (y >= upper))
        return shares

    def _select(self, observed: Observed | None) -> Sample:
        return self._sample if observed is None else self._solver.sample.observing(observed).select(self._sampled)

    def _kept(self, sample: Sample) -> list[Array]:
        responses = np.split(sample.observed["y"], sample.starts[1:], axis=1)
        return [y if area.keeps_sample else y[:, :0] for area, y in zip(self._areas, responses, strict=True)]


class UnitCentre:
    def __init__(self, block: UnitBlock, psi: Parameters) -> None:
        self._block = block
        self._areas = [AreaCentre(*pair) for pair in zip(block.predictors, block.given(psi), strict=True)]
        self.mean = np.stack([area.mean for area in self._areas], axis=1)
        self.variance = np.stack([area.variance for area in self._areas], axis=1)
        pairs = zip(self._areas, block.predictors, strict=True)
        self.draws = np.stack([area.draws[:, predictor.shuffle] for area, predictor in pairs], axis=1)

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        pairs = zip(self._areas, self._block.given(psi, observed), strict=True)
        mean, variance, values = zip(*(area.vary(given, draws) for area, given in pairs), strict=True)
        return Predictive(np.stack(mean, 1), np.stack(variance, 1), np.stack(values, 1) if draws else None)
