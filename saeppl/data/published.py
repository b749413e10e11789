"""Turn published estimates and margins of error into the inputs of a log-scale model."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saeppl.core.arrays import Array
from saeppl.data.columns import missing_cells, parse_numbers
from saeppl.errors import InputError, count, listing


def log_estimates(estimates: Any, margins: Any, *, level: float) -> tuple[Array, Array]:
    """Return the logs of published estimates, and the variances of those logs by the delta method.

    The variance is (margin / z / estimate)², which is rough once a standard error passes about a third
    of its estimate. A missing value stays missing.

    Parameters
    ----------
    estimates, margins
        Two columns of the same length. A margin is half the width of a confidence interval, in the
        units of the estimate.
    level
        The confidence level of the margins: 0.90 in the American Community Survey, and often 0.95 elsewhere.

    Examples
    --------
    >>> import saeppl as sp
    >>> log_y, psi = sp.log_estimates([1000, 250], [196, 98], level=0.95)
    >>> psi.round(4).tolist()
    [0.01, 0.04]
    """
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.90, not {level!r}.")
    values = _numbers(estimates, "estimates")
    margin_values = _numbers(margins, "margins")
    if len(values) != len(margin_values):
        raise InputError(f"There are {count(len(values), 'estimate')} but {count(len(margin_values), 'margin')}.")
    if all(isinstance(column, pd.Series) for column in (estimates, margins)) and not values.index.equals(
        margin_values.index
    ):
        raise InputError("The estimates and margins have different indexes. Take both from one table.")
    _refuse(values, values <= 0, "A log needs estimates above zero", "Make them missing, as for unsampled areas.")
    _refuse(
        margin_values,
        margin_values < 0,
        "A margin cannot be negative",
        "Replace any codes by the margins that they stand for.",
    )
    y = values.to_numpy()
    return np.log(y), (margin_values.to_numpy() / special.ndtri((1 + float(level)) / 2) / y) ** 2


def _numbers(given: Any, name: str) -> pd.Series:
    if np.ndim(given) != 1:
        raise InputError(f"The {name} must be one column of numbers, such as table['income'].")
    column = given if isinstance(given, pd.Series) else pd.Series(np.asarray(given))
    values = parse_numbers(column)
    _refuse(column, ~np.isfinite(values) & ~missing_cells(column), f"The {name} must be numbers", "Correct them.")
    return pd.Series(values, index=column.index)


def _refuse(column: pd.Series, bad: Any, rule: str, advice: str) -> None:
    if bad.any():
        raise InputError(
            f"{rule}, but found {listing(column[bad].unique())} in row {listing(column.index[bad])}. {advice}"
        )
