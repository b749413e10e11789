"""Add the error of an estimated poverty line to an MSE from simulated surveys, which hold the line fixed."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.prediction.line_error import LineBlock
from saeppl.uncertainty.method import MseOfBlock, View
from saeppl.uncertainty.resampling import Resampler


def replaying_known_lines(mse: MseOfBlock, resampler: Resampler) -> MseOfBlock:
    """Return the MSE under known lines, changed by as much as their error changes the conditional MSE."""
    world = resampler.world(adjusted=False, keep_data=True)

    def conditional(view: View) -> Array:
        centre = view.centre(world.psi)
        return centre.leading + ((view.under_refits(world).estimate - centre.estimate[..., None]) ** 2).mean(axis=-1)

    def of_block(view: View) -> Array:
        if not isinstance(view.block, LineBlock):
            return mse(view)
        known = View(view.block.known, world.psi)
        known.flags = view.flags
        plain, before, after = mse(known), conditional(known), conditional(view)
        # A fall is taken as a ratio, which keeps the MSE positive.
        return np.where(after < before, plain * after / before, plain + np.nan_to_num(after - before))

    return of_block
