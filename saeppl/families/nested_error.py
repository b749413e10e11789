"""The nested-error model of Battese, Harter and Fuller."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from saeppl.arrays import Rows, Sample
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.effects import Effect, Normal, check_effect
from saeppl.errors import InputError, count
from saeppl.families.base import Model
from saeppl.families.binding import GRAPH_METHODS, Binding, LazyGraph
from saeppl.families.effect_term import TermSolver
from saeppl.families.informative import allowing_for, weight_columns
from saeppl.families.nested_error_compressed import CompressedNestedError, is_worth_compressing
from saeppl.families.nested_error_exact import METHODS, NormalNestedError, precision_of
from saeppl.families.nested_error_weighted import SURVEY_WEIGHT, WeightedNestedError
from saeppl.families.priors import WeakPriors
from saeppl.families.responses import BackTransformedResponse, NormalErrorResponse
from saeppl.families.scale_search import ScaleSearch
from saeppl.families.transformed import Scales, TransformedSolver
from saeppl.scales import IdentityScale, PowerScale
from saeppl.survey.design import Informative, check_informative
from saeppl.transforms import MANY_ZEROS_ADVICE, Transform, as_transform

if TYPE_CHECKING:
    from saeppl.engine.declaration import ModelData


@dataclass(frozen=True, repr=False)
class NestedError(Model):
    """T(y_ij) = x_ij'β + u_i + e_ij, with area effects u_i of variance σu² and e_ij ~ N(0, σe² / v_ij).

    Parameters
    ----------
    formula
        Such as "income ~ age + C(education)". Put names with spaces in backticks.
    area
        The column of area codes.
    transform
        T: "log", "log-shift", "box-cox", "arcsine", or an object from `saeppl.transforms`.
    effect
        The distribution of u, from `saeppl.effects`. Any but the normal is fitted by ML, with
        quadrature; a fitted transformation is still chosen under a normal effect.
    error_weights
        The column of v, in both the survey and the population. These are not survey weights.
    informative
        A `saeppl.Informative`, if units or areas were sampled with probabilities that depend on y.

    Examples
    --------
    >>> import saeppl as sp
    >>> segments, counties = sp.datasets.corn()
    >>> fit = sp.NestedError("corn ~ corn_pixels + soybean_pixels", area="county").fit(segments)
    >>> round(fit.params["sigma2_u"], 1)
    63.3
    """

    _: KW_ONLY
    transform: str | Transform | None = None
    effect: Effect = field(default=Normal())
    error_weights: str | None = None
    informative: Informative | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        as_transform(self.transform)
        check_effect(self.effect)
        check_informative(self.informative, takes_area_weights=self.effect == Normal())

    def _declare(self, sample: Sample, data: ModelData) -> None:
        import pymc as pm

        beta, u, sigma2_e = self._unknowns(sample)
        precision = 1 if self.error_weights is None else data[self.error_weights]
        pm.Normal("y", mu=data.x @ beta + u[data.area], sigma=(sigma2_e / precision) ** 0.5, observed=data.y)

    def _unknowns(self, sample: Sample) -> tuple[Any, Any, Any]:
        priors = WeakPriors(sample.rows.x, sample.y)
        beta, u = priors.coefficients("beta"), self.effect._declare(priors.variance("sigma2_u"))
        return beta, u, priors.variance("sigma2_e", precision_of(sample.rows, self.error_weights).mean())

    def _columns(self) -> Sequence[Column]:
        return [*self._error_columns, *weight_columns(self.informative)]

    @property
    def _error_columns(self) -> list[Column]:
        return [] if self.error_weights is None else [Column(self.error_weights, positive=True, is_weight=True)]

    def _methods(self, engine: str) -> Sequence[str]:
        return METHODS if engine == "auto" and self.effect == Normal() else GRAPH_METHODS

    def _bind(self, survey: Survey, method: str, engine: str) -> Binding:
        sample = survey.sample
        scales, notes = self._scales(survey, method)
        is_weighted = bool(
            survey.sampling.weights and engine == "auto" and self.effect == Normal() and not self.informative
        )
        if is_weighted:
            columns = {**sample.rows.columns, SURVEY_WEIGHT: survey.selection.weights / survey.selection.weights.mean()}
            sample = replace(sample, rows=Rows(sample.rows.x, columns))
        working = sample.observing({"y": scales.fixed.forward(sample.observed["y"])})
        exact = (WeightedNestedError if is_weighted else NormalNestedError)(working, self.error_weights)
        exact.check_identified(working.y)
        graph = LazyGraph(partial(self._declare, working), survey, working, engine)
        inner: Any = exact
        normal_errors = partial(NormalErrorResponse, error_weights=self.error_weights)
        if engine != "auto":
            inner = graph.solver()
        elif self.effect != Normal() and not self.informative and is_worth_compressing(working):
            inner = CompressedNestedError(survey, working, self.error_weights, partial(self._unknowns, working))
        elif self.effect != Normal():
            inner = TermSolver(graph.solver("u"), "u")
        binding = Binding(inner, "exact" if inner is exact else "graph", graph, notes, self._error_columns)
        if self.informative:
            if self.informative.area_weights and engine != "auto":
                raise InputError(f"The model for area_weights needs exact formulas. Leave out engine={engine!r}.")
            plain = inner.response if engine != "auto" else normal_errors(Scales(IdentityScale()))
            return allowing_for(self.informative, binding, survey, plain, scales)
        response = BackTransformedResponse(inner.response, scales) if engine != "auto" else normal_errors(scales)
        return replace(binding, solver=TransformedSolver(sample, inner, scales, response), uses_weights=is_weighted)

    def _scales(self, survey: Survey, method: str) -> tuple[Scales, list[str]]:
        transform, sample = as_transform(self.transform), survey.sample
        if np.ptp(sample.y) == 0:
            raise InputError(f"The response {survey.response_name!r} is constant, so there is nothing to model.")
        scale = transform._scale(sample.y, survey.response_name)
        if transform._fitted is None:
            return Scales(scale), []
        if "Intercept" not in survey.design.terms:
            raise InputError("A transformation that is fitted to the data needs an intercept in the formula.")
        assert isinstance(scale, PowerScale)
        normal = NormalNestedError(sample, self.error_weights)
        normal.check_identified(sample.y)
        search, at_edge = ScaleSearch(transform._fitted, scale, sample.y, normal.profile).settled(method)
        ties = int((sample.y == sample.y.min()).sum())
        if at_edge and search.name == "shift" and ties > 1 and search.reference.shift + sample.y.min() < sample.y.std():
            lowest = "zero" if sample.y.min() == 0 else f"at its lowest value, {sample.y.min():g},"
            raise InputError(
                f"The response {survey.response_name!r} is {lowest} in {ties:,} of {count(len(sample.y), 'row')}. "
                "With so many, the likelihood rises for ever as the shifted values near zero, and the estimates "
                f"would be wildly too high. {MANY_ZEROS_ADVICE}"
            )
        note = (
            f"The transformation's {search.name} lies at the edge of the range searched, "
            "so another transformation, or none, may suit the data better."
        )
        return Scales(search.reference, search), [note] * at_edge
