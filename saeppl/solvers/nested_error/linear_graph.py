"""A user's graph that has one linear predictor, solved with the term that the effect adds to it as the effect."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from saeppl.core.arrays import Array, Effects, Observed, Parameters, Rows, Sample, sum_segments
from saeppl.core.contract import ScalarLaw, Simulated
from saeppl.core.remembered import RememberedByValue
from saeppl.core.scales import IdentityScale, PowerScale, Scale
from saeppl.engine.quadrature.solver import GraphSolver
from saeppl.engine.shortcuts.linear_response import LinearGraphResponse
from saeppl.engine.shortcuts.normal_likelihood import NormalLikelihood
from saeppl.engine.shortcuts.predictor import LinearPredictor
from saeppl.solvers.normal_law import NormalLaw
from saeppl.solvers.responses.normal import NormalErrorResponse
from saeppl.solvers.responses.normal_moments import NormalErrors
from saeppl.solvers.wrappers.forwarding import Forwarding
from saeppl.solvers.wrappers.named_effect import TermLaw
from saeppl.solvers.wrappers.transformed import Scales


class NormalResponse(LinearGraphResponse):
    """A normal or log-normal response, which is the built-in model's under other names for the parameters."""

    def __init__(self, predictor: LinearPredictor, is_log: bool) -> None:
        super().__init__(predictor)
        self.scale: Scale = PowerScale(0.0) if is_log else IdentityScale()
        self._built_in = NormalErrorResponse(Scales(self.scale), None)
        self.renamed = RememberedByValue(self._rename, predictor.parameters)

    def precision(self, rows: Rows) -> Array:
        """Return the number of units (n,) that each row pools."""
        return self._built_in.precision(rows)

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> NormalErrors:
        """Return the distribution of the responses of units that have this precision."""
        return self._built_in.errors(self.renamed(psi), precision)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Array:
        """Draw a normal error for each draw and unit."""
        return self._built_in.noise(rows, draws, seed)

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Array) -> Array:
        """Return responses (L, n) under one parameter vector, from L draws of the area's term."""
        return self._built_in.draw(self.renamed(psi), rows, effects, noise)

    def _rename(self, psi: Parameters) -> Parameters:
        values = {"beta": self.coefficients(psi), "sigma2_e": self.predictor.arguments(psi.values)[1][:, 0] ** 2}
        if self.predictor.reading.normal_prior:
            values["mean_u"], values["sigma2_u"] = self.predictor.normal_term(psi.values, values["beta"])
        return Parameters(values, psi.converged)


@dataclass(frozen=True)
class LinearGraphSolver(Forwarding):
    """A graph solver whose effect is the term that the graph's own effect adds to x'coefficients."""

    inner: GraphSolver
    response: LinearGraphResponse

    @property
    def sample(self) -> Sample:  # type: ignore[override]
        """Return the survey."""
        return self.inner.sample

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` surveys from the graph, with the terms as their effects."""
        simulated = self.inner.simulate(psi, count, rng)
        effects = simulated.effects.scalars.reshape(self.sample.n_areas, len(psi), -1)
        return Simulated.with_scalar_effects(self.term(psi, effects).reshape(-1, count).T, simulated.observed)

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        """Return the distribution of the term in each area, given the sample."""
        return TermLaw(self.inner.law_given(psi, sample), partial(self.term, psi))

    def term(self, psi: Parameters, effects: Array) -> Array:
        """Return the terms (A, B, L) of the graph's own effects."""
        return self.response.predictor.term(psi.values, self.response.coefficients(psi), effects)


@dataclass(frozen=True)
class NormalGraphSolver(LinearGraphSolver):
    """The solver of a graph whose term and errors are both normal, so that nothing needs quadrature."""

    response: NormalResponse

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set. Refits from `start` use only the sufficient statistics."""
        if start is None:
            return self.inner.estimate(observed, method)
        return self.inner.refit(observed, method, start, self.likelihood(observed, method, start))

    def likelihood(self, observed: Observed, method: str, start: Parameters) -> NormalLikelihood:
        """Return the likelihood of data sets whose fits lie near the first of `start`."""
        y, inner = self.response.scale.forward(observed["y"]), self.inner
        return NormalLikelihood(
            self.response.predictor, inner.coordinates, self.sample, y, start, inner.penalty(method)
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` sets of terms and responses."""
        own, sample = self.response.renamed(psi).take(np.arange(count) * len(psi) // count), self.sample
        terms = (own["mean_u"] + np.sqrt(own["sigma2_u"]) * rng.standard_normal((count, sample.n_areas)).T).T
        y = rng.standard_normal((count, len(sample.y))) * np.sqrt(own["sigma2_e"][:, None])
        y += own["beta"] @ sample.rows.x.T + terms[:, sample.area]
        return Simulated.with_scalar_effects(terms, {"y": self.response.scale.inverse(y)})

    def law_given(self, psi: Parameters, sample: Sample) -> NormalLaw:
        """Return the normal distribution of each area's term given the sample."""
        own, sizes = self.response.renamed(psi), sample.sizes[:, None]
        residuals = self.response.scale.forward(sample.observed["y"]) - own["beta"] @ sample.rows.x.T
        totals = sum_segments(residuals, sample.sizes).T - sizes * own["mean_u"]
        gain = own["sigma2_u"] / (own["sigma2_e"] + own["sigma2_u"] * sizes)
        return NormalLaw(own["mean_u"] + gain * totals, gain * own["sigma2_e"])
