"""Predict several entries of θ, each as a scalar θ is, and stack them as indicators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from saeppl.core.area_contract import ThetaEntries
from saeppl.core.arrays import Array, Observed, Parameters
from saeppl.core.contract import Simulated, Solver
from saeppl.prediction.area.block import AreaTargets
from saeppl.prediction.block import Predictive
from saeppl.runtime.workers import Workers


@dataclass(frozen=True)
class EntryTargets:
    """The `Targets` of several entries, which also serve as their own `Blocks`."""

    parts: Sequence[AreaTargets]
    entries: ThetaEntries
    chosen: list[int]  # the entry that each part predicts
    cells = ()
    area_by_area = None

    @property
    def solver(self) -> Solver:
        """The solver that refits and simulates for all the entries."""
        return self.parts[0].solver

    @property
    def portions(self) -> list[Callable[[Workers], EntryTargets]]:
        """One portion, which holds every area."""
        return [lambda workers: self]

    def partition(self, replicates: int) -> list[slice]:
        """Split the areas into blocks whose draws for all replicates fit in memory."""
        return self.parts[0].partition(replicates * len(self.parts))

    def block(self, part: slice) -> EntryBlock:
        """Build the block for a slice of the areas."""
        return EntryBlock(self, part)


class EntryBlock:
    """A `Block` with one indicator for each entry."""

    def __init__(self, targets: EntryTargets, part: slice) -> None:
        self._targets = targets
        self.blocks = [own.block(part) for own in targets.parts]
        self.sizes = self.blocks[0].sizes

    def centre(self, psi: Parameters) -> EntryDistribution:
        """Return the entries' distribution given the survey, under one parameter vector."""
        return EntryDistribution(self, psi)

    def realise(self, psi: Parameters, simulated: Simulated) -> Array:
        """Return the true entries (K, A, B) behind B simulated surveys."""
        return np.vstack([block.realise(psi, simulated) for block in self.blocks])

    def draw(self, psi: Parameters, count: int) -> Array:
        """Draw the entries together, (K, A, B, count)."""
        first = self.blocks[0]
        return self._targets.entries.draw(psi, first.selection, first.targets.seed, count)[self._targets.chosen]

    def draw_each(self, psi: Parameters) -> Array:
        """Draw the entries (K, A, B) once under each parameter vector."""
        return self.draw(psi, 1)[..., 0]

    def direct(self) -> Array:
        """Return the direct estimates, (K, A)."""
        return np.vstack([block.direct() for block in self.blocks])

    def observations(self) -> list[None]:
        """Return None for each area, because an area-level model sees no units."""
        return self.blocks[0].observations()

    def out_of_range(self, psi: Parameters) -> Array:
        """Return zero for each area, because no responses are simulated."""
        return self.blocks[0].out_of_range(psi)


class EntryDistribution:
    """The `FittedDistribution` of an `EntryBlock`."""

    def __init__(self, block: EntryBlock, psi: Parameters) -> None:
        self._block, self._psi = block, psi
        self._parts = [own.centre(psi) for own in block.blocks]
        self.mean = self.estimate = np.vstack([part.mean for part in self._parts])
        self.variance = self.leading = np.vstack([part.variance for part in self._parts])

    @property
    def sorted_draws(self) -> Array:
        """Each entry's quantiles, (K, A, L)."""
        return np.vstack([part.sorted_draws for part in self._parts])

    def draws_on_demand(self) -> Callable[[], Array]:
        """Return a function that gives joint draws of the entries, (K, A, L)."""
        block, psi = self._block, self._psi
        return lambda: block.draw(psi, block.blocks[0].targets.draws)[:, :, 0]

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        """Recompute each entry's distribution under other parameters or other data."""
        parts = [part.vary(psi, observed, draws=draws) for part in self._parts]
        mean, variance = np.vstack([part.mean for part in parts]), np.vstack([part.variance for part in parts])
        drawn = [part.draws for part in parts if part.draws is not None]
        return Predictive(mean, variance, mean, variance, np.vstack(drawn) if draws else None)

    def finite_moments(self) -> Array:
        """Return how many of the first two moments are finite, (K, A)."""
        return np.vstack([part.finite_moments() for part in self._parts])

    def reach(self) -> tuple[Array, Array]:
        """Return the lowest and highest values that each entry can take, each (K, A)."""
        lowest, highest = zip(*(part.reach() for part in self._parts), strict=True)
        return np.vstack(lowest), np.vstack(highest)

    def problems(self) -> dict[str, Array]:
        """Return no warnings, since area-level prediction has none of its own."""
        return {}
