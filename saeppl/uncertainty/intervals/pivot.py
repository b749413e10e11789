"""The parametric bootstrap interval of Chatterjee, Lahiri and Li, as Chen, Hirose and Lahiri extend it."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from saeppl.core.arrays import Array, Observed, Parameters
from saeppl.core.contract import scalar_law
from saeppl.errors import InputError
from saeppl.prediction.area.block import AreaBlock
from saeppl.prediction.block import Targets
from saeppl.uncertainty.method import IntervalMethod, IntervalOfBlock, View
from saeppl.uncertainty.replicates import BootstrapRun
from saeppl.uncertainty.resampling import Resampler

_ZERO_VARIANCE_SHARE = 0.01  # a refit's error variance of zero is replaced by this share of the fit's own


@dataclass(frozen=True)
class PivotInterval(IntervalMethod):
    """A centre plus its standard error times bootstrap quantiles of the pivot, (θ − centre) / standard error."""

    _: KW_ONLY
    adjusted: bool = True
    floor: float | None = None
    _needs: ClassVar[tuple[str, ...]] = ("area_level", "can_simulate")
    _keeps_surveys = True

    def __post_init__(self) -> None:
        if not isinstance(self.adjusted, bool | np.bool_):
            raise InputError(f"adjusted must be True or False, not {self.adjusted!r}.")
        if self.floor is None:
            return
        if isinstance(self.floor, bool) or not isinstance(self.floor, Real) or not 0 < self.floor < math.inf:
            raise InputError(f"floor must be a positive number, such as 0.01, not {self.floor!r}.")
        if self.adjusted:
            raise InputError("An adjusted likelihood needs no floor. Give floor= together with adjusted=False.")

    def _obstacle(self, targets: Targets) -> str | None:
        if self.floor is not None and targets.area_by_area.formulas.floored is None:
            return "this model and fitting method take no floor= on the area variance"
        return None

    def _moments(self, block: AreaBlock, psi: Parameters, observed: Observed | None = None) -> tuple[Array, Array]:
        """Return the interval's centre and the variance of its error, each (A, B)."""
        return block.pivot(psi, observed)

    def _world(self, resampler: Resampler) -> BootstrapRun:
        """Return the bootstrap to use, with its area variances kept away from zero."""
        if self.adjusted:
            return resampler.world(adjusted=True, keep_data=True)
        if resampler.area_targets.formulas.floored:
            return resampler.floored_world(self.floor)
        world = resampler.world(adjusted=False, keep_data=True)
        return resampler.world(adjusted=True, keep_data=True) if world.refits.boundary.any() else world

    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        tail = tail_within_reach(level, resampler.replicates, "replicates")
        world = self._world(resampler)
        return lambda view: self._limits(view, world, np.array([[tail], [1 - tail]]))

    def _limits(self, view: View, world: BootstrapRun, probabilities: Array) -> tuple[Array, Array]:
        """Return the limits, each (K, A), from the pivot's quantiles at probabilities (2, A) or (2, 1)."""
        block = view.area_block
        simulated = world.simulated
        assert simulated is not None
        own_centre, own_variance = self._moments(block, world.psi)
        centre, variance = self._moments(block, world.refits, simulated.observed)
        pivots = studentised(block.true_effects(world.psi, simulated) - centre, variance, own_variance)
        limits = own_centre[:, 0] + np.sqrt(own_variance[:, 0]) * order_statistics(pivots, probabilities)
        for problem, where in (
            ("Some refits have a standard error of zero, so the interval is rough", (variance <= 0).any(axis=1)),
            ("The standard error is zero or undefined, so there is no interval", ~(limits[0] < limits[1])),
        ):
            view.flag(problem, np.broadcast_to(where, view.estimate.shape))
        lower, upper = np.where(limits[0] < limits[1], block.limits(*limits), np.nan)
        return lower, upper


@dataclass(frozen=True)
class Bootstrap(PivotInterval):
    """The predictor plus its standard error times the bootstrap quantiles of (θ − predictor) / standard error.

    The work is done on the model's scale, and the limits are then mapped back.

    Parameters
    ----------
    adjusted
        Fit and refit by the adjusted likelihood, which keeps the standard error away from zero.
        If False, the fit's own method serves. Where that takes no floor and a refit puts the area
        variance at zero, the adjusted likelihood is used after all.
    floor
        With `adjusted=False`, the least area variance of a Fay-Herriot fit or refit, on the model's
        scale. The default is 2% of the median sampling variance; Chen, Hirose and Lahiri take 0.01.
    """


@dataclass(frozen=True)
class Synthetic(PivotInterval):
    """Hall and Maiti's interval, around the regression line. It ignores the area's own data, and so is long.

    Parameters
    ----------
    adjusted, floor
        As in `Bootstrap`.
    """

    _needs = (*PivotInterval._needs, "exact_covariates")

    def _moments(self, block: AreaBlock, psi: Parameters, observed: Observed | None = None) -> tuple[Array, Array]:
        return scalar_law(block.solver, block.solver.prior(psi), block.selection).moments()


def tail_within_reach(level: float, count: int, name: str) -> float:
    """Return the probability beyond each limit. Raise an `InputError` if `count` replicates are too few for it."""
    tail = (1 - level) / 2
    if tail * (count + 1) < 1 - 1e-9:
        raise InputError(
            f"A bootstrap interval at level {level:g} needs at least {np.ceil(1 / tail - 1 - 1e-9):,.0f} "
            f"{name}, not {count:,}."
        )
    return tail


def studentised(errors: Array, variance: Array, usual: Array) -> Array:
    """Divide errors (A, B) by their standard errors, using a small share of `usual` where a variance is zero.

    That can happen to a refit of a model with neither a floor nor an adjusted likelihood.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return errors / np.sqrt(np.where(variance <= 0, _ZERO_VARIANCE_SHARE * usual, variance))


def order_statistics(values: Array, probabilities: Array) -> Array:
    """Return quantiles (2, A) of values (A, B). Taking rank p (B + 1) means that a finite B costs no coverage."""
    ordered = np.sort(values)
    (areas, count) = values.shape
    position = np.clip(probabilities * (count + 1) - 1, 0, count - 1)
    below = np.minimum(position.astype(int), count - 2)
    lower, upper = ordered[np.arange(areas), below], ordered[np.arange(areas), below + 1]
    return np.where(np.isnan(ordered[:, -1]), np.nan, lower + (position - below) * (upper - lower))
