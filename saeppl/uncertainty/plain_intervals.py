"""The two intervals that need no bootstrap of their own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.arrays import Array
from saeppl.uncertainty.method import IntervalMethod, IntervalOfBlock, View
from saeppl.uncertainty.quantiles import central_interval, two_sided_score
from saeppl.uncertainty.resampling import Resampler


@dataclass(frozen=True)
class Naive(IntervalMethod):
    """Quantiles of θ given the data, as if the parameters were known. It tends to be too short."""

    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        psi = resampler.fit(adjusted=False)
        return lambda view: central_interval(view.centre(psi).sorted_draws, two_sided_score(level))


@dataclass(frozen=True)
class Normal(IntervalMethod):
    """The estimate ± z √MSE. It ignores skewness."""

    _needs_mse = True

    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        def of_block(view: View) -> tuple[Array, Array]:
            assert view.mse is not None
            margin = two_sided_score(level) * np.sqrt(view.mse)
            return view.estimate - margin, view.estimate + margin

        return of_block
