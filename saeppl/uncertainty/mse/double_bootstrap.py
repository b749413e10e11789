"""The double bootstrap MSE, in the fast form of Erciulescu and Fuller."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral

import numpy as np

from saeppl.core.arrays import Array
from saeppl.errors import InputError, check_choice
from saeppl.uncertainty.method import MseMethod, MseOfBlock, View
from saeppl.uncertainty.mse.corrections import CORRECTIONS, correct, positive_or
from saeppl.uncertainty.mse.wild_refits import over_refits
from saeppl.uncertainty.replicates import BootstrapRun
from saeppl.uncertainty.resampling import Resampler

MOST_INNER = 20


@dataclass(frozen=True)
class DoubleBootstrap(MseMethod):
    """The bootstrap MSE, less the bias that shows when each refit is bootstrapped in its turn.

    Parameters
    ----------
    correction
        As in `Conditional`. "additive" is Cho and Berg's (20), which can turn negative.
    inner
        The number of second-stage replicates for each first-stage one.
    """

    correction: str = "hall-maiti"
    _: KW_ONLY
    inner: int = 1
    _needs = ("can_simulate",)
    _keeps_surveys = True

    def __post_init__(self) -> None:
        check_choice("correction", self.correction, CORRECTIONS)
        if isinstance(self.inner, bool) or not isinstance(self.inner, Integral) or not 1 <= self.inner <= MOST_INNER:
            raise InputError(f"inner must be a whole number from 1 to {MOST_INNER}, not {self.inner!r}.")

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        world = resampler.world(adjusted=False, keep_data=True)
        if self.inner >= len(world.refits):
            raise InputError(f"inner={self.inner} needs more than {self.inner} replicates.")
        seconds = [resampler.second_stage(world, offset + 1) for offset in range(self.inner)]
        # Repeat the fit for each replicate, so that both stages simulate populations from the same random numbers.
        first = replace(world, psi=world.psi.take(np.zeros(len(world.refits), dtype=int)))

        def corrected(single: Array, *doubles: Array) -> Array:
            return correct(single, np.mean(doubles, axis=0), self.correction)

        def of_block(view: View) -> Array:
            def stage(one: BootstrapRun) -> Array:
                assert one.simulated is not None
                predicted = view.centre(world.psi).vary(one.refits, one.simulated.observed)
                return (predicted.estimate - view.block.realise(one.psi, one.simulated)) ** 2

            single = stage(first)
            return positive_or(view, over_refits(view, corrected, single, *map(stage, seconds)), single.mean(axis=-1))

        return of_block
