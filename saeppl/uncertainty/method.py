"""What an MSE or interval method is, and the view of a block of areas that it works on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeAlias

from saeppl.arrays import Array, Parameters
from saeppl.contract import allows_for_selection
from saeppl.prediction.area_block import AreaBlock, AreaTargets
from saeppl.prediction.block import Block, Centre, Predictive, Targets
from saeppl.uncertainty.resampling import Resampler, World


class View:
    """A block of areas. It remembers its results, so that an MSE and an interval share their work."""

    def __init__(self, block: Block, psi: Parameters) -> None:
        self.block = block
        self._centres: dict[int, Centre] = {}
        self._variations: dict[World, Predictive] = {}
        self._truths: dict[World, tuple[Array, Predictive]] = {}
        self.flags: dict[str, Array] = {}
        self.estimate = self.centre(psi).estimate
        self.mse: Array | None = None

    @property
    def area_block(self) -> AreaBlock:
        """For the methods that serve only area-level models."""
        assert isinstance(self.block, AreaBlock)
        return self.block

    def centre(self, psi: Parameters) -> Centre:
        if id(psi) not in self._centres:
            self._centres[id(psi)] = self.block.centre(psi)
        return self._centres[id(psi)]

    def under_refits(self, world: World, draws: bool = False) -> Predictive:
        """θ under each refit, given the original survey."""
        if world not in self._variations or (draws and self._variations[world].draws is None):
            self._variations[world] = self.centre(world.psi).vary(world.refits, draws=draws)
        return self._variations[world]

    def replayed(self, world: World) -> tuple[Array, Predictive]:
        """Each replicate's true θ, and its prediction from that replicate's own survey and refit."""
        assert world.simulated is not None
        if world not in self._truths:
            predicted = self.centre(world.psi).vary(world.refits, world.simulated.observed)
            self._truths[world] = self.block.realise(world.psi, world.simulated), predicted
        return self._truths[world]

    def flag(self, problem: str, where: Array) -> None:
        """Record a problem for the indicators and areas (K, A) that have it."""
        if where.any():
            self.flags[problem] = where


MseOfBlock: TypeAlias = Callable[[View], Array]
IntervalOfBlock: TypeAlias = Callable[[View], tuple[Array, Array]]


def area_level_only(targets: Targets) -> str | None:
    return None if isinstance(targets, AreaTargets) else "it serves only area-level models, area by area"


class Method:
    _keeps_surveys: ClassVar[bool] = False

    def _obstacle(self, targets: Targets) -> str | None:
        """Why the method does not apply to these targets, or None if it does."""
        if self._keeps_surveys and allows_for_selection(targets.solver):
            return "it simulates surveys, and nothing says how their weights would fall"
        return None


class MseMethod(Method, ABC):
    @abstractmethod
    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        """Do the work that all areas share, and return the work for one block."""


class IntervalMethod(Method, ABC):
    _needs_mse: ClassVar[bool] = False

    @abstractmethod
    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        """Do the work that all areas share, and return the work for one block."""
