"""What an MSE or interval method is, and the view of a block of areas that it works on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeAlias, cast

from saeppl.core.arrays import Array, Parameters
from saeppl.prediction.area.block import AreaBlock
from saeppl.prediction.block import Block, FittedDistribution, Predictive, Summary, Targets
from saeppl.uncertainty.replicates import BootstrapRun
from saeppl.uncertainty.resampling import Resampler


class View:
    """A block of areas with a cache of its results, so that an MSE and an interval share their work."""

    def __init__(self, block: Block, psi: Parameters) -> None:
        self.block = block
        self._centres: dict[int, FittedDistribution] = {}
        self._variations: dict[BootstrapRun, Predictive] = {}
        self._truths: dict[BootstrapRun, tuple[Array, Predictive]] = {}
        self.flags: dict[str, Array] = {}
        self.estimate = self.centre(psi).estimate
        self.mse: Array | None = None
        self.posterior: Summary | None = None

    @property
    def over_posterior(self) -> Summary:
        """θ with the parameters drawn from their posterior, for the methods that declare that they read it."""
        assert self.posterior is not None
        return self.posterior

    @property
    def area_block(self) -> AreaBlock:
        """The block as an `AreaBlock`, for the methods that serve only area-level models."""
        return cast(AreaBlock, self.block)

    def centre(self, psi: Parameters) -> FittedDistribution:
        """Return the distribution of θ given the survey under `psi`, computing it only once."""
        if id(psi) not in self._centres:
            self._centres[id(psi)] = self.block.centre(psi)
        return self._centres[id(psi)]

    def under_refits(self, world: BootstrapRun, draws: bool = False) -> Predictive:
        """Return the distribution of θ under each refit, given the original survey."""
        if world not in self._variations or (draws and self._variations[world].draws is None):
            self._variations[world] = self.centre(world.psi).vary(world.refits, draws=draws)
        return self._variations[world]

    def any_refits(self) -> tuple[BootstrapRun, Predictive] | None:
        """Return the first bootstrap for which `under_refits` has been computed, with that result, or None."""
        return next((pair for pair in self._variations.items() if not pair[0].is_jackknife), None)

    def replayed(self, world: BootstrapRun) -> tuple[Array, Predictive]:
        """Return each replicate's true θ (K, A, B), and the prediction from that replicate's own survey and refit."""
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


# What a method may need: how to tell whether the targets have it, and what to say if they do not.
_NEEDS: dict[str, tuple[Callable[[Targets], object], str]] = {
    "area_level": (lambda targets: targets.area_by_area, "it serves only area-level models, area by area"),
    "can_simulate": (
        lambda targets: targets.solver.capabilities.can_simulate,
        "it needs simulated surveys, and this model cannot simulate a survey with its weights",
    ),
    "can_leave_out": (
        lambda targets: targets.solver.capabilities.can_leave_out,
        "it refits the model without each area in turn, which this model cannot do",
    ),
    "independent_areas": (
        lambda targets: targets.solver.capabilities.independent_areas,
        "it takes the areas to be independent, and under this model they are not",
    ),
    "conditional_law": (
        lambda targets: targets.solver.capabilities.conditional_law,
        "it needs the distribution of θ given the data, which a robust fit does not have",
    ),
    "exact_covariates": (
        lambda targets: not targets.solver.capabilities.mismeasured_covariates,
        "it needs covariates that are known without error",
    ),
}


class Method:
    """The base of every MSE and interval method. It declares what it needs, and never asks which model it has."""

    _needs: ClassVar[tuple[str, ...]] = ()  # keys of `_NEEDS`
    _reads_posterior: ClassVar[bool | None] = False  # None if it serves both kinds of model
    _uses_replicates: ClassVar[bool] = True
    _keeps_surveys: ClassVar[bool] = False  # it holds every simulated survey in memory

    def _refusal(self, targets: Targets) -> str | None:
        """Return the reason why the method does not apply to these targets, or None if it applies."""
        if self._reads_posterior is (not targets.solver.capabilities.has_posterior):
            if self._reads_posterior:
                return "this fit has no posterior of its own; for Bayesian figures, give posterior=fit.posterior()"
            return "it works from one estimate of the parameters, and this model predicts from their posterior"
        for has_it, otherwise in (_NEEDS[need] for need in self._needs):
            if not has_it(targets):
                return otherwise
        return self._obstacle(targets)

    def _obstacle(self, targets: Targets) -> str | None:
        """Return any further reason to refuse the targets. This is called only once the declared needs are met."""
        return None


class MseMethod(Method, ABC):
    """The base of the MSE estimators."""

    @abstractmethod
    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        """Do the work that all areas share, and return a function that gives one block's MSE (K, A)."""


class IntervalMethod(Method, ABC):
    """The base of the interval methods."""

    _needs_mse: ClassVar[bool] = False

    @abstractmethod
    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        """Do the work that all areas share, and return a function that gives one block's limits, each (K, A)."""
