"""Predict the cells of a domain together, for indicators such as the Gini that do not add up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from saeppl.core.arrays import AREA, Areas, Array, Effects, Observed, Parameters, Rows, Sample
from saeppl.core.contract import UnitResponse
from saeppl.data.population.records import AreaUnits, Units
from saeppl.prediction.effect_draws import joint_scores, order_like, scores_around
from saeppl.prediction.unit.block import UnitBlock, UnitTargets
from saeppl.prediction.unit.convolution import Convolution
from saeppl.prediction.unit.given import Given
from saeppl.prediction.unit.integrals import Integrals
from saeppl.prediction.unit.one_area import AreaPredictor
from saeppl.prediction.unit.simulation import AreaSimulation


@dataclass(frozen=True)
class _JointResponse:
    """The responses of several cells side by side. Its effects are those of all their areas."""

    cells: Sequence[AreaSimulation]
    selection: Areas
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        return self.cells[0].response.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> list[Any]:
        states = seed.generate_state(4 * len(self.cells)).reshape(-1, 4)
        return [
            cell.response.noise(cell.area.rows, draws, np.random.SeedSequence(state)) if len(cell.area.rows) else None
            for cell, state in zip(self.cells, states, strict=True)
        ]

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: list[Any]) -> Array:
        parts = zip(self.cells, effects.by_area(self.selection), noise, strict=True)
        return np.hstack([cell.response.draw(psi, cell.area.rows, *own) for cell, *own in parts if len(cell.area.rows)])


class JointBlock(UnitBlock):
    """A block whose cells are taken as one population, so that its results have a single column."""

    def __init__(self, targets: UnitTargets, cells: Sequence[AreaUnits]) -> None:
        integrals = Integrals(targets.solver.response, [])
        super().__init__(targets, cells, integrals)
        response = _JointResponse(self._simulations, self.selection)
        keeps_sample = cells[0].keeps_sample
        whole = AreaUnits(
            key="\0".join(cell.key for cell in cells),
            sampled=-1,
            rows=Rows(np.empty((sum(len(cell.rows) for cell in cells), 0))),
            simulated=Units.join([cell.simulated for cell in cells]),
            surveyed=Units.join([cell.surveyed for cell in cells if cell.surveyed]) if keeps_sample else None,
            keeps_sample=keeps_sample,
        )
        n_kept = self._all_kept(self._sample).shape[1]
        self._whole = joint = AreaSimulation(whole, n_kept, response, targets.seed, targets.draws)
        placed = [predictor.cell for predictor in self.predictors if predictor.cell]
        convolution = None
        if len(placed) == len(cells):
            split = partial(Effects.by_area, areas=self.selection)
            convolution = Convolution(placed, split, joint.roster, integrals.error_tables)
        self.predictors = [AreaPredictor(joint, targets.indicators, integrals, convolution)]
        self.stand_ins = [None]
        # The scores form a Latin hypercube. Anchors are shuffled apart from the rest, so they span each area's effect.
        groups = np.split(joint.scores, [joint.anchors])
        self._leading = np.array([np.concatenate([joint.rng.permutation(group) for group in groups]) for _ in cells])

    def scores_under(self, psi: Parameters) -> tuple[Effects, Sequence[Array]]:
        """Return the scores of all the cells' effects, and the order in which to show the domain's draws."""
        scores = scores_around(self._solver, self.selection, self._leading, self._seed, "joint effects")
        count = self._leading.shape[1]
        if (joint := joint_scores(self._solver, psi, self.selection, self._seed, count)) is None:
            return scores, [self.predictors[0].shuffle]
        # The anchors are too few to carry the areas' dependence by their ranks alone, so they are ranked with the rest.
        evenly = self._whole.scores[order_like(self._whole.scores, joint[..., 0])]
        # They are the draws that span the areas' sum, which moves the domain's indicators most.
        order = order_like(self._whole.scores, self.sizes @ evenly)
        scores.terms[AREA][:, 0, order] = np.concatenate([evenly[..., None], joint[..., 1:]], axis=-1)
        return scores, [order]

    def given(
        self, psi: Parameters, scores: Effects, observed: Observed | None = None, is_centre: bool = False
    ) -> Iterator[Given]:
        """Yield one `Given` for all the cells together. Replicates get only the anchor draws."""
        scores = scores.take(draws=slice(None if is_centre else self._whole.anchors))
        effects = self._solver.condition(psi, observed).select(self.selection).draw(scores)
        yield Given(psi, self._all_kept(self._select(observed)), effects, effects.take(draws=slice(0)))

    def _under(self, response: UnitResponse) -> JointBlock:
        return JointBlock(replace(self._targets, response=response), self._areas)

    def _populations(self, psi: Parameters, effects: Effects, sample: Sample) -> Array:
        in_batches = self._solver.capabilities.has_posterior
        return self.predictors[0].populations(psi, effects, self._all_kept(sample), in_batches)[:, None]

    def finite_moments(self, psi: Parameters) -> Array:
        """Return the fewest finite moments that any cell has, (K, 1)."""
        return super().finite_moments(psi).min(axis=1, keepdims=True)

    def reach(self, psi: Parameters) -> tuple[Array, Array]:
        """Return the range that covers every cell's range. Each end is (K, 1)."""
        lowest, highest = super().reach(psi)
        return lowest.min(axis=1, keepdims=True), highest.max(axis=1, keepdims=True)

    def _all_kept(self, sample: Sample) -> Array:
        return np.hstack(self._kept(sample))
