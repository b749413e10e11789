"""Jiang and Torabi's Sumca MSE."""

from __future__ import annotations

from dataclasses import dataclass

from saeppl.core.arrays import Array
from saeppl.prediction.block import Targets
from saeppl.uncertainty.method import MseMethod, MseOfBlock, View
from saeppl.uncertainty.mse.corrections import positive_or
from saeppl.uncertainty.mse.wild_refits import over_refits
from saeppl.uncertainty.resampling import Resampler


@dataclass(frozen=True)
class Sumca(MseMethod):
    """a(y, ψ̂) + the bootstrap mean of a(y*, ψ̂) − a(y*, ψ̂*).

    Here a(y, ψ) = Var(θ | y, ψ) + (θ̂(y) − E[θ | y, ψ])². Cho and Berg's equation (20) leaves out
    the square, and with it the error from estimating the parameters.
    """

    _needs = ("can_simulate", "conditional_law")
    _keeps_surveys = True

    def _obstacle(self, targets: Targets) -> str | None:
        if targets.area_by_area and targets.area_by_area.predictor.leading:
            return "it averages over a flat prior on the true covariates, which overstates this predictor's MSE"
        return None

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        world = resampler.world(adjusted=False, keep_data=True)
        assert world.simulated is not None
        observed = world.simulated.observed

        def of_block(view: View) -> Array:
            centre = view.centre(world.psi)
            known, refitted = centre.vary(world.psi, observed), centre.vary(world.refits, observed)
            at_fit, at_refits = (one.variance + (refitted.estimate - one.mean) ** 2 for one in (known, refitted))
            own = centre.variance + (centre.estimate - centre.mean) ** 2
            uncorrected = own + ((refitted.estimate - known.estimate) ** 2).mean(axis=-1)
            return positive_or(view, over_refits(view, lambda bias: own + bias, at_fit - at_refits), uncorrected)

        return of_block
