"""Flag the indicators that depend on the tails of the response, where the model's scale is only a guess."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from saeppl.core.arrays import Array
from saeppl.indicators.catalogue import Indicator

_FEWEST_BEYOND = 10  # surveyed responses on each side of a poverty line or a percentile
PROBLEM = (
    "The indicator depends on the tails, which the ordered quantile transformation takes from a few extreme responses "
    "and guesses beyond them, so the estimate and its MSE may both be off"
)


def tail_flags(indicators: Sequence[Indicator], y: Array) -> dict[str, Array]:
    """Flag every indicator (K,) but headcounts and percentiles that lie well within the survey's responses (n,)."""

    def is_central(indicator: Indicator) -> bool:
        share = indicator.share_below
        if indicator.summand == "headcount":
            share = float(np.mean(y < indicator.line)) if isinstance(indicator.line, float) else 0.5
        return share is not None and min(share, 1 - share) * len(y) >= _FEWEST_BEYOND

    flagged = np.array([not is_central(indicator) for indicator in indicators])
    return {PROBLEM: flagged} if flagged.any() else {}
