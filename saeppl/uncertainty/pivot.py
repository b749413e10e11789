"""The parametric bootstrap interval of Chatterjee, Lahiri and Li, as Chen, Hirose and Lahiri extend it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from saeppl.arrays import Array
from saeppl.errors import InputError
from saeppl.prediction.block import Targets
from saeppl.uncertainty.method import IntervalMethod, IntervalOfBlock, View, area_level_only
from saeppl.uncertainty.resampling import Resampler


@dataclass(frozen=True)
class Bootstrap(IntervalMethod):
    """The predictor plus its standard error times the bootstrap quantiles of (θ − predictor) / standard error.

    The work is done on the model's scale, and the limits are then mapped back.

    Parameters
    ----------
    adjusted
        Fit and refit by the adjusted likelihood, which keeps the standard error away from zero.
    """

    _: KW_ONLY
    adjusted: bool = True
    _keeps_surveys = True

    def _obstacle(self, targets: Targets) -> str | None:
        return area_level_only(targets)

    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        tail = (1 - level) / 2
        if tail * (resampler.replicates + 1) < 1 - 1e-9:
            raise InputError(
                f"A bootstrap interval at level {level:g} needs at least {np.ceil(1 / tail - 1 - 1e-9):,.0f} "
                f"replicates, not {resampler.replicates:,}."
            )
        world = resampler.world(self.adjusted, keep_data=True)
        assert world.simulated is not None
        simulated = world.simulated

        def of_block(view: View) -> tuple[Array, Array]:
            block = view.area_block
            centre, variance = block.pivot(world.refits, simulated.observed)
            with np.errstate(divide="ignore"):
                pivots = (block.true_effects(world.psi, simulated) - centre) / np.sqrt(variance)
            # Order statistics at p (B + 1), so that a finite B costs no coverage.
            quantiles = np.quantile(pivots, [tail, 1 - tail], axis=1, method="weibull")
            centre, variance = block.pivot(world.psi)
            return block.limits(*centre[:, 0] + np.sqrt(variance[:, 0]) * quantiles)

        return of_block
