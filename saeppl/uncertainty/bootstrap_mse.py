"""The parametric bootstrap MSE of Molina and Rao."""

from __future__ import annotations

from dataclasses import dataclass

from saeppl.arrays import Array
from saeppl.uncertainty.method import MseMethod, MseOfBlock, View
from saeppl.uncertainty.resampling import Resampler


@dataclass(frozen=True)
class Bootstrap(MseMethod):
    """The mean squared error over populations and surveys simulated from the fit, as in R's sae."""

    _keeps_surveys = True

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        world = resampler.world(adjusted=False, keep_data=True)

        def of_block(view: View) -> Array:
            truth, predicted = view.replayed(world)
            return ((predicted.estimate - truth) ** 2).mean(axis=-1)

        return of_block
