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

from saeppl.core.arrays import Array, Parameters, Sample, weighted_moments
from saeppl.core.contract import ScalarLaw, Simulated, UnitResponse
from saeppl.core.independence import DrawsByQuantile
from saeppl.solvers.wrappers.forwarding import Forwarding

if TYPE_CHECKING:
    from saeppl.engine.quadrature.solver import GraphSolver


@dataclass(frozen=True)
class _TermLaw(DrawsByQuantile):
    inner: ScalarLaw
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
class TermSolver(Forwarding):
    inner: GraphSolver
    term: str  # one of its targets
    response: UnitResponse | None = None  # given the term, for a unit-level model

    @property
    def sample(self) -> Sample:
        return self.inner.sample

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        simulated = self.inner.simulate(psi, count, rng)
        terms = self.inner.evaluate(self.term, psi, self.sample, simulated.effects.scalars)
        return Simulated.with_scalar_effects(terms[..., 0].T, simulated.observed)

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        return _TermLaw(self.inner.law_given(psi, sample), partial(self.inner.evaluate, self.term, psi, sample))
