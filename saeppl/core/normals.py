"""Standard normal draws for units' errors, at a third of the cost of NumPy's own.

Each takes 32 random bits through an interpolated table of the quantile function, which is off by less
than 2e-4. The outer 0.8% use the function itself.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel

_CELL_BITS = 20  # the low bits, which give the position within a cell of the table
_OUTER_CELLS = 16  # in each tail
_CELLS = 1 << (32 - _CELL_BITS)
_KNOTS = special.ndtri(np.clip(np.arange(_CELLS + 1) / _CELLS, 1e-9, 1 - 1e-9))
_LINES = np.column_stack([_KNOTS[:-1], np.diff(_KNOTS) / (1 << _CELL_BITS)]).astype(np.float32).ravel()


@kernel
def _look_up(bits: Array, lines: Array, scores: Array, outer: Array) -> int:
    """Fill `scores` with interpolated draws. List those in the table's outer cells in `outer`, and return how many."""
    found = 0
    for index in range(len(bits)):
        cell = np.uint64(bits[index] >> _CELL_BITS)
        within = np.float32(np.int32(bits[index] & ((1 << _CELL_BITS) - 1)))
        scores[index] = lines[cell + cell] + within * lines[cell + cell + np.uint64(1)]
        # Unsigned subtraction wraps the lowest cells round, so one comparison finds both tails.
        if cell - np.uint64(_OUTER_CELLS) >= np.uint64(_CELLS - 2 * _OUTER_CELLS):
            outer[found] = index
            found += 1
    return found


def normal_errors(seed: np.random.SeedSequence, draws: int, units: int) -> Array:
    """Return standard normal draws (draws, units), in single precision."""
    bits = np.random.SFC64(seed).random_raw((draws * units + 1) // 2).view(np.uint32)[: draws * units]
    scores, outer = np.empty(len(bits), dtype=np.float32), np.empty(len(bits), dtype=np.uint32)
    outer = outer[: _look_up(bits, _LINES, scores, outer)]
    scores[outer] = special.ndtri((bits[outer] + 0.5) / 2**32)
    return scores.reshape(draws, units)
