"""The Poisson model with a log link, for a count of cases in each area."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from saeppl.core.area_contract import AreaFormulas
from saeppl.core.arrays import Array
from saeppl.core.scales import PowerScale
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.errors import InputError, listing
from saeppl.families.linked import LinkedModel, check_column_name
from saeppl.families.separation import check_areas_not_separated
from saeppl.solvers.dependent.observations import PoissonRows


@dataclass(frozen=True, repr=False)
class PoissonLog(LinkedModel):
    """y_i cases, which are Poisson with mean E_i θ_i, where θ_i = exp(x_i'β + u_i).

    The target is θ_i. `fit` takes the methods "ml", "adjusted-ml" and "penalised-ml".

    Parameters
    ----------
    exposure
        The column of E, or an expression. With the people at risk θ is a rate, and with the expected cases it is a
        relative risk. Without it, θ is the mean count.
    effect
        The distribution of u, from `saeppl.effects`.
    time, rho_time
        As in `FayHerriot`.

    Examples
    --------
    >>> import pandas as pd
    >>> import saeppl as sp
    >>> towns = pd.DataFrame({"town": list("abcdef"), "cases": [11, 26, 14, 2, 6, 9], "expected": 11.0})
    >>> ring = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e"), ("e", "f"), ("f", "a")]
    >>> model = sp.PoissonLog("cases ~ 1", area="town", exposure="expected", effect=sp.effects.ICAR(ring))
    >>> list(model.fit(towns).params)
    ['beta', 'sigma2_u']
    """

    _: KW_ONLY
    exposure: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.exposure is not None:
            check_column_name("exposure", self.exposure)

    def _columns(self) -> Sequence[Column]:
        return [] if self.exposure is None else [Column(self.exposure, positive=True, may_be_expression=True)]

    def _check(self, survey: Survey, known: Array) -> None:
        y, cases = survey.sample.y, f"The cases {survey.response_name!r}"
        for bad, problem, advice in (
            (y < 0, "negative", "Correct those rows."),
            (y != np.round(y), "not a whole number", "Give counts, not rates."),
        ):
            if bad.any():
                raise InputError(f"{cases} are {problem} in area {listing(survey.areas[bad])}. {advice}")
        if not y.any():
            raise InputError(f"{cases} are zero in every area, so no rate can be estimated.")
        check_areas_not_separated(survey, -(y == 0).astype(int), "no cases")

    def _rough_link(self, y: Array, known: Array) -> Array:
        return np.log((y + 0.5) / known)

    def _rows(self, known: Array) -> PoissonRows:
        return PoissonRows(known)

    def _observe(self, eta: Any, y: Any, known: Any, dims: str) -> None:
        import pymc as pm

        pm.Poisson("y", known * pm.Deterministic("theta", pm.math.exp(eta), dims=dims), observed=y, dims=dims)

    def _formulas(self, y: Array, known: Array) -> AreaFormulas:
        def garwood(level: float) -> tuple[Array, Array]:
            tail = (1 - level) / 2
            lower = np.where(y > 0, special.gammaincinv(np.maximum(y, 1), tail), 0.0)
            return lower / known, special.gammaincinv(y + 1, 1 - tail) / known

        return AreaFormulas(PowerScale(0.0), y / known, np.nan * y, direct_interval=garwood, is_unbounded=True)
