"""Treat one entry of θ as the area effect of an area-level graph that has several effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from saeppl.core.arrays import AREA, Areas, Array, Effects, Observed, Parameters, Sample
from saeppl.core.contract import Capabilities, Conditioned, EffectLaw, EffectMoments, ScalarLaw, Simulated
from saeppl.solvers.wrappers.forwarding import Forwarding

if TYPE_CHECKING:
    from saeppl.engine.laplace.solver import LaplaceSolver

_SCORES = "_scores"  # simulated surveys keep the scores behind them, so that every entry of θ can be worked out


@dataclass(frozen=True)
class _ThetaGiven:
    """A `Conditioned` for the entry of θ, from one for the scores."""

    solver: ThetaEntrySolver
    psi: Parameters
    scores: Conditioned

    def select(self, areas: Areas) -> ScalarLaw:
        """Return the distribution of the entry in these areas."""
        return self.solver.law_from(self.psi, areas, self.scores.select(areas))


@dataclass(frozen=True)
class ThetaEntrySolver(Forwarding):
    """A solver with several effects, presented as one whose only effect is an entry of θ."""

    inner: LaplaceSolver
    entry: int

    @property
    def sample(self) -> Sample:
        """Return the survey."""
        return self.inner.sample

    @property
    def capabilities(self) -> Capabilities:
        """Return the wrapped solver's capabilities, with one effect for each area."""
        return replace(self.inner.capabilities, terms={AREA: 1})

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of the graph's own effects."""
        return self.inner.effect_moments(psi)

    def condition(self, psi: Parameters, observed: Observed | None = None) -> Any:
        """Return the entry's distribution given the survey, or given other data sets."""
        return _ThetaGiven(self, psi, self.inner.condition(psi, observed))

    def prior(self, psi: Parameters) -> Any:
        """Return the entry's distribution given no data."""
        return _ThetaGiven(self, psi, self.inner.prior(psi))

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        """Return the entry's distribution in any sample's areas, which must be independent."""
        return self.law_from(psi, sample.areas, self.inner.law_given(psi, sample))

    def law_from(self, psi: Parameters, areas: Areas, law: EffectLaw) -> ScalarLaw:
        """Turn the distribution of these areas' scores into that of the entry."""
        return self._law(lambda scores: self._entries(psi, areas, law, scores), self.inner.capabilities.terms[AREA])

    def draw_entries(self, psi: Parameters, areas: Areas, rngs: Any, count: int) -> Array:
        """Draw all the entries together (entries, A, B, count) given the survey, with a generator for each area."""
        scores = np.array([rng.standard_normal((len(psi), count, self.inner.capabilities.terms[AREA])) for rng in rngs])
        return self._entries(psi, areas, self.inner.condition(psi).select(areas), scores)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` surveys from the graph, with the entry as their effects."""
        simulated = self.inner.simulate(psi, count, rng)
        theta = self._at(psi, self.sample.areas, simulated.effects.terms[AREA])[self.entry]
        return Simulated(Effects({AREA: theta[..., None], _SCORES: simulated.effects.terms[AREA]}), simulated.observed)

    def true_effects(self, psi: Parameters, simulated: Simulated, areas: Areas, scores: Effects) -> Effects:
        """Return the entry behind simulated surveys. An unsampled area's is drawn now, given any shared effects."""
        known, own = simulated.effects.terms[_SCORES], self.inner.own_scores
        theta = self._at(psi, areas, known[areas.sampled])[self.entry]
        if len(unsampled := np.flatnonzero(areas.sampled < 0)):

            def given_shared(fresh: Array) -> Array:
                joined = np.empty((len(unsampled), known.shape[1], fresh.shape[2], known.shape[3]))
                joined[..., :own], joined[..., own:] = fresh, known[:1, ..., own:]
                return self._at(psi, areas.take(unsampled), joined)

            theta[unsampled] = self._law(given_shared, own).quantile(scores.scalars[unsampled])
        return Effects.from_scalars(theta)

    def _law(self, entries: Any, size: int) -> ScalarLaw:
        from saeppl.engine.laplace.theta import ThetaLaw

        return ThetaLaw(lambda scores: entries(scores)[self.entry], size)

    def _entries(self, psi: Parameters, areas: Areas, law: EffectLaw, scores: Array) -> Array:
        drawn = law.draw(Effects({AREA: np.broadcast_to(scores, (len(areas), *scores.shape[1:]))}))
        return self._at(psi, areas, drawn.terms[AREA])

    def _at(self, psi: Parameters, areas: Areas, scores: Array) -> Array:
        """Return θ (entries, A, B, L) at scores (A, B, L, D). Each parameter vector serves an equal run of the B."""
        batch = scores.shape[1]
        own = psi if len(psi) in (1, batch) else psi.take(np.arange(batch) * len(psi) // batch)
        return self.inner.evaluate("theta", own, areas, scores)
