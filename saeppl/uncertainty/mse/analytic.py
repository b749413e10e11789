"""A model's own second-order MSE formula."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array
from saeppl.prediction.block import Targets
from saeppl.uncertainty.method import MseMethod, MseOfBlock, View
from saeppl.uncertainty.mse.corrections import positive_or
from saeppl.uncertainty.resampling import Resampler


@dataclass(frozen=True)
class Analytic(MseMethod):
    """The formula that goes with the fit's method: Prasad-Rao, Datta-Lahiri, Datta-Rao-Smith or Slud-Maiti."""

    _needs = ("area_level",)
    _uses_replicates = False

    def _obstacle(self, targets: Targets) -> str | None:
        if targets.area_by_area.predictor.analytic_mse is None:
            return "this model and predictor have no formula for it"
        return None if targets.area_by_area.is_theta_alone else "the formula is for θ alone, not for functions of it"

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        formula = resampler.area_targets.predictor.analytic_mse
        assert formula is not None
        of_sample = formula(resampler.fit(adjusted=False), resampler.method_for(adjusted=False))

        def of_block(view: View) -> Array:
            corrected, plain = (np.moveaxis(part, -1, 0) for part in of_sample(view.area_block.sample))
            # Correcting an adjusted fit's bias would only take its variance back to zero.
            return plain if resampler.psi.boundary[0] else positive_or(view, corrected, plain)

        return of_block
