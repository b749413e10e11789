"""Unit-level models for positive, skewed responses, from Cho and Berg."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from saeppl.core.adjustment import PENALISED
from saeppl.core.arrays import Sample
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.effects import Effect, Normal, check_effect
from saeppl.families.base import Model
from saeppl.families.priors import WeakPriors
from saeppl.selection.working import Working
from saeppl.solvers.binding import GRAPH_METHODS, Binding, Engine, LazyGraph
from saeppl.solvers.gamma_gamma.exact import ExactGammaGamma
from saeppl.solvers.informative.options import Informative, check_informative
from saeppl.solvers.informative.solver import allowing_for, weight_columns
from saeppl.solvers.nested_error.exact import NormalNestedError
from saeppl.solvers.responses.gamma import GammaResponse
from saeppl.solvers.wrappers.named_effect import TermSolver
from saeppl.transforms import require_positive

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData


@dataclass(frozen=True, repr=False)
class _GammaModel(Model):
    """The options and checks that the two gamma models share."""

    _: KW_ONLY
    informative: Informative | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_informative(self.informative, is_spatial=self._has_dependent_areas)

    def _columns(self) -> Sequence[Column]:
        return weight_columns(self.informative)

    def _methods(self, engine: str) -> Sequence[str]:
        return GRAPH_METHODS

    def _working(self, survey: Survey) -> Sequence[Working]:
        logs = np.log(self._checked_sample(survey).y)
        return [Working("the log of the response", logs, log_jacobian=-logs.sum())]

    def _checked_sample(self, survey: Survey) -> Sample:
        require_positive(survey.sample.y, 0, survey.response_name, "a gamma model")
        NormalNestedError(survey.sample, None).check_identified(np.log(survey.sample.y))
        return survey.sample


@dataclass(frozen=True, repr=False)
class GammaGamma(_GammaModel):
    """y_ij ~ Gamma(shape, rate = exp(x_ij'γ) u_i), with area effects u_i ~ Gamma(δ, rate δ).

    The parameters are "gamma", "shape" and "delta". γ acts on the rate, so a positive coefficient
    lowers the mean; 1 / δ is the variance of the effect. In an area with n sampled units, the mean
    has an expectation only if n × shape + δ > 1, and a variance only if that exceeds 2.

    Parameters
    ----------
    informative
        A `saeppl.Informative`, if units were sampled with probabilities that depend on y.

    Examples
    --------
    >>> import saeppl as sp
    >>> survey, census = sp.datasets.income()
    >>> list(sp.GammaGamma("income ~ age + urban", area="district").fit(survey).params)
    ['gamma', 'shape', 'delta']
    """

    def _declare(self, sample: Sample, data: ModelData) -> None:
        import pymc as pm

        priors = WeakPriors(sample.rows.x, -np.log(sample.y))
        gamma = priors.coefficients("gamma", at_least=1)
        shape = priors.shape("shape")
        delta = priors.shape("delta")
        u = pm.Gamma("u", delta, delta, dims="area")
        pm.Gamma("y", alpha=shape, beta=pm.math.exp(data.x @ gamma) * u[data.area], observed=data.y)

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        sample = self._checked_sample(survey)
        graph = LazyGraph(partial(self._declare, sample), survey, sample, engine)
        if engine.wants_graph or method == PENALISED:
            binding = Binding(graph.solver(), "graph", graph, by_term=["gamma"])
        else:
            binding = Binding(ExactGammaGamma(sample), "exact", graph, by_term=["gamma"])
        return allowing_for(self.informative, binding, survey)


@dataclass(frozen=True, repr=False)
class GammaGLMM(_GammaModel):
    """y_ij is gamma with the mean exp(x_ij'β + u_i) and a common shape; the effects u_i have variance σu².

    The parameters are "beta", "sigma2_u" and "shape". It is fitted by ML, with quadrature.

    Parameters
    ----------
    effect
        The distribution of u, from `saeppl.effects`.
    informative
        A `saeppl.Informative`, if units were sampled with probabilities that depend on y.
    """

    _: KW_ONLY
    effect: Effect = field(default=Normal())

    def __post_init__(self) -> None:
        super().__post_init__()
        check_effect(self.effect)

    def _declare(self, sample: Sample, data: ModelData) -> None:
        import pymc as pm

        priors = WeakPriors(sample.rows.x, np.log(sample.y))
        line = data.x @ priors.coefficients("beta")
        u = self.effect._declare(priors.variance("sigma2_u"))
        shape = priors.shape("shape")
        pm.Gamma("y", alpha=shape, beta=shape * pm.math.exp(-line - u[data.area]), observed=data.y)

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        sample = self._checked_sample(survey)
        graph = LazyGraph(partial(self._declare, sample), survey, sample, engine)
        solver = (
            graph.solver()
            if engine.wants_graph or self._has_dependent_areas
            else TermSolver(graph.solver("u"), "u", GammaResponse("beta", 1.0))
        )
        return allowing_for(self.informative, Binding(solver, "graph", graph), survey)
