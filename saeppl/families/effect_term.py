"""Let a named variable of the graph stand as the effect.

The graph solver integrates over a standardised, unbounded variable. With the term u in its place, the
closed forms for normal errors serve every effect distribution; an area-level model puts θ there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from saeppl.arrays import Array, Observed, Parameters, Sample, weighted_moments
from saeppl.contract import Assessment, EffectLaw, Simulated, UnitResponse

if TYPE_CHECKING:
    from saeppl.engine.solver import GraphSolver


@dataclass(frozen=True)
class _TermLaw:
    inner: EffectLaw
    term: Callable[[Array], Array]  # on effects (A, B, L); the quantiles are in order only if it is increasing

    @property
    def is_discrete(self) -> bool:
        return self.inner.is_discrete

    def moments(self) -> tuple[Array, Array]:
        return weighted_moments(*self.nodes())

    def nodes(self) -> tuple[Array, Array]:
        effects, weights = self.inner.nodes()
        return self.term(effects), weights

    def quantile(self, scores: Array) -> Array:
        return self.term(self.inner.quantile(scores))

    def tails(self) -> tuple[Array, Array] | None:
        tails = self.inner.tails()
        if tails is None:
            return None
        effects, log_mass = tails
        return self.term(effects.reshape(len(effects), 1, -1)).reshape(effects.shape), log_mass


@dataclass(frozen=True)
class TermSolver:
    inner: GraphSolver
    term: str  # one of its targets
    response: UnitResponse | None = None  # given the term, for a unit-level model

    @property
    def sample(self) -> Sample:
        return self.inner.sample

    def adjusted(self, method: str) -> str:
        return self.inner.adjusted(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        return self.inner.estimate(observed, method, start)

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        return self.inner.leave_out(areas, method, start)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        return self.inner.assess(psi, method)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        simulated = self.inner.simulate(psi, count, rng)
        terms = self.inner.evaluate(self.term, psi, self.sample, simulated.effects.T[..., None])
        return Simulated(terms[..., 0].T, simulated.observed)

    def conditional(self, psi: Parameters, sample: Sample) -> EffectLaw:
        return _TermLaw(self.inner.conditional(psi, sample), partial(self.inner.evaluate, self.term, psi, sample))
