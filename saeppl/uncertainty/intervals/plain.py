"""The intervals that need no bootstrap of their own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array
from saeppl.prediction.block import Targets
from saeppl.uncertainty.method import IntervalMethod, IntervalOfBlock, View
from saeppl.uncertainty.quantiles import central_interval, two_sided_score
from saeppl.uncertainty.resampling import Resampler


@dataclass(frozen=True)
class Naive(IntervalMethod):
    """Quantiles of θ given the data, as if the parameters were known. It tends to be too short."""

    _uses_replicates = False

    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        psi = resampler.fit(adjusted=False)
        return lambda view: central_interval(view.centre(psi).sorted_draws, two_sided_score(level))


@dataclass(frozen=True)
class Normal(IntervalMethod):
    """The estimate ± z √MSE. It ignores skewness."""

    _needs_mse = True
    _reads_posterior = None

    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        def of_block(view: View) -> tuple[Array, Array]:
            assert view.mse is not None
            margin = two_sided_score(level) * np.sqrt(view.mse)
            return view.estimate - margin, view.estimate + margin

        return of_block


@dataclass(frozen=True)
class Direct(IntervalMethod):
    """The interval from each area's own data alone. It borrows no strength, and an unsampled area has none."""

    _needs = ("area_level",)
    _uses_replicates = False

    def _obstacle(self, targets: Targets) -> str | None:
        if targets.area_by_area.formulas.direct_interval is None:
            return "this model does not say how its direct estimates vary"
        return None

    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        formula = resampler.area_targets.formulas.direct_interval
        assert formula is not None
        lower, upper = formula(level)

        def of_block(view: View) -> tuple[Array, Array]:
            block = view.area_block
            theta = np.linspace(lower[block.sampled], upper[block.sampled], 65)
            values = np.stack([indicator(theta) for indicator in block.indicators])
            unsampled = np.broadcast_to(block.sampled < 0, view.estimate.shape)
            view.flag("An unsampled area has no direct interval", unsampled)
            limits = np.where(unsampled, np.nan, [np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
            return limits[0], limits[1]

        return of_block


@dataclass(frozen=True)
class PosteriorInterval(IntervalMethod):
    """Quantiles of θ given the data, with the parameters drawn from their posterior."""

    _uses_replicates = False
    _reads_posterior = True

    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        return lambda view: central_interval(view.over_posterior.sorted_draws, two_sided_score(level))
