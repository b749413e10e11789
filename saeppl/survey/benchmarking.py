"""Make estimates add up to given figures, and carry the adjustment into their intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from saeppl.core.arrays import Array
from saeppl.errors import InputError, check_choice

METHODS = ("ratio", "difference", "mse-weighted", "logit")


@dataclass(frozen=True)
class Benchmark:
    """Figures that the areas' estimates must add up to, for `fit.predict(benchmark=...)`.

    Only the mean, total, poverty measures and θ add up. Each MSE grows by its squared adjustment.

    Parameters
    ----------
    to
        "direct" for the survey's own weighted estimates, or figures by indicator: `{"mean": 19_000}`,
        or with `by`, `{"mean": {"North": 18_000, "South": 21_000}}`.
    by
        A column of the population that groups areas into regions, each with its own figure.
    method
        "ratio" scales all of a region's areas alike, "difference" shifts them alike, and
        "mse-weighted" moves each in proportion to its MSE and its share of the population.
        "logit" multiplies the odds of all alike, which keeps rates between 0 and 1.
    """

    to: str | Mapping[str, Any] = "direct"
    _: KW_ONLY
    by: str | None = None
    method: str = "ratio"

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if not (self.to == "direct" if isinstance(self.to, str) else isinstance(self.to, Mapping) and self.to):
            raise InputError(
                f"A benchmark is 'direct' or figures by indicator, such as {{'mean': 19000}}, not {self.to!r}."
            )


def adjustment(method: str, means: Array, mse: Array, shares: Array, figure: float) -> tuple[Array, Array]:
    """Return each area's factor and shift, each (A,), so that `shares @ (factor * means + shift)` equals `figure`."""
    before = shares @ means
    ones = np.ones(len(means))
    if method == "ratio":
        if figure == before:
            return ones, 0 * ones
        if not figure * before > 0:
            raise InputError(f"No positive ratio takes {before:.6g} to {figure:.6g}. Use method='difference'.")
        return ones * figure / before, 0 * ones
    if method == "logit":
        return within_unit_range(means, _by_common_odds(means, shares, figure))
    pull = ones if method == "difference" else shares * mse
    if not 0 < shares @ pull < np.inf:
        raise InputError("method='mse-weighted' needs finite, positive MSEs. Ask for an MSE, or use another method.")
    return ones, (figure - before) * pull / (shares @ pull)


def _by_common_odds(rates: Array, shares: Array, figure: float) -> Array:
    """Return the rates (A,) with their odds all multiplied by the number that makes them average to `figure`."""
    from scipy.optimize import brentq  # slow to import

    if not (0 <= figure <= 1 and rates.min() >= 0 and rates.max() <= 1):
        raise InputError(
            f"method='logit' is for rates between 0 and 1, but the figure is {figure:.6g} and the estimates run from "
            f"{rates.min():.6g} to {rates.max():.6g}. Give proportions, or benchmark this indicator by another method."
        )
    log_odds = special.logit(rates)

    def excess(shift: float) -> float:
        return shares @ special.expit(log_odds + shift) - figure

    if excess(0) == 0:
        return rates
    if not excess(-700) < 0 < excess(700) or figure in (0, 1):
        raise InputError(f"No change of the odds takes {shares @ rates:.6g} to {figure:.6g}. Check that figure.")
    return special.expit(log_odds + brentq(excess, -700, 700, xtol=1e-14))


def within_unit_range(old: Array, new: Array) -> tuple[Array, Array]:
    """Return the factor and shift that take `old` rates to `new` by shrinking towards 0 or 1.

    The same map keeps an area's subgroups and draws between 0 and 1, and averages them to its new rate.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = np.where(new == old, 1, np.where(new < old, new / old, (1 - new) / (1 - old)))
    return factor, np.where(new > old, 1 - factor, 0)


def moved_interval(estimate: Array, lower: Array, upper: Array, change: Array, level: float) -> tuple[Array, Array]:
    """Return limits around `estimate + change`, stretched until they cover θ as often as the old limits did.

    θ is taken as normal on each side of the old estimate, with the spread that the old limits imply.
    """
    score = special.ndtri((1 + level) / 2)
    below, above = estimate - lower, upper - estimate
    with np.errstate(divide="ignore", invalid="ignore"):

        def probability_below(distance: Array) -> Array:
            return special.ndtr(score * distance / np.where(distance < 0, below, above))

        # Bisect for the smallest stretch that gives the required coverage.
        low = np.zeros(change.shape)
        high = 2 * (np.maximum(below, above) + np.abs(change)) / np.minimum(below, above)
        for _ in range(60):
            middle = (low + high) / 2
            enough = probability_below(change + middle * above) - probability_below(change - middle * below) >= level
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        moved = estimate + change
        is_regular = (below > 0) & (above > 0) & np.isfinite(high) & (change != 0)
        return (
            np.where(is_regular, moved - high * below, np.where(change == 0, lower, np.minimum(lower, moved))),
            np.where(is_regular, moved + high * above, np.where(change == 0, upper, np.maximum(upper, moved))),
        )
