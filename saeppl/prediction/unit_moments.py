"""One unit's contribution to each additive indicator, tabulated against its linear predictor."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np
from scipy import special

from saeppl.arrays import Array
from saeppl.scales import Scale

POINTS_PER_SD = 8
_PAGE = 8  # points; small, so that a page for 200 replicates is worked out in the cache
_LARGEST_GAP = 32  # pages; the table starts afresh rather than fill more
_REACH = 11.0  # standard deviations of the error
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_POVERTY_ORDER = {"headcount": 0, "gap": 1, "severity": 2}


class MomentTable:
    """The mean and variance of each summand when T(y) ~ N(k × step, sd²), for whole numbers k.

    One table serves every area. It grows in fixed pages, so that no entry depends on which area
    asked first.
    """

    def __init__(self, summands: Sequence[str], scale: Scale, sd: Array, threshold: float) -> None:
        self._summands, self._scale, self._sd, self._threshold = summands, scale, sd[:, None], threshold
        self.step = float(sd.min()) / POINTS_PER_SD
        self._first_page = 0
        self._values = np.empty((len(sd), len(summands), 2, 0))
        self._lock = threading.Lock()

    def covering(self, lowest: int, highest: int) -> tuple[int, Array]:
        """A table (B, summands, 2, points) that includes these k, and the k of its first point."""
        first, stop = lowest // _PAGE, highest // _PAGE + 1
        with self._lock:
            held = self._values.shape[-1] // _PAGE
            if not held or first > self._first_page + held + _LARGEST_GAP or stop < self._first_page - _LARGEST_GAP:
                self._first_page, self._values, held = first, self._values[..., :0], 0
            before, after = range(first, self._first_page), range(self._first_page + held, stop)
            if before or after:
                pages = [*map(self._page, before), self._values, *map(self._page, after)]
                self._first_page, self._values = min(first, self._first_page), np.concatenate(pages, axis=-1)
            return self._first_page * _PAGE, self._values

    def _page(self, page: int) -> Array:
        centre = np.broadcast_to((page * _PAGE + np.arange(_PAGE)) * self.step, (len(self._sd), _PAGE))
        lower, upper = self._scale.limits
        moments = {}
        if "y" in self._summands:
            moments["y"] = _mean_and_variance(*self._rule(centre, lower, upper, upper))
        if self._summands != ["y"]:
            line = self._scale.forward(np.full((len(centre), 1), self._threshold))
            y, weights = self._rule(centre, lower, np.clip(line, lower, upper), upper)
            shortfall = np.maximum(1 - y / self._threshold, 0)
            for name, order in _POVERTY_ORDER.items():
                if name in self._summands:
                    moments[name] = _mean_and_variance(shortfall**order if order else np.sign(shortfall), weights)
        return np.stack([moments[name] for name in self._summands], axis=1)

    def _rule(self, centre: Array, *cuts: Array | float) -> tuple[Array, Array]:
        """Responses and their probabilities, (B, points, nodes).

        Gauss-Legendre nodes lie between the first two cuts, where the summands are smooth. What is
        below the first goes to the lower limit, and what is above the second to the upper limit.
        """
        low, high = (np.clip((cut - centre) / self._sd, -_REACH, _REACH)[..., None] for cut in cuts[:2])
        errors = (high + low) / 2 + (high - low) / 2 * _NODES
        weights = (high - low) / 2 * _WEIGHTS * np.exp(-0.5 * errors**2) / np.sqrt(2 * np.pi)
        top = np.minimum((cuts[2] - centre) / self._sd, _REACH + 1)[..., None]
        errors = np.concatenate([low - 1e-9, errors, top], axis=-1)
        weights = np.concatenate([special.ndtr(low), weights, special.ndtr(-high)], axis=-1)
        model_y = centre[..., None] + self._sd[..., None] * errors
        return self._scale.inverse(model_y.reshape(len(centre), -1)).reshape(model_y.shape), weights


def _mean_and_variance(values: Array, weights: Array) -> Array:
    total = weights.sum(axis=-1)
    mean = np.vecdot(values, weights) / total
    return np.stack([mean, np.vecdot((values - mean[..., None]) ** 2, weights) / total], axis=1)
