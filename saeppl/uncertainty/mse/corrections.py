"""Remove the bias of an estimated MSE, without letting it turn negative."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.uncertainty.method import View

CORRECTIONS = ("none", "additive", "multiplicative", "compromise", "hall-maiti")


def correct(leading: Array, resampled: Array, correction: str) -> Array:
    """Correct the estimate `leading` for its bias, which shows as the gap from its bootstrap mean `resampled`."""
    # Both are zero when an area lies wholly on one side of the poverty line; there is nothing to correct then.
    ratio = np.divide(leading, resampled, out=np.ones_like(leading), where=resampled > 0)
    additive = 2 * leading - resampled
    return {
        "none": leading,
        "additive": additive,
        "multiplicative": leading * ratio,
        "compromise": np.where(ratio >= 1, additive, leading * ratio),
        "hall-maiti": np.where(ratio >= 1, additive, leading * np.exp(np.minimum(ratio, 1) - 1)),
    }[correction]


def positive_or(view: View, mse: Array, uncorrected: Array) -> Array:
    """Return the MSE (K, A), but use `uncorrected` and add a flag where the correction left it zero or less."""
    spoilt = (mse <= 0) & (uncorrected > 0)
    view.flag("The bias correction made the MSE negative, so it was left out", spoilt)
    return np.where(spoilt, uncorrected, mse)
