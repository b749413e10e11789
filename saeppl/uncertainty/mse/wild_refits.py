"""Average over refits, and flag an MSE that a few wild (outlying) ones dominate. This is not the wild bootstrap."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from saeppl.core.arrays import Array
from saeppl.uncertainty.method import View

WILD = "A few wild refits dominate the MSE, so it cannot be trusted"
_CHANCE = 1e-6  # that the squares of normal errors look wild


def calm_mean(terms: Array) -> Array:
    """Return the mean of terms (..., B) without the largest few, if those are wild, and otherwise the plain mean.

    A few are 2% of them, and at least three, but no more than a quarter. They are wild if their size is beyond what
    chance gives to the squares of normal errors, by an F test that allows for their being the largest.
    """
    count = terms.shape[-1]
    few = max(min(max(3, count // 50), count // 4), 1)
    rest = count - few
    if not rest:
        return terms.mean(axis=-1)
    ordered = np.take_along_axis(terms, np.argpartition(np.abs(terms), rest, axis=-1), axis=-1)
    others, largest = np.abs(ordered[..., :rest]).sum(axis=-1), np.abs(ordered[..., rest:]).sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        log_ways = special.gammaln(count + 1) - special.gammaln(few + 1) - special.gammaln(rest + 1)
        log_chance = np.log(special.betainc(rest / 2, few / 2, others / (others + largest))) + log_ways
    return np.where(log_chance < np.log(_CHANCE), ordered[..., :rest].mean(axis=-1), terms.mean(axis=-1))


def is_far(value: Array, calm: Array) -> Array:
    """Return where leaving out the wild refits more than halves or doubles the root of an MSE."""
    return (np.abs(value) > 4 * np.abs(calm)) | (np.abs(calm) > 4 * np.abs(value))


def over_refits(view: View, formula: Callable[..., Array], *terms: Array) -> Array:
    """Return the MSE (K, A) that `formula` makes of the means of terms (K, A, B), and flag it if a few dominate it.

    No refit is left out of the result.
    """
    mse = formula(*(one.mean(axis=-1) for one in terms))
    view.flag(WILD, is_far(mse, formula(*map(calm_mean, terms))))
    return mse
