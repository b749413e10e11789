"""Treat one entry of θ as the area effect of an area-level graph that has several effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from saeppl.core.arrays import AREA, Areas, Array, Effects, Observed, Parameters, Sample
from saeppl.core.contract import Capabilities, EffectLaw, ScalarLaw, Simulated, jointly
from saeppl.core.streams import generator, stream
from saeppl.solvers.wrappers.forwarding import Forwarding

if TYPE_CHECKING:
    from saeppl.engine.laplace.solver import LaplaceSolver
    from saeppl.engine.laplace.theta import ThetaLaw

_SCORES = "_scores"  # simulated surveys keep the scores behind them, so that every entry of θ can be worked out


@dataclass(frozen=True)
class _ThetaGiven:
    """A `Conditioned` for the entry of θ, from one for the scores."""

    solver: ThetaEntrySolver
    psi: Parameters
    scores: Any  # a `Conditioned`, which is a `JointConditioned` if the areas depend on each other

    def select(self, areas: Areas) -> ThetaLaw:
        """Return the distribution of the entry in these areas."""
        return self.solver.law_from(self.psi, areas, self.scores.select(areas))

    def joint_scores(self, areas: Areas, seed: int, count: int) -> Array:
        """Return the entry's own scores (A, B, count, 1) in draws of all the areas together."""
        return self.scores.joint_scores(areas, seed, count) @ self.select(areas).direction[..., None]

    def variance_of_sum(self, areas: Areas, weights: Array) -> Array:
        """Return the variance (K, B) of the entry's scores, summed with weights (K, A, B, 1)."""
        return self.scores.variance_of_sum(areas, weights * self.select(areas).direction)


@dataclass(frozen=True)
class ThetaEntrySolver(Forwarding):
    """A solver with several effects, presented as one whose only effect is an entry of θ."""

    inner: LaplaceSolver  # or the sparse solver of a graph
    entry: int = 0
    target: str = "theta"  # the graph's name for θ on the model's scale

    @property
    def sample(self) -> Sample:
        """Return the survey."""
        return self.inner.sample

    @property
    def capabilities(self) -> Capabilities:
        """Return the wrapped solver's capabilities, with one effect for each area."""
        return replace(self.inner.capabilities, terms={AREA: 1})

    def condition(self, psi: Parameters, observed: Observed | None = None) -> Any:
        """Return the entry's distribution given the survey, or given other data sets."""
        return _ThetaGiven(self, psi, self.inner.condition(psi, observed))

    def prior(self, psi: Parameters) -> Any:
        """Return the entry's distribution given no data."""
        return _ThetaGiven(self, psi, self.inner.prior(psi))

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        """Return the entry's distribution in any sample's areas, which must be independent."""
        return self.law_from(psi, sample.areas, self.inner.law_given(psi, sample))

    def law_from(self, psi: Parameters, areas: Areas, law: EffectLaw) -> ThetaLaw:
        """Turn the distribution of these areas' scores into that of the entry."""
        return self._law(lambda scores: self._entries(psi, areas, law, scores), self.inner.capabilities.terms[AREA])

    def draw_entries(self, psi: Parameters, areas: Areas, seed: int, count: int) -> Array:
        """Draw all the entries together (entries, A, B, count) given the survey."""
        if (joint := jointly(self.inner, psi)) is not None:
            scores = joint.joint_scores(areas, seed, count)
        else:
            shape = len(psi), count, self.inner.capabilities.terms[AREA]
            scores = np.array([generator(stream(seed, "entries", key)).standard_normal(shape) for key in areas.keys])
        return self._entries(psi, areas, self.inner.condition(psi).select(areas), scores)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` surveys from the graph, with the entry as their effects."""
        simulated = self.inner.simulate(psi, count, rng)
        terms = simulated.effects.terms
        theta = self._at(psi, self.sample.areas, terms[AREA])[self.entry]
        return Simulated(Effects({**terms, AREA: theta[..., None], _SCORES: terms[AREA]}), simulated.observed)

    def true_effects(self, psi: Parameters, simulated: Simulated, areas: Areas, scores: Effects) -> Effects:
        """Return the entry behind simulated surveys. If the areas are independent, an unsampled one's is drawn now."""
        known = simulated.effects.terms[_SCORES]
        if not self.inner.capabilities.independent_areas:
            own = self.inner.true_effects(psi, simulated, areas, scores).terms[AREA]
            return Effects.from_scalars(self._at(psi, areas, own)[self.entry])
        theta = self._at(psi, areas, known[areas.sampled])[self.entry]
        if len(unsampled := np.flatnonzero(areas.sampled < 0)):

            def at_new_scores(fresh: Array) -> Array:
                shape = (len(unsampled), known.shape[1], *fresh.shape[2:])
                return self._at(psi, areas.take(unsampled), np.broadcast_to(fresh, shape))

            theta[unsampled] = self._law(at_new_scores, known.shape[3]).quantile(scores.scalars[unsampled])
        return Effects.from_scalars(theta)

    def _law(self, entries: Any, size: int) -> ThetaLaw:
        from saeppl.engine.laplace.theta import ThetaLaw

        return ThetaLaw(lambda scores: entries(scores)[self.entry], size)

    def _entries(self, psi: Parameters, areas: Areas, law: EffectLaw, scores: Array) -> Array:
        drawn = law.draw(Effects({AREA: np.broadcast_to(scores, (len(areas), *scores.shape[1:]))}))
        return self._at(psi, areas, drawn.terms[AREA])

    def _at(self, psi: Parameters, areas: Areas, scores: Array) -> Array:
        """Return θ (entries, A, B, L) at scores (A, B, L, D). Each parameter vector serves an equal run of the B."""
        batch = scores.shape[1]
        own = psi if len(psi) in (1, batch) else psi.take(np.arange(batch) * len(psi) // batch)
        return self.inner.by_row.evaluate(self.target, own, areas, scores)
