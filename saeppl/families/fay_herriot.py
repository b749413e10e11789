"""The area-level model of Fay and Herriot."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from saeppl.core.adjustment import PENALISED
from saeppl.core.area_contract import AreaFormulas, Predictor, normal_direct_interval
from saeppl.core.arrays import Array, Observed, Parameters, Rows, Sample
from saeppl.core.contract import IndependentSolver
from saeppl.core.scales import Scale
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.effects import Effect, Normal, check_effect
from saeppl.errors import InputError, check_choice, listing
from saeppl.families.base import AreaModel
from saeppl.families.panel import check_time, declare_predictor, time_correlation
from saeppl.families.priors import WeakPriors
from saeppl.selection.working import Working
from saeppl.solvers.binding import GRAPH_METHODS, Binding, Engine, LazyGraph
from saeppl.solvers.dependent.built_in import sparse_solver
from saeppl.solvers.dependent.linear import LINEAR_METHODS, LinearSolver
from saeppl.solvers.dependent.mse import FieldSecondOrder
from saeppl.solvers.dependent.observations import NormalRows
from saeppl.solvers.fay_herriot.exact import METHODS, VARIANCE, NormalFayHerriot, linear_law
from saeppl.solvers.fay_herriot.general import GeneralFayHerriot, pivot_fourth_moment
from saeppl.solvers.fay_herriot.mse import SecondOrder
from saeppl.solvers.normal_law import NormalLaw
from saeppl.solvers.robust.huber import ROBUST, ROBUST_REMEDY, is_robust
from saeppl.solvers.robust.solvers import RobustFayHerriot
from saeppl.solvers.wrappers.named_effect import TermSolver
from saeppl.solvers.wrappers.theta_entry import ThetaEntrySolver
from saeppl.survey.smoothing import smoothed
from saeppl.transforms import Arcsine, Identity, Log, Logit, Transform, as_transform

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData


@dataclass(frozen=True, repr=False)
class FayHerriot(AreaModel):
    """T(y_i) = x_i'β + u_i + e_i, for one direct estimate y_i in each area, with known sampling variances.

    The target θ_i is T⁻¹(x_i'β + u_i). Besides REML, ML and their adjusted forms, `fit` takes the
    methods "fay-herriot", "prasad-rao", "adjusted-reml-yl", "adjusted-ml-yl" and "robust".

    Parameters
    ----------
    variance
        The sampling variance of y, untransformed: a column, or an expression such as "SD**2".
    effect
        The distribution of u, from `saeppl.effects`.
    transform
        T: "log", "arcsine" or "logit". The variance is carried to that scale by the delta method.
    effective_size
        For the arcsine or logit, the column of effective sample sizes n. The variance of y is then y (1 − y) / n.
    back_transform
        "mean" is the conditional mean of θ. "naive" is T⁻¹ of the predictor on the model's scale.
        "crude", for the log, first adds half that predictor's MSE.
    smooth
        A column of sample sizes. The variances, which may then hold zeros and gaps, are replaced by a smooth
        function of it.
    time
        The column of times, if there is a row for each area and time. Each area then also has a stationary AR(1)
        series v, with the correlation "rho_time" from one step to the next and innovations of variance "sigma2_v".
    rho_time
        A value at which to fix that correlation, such as 0 for effects that are new each time.

    Examples
    --------
    >>> import saeppl as sp
    >>> model = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2")
    >>> round(model.fit(sp.datasets.milk()).params["sigma2_u"], 5)
    0.01855
    """

    _: KW_ONLY
    variance: str | None = None
    effect: Effect = field(default=Normal())
    transform: str | Transform | None = None
    effective_size: str | None = None
    back_transform: str = "mean"
    smooth: str | None = None
    time: str | None = None
    rho_time: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_effect(self.effect)
        check_time(self.time, self.rho_time, self.effect)
        transform = self._transform
        if not isinstance(transform, Identity | Log | Arcsine | Logit):
            raise InputError(f"FayHerriot takes transform='log', 'arcsine' or 'logit', not {self.transform!r}.")
        if self.effective_size is not None and not isinstance(transform, Arcsine | Logit):
            raise InputError("effective_size= serves only transform='arcsine' or 'logit'. Give variance= instead.")
        if self.variance is None and self.effective_size is None:
            raise InputError("FayHerriot needs the sampling variances: give variance= a column or an expression.")
        if self.smooth and self.effective_size:
            raise InputError("smooth= acts on variance=, which effective_size= replaces. Give only one of them.")
        forms = {Identity: ["mean"], Log: ["mean", "naive", "crude"]}.get(type(transform), ["mean", "naive"])
        check_choice("back_transform", self.back_transform, forms)
        if self.back_transform != "mean" and self._has_dependent_areas:
            raise InputError(
                f"back_transform={self.back_transform!r} is for independent areas at one time. Use 'mean'."
            )
        if self.back_transform == "crude" and self.effect != Normal():
            raise InputError("back_transform='crude' assumes a normal effect. Use 'mean'.")

    @property
    def _transform(self) -> Transform:
        return as_transform(self.transform)

    def _declare(self, sample: Sample, scale: Scale, rho_time: float | None, data: ModelData) -> None:
        import pymc as pm

        eta = declare_predictor(WeakPriors(sample.rows.x, sample.y), self.effect, rho_time, data)
        transform = self._transform
        theta = eta
        if isinstance(transform, Log):
            theta = pm.math.exp(eta) - transform.shift
        elif isinstance(transform, Arcsine):
            theta = pm.math.sin(pm.math.clip(eta, *scale.limits)) ** 2
        elif isinstance(transform, Logit):
            theta = pm.math.sigmoid(eta)
        pm.Deterministic("theta", theta, dims=data._row_dimension)
        pm.Normal("y", eta, data[VARIANCE] ** 0.5, observed=data.y, dims=data._row_dimension)

    def _columns(self) -> Sequence[Column]:
        name = str(self.effective_size or self.variance)
        if self.smooth:
            return [Column(name, may_be_expression=True, may_be_missing=True), Column(self.smooth, positive=True)]
        advice = "" if self.effective_size else " Or smooth the variances: give smooth= the column of sample sizes."
        return [Column(name, positive=True, may_be_expression=True, advice=advice)]

    def _methods(self, engine: str) -> Sequence[str]:
        if engine != "auto" or self.effect._has_free_shape:
            return GRAPH_METHODS
        if self._has_dependent_areas:
            return [*LINEAR_METHODS, PENALISED]
        if self.effect == Normal():
            return [*METHODS, PENALISED, ROBUST]
        return list(dict.fromkeys([*GRAPH_METHODS, *METHODS]))

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        y = survey.sample.y
        columns = survey.sample.rows.columns
        given = columns[self._columns()[0].name]
        sizes = columns.get(self.smooth or self.effective_size or "", np.nan * y)
        if self.smooth:
            if (given < 0).any():
                raise InputError(f"The variance is negative in area {listing(survey.areas[given < 0])}. Correct it.")
            given = smoothed(given, sizes)
        if isinstance(self._transform, Log) and (y + self._transform.shift <= 0).any():
            raise InputError(
                f"The direct estimate {survey.response_name!r} is zero or negative in area "
                f"{listing(survey.areas[y + self._transform.shift <= 0])}, which the log cannot take. Treat those "
                "areas as unsampled, or add a shift with sp.transforms.Log(shift=...)."
            )
        if isinstance(self._transform, Logit) and (at_end := np.isin(y, (0, 1))).any():
            raise InputError(
                f"The direct estimate {survey.response_name!r} is 0 or 1 in area {listing(survey.areas[at_end])}, "
                "which the logit cannot take. Use transform='arcsine' with effective_size=, or BinomialLogit."
            )
        scale = self._transform._scale(y, survey.response_name)
        rows = Rows(survey.sample.rows.x, {VARIANCE: self._working_variance(survey, scale, given)})
        working = Sample(rows, {"y": scale.forward(y)[None]}, survey.sample.sizes, rows)
        rho_time, notes = time_correlation(survey, self.rho_time)
        graph = LazyGraph(partial(self._declare, working, scale, rho_time), survey, working, engine)
        interval = normal_direct_interval(scale, working.y, rows.columns[VARIANCE])
        formulas = AreaFormulas(scale, y, sizes, direct_interval=interval, is_unbounded=True)
        if self._has_dependent_areas:
            binding = replace(self._bind_dependent(graph, formulas, rho_time), notes=notes)
        elif is_robust(method):
            binding = self._bind_robust(graph, formulas)
        else:
            binding = self._bind_independent(graph, formulas, method)
        slopes = scale.log_slope(y)
        return replace(binding, log_jacobian=float(slopes.sum()), log_slopes=slopes)

    def _working(self, survey: Survey) -> Sequence[Working]:
        plain = replace(self, effect=Normal(), time=None, rho_time=None)._bind(survey, "ml", Engine())
        sample = plain.solver.sample
        working = Working(
            "the direct estimates" + " on the model's scale" * (self.transform is not None),
            sample.y,
            1 / sample.rows.columns[VARIANCE],
            has_scale=False,
            log_jacobian=plain.log_jacobian if np.isfinite(plain.log_jacobian) else 0.0,
            effect=self.effect,
            rho_time=time_correlation(survey, self.rho_time)[0],
        )
        return [working]

    def _bind_independent(self, graph: LazyGraph, formulas: AreaFormulas, method: str) -> Binding:
        exact = NormalFayHerriot(graph.sample)
        solver: IndependentSolver = exact
        is_graph_alone = graph.engine.wants_graph or method == PENALISED
        if method == PENALISED and self.back_transform == "crude":
            raise InputError(f"back_transform='crude' needs an analytic MSE, and {method!r} has none. Use 'mean'.")
        if is_graph_alone or self.effect != Normal():
            term = TermSolver(graph.solver("eta"), "eta")
            solver = term if is_graph_alone else GeneralFayHerriot(term, exact, self.effect._has_free_shape)
        formulas = replace(
            formulas,
            predictors=self._predictors(solver, exact, formulas.scale, method),
            floored=exact.floored if solver is exact or method not in GRAPH_METHODS else None,
            pivot_fourth_moment=partial(pivot_fourth_moment, self.effect, solver),
        )
        return Binding(solver, "exact" if solver is exact else "graph", graph, formulas=formulas)

    def _bind_robust(self, graph: LazyGraph, formulas: AreaFormulas) -> Binding:
        if self.back_transform == "crude":
            raise InputError("back_transform='crude' needs an analytic MSE, which method='robust' lacks. Use 'mean'.")
        solver = RobustFayHerriot(NormalFayHerriot(graph.sample))

        def around(law_of: Callable[[Parameters, Sample], NormalLaw]) -> Predictor:
            def estimate(psi: Parameters, sample: Sample) -> Array:
                law = law_of(psi, sample)
                if self.back_transform == "naive" or isinstance(self._transform, Identity):
                    return formulas.scale.inverse(law.mean)
                nodes, weights = law.nodes()
                return np.vecdot(formulas.scale.inverse(nodes), weights)

            return Predictor(estimate, pivot=lambda psi, sample: law_of(psi, sample).moments())

        predictors = {"best": around(solver.law_given), "bias-corrected": around(solver.limited_law)}
        return Binding(solver, "exact", graph, formulas=replace(formulas, predictors=predictors), remedy=ROBUST_REMEDY)

    def _bind_dependent(self, graph: LazyGraph, formulas: AreaFormulas, rho_time: float | None) -> Binding:
        if graph.engine.wants_graph:
            formulas = replace(formulas, predictors=dict.fromkeys(["best", "eblup"], Predictor()))
            return Binding(ThetaEntrySolver(graph.solver("eta"), target="eta"), "graph", graph, formulas=formulas)
        errors = NormalRows(1 / graph.sample.rows.columns[VARIANCE])
        solver = sparse_solver(graph.sample, graph.survey.geography, self.effect, errors, rho_time)
        best = Predictor()
        if isinstance(self._transform, Identity):
            assert isinstance(solver, LinearSolver)
            analytic = partial(FieldSecondOrder, solver.model, self.time is not None)
            best = Predictor(analytic_mse=analytic, automatic_mse="analytic")
        formulas = replace(formulas, predictors={"best": best, "eblup": best})
        return Binding(solver, "exact", graph, formulas=formulas)

    def _as_columns(self, survey: Survey, binding: Binding, observed: Observed) -> dict[str, Array]:
        assert binding.formulas is not None
        scale = binding.formulas.scale
        y = scale.inverse(observed["y"])
        columns = super()._as_columns(survey, binding, {"y": y})
        if self.effective_size or isinstance(self._transform, Identity):
            return columns
        # On the user's scale, the variance moves with the estimate.
        working = binding.solver.sample.rows.columns[VARIANCE]
        return columns | {str(self.variance): working * np.exp(-2 * scale.log_slope(y[0]))}

    def _working_variance(self, survey: Survey, scale: Scale, given: Array) -> Array:
        """Return the sampling variances (A,) on the model's scale, from the given variances or effective sizes."""
        if self.effective_size:
            y = survey.sample.y
            return 1 / (given * (4 if isinstance(self._transform, Arcsine) else y * (1 - y)))
        variance = given * np.exp(2 * scale.log_slope(survey.sample.y))
        if not np.isfinite(variance).all():
            raise InputError(
                f"The direct estimate is 0 or 1 in area {listing(survey.areas[~np.isfinite(variance)])}, where its "
                "variance says nothing on the arcsine scale. Give effective_size= instead."
            )
        return variance

    def _predictors(
        self, solver: IndependentSolver, exact: NormalFayHerriot, scale: Scale, method: str
    ) -> dict[str, Predictor]:
        """Return the predictors "best" and "eblup", which are the same under a normal effect."""
        is_normal = self.effect == Normal()
        form = self.back_transform

        def linear_pivot(psi: Parameters, sample: Sample) -> tuple[Array, Array]:
            return linear_law(psi, sample).moments()

        def linear_estimate(psi: Parameters, sample: Sample) -> Array:
            law = linear_law(psi, sample)
            if form == "mean" and not isinstance(self._transform, Identity):
                nodes, weights = law.nodes()
                return np.vecdot(scale.inverse(nodes), weights)
            lift = _positive_mse(*SecondOrder(exact, psi, method).linear(sample)) / 2 if form == "crude" else 0
            return scale.inverse(law.mean + lift)

        def naive(psi: Parameters, sample: Sample) -> Array:
            return scale.inverse(solver.law_given(psi, sample).moments()[0])

        # The formulas describe the linear predictor, fitted as if the effect were normal.
        analytic = (
            self._analytic_mse(exact) if (is_normal and method != PENALISED) or method not in GRAPH_METHODS else None
        )
        is_trusted = analytic and (is_normal or (method == "prasad-rao" and isinstance(self._transform, Identity)))
        linear = Predictor(
            estimate=None if is_normal and form == "mean" else linear_estimate,
            pivot=linear_pivot,
            analytic_mse=analytic,
            automatic_mse="analytic" if is_trusted else "conditional",
        )
        if analytic and isinstance(self._transform, Identity):
            linear = replace(
                linear,
                expected_leading=lambda psi, sample: linear_pivot(psi, sample)[1],
                variance_error=exact.variance_error,
            )
        best = linear if is_normal else Predictor(estimate=naive if form == "naive" else None)
        return {"best": best, "eblup": linear}

    def _analytic_mse(
        self, exact: NormalFayHerriot
    ) -> Callable[[Parameters, str], Callable[[Sample], tuple[Array, Array]]] | None:
        """Return the second-order MSE formula for this transformation, or None if there is none."""

        def crude(psi: Parameters, method: str) -> Callable[[Sample], tuple[Array, Array]]:
            second_order = SecondOrder(exact, psi, method)

            def of_sample(sample: Sample) -> tuple[Array, Array]:
                corrected, plain = second_order.linear(sample)
                square = np.exp(2 * linear_law(psi, sample).mean + _positive_mse(corrected, plain))
                return square * corrected, square * plain

            return of_sample

        if isinstance(self._transform, Identity):
            return lambda psi, method: SecondOrder(exact, psi, method).linear
        if isinstance(self._transform, Log) and self.effect == Normal() and self.back_transform == "mean":
            return lambda psi, method: SecondOrder(exact, psi, method).exponential
        return crude if self.back_transform == "crude" else None


def _positive_mse(corrected: Array, plain: Array) -> Array:
    """Return the bias-corrected MSE where it is positive, and the uncorrected one elsewhere."""
    return np.where(corrected > 0, corrected, plain)
