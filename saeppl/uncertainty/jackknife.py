"""The jackknife MSE of Jiang, Lahiri and Wan."""

from __future__ import annotations

from dataclasses import dataclass

from saeppl.arrays import Array
from saeppl.prediction.block import Targets
from saeppl.uncertainty.conditional import positive_or
from saeppl.uncertainty.method import MseMethod, MseOfBlock, View, area_level_only
from saeppl.uncertainty.resampling import Resampler

MOST_AREAS = 5000


@dataclass(frozen=True)
class Jackknife(MseMethod):
    """The leading term less its jackknife bias, plus the jackknife variance of the estimate.

    The model is refitted without each area in turn. The leading term is the area's own, given its
    data, as in Rao's form of the method.
    """

    def _obstacle(self, targets: Targets) -> str | None:
        too_many = f"its cost grows with the square of the number of areas, and the limit is {MOST_AREAS:,}"
        return area_level_only(targets) or (too_many if targets.solver.sample.n_areas > MOST_AREAS else None)

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        world = resampler.jackknife()
        others = resampler.solver.sample.n_areas - 1

        def of_block(view: View) -> Array:
            centre, refitted = view.centre(world.psi), view.under_refits(world)
            plain = centre.leading + others * ((refitted.estimate - centre.estimate[..., None]) ** 2).mean(axis=-1)
            return positive_or(view, plain - others * (refitted.leading.mean(axis=-1) - centre.leading), plain)

        return of_block
