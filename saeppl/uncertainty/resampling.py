"""The parametric bootstrap that the MSE and interval methods share: simulate surveys, refit them."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Observed, Parameters
from saeppl.errors import InputError
from saeppl.prediction.area.block import AreaTargets
from saeppl.prediction.block import Targets
from saeppl.runtime.workers import Workers
from saeppl.uncertainty.replicates import BootstrapRun, ReplicateSource, refits_at_a_time


class Resampler:
    def __init__(
        self,
        targets: Targets,
        psi: Parameters,
        method: str,
        replicates: int,
        seed: int,
        workers: Workers,
        source: ReplicateSource,
    ) -> None:
        self.targets, self.solver, self.psi, self.method = targets, targets.solver, psi, method
        self.replicates, self.seed, self.workers = replicates, seed, workers
        self._source = source
        self._fits = {method: psi}
        self._worlds: dict[str, BootstrapRun] = {}
        self._further_attempted = self._further_failed = 0

    @property
    def failed(self) -> int:
        return self._further_failed + sum(world.failed for world in self._worlds.values())

    @property
    def attempted(self) -> int:
        return self._further_attempted + sum(len(world.refits) + world.failed for world in self._worlds.values())

    def count_refits(self, attempted: int, failed: int) -> None:
        """Record refits that belong to no world."""
        self._further_attempted += attempted
        self._further_failed += failed

    @property
    def largest_batch(self) -> int:
        return max((len(world.refits) for world in self._worlds.values()), default=0)

    @property
    def area_targets(self) -> AreaTargets:
        """For the methods that serve only area-level models."""
        assert self.targets.area_by_area is not None
        return self.targets.area_by_area

    @property
    def was_adjusted(self) -> bool:
        """Whether any method has worked from an adjusted fit in place of the user's."""
        return len(self._fits) > 1

    def method_for(self, adjusted: bool) -> str:
        """A fit with no area variance would simulate areas that are all alike, so it is always adjusted."""
        return self.solver.adjusted(self.method) if adjusted or self.psi.boundary[0] else self.method

    def fit(self, adjusted: bool) -> Parameters:
        method = self.method_for(adjusted)
        if method not in self._fits:
            psi = self.solver.estimate(self.solver.sample.observed, method)
            if self.psi.converged[0] and not psi.converged[0]:
                raise InputError(
                    f"The fit by {method!r}, which the MSE or interval needs, did not converge. "
                    "Simplify the model, or ask for estimates alone with mse=None and interval=None."
                )
            self._fits[method] = psi
        return self._fits[method]

    def world(self, adjusted: bool, keep_data: bool = False) -> BootstrapRun:
        method = self.method_for(adjusted)
        if method not in self._worlds or (keep_data and self._worlds[method].simulated is None):
            self._worlds[method] = self._source.run(self.fit(adjusted), method, keep_data)
        return self._worlds[method]

    def world_clear_of_zero(self) -> BootstrapRun:
        """The fit's own world, unless the area variance is so near zero that a refit lands there."""
        world = self.world(adjusted=False)
        return self.world(adjusted=True) if world.refits.boundary.any() else world

    def floored_world(self, floor: float | None) -> BootstrapRun:
        """The world of the fit's own method, with every area variance raised to a floor."""
        floored, name = self.area_targets.formulas.floored, f"floor {floor}"
        solver, method = self.solver, self.method  # a world may travel to a worker, and must not hold self
        assert floored is not None

        def refit(observed: Observed, start: Parameters) -> Parameters:
            return floored(solver.estimate(observed, method, start), observed, floor)

        if name not in self._worlds:
            psi = floored(self.psi, self.solver.sample.observed, floor)
            self._worlds[name] = self._source.run(psi, self.method, True, refit)
        return self._worlds[name]

    def second_stage(self, world: BootstrapRun, offset: int) -> BootstrapRun:
        """One survey from each refit. Each reuses the random numbers of the replicate `offset` places before it.

        The two stages then rise and fall together, and no refit meets the numbers that made it.
        """
        truths = world.refits.take((np.arange(self.replicates) + offset) % len(world.refits))
        second = self._source.run(truths, self.method, True, world.refit)
        self.count_refits(self.replicates, second.failed)
        return second

    def jackknife(self) -> BootstrapRun:
        """The refits that each leave out one area."""
        if "jackknife" in self._worlds:
            return self._worlds["jackknife"]
        solver, psi, method = self.area_targets.solver, self.fit(adjusted=False), self.method_for(adjusted=False)
        areas = np.arange(solver.sample.n_areas)
        batches = np.split(areas, areas[:: refits_at_a_time(solver)][1:])
        refits = Parameters.join(
            self.workers.map(lambda batch: solver.leave_out(batch, method, psi), batches, "Leaving out each area")
        )
        good = refits.converged
        if good.mean() < 0.5:
            raise InputError(f"Only {good.sum()} of {len(good)} jackknife refits converged. Choose another MSE.")
        self._worlds["jackknife"] = BootstrapRun(psi, refits.take(good), None, int((~good).sum()))
        return self._worlds["jackknife"]
