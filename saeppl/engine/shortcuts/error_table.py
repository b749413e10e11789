"""The error of a location family, tabulated from the graph's own density."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, weighted_moments
from saeppl.core.contract import POVERTY_ORDER
from saeppl.core.latent import Latent
from saeppl.engine.shortcuts.family import LocationFamily
from saeppl.errors import ModelError

_DISTANCES = np.geomspace(1e-15, 1e15, 120)
_SCAN = np.r_[-_DISTANCES[::-1], 0, _DISTANCES]
_STEPS = np.linspace(-12, 12, 2049)  # the cells' ends lie at mode + scale × sinh(step)
_MIDDLES = (_STEPS[1:] + _STEPS[:-1]) / 2
_NEGLIGIBLE, _RARE = 1e-15, 1e-7  # chances in a tail
_WORST_MASS, _WORST_TAIL = 1e-3, 0.02
_REACH, _PER_SCORE = 6, 100
_SCORES = np.linspace(-_REACH, _REACH, 2 * _REACH * _PER_SCORE + 1)


class LocationErrors:
    """The `UnitErrors` of a location family, under B values of its arguments, each (B,)."""

    is_normal = False

    def __init__(self, family: LocationFamily, arguments: Sequence[Array]) -> None:
        self.link: Literal["identity", "log"] = "log" if family.is_log else "identity"
        own = [one[:, None] for one in arguments]
        mode, scale = _peak(family, own)
        self._ends, points = (mode + scale * np.sinh(steps) for steps in (_STEPS, _MIDDLES))
        density = np.exp(family.log_density(points, own))
        mass = density * np.diff(self._ends)
        self._is_whole = bool((np.abs(mass.sum(axis=1) - 1) < _WORST_MASS).all())
        with np.errstate(all="ignore"):
            self._mass = np.where(mass > _NEGLIGIBLE, mass, 0) / mass.sum(axis=1, keepdims=True)
            # A normal's standard deviation, if the peak is a normal's. The steep side of log G is never wider than 1.
            self.width = 1 / (math.sqrt(2 * math.pi) * density.max(axis=1))
        if family.spread is None:
            self.width = np.minimum(self.width, 1 if family.is_log else np.inf)
        self._points = np.where(self._mass > 0, points, mode)
        self._below = _cumulative(self._mass)
        self.middle, variance = weighted_moments(self._points, self._mass)
        self.variance = variance[:, None]
        with np.errstate(over="ignore"):
            self._values = np.exp(self._points) if family.is_log else self._points

    @property
    def is_sound(self) -> bool:
        """Whether the table holds the whole density, and the response's variance does not rest on its far tails."""
        common = self._mass * ((self._below[:, 1:] > _RARE) & (self._below[:, :-1] < 1 - _RARE))
        with np.errstate(all="ignore"):
            share = weighted_moments(self._values, common)[1] / weighted_moments(self._values, self._mass)[1]
        return self._is_whole and bool((share > 1 - _WORST_TAIL).all())

    @property
    def latent(self) -> Latent | None:
        """The response as a function of the centre plus an error with mean zero."""
        middle = self.middle[:, None]

        def respond(latent: Array) -> Array:
            return np.exp(latent + middle) if self.link == "log" else latent + middle

        return Latent(self.width, self.standard_below, respond) if self._is_whole else None

    def standard_below(self, points: Array) -> Array:
        """Return the distribution function (B, M) of the error less its mean, in units of its width."""
        return self._at(self.middle[:, None] + self.width[:, None] * points, self._below)

    def moments(self, centre: Array, summands: Sequence[str], threshold: float) -> Array:
        """Return each summand's mean and variance (B, summands, 2, M) at centres (B, M)."""
        self._require_whole()
        mean, variance = self._overall
        # With v the tabulated value, y is offset + factor × v.
        offset, factor = (0.0, np.exp(centre)) if self.link == "log" else (centre, np.ones_like(centre))
        found = {"y": [offset + factor * mean[:, None], factor**2 * variance[:, None]]}
        if orders := {name: POVERTY_ORDER[name] for name in summands if name != "y"}:
            cut = (math.log(threshold) if self.link == "log" else threshold) - centre
            partial = [self._at(cut, table) for table in self._partial[: 2 * max(orders.values()) + 1]]
            constant, slope = 1 - offset / threshold, -factor / threshold

            def shortfall(power: int) -> Array:
                with np.errstate(all="ignore"):
                    terms = [
                        math.comb(power, k) * constant ** (power - k) * slope**k * partial[k] for k in range(power + 1)
                    ]
                return np.where(partial[0] > 0, np.maximum(sum(terms), 0), 0)

            for name, order in orders.items():
                first = shortfall(order)
                found[name] = [first, np.maximum(shortfall(2 * order) - first**2, 0)]
        return np.moveaxis(np.array([found[name] for name in summands]), 2, 0)

    def score(self, y: Array, centre: Array) -> Array:
        """Return the normal scores (B, M) of responses `y`."""
        below = self._at((np.log(y) if self.link == "log" else y) - centre, self._below)
        return special.ndtri(np.clip(below, 1e-12, 1 - 1e-12))

    def respond(self, centre: Array, scores: Array) -> Array:
        """Return the responses whose errors have these normal scores, under the first value of the arguments."""
        self._require_whole()
        position = (np.clip(scores, -_REACH, _REACH - 1e-3) + _REACH) * _PER_SCORE
        index = position.astype(np.intp)
        latent = centre + (self._quantiles[index] + (position - index) * np.diff(self._quantiles)[index])
        with np.errstate(over="ignore"):
            return np.exp(latent) if self.link == "log" else latent

    @cached_property
    def _quantiles(self) -> Array:
        return np.interp(special.ndtr(_SCORES), self._below[0], self._ends[0])

    @cached_property
    def _overall(self) -> tuple[Array, Array]:
        return weighted_moments(self._values, self._mass)

    @cached_property
    def _partial(self) -> list[Array]:
        """E[v^k; the error is below each cell's end], for each power k that a poverty measure's variance needs."""
        return [_cumulative(self._mass * self._values**power) for power in range(2 * max(POVERTY_ORDER.values()) + 1)]

    def _at(self, errors: Array, table: Array) -> Array:
        """Interpolate a table over the cells' ends at errors (B, M)."""
        return np.array([np.interp(*row) for row in zip(errors, self._ends, table, strict=True)])

    def _require_whole(self) -> None:
        if not self._is_whole:
            raise ModelError(
                "The response's density cannot be tabulated at some of the refitted or drawn parameters. "
                "Fit with engine='graph', which simulates every unit."
            )


def _cumulative(values: Array) -> Array:
    return np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))


def _peak(family: LocationFamily, arguments: Sequence[Array]) -> tuple[Array, Array]:
    """Return the error's mode and the distance over which its density falls, each (B, 1)."""
    mode = np.zeros((len(arguments[0]), 1))
    for _ in range(12):  # each scan comes several times as close, and the mode may lie many widths from zero
        heights = family.log_density(mode + _SCAN, arguments)
        best = heights.argmax(axis=1)
        if (heights.max(axis=1) - heights[:, len(_DISTANCES)] < 1e-3).all():
            break
        mode = mode + _SCAN[best, None]
    is_near = heights > heights.max(axis=1, keepdims=True) - 0.5
    sides = [np.where(is_near, sign * _SCAN, 0).max(axis=1, keepdims=True) for sign in (1, -1)]
    return mode, np.maximum(np.minimum(*sides), _DISTANCES[0])
