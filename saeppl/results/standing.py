"""Where each area stands: its rank among the others, and its chance of lying above a value."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd
from scipy import special, stats

from saeppl.core.arrays import Array
from saeppl.core.streams import generator, stream
from saeppl.errors import InputError

NORMAL_DRAWS = 2000  # for estimates that have only a variance


def normal_scores(count: int, draws: int, purpose: str = "") -> Array:
    """Return independent, evenly spread standard normal scores (count, draws)."""
    scores = special.ndtri((np.arange(draws) + 0.5) / draws)
    return generator(stream(0, "standing", purpose)).permuted(np.tile(scores, (count, 1)), axis=1)


def with_mse(errors: Array | None, mse: Array, purpose: str = "") -> Array:
    """Centre the errors (A, L) and scale them to the MSEs (A,). Normal ones stand in where there are none."""
    normal = normal_scores(len(mse), NORMAL_DRAWS if errors is None else errors.shape[1], purpose)
    with np.errstate(all="ignore"):
        errors = normal if errors is None else np.where(np.ptp(errors, axis=1, keepdims=True) > 0, errors, normal)
        # A mean of heavy-tailed draws is no centre, and an infinite MSE no scale.
        is_finite = ~np.isinf(mse)[:, None]
        errors = errors - np.where(is_finite, errors.mean(axis=1, keepdims=True), np.median(errors, 1, keepdims=True))
        return errors * np.where(is_finite, np.sqrt(mse / errors.var(axis=1))[:, None], 1)


def plausible_values(rows: pd.DataFrame, draws: Array | None, errors: Array | None) -> Array:
    """Return joint draws (A, L) of one indicator's true values. They are NaN where the MSE is unknown.

    They are held within the range of the `draws` given the parameters, if that is [0, 1] or [0, ∞).
    """
    mse, estimate = rows["mse"].to_numpy(float), rows["estimate"].to_numpy(float)
    if np.isnan(mse).all():
        raise InputError("These estimates have no MSE, so their errors are unknown. Predict again, without mse=None.")
    values = estimate[:, None] + with_mse(errors, mse)
    if draws is None or not np.fmin.reduce(draws, axis=None) >= 0:
        return values
    return np.clip(values, 0, 1 if np.fmax.reduce(draws, axis=None) <= 1 else np.inf)


def chance_above(values: Array, value: float) -> Array:
    """Return the share (A,) of each area's draws (A, L) that lie above a value."""
    if not isinstance(value, Real) or isinstance(value, bool) or not np.isfinite(float(value)):
        raise InputError(
            f"The value to exceed must be a number, as in estimates.exceeds(0.2, 'headcount'), not {value!r}."
        )
    return np.where(np.isnan(values).any(axis=1), np.nan, (values > value).mean(axis=1))


def rank_table(rows: pd.DataFrame, values: Array, level: float, ascending: bool) -> pd.DataFrame:
    """Return the estimates' ranks, with intervals from the ranks of the draws (A, L). Each time is ranked by itself."""
    sign, tail = 1 if ascending else -1, (1 - level) / 2
    estimate = sign * rows["estimate"].to_numpy(float)
    # An area whose error is unknown still takes its place among the others, but gets no interval.
    is_known: Array = np.asarray(~np.isnan(values).any(axis=1))
    values = np.where(is_known[:, None], sign * values, estimate[:, None])
    time = pd.factorize(rows["time"])[0] if rows.columns[1] == "time" else np.zeros(len(rows), dtype=int)
    found = np.full((3, len(rows)), np.nan)
    for own in ((time == one) & ~np.isnan(estimate) for one in np.unique(time)):
        rank = stats.rankdata(estimate[own], "min")
        lowest, highest = (stats.rankdata(values[own], ties, axis=0) for ties in ("min", "max"))
        lower = np.quantile(lowest, tail, axis=1, method="lower")
        upper = np.quantile(highest, 1 - tail, axis=1, method="higher")
        found[:, own] = rank, np.minimum(lower, rank), np.maximum(upper, rank)
    found[1:, ~is_known] = np.nan
    ranks = pd.DataFrame(found.T, columns=["rank", "lower", "upper"]).astype("Int64" if np.isnan(found).any() else int)
    return rows[[*rows.columns[: rows.columns.get_loc("indicator")], "estimate"]].join(ranks)
