"""Scan one parameter at a time over many orders of magnitude, with the effects held fixed."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Sample
from saeppl.engine.search.coordinates import Coordinates
from saeppl.errors import InputError, count

NEGLIGIBLE_INFLUENCE = 3e-4  # on a level's log-likelihood, of one standard deviation of its effect
_LOG_STEPS = np.r_[-60:-8:2, -8:8:1, 8:61:2]
_SIZES = 10.0 ** np.arange(-12, 12.1, 0.5)
# An unbounded parameter may be a location in any units, or the log of a scale.
_PLAIN_STEPS = np.unique(np.r_[-_SIZES, 0, _SIZES, -36:-19:4, 20:37:4])
_NUDGE = 1e-3  # of a step of the scan
_MOST_SCANNED = 12  # entries of a longer vector are left to Newton's method
_MOST_SWEEPS = 6


class PinnedSearch(ABC):
    """The part of a search for starting values that needs no integral."""

    def __init__(self, coordinates: Coordinates, sample: Sample) -> None:
        self._coordinates = coordinates
        self._sample = sample
        self._scanned_indices = [
            index
            for part in coordinates.slices.values()
            if part not in coordinates.regressions and part.stop - part.start <= _MOST_SCANNED
            for index in range(part.start, part.stop)
        ]

    @abstractmethod
    def _pinned(self, points: Array, effects: Array | None) -> Array:
        """Return each area's log-likelihood (N, A) with its effects fixed at `effects`, or at the prior's centre."""

    def _fit_pinned(self, point: Array, regressions: list[slice], effects: Array | None = None) -> Array:
        """Improve a point one parameter at a time, with the effects held fixed."""
        for _ in range(_MOST_SWEEPS):
            before = self._pinned(point[None], effects).sum()
            for part in regressions:
                candidates = moved(point, part, np.vstack([point[part], *self._least_squares()]))
                point = candidates[self._pinned(candidates, effects).sum(axis=1).argmax()]
            for index in self._scanned_indices:
                if self._coordinates.is_transformed[index]:
                    values = point[index] + _LOG_STEPS
                else:
                    values = point[index] + _PLAIN_STEPS
                point = self._best_along(point, index, values, effects)
            after = self._pinned(point[None], effects)[0]
            if not after.sum() > before + 1:
                break
        if not np.isfinite(after).all():
            raise InputError(
                f"The model gives the data of {count((~np.isfinite(after)).sum(), 'area')} no probability at any "
                "starting value tried. Check that every response lies in its distribution's range (a gamma or "
                "lognormal cannot take zero, nor a beta 0 or 1), or give the parameters an initval."
            )
        return point

    def _rates(self) -> list[Array]:
        """Return the response itself, and the response divided by each column that might be an exposure."""
        with np.errstate(all="ignore"):
            exposures = [own for own in self._sample.rows.columns.values() if own.ndim == 1]
            rates = [self._sample.y / exposure for exposure in (1.0, *exposures)]
        return [rate for rate in rates if np.isfinite(rate).all()]

    def _least_squares(self) -> Array:
        """Return least-squares coefficients for the response under each usual link, as rows of coordinates."""
        y = self._sample.y
        covariates = self._coordinates.covariates
        links = [np.zeros_like(y), y]
        for rate in self._rates():
            with np.errstate(all="ignore"):
                smoothed = np.where((rate > 0) & (rate != 1), rate, (rate + rate.mean()) / 2)
                links += [np.log(smoothed), -np.log(smoothed), special.logit(smoothed)]
                links += [np.full_like(y, np.log(rate.mean()))]
        return np.array([link @ covariates / len(y) for link in links if np.isfinite(link).all()])

    def _best_along(self, point: Array, index: int, values: Array, effects: Array | None) -> Array:
        """Move one coordinate to the nearest of `values` whose log-likelihood is within one of the best."""
        candidates = moved(point, index, values)
        heights = self._pinned(candidates, effects).sum(axis=1)
        distances = values - point[index]
        while True:
            good = np.flatnonzero(heights >= heights.max() - 1)
            best = good[np.abs(distances[good]).argmin()]
            outwards = distances * np.sign(distances[best])
            path = np.flatnonzero((outwards >= 0) & (outwards <= outwards[best]) & np.isfinite(heights))
            path = path[outwards[path].argsort()]
            if best == np.abs(distances).argmin() or len(path) < 2:
                return candidates[best]
            noisy = path[1:][self._is_noisy(candidates[path], heights[path], effects)]
            if not len(noisy):
                return candidates[best]
            heights[outwards >= outwards[noisy[0]]] = -np.inf

    def _is_noisy(self, path: Array, heights: Array, effects: Array | None) -> Array:
        """Return which steps of a path end where rounding error dominates, as in a t with 10¹⁵ degrees of freedom.

        Further out the values can be smooth again, and far too high, so the scan must end there.
        """
        nudges = _NUDGE * np.diff(path, axis=0)
        nearby = self._pinned(np.vstack([path[1:] + nudges, path[1:] - nudges]), effects)
        with np.errstate(invalid="ignore", over="ignore"):
            bend = np.abs(nearby.sum(axis=1).reshape(2, -1).sum(axis=0) - 2 * heights[1:])
            return np.isfinite(bend) & (bend > 1e-3 + 1e-5 * np.abs(heights[1:]) + 0.01 * np.abs(np.diff(heights)))

    def _is_bounded(self, point: Array, index: int) -> bool:
        """Return whether the parameter levels off at both ends of this coordinate, as it does on a logit scale."""
        name = self._coordinates.name_at(index)
        values = self._coordinates.parameters(moved(point, index, np.array([-60.0, -50, 50, 60])))[name]
        return bool(np.abs(values[::2] - values[1::2]).max() < 1e-9 * np.abs(values[1] - values[2]).max())


def moved(point: Array, index: int | slice, values: Array) -> Array:
    """Return copies (N, d) of a point (d,), with the coordinates at `index` set to each of the N values in turn."""
    points = np.tile(point, (len(values), 1))
    points[:, index] = values
    return points
