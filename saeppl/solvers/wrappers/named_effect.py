"""Treat a named variable of the PyMC graph as the area effect.

The graph solver integrates over a standardised, unbounded variable. A unit-level model uses the additive term u as
its effect instead, so that the closed forms for normal errors serve every effect distribution. An area-level model
uses x'β + u, or θ itself if the graph is a user's.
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
class TermLaw(DrawsByQuantile):
    """The distribution of a function, `term`, of an effect whose distribution is `inner`."""

    inner: ScalarLaw
    term: Callable[[Array], Array]  # maps effects (A, B, L); quantiles stay in order only if it is increasing

    @property
    def is_discrete(self) -> bool:
        """Return whether the underlying effect is discrete."""
        return self.inner.is_discrete

    def moments(self) -> tuple[Array, Array]:
        """Return the term's mean and variance by quadrature, each (A, B)."""
        return weighted_moments(*self.nodes())

    def nodes(self) -> tuple[Array, Array]:
        """Return the term at the underlying quadrature nodes, and their weights, each (A, B, Q)."""
        effects, weights = self.inner.nodes()
        return self.term(effects), weights

    def quantile(self, scores: Array) -> Array:
        """Return the term (A, B, L) at the underlying effects that have these normal scores."""
        return self.term(self.inner.quantile(scores))

    def tails(self) -> tuple[Array, Array] | None:
        """Return the term far out in the underlying effect's tails, and the log-densities there."""
        tails = self.inner.tails()
        if tails is None:
            return None
        effects, log_mass = tails
        return self.term(effects.reshape(len(effects), 1, -1)).reshape(effects.shape), log_mass


@dataclass(frozen=True)
class TermSolver(Forwarding):
    """A graph solver whose effect is the graph's variable named `term`."""

    inner: GraphSolver
    term: str  # one of the variables that `inner` was compiled to evaluate
    response: UnitResponse | None = None  # the units' response given the term; unit-level models only

    @property
    def sample(self) -> Sample:
        """Return the survey."""
        return self.inner.sample

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` surveys from the graph, with the named term as their effects."""
        simulated = self.inner.simulate(psi, count, rng)
        terms = self.inner.evaluate(self.term, psi, self.sample, simulated.effects.scalars)
        return Simulated.with_scalar_effects(terms[..., 0].T, simulated.observed)

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        """Return the distribution of the named term in each area, given the sample."""
        return TermLaw(self.inner.law_given(psi, sample), partial(self.inner.evaluate, self.term, psi, sample))
