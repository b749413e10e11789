"""Find starting values, and the parameter that sets the areas' spread, in any graph and any units."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Sample, sum_segments
from saeppl.engine.quadrature.functions import Functions
from saeppl.engine.quadrature.integrand import Integrand
from saeppl.engine.quadrature.law import QuadratureLaw
from saeppl.engine.quadrature.likelihood import MarginalLikelihood
from saeppl.engine.quadrature.peaks import prior_peaks
from saeppl.engine.search.coordinates import Coordinates, Spread
from saeppl.errors import InputError, count

_LOG_STEPS = np.r_[-60:-8:2, -8:8:1, 8:61:2]
_SIZES = 10.0 ** np.arange(-12, 12.1, 0.5)
# An unbounded parameter may be a location in any units, or the log of a scale.
_PLAIN_STEPS = np.unique(np.r_[-_SIZES, 0, _SIZES, -36:-19:4, 20:37:4])
_NUDGE = 1e-3  # of a step of the scan
_CLEAR_FALL = 5.0  # in log-likelihood
_MOST_SCANNED = 12  # entries of a longer vector are left to Newton's method
_MOST_SWEEPS = 6
_NEGLIGIBLE_INFLUENCE = 3e-4  # on an area's log-likelihood, of one standard deviation of the effect
_FIRST_INFLUENCES = np.geomspace(0.3, 3000, 14)
_ELASTICITIES = np.array([0.5, 1.0])


class StartSearch:
    """A search for starting values that scans one parameter at a time over many orders of magnitude."""

    def __init__(self, functions: Functions, coordinates: Coordinates, sample: Sample) -> None:
        self._functions = functions
        self._coordinates = coordinates
        self._sample = sample
        self._scanned_indices = [
            index
            for part in coordinates.slices.values()
            if part not in coordinates.regressions and part.stop - part.start <= _MOST_SCANNED
            for index in range(part.start, part.stop)
        ]

    def run(self) -> tuple[Coordinates, Array]:
        """Return the coordinates to optimise in, with a `Spread` if one is found, and a starting point (d,)."""
        if self._functions.is_discrete:
            return self._coordinates, self._fit_classes()
        point = self._fit_pinned(self._coordinates.initial.copy(), self._coordinates.regressions)
        # An effect that bends on its unbounded scale, as an exponential does, shows a false curvature.
        spread = self._find_spread(point, with_curvature=True) or self._find_spread(point, with_curvature=False)
        if spread is None:
            return self._coordinates, point
        coordinates = self._coordinates.with_spread(spread)
        candidates = moved(point, spread.index, _FIRST_INFLUENCES / _NEGLIGIBLE_INFLUENCE)
        likelihood = MarginalLikelihood(self._functions, coordinates, self._sample, np.inf)
        values = np.empty(0)
        # Past the first peak lie effects so large that rounding error may dominate the density.
        for part in np.array_split(candidates, 4):
            values = np.r_[values, likelihood.values(part)]
            fallen = np.flatnonzero(values < np.maximum.accumulate(values) - _CLEAR_FALL)
            if len(fallen):
                return coordinates, candidates[values[: fallen[0]].argmax()]
        return coordinates, candidates[values.argmax()]

    def _integrand(self, points: Array) -> Integrand:
        return Integrand(self._functions, self._coordinates.parameters(points), self._sample)

    def _pinned(self, points: Array, effects: Array | None) -> Array:
        """Return each area's log-likelihood (N, A) with its effect fixed at `effects`, or at the prior's centre."""
        integrand = self._integrand(points)
        held = integrand.centre(integrand.cells) if effects is None else np.tile(effects, len(points))
        return integrand.likelihood(integrand.cells, held[None]).reshape(len(points), -1)

    def _fit_classes(self) -> Array:
        """Return a starting point for a discrete effect, assigning areas to classes by the rank of their residuals.

        Fixing every area in the same class would make the classes indistinguishable.
        """
        sample = self._sample
        initial = self._coordinates.initial
        covariates = self._coordinates.covariates
        unsampled = sample.select(np.full(sample.n_areas, -1), sample.area_rows)
        prior = QuadratureLaw(Integrand(self._functions, self._coordinates.parameters(initial[None]), unsampled))
        points = [initial]
        parts = self._coordinates.regressions
        linear = initial.copy()
        for part in parts[:1]:
            linear[part] = sample.y @ covariates / len(sample.y)
        for rate in self._rates():
            residuals = sum_segments(rate - covariates @ (rate @ covariates) / len(rate), sample.sizes) / sample.sizes
            scores = special.ndtri((residuals.argsort().argsort() + 0.5) / sample.n_areas)
            for effects in prior.quantile(np.c_[scores, -scores][:, None])[:, 0].T:
                # A gap between classes can absorb the intercept, so also try with the coefficients held fixed.
                for start, regressions in [(initial, parts), (linear, [])][: 1 + bool(parts)]:
                    with suppress(InputError):  # an area's data may rule out the class assigned to it
                        points.append(self._fit_pinned(start, regressions, effects))
        values = MarginalLikelihood(self._functions, self._coordinates, sample, np.inf).values(np.array(points))
        return points[values.argmax()]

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
            rates = [self._sample.y / exposure for exposure in (1.0, *self._sample.rows.columns.values())]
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

    def _find_spread(self, point: Array, with_curvature: bool) -> Spread | None:
        """Find the coordinate that scales the effect: along it the effect fades while the likelihood levels off.

        The scale of a truncated response does that too, but it removes the covariates' influence as well. So the
        coordinate that least changes the likelihood at a typical effect is taken.
        """
        steps = np.arange(-66, 67, 3.0)
        found = []
        for index in self._scanned_indices:
            candidates = moved(point, index, point[index] + steps)
            integrand = self._integrand(candidates)
            with np.errstate(all="ignore"):
                centre, scale = prior_peaks(integrand)
                low, middle, high = integrand.likelihood(integrand.cells, centre + scale * np.c_[[-1.0, 0.0, 1.0]])
                level = middle.reshape(len(steps), -1).mean(axis=1)
                squares = ((high - low) / 2) ** 2 + (np.abs(high + low - 2 * middle) if with_curvature else 0)
                influence = np.sqrt(squares.reshape(len(steps), -1).mean(axis=1))
                slopes = np.diff(np.log(influence)) / np.diff(steps)
                levels_off = np.abs(np.diff(level)) < 0.1
            small = np.maximum(influence[1:], influence[:-1])
            near = np.abs(np.abs(slopes)[:, None] - _ELASTICITIES).min(axis=1) < 0.05
            usable = np.flatnonzero(levels_off & near & (small < 0.1) & (small > 1e-5))
            if len(usable):
                at = usable[small[usable].argmax()]
                elasticity = np.round(2 * slopes[at]) / 2
                floor = candidates[at, index] + np.log(_NEGLIGIBLE_INFLUENCE / influence[at]) / elasticity
                spread = Spread(index, float(elasticity), float(floor), self._is_bounded(point, index))
                change = abs(level[at] - level[len(steps) // 2])
                if change < 1e-9:
                    return spread
                found.append((change, spread))
        return min(found, key=lambda pair: pair[0])[1] if found else None

    def _is_bounded(self, point: Array, index: int) -> bool:
        """Return whether the parameter levels off at both ends of this coordinate, as it does on a logit scale."""
        name = next(name for name, part in self._coordinates.slices.items() if part.start <= index < part.stop)
        values = self._coordinates.parameters(moved(point, index, np.array([-60.0, -50, 50, 60])))[name]
        return bool(np.abs(values[::2] - values[1::2]).max() < 1e-9 * np.abs(values[1] - values[2]).max())


def moved(point: Array, index: int | slice, values: Array) -> Array:
    """Return copies (N, d) of a point (d,), with the coordinates at `index` set to each of the N values in turn."""
    points = np.tile(point, (len(values), 1))
    points[:, index] = values
    return points
