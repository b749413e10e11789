"""Weighted cross-products of a few long columns, a shape for which BLAS spends most of its time copying."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel

_BLOCK = 512  # units at a time, so that their columns stay in the CPU cache


def weighted_gram(columns: Array, weights: Array) -> Array:
    """Return the cross-products (q, q) of `columns` (q, n) under `weights` (n,)."""
    gram = np.zeros((len(columns), len(columns)))
    _add_products(columns, weights, gram)
    return gram


@kernel
def _add_products(columns: Array, weights: Array, gram: Array) -> None:
    last = len(columns) - 1
    for start in range(0, len(weights), _BLOCK):
        size = min(_BLOCK, len(weights) - start)
        # Two rows by two columns share their loads. With an odd number of columns, the last pair is one column twice.
        for top in range(0, last + 1, 2):
            bottom = min(top + 1, last)
            for left in range(0, top + 1, 2):
                right = min(left + 1, last)
                top_left = top_right = bottom_left = bottom_right = 0.0
                for offset in range(size):
                    unit = np.uint64(start + offset)
                    upper, lower = weights[unit] * columns[top, unit], weights[unit] * columns[bottom, unit]
                    top_left += upper * columns[left, unit]
                    top_right += upper * columns[right, unit]
                    bottom_left += lower * columns[left, unit]
                    bottom_right += lower * columns[right, unit]
                gram[top, left] += top_left
                if right > left:
                    gram[top, right] += top_right
                if bottom > top:
                    gram[bottom, left] += bottom_left
                    gram[bottom, right] += bottom_right
    for row in range(last + 1):
        for column in range(row):
            gram[column, row] = gram[row, column]
