"""Fit a transformation's own parameter by profile likelihood, for a batch of data sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.scales import DualScale, Number, PowerScale, box_cox_scale

# A function of responses (B, n) and an estimation method that returns the maximised log-likelihoods (B,).
Profile = Callable[[Array, str], Array]

_DUAL_POWERS = np.r_[-0.01, 0, 0.01, 0.1, np.linspace(0.3, 1.8, 6), 1.999, 2]  # the dual is symmetric about zero
_POWERS = np.r_[-1, -0.999, np.linspace(-1, 2, 8)[1:-1], 1.999, 2]  # close pairs find peaks near the ends
# The grid for log(shift + lowest response), with that sum measured in standard deviations of the response.
_LOG_MARGINS = np.log(10) * np.linspace(-6, 3, 13)


@dataclass(frozen=True)
class ScaleSearch:
    """The search for a Box-Cox or dual power ("lambda") or for the shift of a log transformation ("shift")."""

    name: str  # "lambda" or "shift"
    reference: PowerScale | DualScale
    survey_y: Array
    profile: Profile
    anchor: tuple[str, Array] | None = None  # the method and the value that `reference` came from

    def at(self, value: Array) -> PowerScale | DualScale:
        """Return the batch of transformations that have these parameter values (B,)."""
        return self.reference.bent(self._median, **self._shape(value[:, None]))

    @cached_property
    def _median(self) -> float:
        return float(np.median(self.survey_y))

    def settled(self, method: str) -> tuple[ScaleSearch, bool]:
        """Fit the survey's own transformation, and return a search that has its textbook form as the reference.

        Also return whether the fitted value lies at the edge of the range searched.
        """
        value, at_edge = self.best(self.survey_y[None], method)
        shape = {name: float(number) for name, number in self._shape(value[0]).items()}
        reference: PowerScale | DualScale
        if isinstance(self.reference, DualScale):
            reference = DualScale(**shape)
        else:
            reference = box_cox_scale(**shape, typical=self._median, ceiling=self.reference.ceiling)
        return replace(self, reference=reference, anchor=(method, value)), bool(at_edge[0])

    def estimate(self, y: Array, method: str) -> Array:
        """Return the best value (B,) for each data set in `y` (B, n).

        The survey itself gets its stored value, because a second search would end at a slightly different one.
        """
        if self.anchor is not None and self.anchor[0] == method and np.array_equal(y, self.survey_y[None]):
            return self.anchor[1]
        return self.best(y, method)[0]

    def best(self, y: Array, method: str) -> tuple[Array, Array]:
        """Search for the best value for each data set (B, n). Return it and whether it is at an edge, each (B,)."""
        from scipy.optimize import elementwise  # slow to import, and a fixed transformation does without it

        # A replicate's transformation is applied to the survey too, so it must suit both.
        lowest = np.minimum(y.min(axis=1), self.survey_y.min())
        is_dual = isinstance(self.reference, DualScale)
        grid = (
            (_DUAL_POWERS if is_dual else _POWERS)
            if self.name == "lambda"
            else _LOG_MARGINS + np.log(self.survey_y.std())
        )

        def value_at(point: Array, index: Array) -> Array:
            return (np.abs(point) if is_dual else point) if self.name == "lambda" else np.exp(point) - lowest[index]

        def log_ratios(y: Array, shift: Number) -> Array:
            return PowerScale(0.0, shift, self._median + shift).forward(y)

        logs = log_ratios(y, self.reference.shift) if self.name == "lambda" else None  # the same at every power
        spread = self.survey_y.std()

        def loss(point: Array, index: Array) -> Array:
            shape = self._shape(value_at(point, index)[:, None])
            power, shift = shape["power"], shape["shift"]
            if is_dual:
                scale = DualScale(power, shift)
                slope = np.exp(scale.log_slope(y[index]).mean(axis=1, keepdims=True))
                return -self.profile(scale.forward(y[index]) / (slope * spread), method)
            curve = log_ratios(y[index], shift) if logs is None else logs[index]
            # Dividing by the geometric mean of the slope stands in for the Jacobian.
            divisor = np.exp((power - 1) * curve.mean(axis=1, keepdims=True)) * spread / (self._median + shift)
            if logs is not None:
                power = np.where(power == 0, 1e-30, power)
                curve *= power
                np.expm1(curve, out=curve)
                divisor *= power
            curve *= 1 / divisor
            return -self.profile(curve, method)

        data_sets = np.arange(len(y))
        losses = np.array([loss(np.full(len(y), point), data_sets) for point in grid])
        # The likelihood grows without bound as a shift nears the lowest response, so a peak inside
        # the range beats any value at its edge.
        peaks = (losses[1:-1] <= losses[:-2]) & (losses[1:-1] <= losses[2:])
        at_edge = np.asarray(~peaks.any(axis=0))
        best = np.where(at_edge, losses.argmin(axis=0), 1 + np.where(peaks, losses[1:-1], np.inf).argmin(axis=0))
        points = grid[best]
        inside = np.flatnonzero(~at_edge)
        if len(inside):
            bracket = tuple(grid[best[inside] + step] for step in (-1, 0, 1))
            tolerances = {"xatol": 1e-7 if len(y) == 1 else 1e-4, "xrtol": 0}
            found = elementwise.find_minimum(loss, bracket, args=(inside,), tolerances=tolerances)
            points[inside] = np.where(found.success, found.x, points[inside])
        return value_at(points, data_sets), at_edge

    def _shape(self, value: Number) -> dict[str, Number]:
        """Return the transformation's power and shift when the searched parameter has this value."""
        if self.name == "lambda":
            return {"power": value, "shift": self.reference.shift}
        return {"power": 0.0, "shift": value}
