"""What prediction offers the uncertainty methods: the distribution of θ for a block of areas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from saeppl.core.arrays import Array, Observed, Parameters
from saeppl.core.contract import Simulated, Solver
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
    """Of all numbers, the positive ones and 0 to 1, the narrowest range that holds the last axis."""
    positive = np.fmin.reduce(values, axis=-1) >= 0
    return np.where(positive, 0, -np.inf), np.where(positive & (np.fmax.reduce(values, axis=-1) <= 1), 1, np.inf)


class Summary(Protocol):
    """θ given the survey."""

    @property
    def mean(self) -> Array:
        """(K, A)"""

    @property
    def variance(self) -> Array:
        """(K, A)"""

    @property
    def estimate(self) -> Array:
        """(K, A), as in `Predictive`."""

    @property
    def sorted_draws(self) -> Array:
        """(K, A, L)"""

    def draws_on_demand(self) -> Callable[[], Array]:
        """(K, A, L), in random order. A draw belongs to the same population for every indicator."""


class FittedDistribution(Summary, Protocol):
    """θ given the survey and one parameter vector, in full; replicates are worked out around it."""

    @property
    def leading(self) -> Array:
        """(K, A), as in `Predictive`."""

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        """The same under other parameters or other data, with the same random numbers."""

    def finite_moments(self) -> Array:
        """How many of the first two exist, (K, A)."""

    def reach(self) -> tuple[Array, Array]:
        """The lowest and highest values that θ can take, each (K, A)."""

    def problems(self) -> dict[str, Array]:
        """What the user must be told, and for which indicators and areas (K, A)."""


class Block(Protocol):
    @property
    def sizes(self) -> Array:
        """The number of people in each of its cells: its areas, or a domain's part of each."""

    def centre(self, psi: Parameters) -> FittedDistribution: ...

    def realise(self, psi: Parameters, simulated: Simulated) -> Array:
        """The true θ (K, A, B) of populations that go with simulated surveys."""

    def draw_each(self, psi: Parameters) -> Array:
        """One draw of θ given the survey under each parameter vector, (K, A, B)."""

    def direct(self) -> Array:
        """Each indicator on the area's sample alone, (K, A); NaN where there is none."""

    def observations(self) -> Sequence[Observations | None]:
        """Each area's sampled units; None if there are no units, or the survey lacks their weights or thresholds."""

    def out_of_range(self, psi: Parameters) -> Array:
        """The share of each area's simulated responses that fall outside the transformation's range."""


class Blocks(Protocol):
    """Areas that are in memory, in blocks that do not depend on the number of workers."""

    @property
    def cells(self) -> Sequence[AreaUnits]:
        """The units of each area, or of its part in each domain. An area-level model has none."""

    def partition(self, replicates: int) -> list[slice]: ...

    def block(self, part: slice) -> Block: ...


class Targets(Protocol):
    """Everything that is to be predicted."""

    @property
    def solver(self) -> Solver: ...

    @property
    def area_by_area(self) -> Any:
        """These targets as `AreaTargets` if they are the single areas of an area-level model, and otherwise None."""

    @property
    def portions(self) -> Sequence[Callable[[Workers], Blocks]]:
        """Each loads some of the areas, in order. A portion can be pickled, and run on another machine."""


class PosteriorDraws:
    """The `Summary` of θ when the parameters are drawn from their posterior, and not fixed at an estimate."""

    def __init__(self, block: Block, psi: Parameters) -> None:
        self._draws = block.draw_each(psi)
        self.mean, self.variance = self._draws.mean(axis=-1), self._draws.var(axis=-1, ddof=1)
        self.estimate, self.sorted_draws = self.mean, np.sort(self._draws)

    def draws_on_demand(self) -> Callable[[], Array]:
        return partial(np.asarray, self._draws)
