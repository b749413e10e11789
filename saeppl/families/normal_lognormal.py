"""You and Rao's unmatched model: normal sampling error around a log-linear θ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from saeppl.core.area_contract import AreaFormulas, normal_direct_interval
from saeppl.core.arrays import Array
from saeppl.core.scales import IdentityScale, PowerScale
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.errors import InputError
from saeppl.families.linked import LinkedModel, check_column_name
from saeppl.families.separation import check_areas_not_separated
from saeppl.selection.working import Working
from saeppl.solvers.estimating_equations.moments import NoisyLognormal


@dataclass(frozen=True, repr=False)
class NormalLognormal(LinkedModel):
    """y_i = θ_i + e_i with θ_i = exp(x_i'β + u_i), for direct estimates with known sampling variances.

    Unlike a log-transformed `FayHerriot`, it takes y to be unbiased on its own scale, so y may be
    zero or negative. The target is θ_i. `fit` takes the methods "ml", "adjusted-ml", "penalised-ml",
    "estimating-equations" and "adjusted-estimating-equations".

    Parameters
    ----------
    variance
        The sampling variance of y: a column, or an expression such as "SD**2".
    effect
        The distribution of u, from `saeppl.effects`.
    time, rho_time
        As in `FayHerriot`.

    Examples
    --------
    >>> import saeppl as sp
    >>> model = sp.NormalLognormal("expenditure ~ C(region)", area="area", variance="std_error**2")
    >>> model.fit(sp.datasets.milk()).converged
    True
    """

    _: KW_ONLY
    variance: str
    _direct = NoisyLognormal

    def __post_init__(self) -> None:
        super().__post_init__()
        check_column_name("variance", self.variance)

    def _columns(self) -> Sequence[Column]:
        return [Column(self.variance, positive=True, may_be_expression=True)]

    def _check(self, survey: Survey, known: Array) -> None:
        if (survey.sample.y <= 0).all():
            raise InputError(
                f"The direct estimate {survey.response_name!r} is zero or negative in every area, but this model's "
                "θ is positive. Give it unlogged, or use FayHerriot."
            )
        check_areas_not_separated(survey, -(survey.sample.y <= 0).astype(int), "no positive direct estimate")

    def _rough_link(self, y: Array, known: Array) -> Array:
        return np.log(np.maximum(y, np.sqrt(known) / 2))

    def _linearised(self, y: Array, known: Array) -> Working:
        def expansion(eta: Array) -> tuple[Array, Array]:
            return (y - np.exp(eta)) * np.exp(eta) / known, np.exp(2 * eta) / known

        guess, name = self._rough_link(y, known), "the direct estimates, linearised on the log scale"
        return Working(name, guess, expansion(guess)[1], has_scale=False, expansion=expansion)

    def _observe(self, eta: Any, y: Any, known: Any, dims: str) -> None:
        import pymc as pm

        pm.Normal("y", pm.Deterministic("theta", pm.math.exp(eta), dims=dims), known**0.5, observed=y, dims=dims)

    def _formulas(self, y: Array, known: Array) -> AreaFormulas:
        direct = normal_direct_interval(IdentityScale(), y, known)
        return AreaFormulas(PowerScale(0.0), y, np.full(len(y), np.nan), direct_interval=direct, is_unbounded=True)
