"""One unit's contribution to each additive indicator, tabulated against its linear predictor."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.contract import UnitErrors

POINTS_PER_SD = 8
_PAGE = 8  # points; small, so that a page for 200 replicates is worked out in the cache
_LARGEST_GAP = 32  # pages; a request further than this from the table starts a new table


class MomentTable:
    """The mean and variance of each summand at the linear predictors k × step, for whole numbers k.

    One table serves every area. It grows in fixed pages, so that no entry depends on which area
    asked first.
    """

    def __init__(self, summands: Sequence[str], errors: UnitErrors, threshold: float) -> None:
        self._summands = summands
        self._errors = errors
        self._threshold = threshold
        self.width = errors.width
        self.step = float(self.width.min()) / POINTS_PER_SD
        self._first_page = 0
        self._values = np.empty((len(errors.width), len(summands), 2, 0))
        self._lock = threading.Lock()

    def covering(self, lowest: int, highest: int) -> tuple[int, Array]:
        """Return the k of the first point, and a table (B, summands, 2, points) that covers `lowest` to `highest`."""
        first, stop = lowest // _PAGE, highest // _PAGE + 1
        with self._lock:
            held = self._values.shape[-1] // _PAGE
            if not held or first > self._first_page + held + _LARGEST_GAP or stop < self._first_page - _LARGEST_GAP:
                self._first_page = first
                self._values = self._values[..., :0]
                held = 0
            before, after = range(first, self._first_page), range(self._first_page + held, stop)
            if before or after:
                pages = [*map(self._page, before), self._values, *map(self._page, after)]
                self._first_page = min(first, self._first_page)
                self._values = np.concatenate(pages, axis=-1)
            return self._first_page * _PAGE, self._values

    def _page(self, page: int) -> Array:
        centre = np.broadcast_to((page * _PAGE + np.arange(_PAGE)) * self.step, (len(self._values), _PAGE))
        return self._errors.moments(centre, self._summands, self._threshold)
