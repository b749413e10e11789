"""Chen, Hirose and Lahiri's double bootstrap interval (their section 4)."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from numbers import Integral

import numpy as np

from saeppl.core.arrays import Array, Effects
from saeppl.core.streams import generator, stream
from saeppl.errors import InputError, check_limit
from saeppl.uncertainty.intervals.pivot import PivotInterval, order_statistics, studentised, tail_within_reach
from saeppl.uncertainty.method import IntervalOfBlock, View
from saeppl.uncertainty.replicates import BootstrapRun
from saeppl.uncertainty.resampling import Resampler

_MOST_INNER = 100_000
_MOST_RANKS = 100_000_000  # areas × replicates
_BLOCK_CELLS = 1 << 14  # areas × inner replicates studentised together
_BATCH_CELLS = 500_000  # sampled areas × inner replicates refitted together
_LARGEST_BATCH = 250
_REPLICATES_PER_TASK = 10  # first-stage replicates given to a worker at a time


@dataclass(frozen=True)
class DoubleBootstrap(PivotInterval):
    """`Bootstrap`, with the level of each limit calibrated by a second bootstrap from every replicate.

    It takes `replicates` × `inner` refits.

    Parameters
    ----------
    inner
        The number of second-stage replicates for each first-stage one.
    adjusted, floor
        As in `Bootstrap`, for both stages.
    """

    _: KW_ONLY
    inner: int = 100
    _needs = (*PivotInterval._needs, "independent_areas")

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.inner, bool) or not isinstance(self.inner, Integral) or self.inner < 2:
            raise InputError(f"inner must be a whole number of at least 2, not {self.inner!r}.")
        check_limit("inner", self.inner, _MOST_INNER, 1000)

    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        tail = tail_within_reach(level, resampler.replicates, "replicates")
        tail_within_reach(level, self.inner, "inner replicates")
        keys = resampler.area_targets.keys
        if (size := len(keys) * resampler.replicates) > _MOST_RANKS:
            raise InputError(
                f"areas × replicates is {size:,}, past the double bootstrap's limit of {_MOST_RANKS:,}; it would "
                f"need about {size * 16 / 1e9:,.0f} GB of memory. Ask for fewer of them."
            )
        world = self._world(resampler)
        ranks = _SecondStage(resampler, world, int(self.inner)).ranks()
        calibrated = order_statistics(ranks, np.array([[tail], [1 - tail]]))
        position = {key: index for index, key in enumerate(keys)}

        def of_block(view: View) -> tuple[Array, Array]:
            return self._limits(view, world, calibrated[:, [position[key] for key in view.area_block.keys]])

        return of_block


class _SecondStage:
    """Ranks each replicate's pivot among those of surveys simulated from its refit, and keeps only the rank."""

    def __init__(self, resampler: Resampler, world: BootstrapRun, inner: int) -> None:
        self._resampler = resampler
        self._world = world
        self._inner = inner
        targets = resampler.area_targets
        simulated = world.simulated
        assert simulated is not None
        self._batch = int(np.clip(_BATCH_CELLS // len(targets.solver.sample.y), 1, min(inner, _LARGEST_BATCH)))

        def first_stage(part: slice) -> tuple[Array, Array]:
            block = targets.block(part)
            centre, variance = block.pivot(world.refits, simulated.observed)
            usual = block.pivot(world.psi)[1]
            return studentised(block.true_effects(world.psi, simulated) - centre, variance, usual), usual

        found = resampler.workers.map(first_stage, self._parts(len(world.refits)), "Studentising replicates")
        self._pivots, self._usual = (np.concatenate(pieces) for pieces in zip(*found, strict=True))
        self._blocks = [(part, targets.block(part)) for part in self._parts(self._batch)]

    def _parts(self, replicates: int) -> list[slice]:
        size = max(1, _BLOCK_CELLS // replicates)
        return [slice(start, start + size) for start in range(0, len(self._resampler.area_targets.keys), size)]

    def ranks(self) -> Array:
        """Return each first-stage pivot's rank as a share (the paper's Z), (A, B).

        A replicate is left out unless at least half of its inner refits converged.
        """
        resampler = self._resampler
        outer = len(self._world.refits)
        below = np.zeros((outer, len(self._pivots)))
        converged = np.zeros(outer, dtype=int)

        def run(start: int) -> None:
            rng = generator(stream(resampler.seed, "second stage", start))
            with np.errstate(over="ignore", invalid="ignore"):
                for index in range(start, min(start + _REPLICATES_PER_TASK, outer)):
                    for done in range(0, self._inner, self._batch):
                        converged[index] += self._count(index, min(self._batch, self._inner - done), rng, below[index])

        resampler.workers.map(run, range(0, outer, _REPLICATES_PER_TASK), "Refitting second-stage replicates")
        resampler.count_refits(outer * self._inner, outer * self._inner - int(converged.sum()))
        usable = converged >= self._inner / 2
        if usable.sum() < max(2, outer / 2):
            raise InputError(
                "Most second-stage replicates did not converge, too many for an honest interval. "
                "Use interval='bootstrap'."
            )
        # Mid-ranks average to the uniform law of a true pivot, where the paper's plain shares reach 0 and 1.
        below += 0.5
        below /= converged[:, None] + 1
        return (below if usable.all() else below[usable]).T

    def _count(self, index: int, count: int, rng: np.random.Generator, below: Array) -> int:
        """Simulate `count` surveys from refit `index`, and return how many of their refits converged.

        Add to `below` (A,) the number of new pivots that do not exceed the replicate's own.
        """
        psi = self._world.refits.one(index)
        simulated = self._resampler.solver.simulate(psi, count, rng)
        scores = rng.standard_normal(count)  # each interval stands alone, so unsampled areas can share these
        assert self._world.refit is not None
        refits = self._world.refit(simulated.observed, psi)
        if not (good := refits.converged).any():
            return 0
        if not good.all():
            refits = refits.take(good)
            scores = scores[good]
            simulated = simulated.take(good)
        for part, block in self._blocks:
            centre, variance = block.pivot(refits, simulated.observed)
            shared = Effects.from_scalars(np.broadcast_to(scores[:, None], (len(block.selection), len(scores), 1)))
            truth = block.solver.true_effects(psi, simulated, block.selection, shared).scalars[..., 0]
            pivots = studentised(truth - centre, variance, self._usual[part])
            below[part] += np.count_nonzero(pivots <= self._pivots[part, index, None], axis=1)
        return len(refits)
