"""The part of the contract that is the same for every solver whose areas are independent."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from saeppl.core.arrays import AREA, Areas, Array, Effects, Observed, Parameters, Sample
from saeppl.core.contract import LOG_VARIANCE, Capabilities, EffectMoments, Simulated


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
    def law_given(self, psi: Parameters, sample: Sample) -> Any:
        """Return the `EffectLaw` of any sample's areas. An area without units gets the prior."""

    def law_without_data(self, psi: Parameters, areas: Areas) -> Any:
        """Return the prior of these areas. A solver with further terms must add the levels that they list."""
        return self.law_given(psi, self.sample.select(np.full(len(areas), -1), areas.rows))

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of "u". A solver whose law is of anything else must override this."""
        mean, variance = self.condition(psi).select(self.sample.areas).moments()
        return {"u": EffectMoments(AREA, mean[:, 0], np.sqrt(variance[:, 0]))}

    def condition(self, psi: Parameters, observed: Observed | None = None) -> _OwnData:
        """Return the effects' distribution given the survey, or given other data sets."""
        return _OwnData(self, psi, self.sample if observed is None else self.sample.observing(observed), True)

    def prior(self, psi: Parameters) -> _OwnData:
        """Return the effects' distribution given no data."""
        return _OwnData(self, psi, self.sample, False)

    def true_effects(self, psi: Parameters, simulated: Simulated, areas: Areas, scores: Effects) -> Effects:
        """Return the effects behind simulated surveys, with fresh draws from the prior for unsampled areas."""
        terms = {AREA: simulated.effects.terms[AREA][areas.sampled]}
        terms |= {term: simulated.effects.terms[term][np.concatenate(own)] for term, own in areas.levels.items()}
        if len(unsampled := np.flatnonzero(areas.sampled < 0)):
            shape = (len(psi), simulated.effects.batch // len(psi))
            own = {term: values[unsampled if term == AREA else slice(0)] for term, values in scores.terms.items()}
            fresh = Effects({term: one.reshape(len(one), *shape, one.shape[-1]) for term, one in own.items()})
            drawn = self.prior(psi).select(areas.take(unsampled)).draw(fresh)
            terms[AREA][unsampled] = drawn.terms[AREA].reshape(own[AREA].shape)
        return Effects(terms)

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

    def select(self, areas: Areas) -> Any:
        """Return the `EffectLaw` of these areas."""
        if not self.uses_data:
            return self.solver.law_without_data(self.psi, areas)
        return self.solver.law_given(self.psi, self.sample.select(areas.sampled, areas.rows))
