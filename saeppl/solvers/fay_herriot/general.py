"""The Fay-Herriot model under any effect: the graph gives the distributions, and either it or moments the fit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from saeppl.core.adjustment import adjusted_form
from saeppl.core.arrays import Array, Observed, Parameters, Sample, weighted_moments
from saeppl.core.contract import Assessment, IndependentSolver, ScalarLaw, Simulated
from saeppl.core.independence import AreaByArea
from saeppl.core.tails import count_moments
from saeppl.effects import Effect, Normal, StudentT
from saeppl.solvers.binding import GRAPH_METHODS
from saeppl.solvers.fay_herriot.exact import VARIANCE, NormalFayHerriot
from saeppl.solvers.fay_herriot.law import ReplicateLaw, StandardEffect, standard_law
from saeppl.solvers.wrappers.named_effect import TermSolver


@dataclass(frozen=True)
class GeneralFayHerriot(AreaByArea):
    """ML and adjusted ML use the effect's own likelihood. The other methods need only its variance."""

    graph: TermSolver
    linear: NormalFayHerriot
    has_free_shape: bool

    @property
    def sample(self) -> Sample:
        return self.linear.sample

    @cached_property
    def _standard(self) -> StandardEffect:
        return StandardEffect(self.graph)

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
        return (self.graph if self.has_free_shape else self._standard).simulate(psi, count, rng)

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        if self.has_free_shape or len(psi) == len(sample.observed["y"]) == 1:
            return self.graph.law_given(psi, sample)
        return ReplicateLaw(self._standard, psi, sample)


def pivot_fourth_moment(effect: Effect, solver: IndependentSolver, psi: Parameters) -> tuple[float, Array]:
    """The effect's excess kurtosis, and Chen, Hirose and Lahiri's (3.6), which holds for skewed effects too."""
    kurtosis, sampling = _excess_kurtosis(effect, solver, psi), solver.sample.rows.columns[VARIANCE]
    return kurtosis, 3 + (sampling / (psi["sigma2_u"][0] + sampling)) ** 2 * kurtosis


def _excess_kurtosis(effect: Effect, solver: IndependentSolver, psi: Parameters) -> float:
    if isinstance(effect, Normal):
        return 0.0
    if isinstance(effect, StudentT):  # near four degrees of freedom, no quadrature reaches far enough
        df = effect.df or float(psi["effect_df"][0])
        return 6 / (df - 4) if df > 4 else math.inf
    law = standard_law(solver, psi)
    tails = law.tails()
    with np.errstate(over="ignore", invalid="ignore"):
        if tails is not None and count_moments(tails[0] ** 2, tails[1][0]).item() < 2:
            return math.inf
    nodes, weights = law.nodes()
    return weighted_moments(nodes**2, weights)[1].item() - 2
