"""The parametric bootstrap that the MSE and interval methods share: simulate surveys, refit them."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Observed, Parameters
from saeppl.errors import InputError
from saeppl.prediction.area.block import AreaTargets
from saeppl.prediction.block import Targets
from saeppl.runtime.workers import Workers
from saeppl.uncertainty.replicates import BootstrapRun, ReplicateSource, advice, refits_at_a_time


class Resampler:
    """Makes and caches the fits and refits that the MSE and interval methods ask for.

    A "world" is a `BootstrapRun`: a fit that is taken as the truth, with the refits of surveys simulated from it.
    """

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
        self.targets = targets
        self.solver = targets.solver
        self.psi = psi
        self.method = method
        self.replicates = replicates
        self.seed = seed
        self.workers = workers
        self._source = source
        self._fits = {method: psi}
        self._worlds: dict[str, BootstrapRun] = {}
        self._further_attempted = self._further_failed = 0

    @property
    def failed(self) -> int:
        """The number of refits so far that did not converge."""
        return self._further_failed + sum(world.failed for world in self._worlds.values())

    @property
    def attempted(self) -> int:
        """The number of refits so far, converged or not."""
        return self._further_attempted + sum(len(world.refits) + world.failed for world in self._worlds.values())

    def count_refits(self, attempted: int, failed: int) -> None:
        """Add refits that belong to no cached world, such as a second stage's, to the counts."""
        self._further_attempted += attempted
        self._further_failed += failed

    @property
    def fits(self) -> list[Parameters]:
        """The fits to the real survey that have been made so far: the user's, and any adjusted one."""
        return list(self._fits.values())

    @property
    def worlds(self) -> list[BootstrapRun]:
        """The worlds that have been made so far."""
        return list(self._worlds.values())

    @property
    def largest_batch(self) -> int:
        """The largest number of refits in any world so far."""
        return max((len(world.refits) for world in self._worlds.values()), default=0)

    @property
    def bootstrap(self) -> BootstrapRun | None:
        """The latest bootstrap that any method has asked for, or None."""
        return next((world for world in reversed(self._worlds.values()) if not world.is_jackknife), None)

    @property
    def area_targets(self) -> AreaTargets:
        """The targets as `AreaTargets`, for the methods that serve only area-level models."""
        assert self.targets.area_by_area is not None
        return self.targets.area_by_area

    @property
    def was_adjusted(self) -> bool:
        """Whether any method has worked from an adjusted fit in place of the user's."""
        return len(self._fits) > 1

    def method_for(self, adjusted: bool) -> str:
        """Return the name of the fitting method to use: the user's, or its adjusted form.

        A fit with an area variance of zero would simulate identical area effects, so it is always adjusted.
        """
        return self.solver.adjusted(self.method) if adjusted or self.psi.boundary[0] else self.method

    def fit(self, adjusted: bool) -> Parameters:
        """Return the fit to the real survey by the method that `method_for` names."""
        method = self.method_for(adjusted)
        if method not in self._fits:
            psi = self.solver.estimate(self.solver.sample.observed, method)
            if self.psi.converged[0] and not psi.converged[0]:
                raise InputError(
                    f"The fit by {method!r}, which the MSE or interval needs, did not converge. "
                    "Simplify the model, or ask for estimates alone with mse=None and interval=None."
                    + advice(self.solver, method)
                )
            self._fits[method] = psi
        return self._fits[method]

    def world(self, adjusted: bool, keep_data: bool = False) -> BootstrapRun:
        """Return the bootstrap from the plain or the adjusted fit. `keep_data` keeps the simulated surveys."""
        method = self.method_for(adjusted)
        if method not in self._worlds or (keep_data and self._worlds[method].simulated is None):
            self._worlds[method] = self._source.run(self.fit(adjusted), method, keep_data)
        return self._worlds[method]

    def world_clear_of_zero(self) -> BootstrapRun:
        """Return the bootstrap from the user's fit, or from the adjusted fit if any refit has a zero variance."""
        world = self.world(adjusted=False)
        return self.world(adjusted=True) if world.refits.boundary.any() else world

    def floored_world(self, floor: float | None) -> BootstrapRun:
        """Return the bootstrap by the user's method, with every area variance raised to at least `floor`."""
        floored = self.area_targets.formulas.floored
        name = f"floor {floor}"
        solver, method = self.solver, self.method  # a world may travel to a worker, and must not hold self
        assert floored is not None

        def refit(observed: Observed, start: Parameters) -> Parameters:
            return floored(solver.estimate(observed, method, start), observed, floor)

        if name not in self._worlds:
            psi = floored(self.psi, self.solver.sample.observed, floor)
            self._worlds[name] = self._source.run(psi, self.method, True, refit)
        return self._worlds[name]

    def second_stage(self, world: BootstrapRun, offset: int) -> BootstrapRun:
        """Simulate and refit one survey from each refit of `world`.

        Each reuses the random numbers of the replicate `offset` places before it. This correlates the two stages,
        which reduces the noise in their difference, and no refit reuses the numbers that produced it.
        """
        truths = world.refits.take((np.arange(self.replicates) + offset) % len(world.refits))
        second = self._source.run(truths, self.method, True, world.refit)
        self.count_refits(self.replicates, second.failed)
        return second

    def jackknife(self) -> BootstrapRun:
        """Return the refits that each leave out one area."""
        if "jackknife" in self._worlds:
            return self._worlds["jackknife"]
        solver = self.area_targets.solver
        psi = self.fit(adjusted=False)
        method = self.method_for(adjusted=False)
        areas = np.arange(solver.sample.n_areas)
        batches = np.split(areas, areas[:: refits_at_a_time(solver)][1:])
        refits = Parameters.join(
            self.workers.map(lambda batch: solver.leave_out(batch, method, psi), batches, "Leaving out each area")
        )
        good = refits.converged
        if good.mean() < 0.5:
            raise InputError(
                f"Only {good.sum()} of {len(good)} jackknife refits converged. Choose another MSE."
                + advice(solver, method)
            )
        self._worlds["jackknife"] = BootstrapRun(psi, refits.take(good), None, int((~good).sum()), is_jackknife=True)
        return self._worlds["jackknife"]
