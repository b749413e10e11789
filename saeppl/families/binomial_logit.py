"""The binomial model with a logit link, for a count of successes in each area."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from saeppl.core.area_contract import AreaFormulas
from saeppl.core.arrays import Array
from saeppl.core.scales import LogitScale
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.errors import InputError, listing
from saeppl.families.linked import LinkedModel, check_column_name
from saeppl.families.separation import check_areas_not_separated
from saeppl.solvers.dependent.observations import BinomialRows
from saeppl.solvers.estimating_equations.moments import LogitNormalRate


@dataclass(frozen=True, repr=False)
class BinomialLogit(LinkedModel):
    """y_i successes in n_i trials, each with probability θ_i = 1 / (1 + exp(−x_i'β − u_i)).

    The target is θ_i. `fit` takes the methods "ml", "adjusted-ml", "penalised-ml",
    "estimating-equations" and "adjusted-estimating-equations".

    Parameters
    ----------
    trials
        The column of the numbers of trials.
    effect
        The distribution of u, from `saeppl.effects`.
    time, rho_time
        As in `FayHerriot`.

    Examples
    --------
    >>> import pandas as pd
    >>> import saeppl as sp
    >>> clinics = pd.DataFrame({"clinic": list("abcdef"), "cured": [11, 16, 14, 2, 6, 1], "treated": 20})
    >>> fit = sp.BinomialLogit("cured ~ 1", area="clinic", trials="treated").fit(clinics)
    >>> list(fit.params)
    ['beta', 'sigma2_u']
    """

    _: KW_ONLY
    trials: str
    _direct = LogitNormalRate

    def __post_init__(self) -> None:
        super().__post_init__()
        check_column_name("trials", self.trials)

    def _columns(self) -> Sequence[Column]:
        return [Column(self.trials, positive=True, may_be_expression=True)]

    def _check(self, survey: Survey, known: Array) -> None:
        y = survey.sample.y
        successes = f"The successes {survey.response_name!r}"
        for bad, problem, advice in (
            (known != np.round(known), f"The trials {self.trials!r} are not a whole number", "Round them."),
            (y < 0, f"{successes} are negative", "Correct those rows."),
            (y != np.round(y), f"{successes} are not a whole number", "Give counts, not rates."),
            (y > known, f"{successes} exceed the trials {self.trials!r}", "Correct those rows."),
        ):
            if bad.any():
                raise InputError(f"{problem} in area {listing(survey.areas[bad])}. {advice}")
        if ((y == 0) | (y == known)).all():
            raise InputError(
                "No area has both a success and a failure, so the area variance cannot be estimated. "
                "Give one row for each area, with its total successes and trials, or merge small areas."
            )
        check_areas_not_separated(survey, (y == known).astype(int) - (y == 0), "no successes or no failures")

    def _rough_link(self, y: Array, known: Array) -> Array:
        return special.logit((y + 0.5) / (known + 1))

    def _rows(self, known: Array) -> BinomialRows:
        return BinomialRows(known)

    def _observe(self, eta: Any, y: Any, known: Any, dims: str) -> None:
        import pymc as pm

        pm.Deterministic("theta", pm.math.sigmoid(eta), dims=dims)
        pm.Binomial("y", n=known, logit_p=eta, observed=y, dims=dims)

    def _formulas(self, y: Array, known: Array) -> AreaFormulas:
        def clopper_pearson(level: float) -> tuple[Array, Array]:
            tail = (1 - level) / 2
            failures = known - y
            lower = np.where(y > 0, special.betaincinv(np.maximum(y, 1), failures + 1, tail), 0.0)
            return lower, np.where(failures > 0, special.betaincinv(y + 1, np.maximum(failures, 1), 1 - tail), 1.0)

        return AreaFormulas(LogitScale(), y / known, known, direct_interval=clopper_pearson, is_unbounded=True)
