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
from saeppl.engine.search.pinned import NEGLIGIBLE_INFLUENCE, PinnedSearch, moved
from saeppl.errors import InputError

_CLEAR_FALL = 5.0  # in log-likelihood
_FIRST_INFLUENCES = np.geomspace(0.3, 3000, 14)
_ELASTICITIES = np.array([0.5, 1.0])


class StartSearch(PinnedSearch):
    """A search for starting values that scans one parameter at a time over many orders of magnitude."""

    def __init__(self, functions: Functions, coordinates: Coordinates, sample: Sample) -> None:
        self._functions = functions
        super().__init__(coordinates, sample)

    def run(self) -> tuple[Coordinates, Array]:
        """Return the coordinates to optimise in, with a `Spread` if one is found, and a starting point (d,)."""
        if self._functions.is_discrete:
            return self._coordinates, self._fit_classes()
        point = self._fit_pinned(self._coordinates.initial.copy(), self._coordinates.regressions)
        # An effect that bends on its unbounded scale, as an exponential does, shows a false curvature.
        spread = self._find_spread(point, with_curvature=True) or self._find_spread(point, with_curvature=False)
        if spread is None:
            return self._coordinates, point
        coordinates = self._coordinates.with_spreads([spread])
        candidates = moved(point, spread.index, _FIRST_INFLUENCES / NEGLIGIBLE_INFLUENCE)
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
                floor = candidates[at, index] + np.log(NEGLIGIBLE_INFLUENCE / influence[at]) / elasticity
                spread = Spread(index, float(elasticity), float(floor), self._is_bounded(point, index))
                change = abs(level[at] - level[len(steps) // 2])
                if change < 1e-9:
                    return spread
                found.append((change, spread))
        return min(found, key=lambda pair: pair[0])[1] if found else None
