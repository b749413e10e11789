"""Increasing maps from the user's scale to the model's scale, and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy import special

from saeppl.core.arrays import Array

Number: TypeAlias = float | Array  # an array has shape (B, 1): one scale per parameter vector
_SMALLEST_POWER_OF_Y = 1e-6  # below this, Box-Cox's "− 1" would take six digits or more


class Scale(Protocol):
    """An increasing map from the response y, on the user's scale, to t on the model's scale."""

    def forward(self, y: Number) -> Array:
        """Map responses to the model's scale, entry by entry."""

    def inverse(self, t: Array) -> Array:
        """Map values back to the user's scale. A value beyond `limits` is first moved to the limit."""

    def log_slope(self, y: Array) -> Array:
        """Return the log of the derivative dt/dy at each response."""

    @property
    def limits(self) -> tuple[Number, Number]:
        """The range, on the model's scale, that can be mapped back."""


class IdentityScale:
    """The scale t = y, for an untransformed response."""

    limits = (-np.inf, np.inf)

    def forward(self, y: Number) -> Array:
        """Return y as an array."""
        return np.asarray(y)

    def inverse(self, t: Array) -> Array:
        """Return t unchanged."""
        return t

    def log_slope(self, y: Array) -> Array:
        """Return zeros, as the slope is one."""
        return np.zeros_like(y)


class ArcsineScale:
    """The scale t = arcsin(√y), for proportions."""

    limits = (0.0, np.pi / 2)

    def forward(self, y: Number) -> Array:
        """Return arcsin(√y), with y clipped to [0, 1]."""
        return np.arcsin(np.sqrt(np.clip(y, 0, 1)))

    def inverse(self, t: Array) -> Array:
        """Return sin²(t), with t clipped to the limits."""
        return np.sin(np.clip(t, *self.limits)) ** 2

    def log_slope(self, y: Array) -> Array:
        """Return the log of dt/dy, which is infinite at 0 and 1."""
        with np.errstate(divide="ignore"):
            return -0.5 * np.log(4 * y * (1 - y))


class LogitScale:
    """The scale t = log(y / (1 − y)), for proportions."""

    limits = (-np.inf, np.inf)

    def forward(self, y: Number) -> Array:
        """Return the log-odds, with y clipped to [0, 1]."""
        return special.logit(np.clip(y, 0, 1))

    def inverse(self, t: Array) -> Array:
        """Return the proportions that have these log-odds."""
        return special.expit(t)

    def log_slope(self, y: Array) -> Array:
        """Return the log of dt/dy, which is infinite at 0 and 1."""
        with np.errstate(divide="ignore"):
            return -np.log(y * (1 - y))


@dataclass(frozen=True)
class DualScale:
    """t = level + gain sinh(power log(y + shift)) / power; the log at power 0. It covers the whole line."""

    power: Number
    shift: Number = 0.0
    level: Number = 0.0
    gain: Number = 1.0
    limits = (-np.inf, np.inf)

    @property
    def _nonzero_power(self) -> Array:
        return np.maximum(np.abs(self.power), 1e-30)

    def _log(self, y: Number) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y + self.shift, 0))

    def forward(self, y: Number) -> Array:
        """Map responses to the model's scale."""
        return self.level + self.gain * np.sinh(self._nonzero_power * self._log(y)) / self._nonzero_power

    def inverse(self, t: Array) -> Array:
        """Map values back to the user's scale."""
        power = self._nonzero_power
        with np.errstate(over="ignore"):
            return np.exp(np.arcsinh((t - self.level) * (power / self.gain)) / power) - self.shift

    def log_slope(self, y: Array) -> Array:
        """Return the log of dt/dy at each response."""
        logs, power = self._log(y), self._nonzero_power
        return np.log(self.gain / 2) + np.logaddexp(power * logs, -power * logs) - logs

    def bent(self, at: float, power: Number, shift: Number) -> DualScale:
        """Return a scale with another power and shift, but the same value and slope at the response `at`."""
        plain, point = DualScale(power, shift), np.asarray(at)
        gain = np.exp(self.log_slope(point) - plain.log_slope(point))
        return DualScale(power, shift, self.forward(at) - gain * plain.forward(at), gain)


@dataclass(frozen=True)
class PowerScale:
    """t = level + gain ((r^power − 1) / power), with r = (y + shift) / pivot; the log at power 0.

    A negative power has a pole, so its inverse stops at `ceiling`.
    """

    power: Number
    shift: Number = 0.0
    pivot: Number = 1.0
    level: Number = 0.0
    gain: Number = 1.0
    ceiling: float = np.inf

    @property
    def is_plain_log(self) -> bool:
        """Whether t = log(y + shift), for one shift."""
        numbers = (self.power, self.level, self.pivot, self.gain, self.shift)
        return all(isinstance(number, float) for number in numbers) and numbers[:4] == (0, 0, 1, 1)

    @property
    def _is_log(self) -> bool:
        return not (self.power.any() if isinstance(self.power, np.ndarray) else self.power)

    @property
    def _nonzero_power(self) -> Array:
        return np.where(self.power == 0, 1e-30, self.power)

    def _log_ratio(self, y: Number) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y + self.shift, 0) / self.pivot)

    def forward(self, y: Number) -> Array:
        """Map responses to the model's scale."""
        curve = self._log_ratio(y)
        if not self._is_log:
            curve = np.expm1(self._nonzero_power * curve) / self._nonzero_power
        return self.level + self.gain * curve

    def inverse(self, t: Array) -> Array:
        """Map values back to the user's scale, after moving any beyond `limits` to the limit."""
        with np.errstate(divide="ignore", over="ignore"):
            if self._is_log:
                y = t / self.gain
                y += np.log(self.pivot) - self.level / self.gain
            else:
                power = self._nonzero_power
                y = np.minimum(t, self.limits[1]) - self.level
                y *= power / self.gain
                np.log1p(np.maximum(y, -1, out=y), out=y)
                y /= power
                y += np.log(self.pivot)
            np.exp(y, out=y)
        y -= self.shift
        return y

    def log_slope(self, y: Array) -> Array:
        """Return the log of dt/dy at each response."""
        with np.errstate(invalid="ignore"):
            return np.log(self.gain / self.pivot) + (self.power - 1) * self._log_ratio(y)

    @property
    def limits(self) -> tuple[Number, Number]:
        """The range, on the model's scale, that can be mapped back."""
        power = np.asarray(self.power)
        lower = np.where(power > 0, self.level - self.gain / self._nonzero_power, -np.inf)
        return lower, np.where(power < 0, self.forward(self.ceiling), np.inf)

    def bent(self, at: float, power: Number, shift: Number) -> PowerScale:
        """Return a scale with another power and shift, but the same value and slope at the response `at`.

        Replicates that refit the transformation thereby keep comparable parameters.
        """
        pivot = at + shift
        gain = np.exp(self.log_slope(np.asarray(at))) * pivot
        return PowerScale(power, shift, pivot, self.forward(at), gain, self.ceiling)


def box_cox_scale(power: float, shift: float, typical: float, ceiling: float) -> PowerScale:
    """Return the scale ((y + shift)^power − 1) / power, without the "− 1" if that would swamp a typical response."""
    pivot = typical + shift
    size = pivot**power
    if size >= _SMALLEST_POWER_OF_Y:
        return PowerScale(power, shift, ceiling=ceiling)
    return PowerScale(power, shift, pivot, size / power, size, ceiling)
