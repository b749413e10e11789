"""The parametric bootstrap MSE of Molina and Rao."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array
from saeppl.uncertainty.method import MseMethod, MseOfBlock, View
from saeppl.uncertainty.mse.wild_refits import over_refits
from saeppl.uncertainty.resampling import Resampler


@dataclass(frozen=True)
class Bootstrap(MseMethod):
    """The mean squared error over populations and surveys simulated from the fit, as in R's sae."""

    _needs = ("can_simulate",)
    _keeps_surveys = True

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        world = resampler.world(adjusted=False, keep_data=True)

        def of_block(view: View) -> Array:
            truth, predicted = view.replayed(world)
            squares = (predicted.estimate - truth) ** 2
            if resampler.targets.area_by_area and resampler.solver.capabilities.mismeasured_covariates:
                # Replicates redraw mismeasured covariates only in sampled areas.
                # For an unsampled area, the leading term accounts for that error.
                centre = view.centre(world.psi)
                unsampled = centre.leading[..., None] + (predicted.estimate - centre.estimate[..., None]) ** 2
                squares = np.where(view.area_block.sampled[:, None] < 0, unsampled, squares)
            return over_refits(view, np.asarray, squares)

        return of_block
