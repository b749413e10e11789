"""The measurement-error model's predictors, and their MSEs at known parameters and fixed true covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saeppl.core.area_contract import Predictor
from saeppl.core.arrays import Array, Parameters, Sample
from saeppl.solvers.measurement_error.exact import ExactMeasurementError, Sources


def predictors(solver: ExactMeasurementError, log_scale: bool) -> dict[str, Predictor]:
    """Return the "unbiased", "best" and "no-error" predictors by name."""
    rules = {name: _Rule(solver, name, log_scale) for name in ("unbiased", "best", "no-error")}
    # Off the log scale, the squared error given the data already averages to R1, the MSE's leading term.
    return {name: Predictor(rule.estimate, rule.leading if log_scale else None) for name, rule in rules.items()}


@dataclass(frozen=True)
class _Rule:
    """One predictor: a weighted mean of y and W'β.

    On the log scale, the predictor is exp(weighted mean + lift), where the lift corrects the bias of exponentiating.
    """

    solver: ExactMeasurementError
    name: str
    log_scale: bool

    def _parts(self, sources: Sources) -> tuple[Array, Array, Array, Array]:
        """Return the weighted mean, the weight on W'β, the variance of the mean's error, and the lift."""
        assumed = replace(sources, line_error=np.zeros(1)) if self.name == "no-error" else sources
        law = assumed.law()
        shrinkage = assumed.shrinkage
        error = law.variance + shrinkage**2 * (sources.line_error - assumed.line_error)
        half_d = shrinkage * sources.line_error
        return law.mean, shrinkage, error, law.variance / 2 - half_d * (self.name == "unbiased")

    def estimate(self, psi: Parameters, sample: Sample) -> Array:
        """Return the prediction for each area, (A, B)."""
        mean, _, _, lift = self._parts(self.solver.sources(psi, sample))
        return np.exp(mean + lift) if self.log_scale else mean

    def leading(self, psi: Parameters, sample: Sample) -> Array:
        """Return R1 (A, B), the leading term of the MSE of a model on the log scale.

        For the paper's predictor B, it is E θ² {1 − 2 exp(d / 2 − γψ) + exp(d − γψ)}. The paper's (5.2) is wrong.
        """
        sources = self.solver.sources(psi, sample)
        mean, shrinkage, error, lift = self._parts(sources)
        # With t the weighted mean and φ = log θ: `tie` is −Cov(t − φ, φ), and `excess` is Var t − Var φ.
        tie = shrinkage * sources.between
        excess = error - 2 * tie
        # This is unbiased for E θ², as the paper's exp(2 (y − ψ)) is, but steadier, and unsampled areas have it too.
        square = np.exp(2 * (mean - excess))
        return square * (np.expm1(2 * (lift + excess)) - 2 * np.expm1(lift + excess / 2 - tie))
