"""Find starting values, and the coordinate that scales each effect, so that each variance can reach zero."""

from __future__ import annotations

from collections import Counter

import numpy as np

from saeppl.core.arrays import Array, Sample
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.layout import sum_by
from saeppl.engine.laplace.rows import RowModel
from saeppl.engine.search.coordinates import Coordinates, Spread
from saeppl.engine.search.pinned import NEGLIGIBLE_INFLUENCE, PinnedSearch, moved

_MOST_ROWS = 2500  # that the scans look at
_STEPS = np.arange(-66, 67, 3.0)


class ScaleSearch(PinnedSearch):
    """Finds starting values with every score at zero, and then the coordinate that scales each effect."""

    def __init__(self, functions: Functions, coordinates: Coordinates, sample: Sample) -> None:
        super().__init__(coordinates, sample)
        self._functions = functions
        count = len(sample.y)
        self._chosen = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_ROWS])
        self._rows_per_level = np.array([count / functions.level_count(term) for term in functions.entry_terms])

    def run(self) -> tuple[Coordinates, Array]:
        """Return the coordinates, and a point (d,) whose variances are still to be set."""
        point = self._fit_pinned(self._coordinates.initial.copy(), self._coordinates.regressions)
        found: dict[int, list[tuple[float, Spread]]] = {}
        for index in self._scanned_indices:
            for entry, change, spread in self._scaled_by(point, index):
                found.setdefault(entry, []).append((change, spread))
        # The scale of a truncated response makes the effects fade too, but it changes the likelihood more. A share of a
        # total variance changes it no more than the total does, but scales fewer effects.
        scaled = Counter((spread.index, spread.elasticity > 0) for pairs in found.values() for _, spread in pairs)
        best = [
            min(pairs, key=lambda pair: (round(pair[0], 9), -scaled[pair[1].index, pair[1].elasticity > 0]))[1]
            for pairs in found.values()
        ]
        return self._coordinates.with_spreads(list({spread.index: spread for spread in best}.values())), point

    def ranged(self, point: Array) -> list[int]:
        """Return the coordinates with two bounds that act only through the effects, such as correlations and shares."""
        found, level = [], self._pinned(point[None], None).sum()
        for index in self._scanned_indices:
            if self._coordinates.is_transformed[index] and self._is_bounded(point, index):
                heights = self._pinned(moved(point, index, np.array([-1.0, 1.0])), None).sum(axis=1)
                found += [index] * bool(np.allclose(heights, level, rtol=1e-10, atol=0))
        return found

    def _model(self, points: Array) -> tuple[RowModel, list[Array]]:
        observed = {name: values[:, self._chosen] for name, values in self._sample.observed.items()}
        parameters = self._coordinates.parameters(points)
        model = RowModel(self._functions, parameters, self._sample.rows.take(self._chosen), observed)
        return model, [np.zeros((1, 1, 1))] * self._functions.size

    def _pinned(self, points: Array, effects: Array | None) -> Array:
        model, scores = self._model(points)
        return sum_by(model.values(scores)[0], self._sample.area[self._chosen], self._sample.n_areas)

    def _scaled_by(self, point: Array, index: int) -> list[tuple[int, float, Spread]]:
        """List the scores whose influence fades at just one end of this coordinate, while the likelihood levels off."""
        candidates = moved(point, index, point[index] + _STEPS)
        model, scores = self._model(candidates)
        values, gradient = model.values(scores), model.slopes(scores)
        level = values[0].mean(axis=1)
        found = []
        for entry, influence in enumerate(np.sqrt((gradient[:, 0] ** 2).mean(axis=-1) * self._rows_per_level[:, None])):
            slopes = np.diff(np.log(influence)) / np.diff(_STEPS)
            near = np.abs(np.abs(slopes)[:, None] - [0.5, 1.0]).min(axis=1) < 0.05
            small = np.maximum(influence[1:], influence[:-1])
            is_fading = near & (np.abs(np.diff(level)) < 0.01) & (small < 0.1) & (small > 1e-6)
            # A correlation's logit removes a score's influence at both ends.
            if (is_fading[1:] & is_fading[:-1]).any() and len(set(np.sign(slopes[is_fading]))) == 1:
                at = np.flatnonzero(is_fading)[small[is_fading].argmax()]
                elasticity = np.round(2 * slopes[at]) / 2
                floor = candidates[at, index] + np.log(NEGLIGIBLE_INFLUENCE / influence[at]) / elasticity
                spread = Spread(index, float(elasticity), float(floor), self._is_bounded(point, index))
                found.append((entry, abs(level[at] - level[len(_STEPS) // 2]), spread))
        return found
