"""The part of the contract that is the same for every solver with one independent effect for each area."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from saeppl.core.arrays import Areas, Array, Effects, Observed, Parameters, Sample
from saeppl.core.contract import LOG_VARIANCE, Capabilities, ScalarLaw, Simulated


class DrawsByQuantile(ABC):
    """A mixin that implements `draw` for a distribution of scalar effects, from its quantile function."""

    @abstractmethod
    def quantile(self, scores: Array) -> Array:
        """Return the effects (A, B, L) at the quantiles of standard normal scores."""

    def draw(self, scores: Effects) -> Effects:
        """Return each area's effect at the quantile of its score."""
        return Effects.from_scalars(self.quantile(scores.scalars))


class AreaByArea(ABC):
    """The base of a solver that needs only an area's own data for that area's effect.

    A subclass gives `law_given`. Conditioning then costs nothing until some areas are selected.
    """

    sample: Any  # a Sample, which a subclass holds as a field or a property
    # `_spread` is (name, power), such that the area variance is that parameter raised to that power.
    # `_positive` names the other parameters that `unconstrain` puts on the log scale.
    _spread: ClassVar[tuple[str, float]] = ("sigma2_u", 1.0)
    _positive: ClassVar[tuple[str, ...]] = ()

    @property
    def capabilities(self) -> Capabilities:
        """The default capabilities, for a unit-level or an area-level model according to the sample."""
        return Capabilities(level="unit" if self.sample.area_rows is None else "area")

    @abstractmethod
    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        """Return the distribution of the effects of any sample's areas. An area without units gets the prior."""

    def condition(self, psi: Parameters, observed: Observed | None = None) -> _OwnData:
        """Return the effects' distribution given the survey, or given other data sets."""
        return _OwnData(self, psi, self.sample if observed is None else self.sample.observing(observed), True)

    def prior(self, psi: Parameters) -> _OwnData:
        """Return the effects' distribution given no data."""
        return _OwnData(self, psi, self.sample, False)

    def true_effects(self, psi: Parameters, simulated: Simulated, areas: Areas, scores: Effects) -> Effects:
        """Return the effects behind simulated surveys, with fresh draws from the prior for unsampled areas."""
        effects = simulated.scalar_effects[:, areas.sampled].T
        if len(unsampled := np.flatnonzero(areas.sampled < 0)):
            fresh = scores.scalars[unsampled].reshape(len(unsampled), len(psi), -1)
            effects[unsampled] = self.prior(psi).select(areas.take(unsampled)).quantile(fresh).reshape(len(fresh), -1)
        return Effects.from_scalars(effects[..., None])

    def unconstrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Take logs of the variances and shapes."""
        name, power = self._spread
        logs = {positive: np.log(values[positive]) for positive in self._positive}
        return {**values, LOG_VARIANCE: power * np.log(np.maximum(values[name], 1e-300)), **logs}

    def constrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Undo `unconstrain`."""
        name, power = self._spread
        positives = {positive: np.exp(values[positive]) for positive in self._positive}
        return {**values, name: np.exp(values[LOG_VARIANCE] / power), **positives}


@dataclass(frozen=True)
class _OwnData:
    """A `Conditioned` that conditions each area on its own data, and only once the area is selected."""

    solver: AreaByArea
    psi: Parameters
    sample: Sample
    uses_data: bool

    def select(self, areas: Areas) -> ScalarLaw:
        """Return the distribution of these areas' effects."""
        sampled = areas.sampled if self.uses_data else np.full(len(areas), -1)
        return self.solver.law_given(self.psi, self.sample.select(sampled, areas.rows))
