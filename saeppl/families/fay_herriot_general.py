"""The Fay-Herriot model under any effect: the graph gives the distributions, and either it or moments the fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saeppl.adjustment import adjusted_form
from saeppl.arrays import Array, Observed, Parameters, Sample
from saeppl.contract import Assessment, EffectLaw, Simulated
from saeppl.families.binding import GRAPH_METHODS
from saeppl.families.effect_term import TermSolver
from saeppl.families.fay_herriot_exact import NormalFayHerriot


@dataclass(frozen=True)
class GeneralFayHerriot:
    """ML and adjusted ML use the effect's own likelihood. The other methods need only its variance."""

    graph: TermSolver
    linear: NormalFayHerriot
    has_free_shape: bool

    @property
    def sample(self) -> Sample:
        return self.linear.sample

    def _fitter(self, method: str) -> TermSolver | NormalFayHerriot:
        return self.graph if method in GRAPH_METHODS else self.linear

    def adjusted(self, method: str) -> str:
        return adjusted_form(method) if self.has_free_shape else self.linear.adjusted(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        return self._fitter(method).estimate(observed, method, start)

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        return self._fitter(method).leave_out(areas, method, start)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        assessment = self._fitter(method).assess(psi, method)
        if method in GRAPH_METHODS:
            return assessment
        loglik = self.graph.inner.log_likelihood(psi)
        errors = {"beta": assessment.standard_errors["beta"]}  # that of the variance would need a normal effect
        return replace(assessment, loglik=loglik, full_loglik=loglik, standard_errors=errors)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        return self.graph.simulate(psi, count, rng)

    def conditional(self, psi: Parameters, sample: Sample) -> EffectLaw:
        return self.graph.conditional(psi, sample)
