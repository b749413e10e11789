"""The nested-error model of Battese, Harter and Fuller."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from saeppl.core.adjustment import PENALISED
from saeppl.core.arrays import CLUSTER, Rows, Sample, precision_of
from saeppl.core.contract import Solver, UnitResponse
from saeppl.core.ranks import RankScale, Reranking
from saeppl.core.scales import DualScale, IdentityScale, PowerScale
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.effects import Effect, Normal, check_effect
from saeppl.errors import InputError, count
from saeppl.families.base import Model
from saeppl.families.further_effects import (
    declare_cluster_effects,
    declare_error_variances,
    declare_slopes,
    parameter_labels,
    read_structure,
    slope_names,
)
from saeppl.families.priors import WeakPriors
from saeppl.selection.terms import Term
from saeppl.selection.working import Working
from saeppl.solvers.binding import GRAPH_METHODS, Binding, Engine, LazyGraph
from saeppl.solvers.dependent.built_in import sparse_solver
from saeppl.solvers.dependent.observations import NormalRows
from saeppl.solvers.informative.options import Informative, check_informative
from saeppl.solvers.informative.solver import allowing_for, weight_columns
from saeppl.solvers.mixed.response import MixedResponse
from saeppl.solvers.mixed.solver import MixedSolver
from saeppl.solvers.mixed.structure import VARIANCE_TERMS, Structure
from saeppl.solvers.mixed.weighted import WeightedMixedSolver
from saeppl.solvers.nested_error.compressed import CompressedNestedError, is_worth_compressing
from saeppl.solvers.nested_error.exact import METHODS, NormalNestedError
from saeppl.solvers.nested_error.weighted import SURVEY_WEIGHT, WeightedNestedError
from saeppl.solvers.responses.normal import BackTransformedResponse, NormalErrorResponse
from saeppl.solvers.robust.huber import ROBUST, ROBUST_REMEDY, is_robust
from saeppl.solvers.robust.solvers import RobustNestedError
from saeppl.solvers.wrappers.named_effect import TermSolver
from saeppl.solvers.wrappers.transform_search import ScaleSearch
from saeppl.solvers.wrappers.transformed import Scales, TransformedSolver
from saeppl.transforms import MANY_ZEROS_ADVICE, Transform, as_transform

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData


@dataclass(frozen=True, repr=False)
class NestedError(Model):
    """T(y_ij) = x_ij'β + u_i + e_ij, with area effects u_i of variance σu² and e_ij ~ N(0, σe² / v_ij).

    With one normal effect for each area, `fit` also takes method="robust", which bounds the influence of outliers.

    Parameters
    ----------
    formula
        Such as "income ~ age + C(education)". Put names with spaces in backticks.
    area
        The column of area codes.
    transform
        T: "log", "log-shift", "box-cox", "dual", "ordered-quantile", "arcsine", "logit", or an object from
        `saeppl.transforms`.
    effect
        The distribution of u, from `saeppl.effects`. Any but the normal is fitted by ML, with
        quadrature; a fitted transformation is still chosen under a normal effect.
    error_weights
        The column of v, in both the survey and the population. These are not survey weights.
    informative
        A `saeppl.Informative`, if units or areas were sampled with probabilities that depend on y.
    cluster
        The column of cluster codes, which need only be unique within an area. Each cluster gets a normal effect
        of variance "sigma2_v". The population may have the same column, or none: see `saeppl.Population`.
    slopes
        A term of the formula, or a list of them, whose coefficient varies between areas. The slopes have
        variances "sigma2_slope", and the correlations "corr" with u and with each other.
    error_variance
        Terms such as "C(sex) + age". The log of σe² is then linear in them, with the coefficients "alpha".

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
    cluster: str | None = None
    slopes: str | Sequence[str] | None = None
    error_variance: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        as_transform(self.transform)
        check_effect(self.effect)
        check_informative(
            self.informative, takes_area_weights=self.effect == Normal(), is_spatial=self._has_dependent_areas
        )
        if self.slopes is not None and not isinstance(self.slopes, str):
            object.__setattr__(self, "slopes", slope_names(self.slopes))
        if self.informative and self._is_mixed:
            raise InputError(
                "informative= models the weights under one effect for each area, so it cannot go with cluster=, "
                "slopes= or error_variance=. Give the survey weights to fit(weights=...) instead."
            )

    @property
    def _is_mixed(self) -> bool:
        """Whether the model has more than one effect for each area and one variance for the errors."""
        return any(option is not None for option in (self.cluster, self.slopes, self.error_variance))

    @property
    def _is_sparse_linear(self) -> bool:
        """Whether the effect is spatial, in a model that the sparse solver has exact formulas for."""
        return self._has_dependent_areas and self.slopes is None and self.error_variance is None

    def _groups(self) -> Mapping[str, str]:
        return {} if self.cluster is None else {CLUSTER: self.cluster}

    def _further_terms(self) -> Mapping[str, str]:
        return {} if self.error_variance is None else {VARIANCE_TERMS: self.error_variance}

    def _declare(self, sample: Sample, structure: Structure, data: ModelData) -> None:
        import pymc as pm

        priors = WeakPriors(sample.rows.x, sample.y)
        beta = priors.coefficients("beta")
        # With slopes, u is the effect where their terms are zero, which may lie far outside the data.
        sigma2_u = priors.variance("sigma2_u", 1 + ((structure.centre / structure.spread) ** 2).sum())
        u = self.effect._declare(sigma2_u)
        mu = data.x @ beta + u[data.area]
        if structure.slope_terms:
            mu += declare_slopes(priors, structure, u / sigma2_u**0.5, data)
        if structure.has_clusters:
            mu += declare_cluster_effects(priors)[data.groups[CLUSTER]]
        if structure.has_variance_model:
            sigma2_e = declare_error_variances(priors, sample.rows, data)
        else:
            sigma2_e = priors.variance("sigma2_e", precision_of(sample.rows, self.error_weights).mean())
        precision = 1 if self.error_weights is None else data[self.error_weights]
        pm.Normal("y", mu=mu, sigma=(sigma2_e / precision) ** 0.5, observed=data.y)

    def _unknowns(self, sample: Sample) -> tuple[Any, Any, Any]:
        """Declare and return the coefficients, the area effects and the error variance."""
        priors = WeakPriors(sample.rows.x, sample.y)
        beta = priors.coefficients("beta")
        u = self.effect._declare(priors.variance("sigma2_u"))
        return beta, u, priors.variance("sigma2_e", precision_of(sample.rows, self.error_weights).mean())

    def _columns(self) -> Sequence[Column]:
        return [*self._error_columns, *weight_columns(self.informative)]

    @property
    def _error_columns(self) -> list[Column]:
        return [] if self.error_weights is None else [Column(self.error_weights, positive=True, is_weight=True)]

    def _methods(self, engine: str) -> Sequence[str]:
        if engine == "auto" and self.effect == Normal() and not (self._is_mixed or self.informative):
            return [*METHODS, PENALISED, ROBUST]
        is_exact = engine == "auto" and (self.effect == Normal() or self._is_sparse_linear)
        return [*METHODS, PENALISED] if is_exact else GRAPH_METHODS

    def _working(self, survey: Survey) -> Sequence[Working]:
        return [self._normal_working(survey, "the response")]

    def _normal_working(self, survey: Survey, name: str) -> Working:
        """Return the model with normal effects and a fixed transformation, without slopes or a variance model."""
        rows, y = survey.sample.rows, survey.sample.y
        scales = self._scales(survey, Structure.of(rows, (), self.error_weights), "ml")[0]
        return Working(
            name if self.transform is None else f"{name} on the model's scale",
            scales.fixed.forward(y),
            precision_of(rows, self.error_weights),
            log_jacobian=float(np.nan_to_num(scales.fixed.log_slope(y).sum(), posinf=0, neginf=0)),
            further_parameters=int(scales.search is not None),
            effect=self.effect,
        )

    def _needs_term(self, term: Term) -> bool:
        names = [self.slopes] if isinstance(self.slopes, str) else self.slopes or ()
        return any(term.is_named(part) for name in names for part in (name, *name.split("+")))

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        structure = read_structure(survey, self.slopes, self.error_weights)
        scales, notes = self._scales(survey, structure, method)
        if method == PENALISED and self.informative and self.informative.area_weights:
            raise InputError(f"The model for area_weights needs exact formulas. Leave out method={method!r}.")
        binding = self._on_model_scale(survey, structure, scales, method, engine)
        if is_robust(method):
            solver = RobustNestedError(NormalNestedError(binding.graph.sample, self.error_weights), self.error_weights)
            binding = replace(binding, solver=solver, uses_weights=False, remedy=ROBUST_REMEDY)
        binding = replace(
            binding,
            notes=notes,
            labels=parameter_labels(survey, structure),
            log_slopes=scales.fixed.log_slope(survey.sample.y),
            guesses_tails=isinstance(scales.fixed, RankScale),
        )
        return self._wrapped(binding, survey, structure, scales, engine)

    def _on_model_scale(
        self, survey: Survey, structure: Structure, scales: Scales, method: str, engine: Engine
    ) -> Binding:
        """Choose the solver of the transformed response."""
        has_exact_form = not engine.wants_graph and self.effect == Normal() and method != PENALISED
        is_weighted = bool(survey.sampling.weights and has_exact_form and not self.informative)
        working = survey.sample.observing({"y": scales.fixed.forward(survey.sample.observed["y"])})
        plain = NormalNestedError(working, self.error_weights)
        plain.check_identified(working.y)
        graph = LazyGraph(partial(self._declare, working, structure), survey, working, engine)
        weights = survey.selection.weights
        solver: Solver
        if self._is_sparse_linear and not engine.wants_graph:
            errors = NormalRows(precision_of(working.rows, self.error_weights))
            solver = sparse_solver(working, survey.geography, self.effect, errors)
            return Binding(solver, "exact", graph, columns=self._error_columns)
        if has_exact_form and self._is_mixed:
            solver = (
                WeightedMixedSolver(working, structure, weights) if is_weighted else MixedSolver(working, structure)
            )
        elif is_weighted:
            rows = Rows(working.rows.x, {**working.rows.columns, SURVEY_WEIGHT: weights / weights.mean()})
            solver = WeightedNestedError(replace(working, rows=rows), self.error_weights)
        elif has_exact_form:
            solver = plain
        elif engine.wants_graph or self._is_mixed:
            solver = graph.solver()
        elif not self.informative and is_worth_compressing(working):
            solver = CompressedNestedError(graph, self.error_weights, partial(self._unknowns, working))
        else:
            solver = TermSolver(graph.solver("u"), "u")
        kind = "exact" if has_exact_form else "graph"
        return Binding(solver, kind, graph, columns=self._error_columns, uses_weights=is_weighted)

    def _wrapped(
        self, binding: Binding, survey: Survey, structure: Structure, scales: Scales, engine: Engine
    ) -> Binding:
        """Wrap the solver with the transformation, and with any allowance for informative sampling."""
        inner: Any = binding.solver
        normal_errors = partial(NormalErrorResponse, error_weights=self.error_weights)
        if self.informative:
            if self.informative.area_weights and engine.wants_graph:
                raise InputError(f"The model for area_weights needs exact formulas. Leave out engine={engine.name!r}.")
            plain = inner.response if engine.wants_graph else normal_errors(Scales(IdentityScale()))
            return allowing_for(self.informative, binding, survey, plain, scales)
        response: UnitResponse
        if engine.wants_graph or (self._is_mixed and binding.engine == "graph"):
            response = BackTransformedResponse(inner.response, scales)
        else:
            response = MixedResponse(scales, structure) if self._is_mixed else normal_errors(scales)
        sample = inner.sample.observing(survey.sample.observed)
        return replace(binding, solver=TransformedSolver(sample, inner, scales, response))

    def _scales(self, survey: Survey, structure: Structure, method: str) -> tuple[Scales, list[str]]:
        """Return the response's scale and notes for the user, after fitting any free parameter of the transform."""
        transform = as_transform(self.transform)
        sample = survey.sample
        if np.ptp(sample.y) == 0:
            raise InputError(f"The response {survey.response_name!r} is constant, so there is nothing to model.")
        scale = transform._scale(sample.y, survey.response_name)
        if isinstance(scale, RankScale):
            return Scales(scale, Reranking(scale, sample.y)), []
        if transform._fitted is None:
            return Scales(scale), []
        if "Intercept" not in survey.coding.terms:
            raise InputError("A transformation that is fitted to the data needs an intercept in the formula.")
        assert isinstance(scale, PowerScale | DualScale)
        normal = NormalNestedError(sample, self.error_weights)
        normal.check_identified(sample.y)
        profile = normal.profile
        if self._is_mixed:
            profile = MixedSolver(sample.observing({"y": scale.forward(sample.observed["y"])}), structure).profile
        search, at_edge = ScaleSearch(transform._fitted, scale, sample.y, profile).settled(method)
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
