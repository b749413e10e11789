"""The area-level model whose covariates are estimates too: Ybarra and Lohr; Mosaferi, Ghosh and Sugasawa."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from saeppl.core.area_contract import AreaFormulas, normal_direct_interval
from saeppl.core.arrays import Array, Observed, Sample
from saeppl.core.scales import IdentityScale, PowerScale
from saeppl.data.formulas.coding import Coding, Formula
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.data.survey_design import Design
from saeppl.data.tables import Table
from saeppl.errors import InputError, listing, suggestion
from saeppl.families.base import AreaModel
from saeppl.families.priors import WeakPriors
from saeppl.selection.terms import Term
from saeppl.selection.working import Working
from saeppl.solvers.binding import Binding, Engine, LazyGraph
from saeppl.solvers.measurement_error.exact import METHODS, ML, ExactMeasurementError, GraphFitted
from saeppl.solvers.measurement_error.predictors import predictors

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData

_LARGEST_LOG = 100  # no real quantity is near exp(100)
_BIASED = (
    "{} biases the slopes of covariates with errors towards zero, and its MSEs do not allow for that. "
    "The method 'estimating-equations' has no such bias."
)


@dataclass(frozen=True, repr=False)
class MeasurementError(AreaModel):
    """y_i = x_i'β + u_i + e_i, where some covariates are seen only as W_i = x_i + an error of known variance.

    `fit` takes the methods "estimating-equations" (the default), "adjusted-estimating-equations" and
    "ml", whose slopes are biased. `predict` takes the predictors "unbiased" (the default), "best" and
    "no-error". All the errors must be independent, so y and W must come from different samples.

    Parameters
    ----------
    variance
        The sampling variance of y, on the scale of y: a column, or an expression such as "SD**2".
    covariate_variance
        For each term that has an error, the column of its variances. Some may be zero.
    log_scale
        If True, y arrives already logged (see `log_estimates`) and the target θ_i is exp(x_i'β + u_i).
        If False, θ_i is x_i'β + u_i.

    Examples
    --------
    >>> import saeppl as sp
    >>> sp.MeasurementError("log_y ~ log_w", area="county", variance="psi", covariate_variance={"log_w": "c"})
    MeasurementError('log_y ~ log_w', area='county', variance='psi', covariate_variance={'log_w': 'c'})
    """

    _: KW_ONLY
    variance: str
    covariate_variance: Mapping[str, str]
    log_scale: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.covariate_variance
        if not isinstance(given, Mapping) or not given or not all(isinstance(one, str) for one in given.values()):
            raise InputError(
                "covariate_variance must give the column of error variances for at least one covariate, as in "
                f"{{'log_w': 'c'}}, not {given!r}. If no covariate has an error, use FayHerriot."
            )
        if not isinstance(self.variance, str):
            raise InputError("MeasurementError needs the sampling variances: give variance= a column or an expression.")
        if not isinstance(self.log_scale, bool | np.bool_):
            raise InputError(f"log_scale must be True or False, not {self.log_scale!r}.")
        object.__setattr__(self, "covariate_variance", dict(given))

    def __hash__(self) -> int:
        return hash((self.formula, self.area, self.variance))

    def _declare(self, sample: Sample, errors: Mapping[int, str], data: ModelData) -> None:
        """Declare the PyMC model. The true covariates are integrated out under a flat prior.

        Their errors thereby add to the variance of the area effect.
        """
        import pymc as pm

        priors = WeakPriors(sample.rows.x, sample.y)
        beta = priors.coefficients("beta")
        variance = priors.variance("sigma2_u") + sum(beta[term] ** 2 * data[name] for term, name in errors.items())
        line = (data.x * beta).sum(axis=1)
        eta = pm.Deterministic("eta", line + variance**0.5 * pm.Normal("u", dims="area"), dims="area")
        pm.Deterministic("theta", pm.math.exp(eta) if self.log_scale else eta, dims="area")
        pm.Normal("y", eta, data[self.variance] ** 0.5, observed=data.y, dims="area")

    def _columns(self) -> Sequence[Column]:
        return [Column(self.variance, positive=True, may_be_expression=True), *self._error_columns]

    @property
    def _error_columns(self) -> list[Column]:
        return [Column(name) for name in dict.fromkeys(self.covariate_variance.values())]

    def _methods(self, engine: str) -> Sequence[str]:
        return [ML] if engine != "auto" else METHODS

    def _read(self, data: Table, missing: str, sampling: Design, columns: Sequence[Column] = ()) -> Survey:
        survey = super()._read(data, missing, sampling, columns)
        for name in self.covariate_variance.values():
            if (negative := survey.sample.rows.columns[name] < 0).any():
                raise InputError(
                    f"Column {name!r} of the survey holds variances, but is negative in area "
                    f"{listing(survey.areas[negative])}. Correct or remove those rows."
                )
        if not self.log_scale:
            return survey
        scale_notes = Formula(self.formula).notes
        is_other_scale = scale_notes and not survey.response_name.removeprefix("I(").startswith(("np.log(", "log("))
        if is_other_scale or np.abs(survey.sample.y).max() > _LARGEST_LOG:
            raise InputError(
                f"The response {survey.response_name!r} is not a natural log, which log_scale=True expects. "
                "Take logs with sp.log_estimates, or give log_scale=False."
            )
        # A log in the formula is what this model wants, and its estimates are on the original scale.
        return replace(survey, notes=[note for note in survey.notes if note not in scale_notes])

    def _as_columns(self, survey: Survey, binding: Binding, observed: Observed) -> dict[str, Array]:
        noisy = {term: observed[f"w{_position(term, survey.coding)}"] for term in self.covariate_variance}
        return super()._as_columns(survey, binding, {"y": observed["y"], **noisy})

    def _working(self, survey: Survey) -> Sequence[Working]:
        # The covariates' errors are left to add to the area variance.
        precision = 1 / survey.sample.rows.columns[self.variance]
        return [Working("the direct estimates", survey.sample.y, precision, has_scale=False)]

    def _needs_term(self, term: Term) -> bool:
        return any(map(term.is_named, self.covariate_variance))

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        sample = survey.sample
        errors = {_position(term, survey.coding): name for term, name in self.covariate_variance.items()}
        graph = LazyGraph(partial(self._declare, sample, errors), survey, sample, engine)
        arguments = (sample, self.variance, errors, self.log_scale)
        solver = GraphFitted(graph.solver(), *arguments) if engine.wants_graph else ExactMeasurementError(*arguments)
        scale = PowerScale(0.0) if self.log_scale else IdentityScale()
        formulas = AreaFormulas(
            scale,
            scale.inverse(sample.y),
            np.full(len(sample.y), np.nan),
            predictors(solver, self.log_scale),
            direct_interval=normal_direct_interval(scale, sample.y, solver.sampling),
            is_unbounded=True,
        )
        has_errors = any(sample.rows.columns[name].any() for name in errors.values())
        biased = [_BIASED.format("Maximum likelihood")] if has_errors and method == ML else []
        return Binding(
            solver,
            "graph" if engine.wants_graph else "exact",
            graph,
            notes=[*biased, *_mostly_error_notes(survey, errors)],
            columns=self._error_columns,
            formulas=formulas,
            at_zero="an area's own estimate counts only where its covariates have errors",
            posterior_notes=[_BIASED.format("Like maximum likelihood, the posterior")] if has_errors else [],
        )


def _position(term: str, design: Coding) -> int:
    """Return a mismeasured term's position in the design, and refuse one whose error would enter another term."""
    if term not in design.terms:
        raise InputError(
            f"covariate_variance names {term!r}, which is not a term of the formula.{suggestion(term, design.terms)} "
            f"The terms are {listing(design.terms, most=12)}."
        )
    position = design.terms.index(term)
    columns = design.sources[position]
    if not columns or any(name in design.levels for name in columns):
        raise InputError(f"covariate_variance names {term!r}, but only a numeric covariate can have an error.")
    if others := [at for at, names in enumerate(design.sources) if at != position and set(names) & set(columns)]:
        raise InputError(
            f"The error in {term!r} would also enter {listing(design.terms[place] for place in others)}. A covariate "
            "with an error may appear in one term only, so in no interaction or polynomial."
        )
    return position


def _mostly_error_notes(survey: Survey, errors: Mapping[int, str]) -> list[str]:
    """Return a note for each covariate whose spread is mostly measurement error."""
    rows = survey.sample.rows
    notes = []
    # Each term's variance about its regression on the others.
    inverse = np.linalg.inv(np.linalg.qr(rows.x, mode="r"))
    spreads = 1 / (inverse**2).sum(axis=1) / (len(rows) - rows.x.shape[1] + 1)
    for term, name in errors.items():
        if np.median(rows.columns[name]) > spreads[term] / 2:
            notes.append(
                f"By the variances in {name!r}, most of the spread of {survey.coding.terms[term]!r} is error, so its "
                "slope is poorly determined. Check that they are variances of the estimates, and on the same scale."
            )
    return notes
