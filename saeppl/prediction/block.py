"""What prediction offers the uncertainty methods: the distribution of θ for a block of areas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, cast

import numpy as np

from saeppl.core.arrays import Array, Observed, Parameters
from saeppl.core.contract import OUTLYING_SCORE, DiscountingLaw, EffectLaw, Simulated, Solver
from saeppl.data.population.records import AreaUnits
from saeppl.runtime.workers import Workers
from saeppl.survey.estimators import Observations


@dataclass(frozen=True)
class Predictive:
    """The distribution of θ given the data, under each of B parameter vectors or data sets."""

    mean: Array  # (K, A, B)
    variance: Array  # (K, A, B)
    estimate: Array  # (K, A, B) the chosen predictor; for the best one, the mean
    leading: Array  # (K, A, B) its MSE if the parameters were known; for the best one, the variance
    draws: Array | None = None  # (K, A, B, L), sorted


def usual_range(values: Array) -> tuple[Array, Array]:
    """Return the narrowest of (−∞, ∞), [0, ∞) and [0, 1] that holds the values along the last axis."""
    positive = np.fmin.reduce(values, axis=-1) >= 0
    return np.where(positive, 0, -np.inf), np.where(positive & (np.fmax.reduce(values, axis=-1) <= 1), 1, np.inf)


def outlying_areas(solver: Solver, law: EffectLaw, shape: tuple[int, ...]) -> dict[str, Array]:
    """Flag the areas (K, A) whose data the predictor discounts. If the shape is (K, 1), any of them flags the whole."""
    if solver.capabilities.conditional_law:
        return {}
    where = cast(DiscountingLaw, law).is_outlying
    problem = (
        f"The area's data lie over {OUTLYING_SCORE:g} standard deviations from the robust fit. If the area really "
        "differs so much, its estimate may be biased and its MSE too small"
    )
    return {problem: np.broadcast_to(where if len(where) == shape[1] else where.any(), shape)}


class Summary(Protocol):
    """The distribution of θ given the survey, reduced to what the table of results needs."""

    @property
    def mean(self) -> Array:
        """The conditional mean of each indicator in each area, (K, A)."""

    @property
    def variance(self) -> Array:
        """The conditional variance of each indicator in each area, (K, A)."""

    @property
    def estimate(self) -> Array:
        """The value of the chosen predictor, (K, A). For the best predictor it equals `mean`."""

    @property
    def sorted_draws(self) -> Array:
        """Draws of θ in increasing order, (K, A, L)."""

    def draws_on_demand(self) -> Callable[[], Array]:
        """Return a function that gives the draws (K, A, L) in random order.

        Within an area, the l-th draw of every indicator comes from the same simulated population.
        """


class FittedDistribution(Summary, Protocol):
    """The distribution of θ given the survey and one parameter vector. Replicates are computed from it."""

    @property
    def leading(self) -> Array:
        """The MSE of the estimate if the parameters were known, (K, A). This is the MSE's leading term."""

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        """Recompute the distribution under other parameters or other data, reusing the same random numbers."""

    def finite_moments(self) -> Array:
        """Return how many of θ's first two moments are finite (0, 1 or 2), as (K, A)."""

    def reach(self) -> tuple[Array, Array]:
        """Return the lowest and highest values that θ can take, each (K, A)."""

    def problems(self) -> dict[str, Array]:
        """Map each warning to a mask (K, A) of the indicators and areas that it applies to."""


class Block(Protocol):
    """A few areas, or one domain, that are predicted together as one piece of work."""

    @property
    def sizes(self) -> Array:
        """The population size of each cell. A cell is an area, or the part of a domain that lies in one area."""

    def centre(self, psi: Parameters) -> FittedDistribution:
        """Return the distribution of θ given the survey, under one parameter vector."""

    def realise(self, psi: Parameters, simulated: Simulated) -> Array:
        """Return the true θ (K, A, B) in the population behind each simulated survey."""

    def draw_each(self, psi: Parameters) -> Array:
        """Draw θ once under each parameter vector, given the survey. The result is (K, A, B)."""

    def direct(self) -> Array:
        """Return the direct estimates (K, A), from each area's own sample. They are NaN where there is none."""

    def observations(self) -> Sequence[Observations | None]:
        """Return each area's sampled units, or None where units, survey weights or thresholds are lacking."""

    def out_of_range(self, psi: Parameters) -> Array:
        """Return the share (A,) of each area's simulated responses that fall outside the transformation's range."""


class Blocks(Protocol):
    """Areas that are in memory, in blocks that do not depend on the number of workers."""

    @property
    def cells(self) -> Sequence[AreaUnits]:
        """The units of each area, or of its part in each domain. An area-level model has none."""

    def partition(self, replicates: int) -> list[slice]:
        """Split the areas into blocks, sized for work on this many replicates."""

    def block(self, part: slice) -> Block:
        """Build the block for one slice from `partition`."""


class Targets(Protocol):
    """Everything that is to be predicted."""

    @property
    def solver(self) -> Solver:
        """The model, bound to the survey, that makes the predictions."""

    @property
    def area_by_area(self) -> Any:
        """These targets as `AreaTargets` if they are the single areas of an area-level model, and otherwise None."""

    @property
    def portions(self) -> Sequence[Callable[[Workers], Blocks]]:
        """Functions that each load some of the areas, in order. Each can be pickled and run on another machine."""


class PosteriorDraws:
    """The `Summary` of θ when the parameters are drawn from their posterior, and not fixed at an estimate."""

    def __init__(self, block: Block, psi: Parameters) -> None:
        self._draws = block.draw_each(psi)
        self.mean, self.variance = self._draws.mean(axis=-1), self._draws.var(axis=-1, ddof=1)
        self.estimate = self.mean
        self.sorted_draws = np.sort(self._draws)

    def draws_on_demand(self) -> Callable[[], Array]:
        """Return a function that gives the draws (K, A, L), one for each posterior draw."""
        return partial(np.asarray, self._draws)
