"""Indicators under the population's true poverty line, when the survey can only estimate that line.

The true line is the estimate plus a shift, which has three independent parts. Two follow the model's own national
figures, and so move with the areas: one goes with the draws given the parameters, and one with the refits. The third
is what remains of the line's sampling error, and is added to the draws. Each indicator follows the shift linearly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from saeppl.core.arrays import Array, Observed, Parameters
from saeppl.data.population.records import AreaUnits
from saeppl.prediction.block import Block, Blocks, Predictive


@dataclass(frozen=True)
class BlockPair:
    """A block, and the same areas with each affected indicator at a lower line and then at a higher one."""

    known: Block
    moved: Block


@dataclass(frozen=True)
class PairedBlocks:
    """The `Blocks` of one portion of the population, whose blocks are a `BlockPair` each."""

    known: Blocks
    moved: Blocks

    @property
    def cells(self) -> Sequence[AreaUnits]:
        """The units of each area, or of its part in each domain."""
        return self.known.cells

    def partition(self, replicates: int) -> list[slice]:
        """Split the areas as they would be under known lines."""
        return self.known.partition(replicates)

    def block(self, part: slice) -> Any:
        """Build the pair for one slice. `LineErrors.around` turns it into a block."""
        return BlockPair(self.known.block(part), self.moved.block(part))


@dataclass(frozen=True)
class LineErrors:
    """How the true lines of R indicators may differ from the estimated ones. All areas share these numbers."""

    rows: list[int]  # the indicators' positions
    steps: Array  # (R,) how far the lower and higher lines of a `BlockPair` lie from the estimate
    by_draw: Sequence[tuple[Parameters, Array]]  # the shifts (R, L) for each fit, and for the posterior
    by_refit: Sequence[tuple[Parameters, Array]]  # the shifts (R, B) for each set of refits

    def around(self, pair: Any) -> Any:
        """Return the block whose distributions include these errors."""
        return LineBlock(pair.known, pair.moved, self)


def _shifts(table: Sequence[tuple[Parameters, Array]], psi: Parameters) -> Array | None:
    return next((shifts for own, shifts in table if own is psi), None)


class LineBlock:
    """A `Block` whose θ is under the true lines. What does not concern the lines comes from `known`."""

    def __init__(self, known: Block, moved: Block, errors: LineErrors) -> None:
        self.known, self.moved, self.errors = known, moved, errors
        self.sizes = known.sizes
        self.direct, self.observations, self.out_of_range = known.direct, known.observations, known.out_of_range

    def centre(self, psi: Parameters) -> LineDistribution:
        """Return the distribution of θ given the survey, under one parameter vector."""
        self._centre = LineDistribution(self, psi)
        return self._centre

    def draw_each(self, psi: Parameters) -> Array:
        """Draw θ once under each of the posterior's parameter vectors, (K, A, B)."""
        shifts = _shifts(self.errors.by_draw, psi)
        assert shifts is not None
        draws = self.known.draw_each(psi)
        return self.shifted(draws, self.slopes(self.moved.draw_each(psi)), shifts, self._centre.bounds)

    def slopes(self, moved: Array) -> Array:
        """Return the slope (R, A, L) in its line of each quantile of θ, from the draws under the moved lines."""
        lower, higher = np.split(np.sort(moved), 2)
        return np.nan_to_num((higher - lower) / (2 * self.errors.steps[:, None, None]), posinf=0, neginf=0)

    def shifted(self, draws: Array, slopes: Array, shifts: Array, bounds: Array) -> Array:
        """Move each draw (K, A, L) to its own true line. The draws keep their mean, and stay within bounds."""
        old = draws[self.errors.rows]
        change = np.take_along_axis(slopes, old.argsort().argsort(), axis=-1) * shifts[:, None]
        new = np.clip(old + change - change.mean(axis=-1, keepdims=True), *bounds)
        # Clipping has moved the mean away from one bound, so shrink the draws towards that bound.
        wanted, found = old.mean(axis=-1, keepdims=True), new.mean(axis=-1, keepdims=True)
        edge = np.where(found > wanted, bounds[0], bounds[1])
        was_clipped = (new == edge).any(axis=-1, keepdims=True) & (found != edge) & np.isfinite(edge)
        draws = draws.copy()
        draws[self.errors.rows] = np.where(was_clipped, edge + (new - edge) * ((wanted - edge) / (found - edge)), new)
        return draws


class LineDistribution:
    """The `FittedDistribution` of a `LineBlock`. Its estimates are those under the estimated lines."""

    def __init__(self, block: LineBlock, psi: Parameters) -> None:
        self._errors = errors = block.errors
        self.known = known = block.known.centre(psi)
        self.mean, self.estimate = known.mean, known.estimate
        self.finite_moments, self.problems = known.finite_moments, known.problems
        self._reach = known.reach()
        self.bounds = np.array(self._reach)[:, errors.rows, :, None]
        self._draws = old = known.draws_on_demand()()
        self._added = np.zeros(self.mean.shape)
        if (shifts := _shifts(errors.by_draw, psi)) is not None:  # otherwise only the posterior's draws are used
            moved = block.moved.centre(psi)
            self._slopes = block.slopes(moved.sorted_draws)
            lower, higher = np.split(moved.estimate, 2)
            self._slope = (higher - lower) / (2 * errors.steps[:, None])
            self._draws = block.shifted(old, self._slopes, shifts, self.bounds)
            before, after = (values[errors.rows].var(axis=-1, ddof=1) for values in (old, self._draws))
            variance = known.variance[errors.rows]
            # The variance may be exact, so the draws give only its change. A fall is taken as a ratio.
            self._added[errors.rows] = (after - before) * np.where(after < before, variance / before, 1)
        self.variance, self.leading = known.variance + self._added, known.leading + self._added
        self.sorted_draws = np.sort(self._draws)

    def draws_on_demand(self) -> Callable[[], Array]:
        """Return a function that gives the draws (K, A, L) in random order."""
        return partial(np.asarray, self._draws)

    def reach(self) -> tuple[Array, Array]:
        """Return the lowest and highest values that θ can take, each (K, A)."""
        return self._reach

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        """Recompute the distribution under a set of refits, each of which has its own idea of the true lines."""
        shifts, rows = _shifts(self._errors.by_refit, psi), self._errors.rows
        assert shifts is not None and observed is None, "a method that replays surveys takes the lines as known"
        found = self.known.vary(psi, draws=draws)
        change = np.zeros(found.mean.shape)
        change[rows] = self._slope[..., None] * shifts[:, None]
        # The lines' part of the variance is a share of it where they cancel some, and a sum where they add.
        share = np.where(self._added < 0, self._added / self.known.variance, 0)[..., None]
        added = np.maximum(self._added, 0)[..., None] + share * found.variance
        if found.draws is not None:
            own, known = found.draws[rows], self.known.sorted_draws[rows][:, :, None]
            mean = own.mean(axis=-1, keepdims=True)
            kept = np.sqrt(self.known.variance / self.variance)[rows]
            kept = np.nan_to_num(np.minimum(kept, 1 / kept))[..., None, None]
            # A refit's change of shape carries over only so far as its own variance still makes up the whole.
            moved = mean - known.mean(axis=-1, keepdims=True)
            own = self.sorted_draws[rows][:, :, None] + moved + kept**2 * (own - known - moved)
            found.draws[rows] = np.sort(np.clip(own + change[rows][..., None], *self.bounds[..., None]))
        return replace(
            found,
            mean=found.mean + change,
            estimate=found.estimate + change,
            variance=found.variance + added,
            leading=found.leading + added,
        )
