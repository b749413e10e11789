"""The jackknife MSE of Jiang, Lahiri and Wan."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array, Parameters
from saeppl.prediction.block import Targets
from saeppl.uncertainty.method import MseMethod, MseOfBlock, View
from saeppl.uncertainty.mse.corrections import positive_or
from saeppl.uncertainty.mse.wild_refits import over_refits
from saeppl.uncertainty.resampling import Resampler

MOST_AREAS = 5000


@dataclass(frozen=True)
class Jackknife(MseMethod):
    """The leading term less its jackknife bias, plus the jackknife variance of the estimate.

    The model is refitted without each area in turn. The leading term is the area's own, given its
    data, as in Rao's form of the method.
    """

    _needs = ("area_level", "independent_areas", "can_leave_out")
    _uses_replicates = False

    def _obstacle(self, targets: Targets) -> str | None:
        x = targets.solver.sample.rows.x
        if len(x) > MOST_AREAS:
            return f"its cost grows with the square of the number of areas, and the limit is {MOST_AREAS:,}"
        # No refit would show that coefficient's error, and the area's MSE would come out far too small.
        if ((np.linalg.qr(x)[0] ** 2).sum(axis=1) > 1 - 1e-9).any():
            return "one area alone determines a coefficient, as in a group of one, so it cannot be left out"
        return None

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        world = resampler.jackknife()
        others = resampler.solver.sample.n_areas - 1
        # Differences are magnified by the number of areas, so the fit must take the same quadrature as its refits.
        together = Parameters.join([world.psi, world.refits])

        def of_block(view: View) -> Array:
            centre = view.centre(world.psi)
            varied = centre.vary(together)
            shift, rise = (part[..., 1:] - part[..., :1] for part in (varied.estimate, varied.leading))
            # Correcting an adjusted fit's bias would only take its variance back to zero.
            terms = shift**2 if resampler.psi.boundary[0] else shift**2 - rise
            mse = over_refits(view, lambda mean: centre.leading + others * mean, terms)
            return positive_or(view, mse, centre.leading + others * (shift**2).mean(axis=-1))

        return of_block
