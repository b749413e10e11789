"""θ with the parameters drawn from their posterior, in place of being fixed at an estimate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from saeppl.arrays import Array, Parameters
from saeppl.prediction.block import Block


class PosteriorDraws:
    def __init__(self, block: Block, psi: Parameters) -> None:
        self._draws = block.draw_each(psi)
        self.mean, self.variance = self._draws.mean(axis=-1), self._draws.var(axis=-1, ddof=1)
        self.estimate, self.sorted_draws = self.mean, np.sort(self._draws)

    def draws_on_demand(self) -> Callable[[], Array]:
        return partial(np.asarray, self._draws)
