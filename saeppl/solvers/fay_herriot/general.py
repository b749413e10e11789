"""The Fay-Herriot model with any distribution for the effect.

The PyMC graph gives the conditional distributions. The parameters come from the graph's likelihood or from the normal
model's estimating equations, depending on the method.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from saeppl.core.adjustment import adjusted_form
from saeppl.core.arrays import Array, Observed, Parameters, Sample, weighted_moments
from saeppl.core.contract import Assessment, EffectMoments, IndependentSolver, ScalarLaw, Simulated
from saeppl.core.independence import AreaByArea
from saeppl.core.tails import count_moments
from saeppl.effects import Effect, Normal, StudentT
from saeppl.solvers.binding import GRAPH_METHODS
from saeppl.solvers.fay_herriot.exact import VARIANCE, NormalFayHerriot
from saeppl.solvers.fay_herriot.law import ReplicateLaw, StandardEffect, standard_law
from saeppl.solvers.wrappers.named_effect import TermSolver


@dataclass(frozen=True)
class GeneralFayHerriot(AreaByArea):
    """The solver of a Fay-Herriot model whose effect need not be normal.

    ML and adjusted ML use the effect's own likelihood, through `graph`. The other methods depend only on the effect's
    variance, so they use `linear`.
    """

    graph: TermSolver
    linear: NormalFayHerriot
    has_free_shape: bool  # whether the effect has shape parameters to estimate

    @property
    def sample(self) -> Sample:
        """Return the survey."""
        return self.linear.sample

    @cached_property
    def _standard(self) -> StandardEffect:
        return StandardEffect(self.graph)

    def _fitter(self, method: str) -> TermSolver | NormalFayHerriot:
        return self.graph if method in GRAPH_METHODS else self.linear

    def adjusted(self, method: str) -> str:
        """Return the nearest method that never estimates the area variance as zero."""
        return adjusted_form(method) if self.has_free_shape else self.linear.adjusted(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of the batch with the solver that suits the method."""
        return self._fitter(method).estimate(observed, method, start)

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        return self._fitter(method).leave_out(areas, method, start)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the standard errors of one fit, and its log-likelihood under the effect's own distribution."""
        assessment = self._fitter(method).assess(psi, method)
        if method in GRAPH_METHODS:
            return assessment
        loglik = self.graph.inner.log_likelihood(psi)
        # The area variance's standard error is dropped, because its formula assumes a normal effect.
        errors = {"beta": assessment.standard_errors["beta"]}
        covariances: dict[tuple[str, ...], Array] = {("beta",): assessment.covariances["beta",]}
        return replace(assessment, loglik=loglik, full_loglik=loglik, standard_errors=errors, covariances=covariances)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` sets of area effects and direct estimates from the model."""
        return (self.graph if self.has_free_shape else self._standard).simulate(psi, count, rng)

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        """Return each area's effect given the sample, by a faster route for replicates with a fixed shape."""
        if self.has_free_shape or len(psi) == len(sample.observed["y"]) == 1:
            return self.graph.law_given(psi, sample)
        return ReplicateLaw(self._standard, psi, sample)

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of u under its own distribution, whatever the method of the fit."""
        return self.graph.effect_moments(psi)


def pivot_fourth_moment(effect: Effect, solver: IndependentSolver, psi: Parameters) -> tuple[float, Array]:
    """Return the effect's excess kurtosis, and the fourth moment (n,) of each sampled area's pivot.

    The pivot is the standardised prediction error. The formula is (3.6) of Chen, Hirose and Lahiri, which also holds
    for skewed effects.
    """
    kurtosis = _excess_kurtosis(effect, solver, psi)
    sampling = solver.sample.rows.columns[VARIANCE]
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
