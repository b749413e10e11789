"""Sufficient statistics by cluster and area, and the generalised least squares that follows from them.

The q columns are the D loadings of the area's effects, the p covariates and the response. Variances are relative to
the errors'. One evaluation costs about q² operations for each cluster, however many units there are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel


class Statistics(NamedTuple):
    """Precision-weighted summaries of B data sets, whose units lie in C clusters."""

    totals: Array  # (B, C) the sum of the precisions
    means: Array  # (B, q, C)
    within: Array  # (B, q, q) cross-products about the clusters' means, in the lower triangle
    within_areas: Array  # (B, A, D, q) each area's own part of the loadings' rows of those


@kernel
def summarise(
    columns: Array, y: Array, precision: Array, bounds: Array, areas: Array, size: int
) -> tuple[Array, Array, Array, Array]:
    """Return the fields of `Statistics`, but with means (B, C, q), for responses and precisions (B, n).

    Units are sorted by cluster, `bounds` (C + 1,) marks the clusters off, and `areas` (C,) holds their areas.
    """
    batch, width, clusters = len(y), columns.shape[1] + 1, len(areas)
    totals = np.zeros((batch, clusters))
    means = np.zeros((batch, clusters, width))
    within = np.zeros((batch, width, width))
    within_areas = np.zeros((batch, areas[-1] + 1, size, width))
    centred = np.empty(width)
    for data in range(batch):
        for cluster in range(clusters):
            mean = means[data, cluster]
            for unit in range(bounds[cluster], bounds[cluster + 1]):
                weight = precision[data, unit]
                totals[data, cluster] += weight
                mean[-1] += weight * y[data, unit]
                for column in range(width - 1):
                    mean[column] += weight * columns[unit, column]
            if totals[data, cluster] == 0:
                continue
            for column in range(width):
                mean[column] /= totals[data, cluster]
            for unit in range(bounds[cluster], bounds[cluster + 1]):
                centred[-1] = y[data, unit] - mean[-1]
                for column in range(width - 1):
                    centred[column] = columns[unit, column] - mean[column]
                for row in range(1, width):
                    weighted = precision[data, unit] * centred[row]
                    if row < size:
                        for column in range(width):
                            within_areas[data, areas[cluster], row, column] += weighted * centred[column]
                    else:
                        for column in range(row + 1):
                            within[data, row, column] += weighted * centred[column]
    return totals, means, within, within_areas


@kernel
def _factorise(matrix: Array) -> None:
    """Overwrite the lower triangle with its Cholesky factor. A matrix that is not positive definite gets NaN."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            left = matrix[row, column]
            for inner in range(column):
                left -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = left / matrix[column, column]
            else:
                matrix[row, row] = math.sqrt(left) if left > 0 else np.nan


@kernel
def eliminate(
    totals: Array,
    means: Array,
    within: Array,
    within_areas: Array,
    areas: Array,
    index: Array,
    roots: Array,
    ratios: Array,
) -> tuple[Array, Array]:
    """Integrate out the clusters' effects and then the areas', at N points of the variance parameters.

    A point has a data set (`index`), a relative Cholesky factor (D, D) for the areas and a variance ratio for the
    clusters. Return the Cholesky factors (N, p + 1, p + 1) of [x y]'V⁻¹[x y], and what the effects add to log|V|.
    """
    size, width = roots.shape[1], means.shape[1]
    kept = width - size
    factors = np.zeros((len(index), kept, kept))
    log_determinants = np.zeros(len(index))
    own, scaled, inner = np.empty((size, width)), np.empty((size, width)), np.empty((size, size))
    weighted = np.empty(means.shape[1:])  # the first column is 1, so the first row holds the weights themselves
    for point in range(len(index)):
        data, root, cross = index[point], roots[point], factors[point]
        columns, product = means[data], 1.0
        for cluster in range(len(areas)):
            inflation = 1 + ratios[point] * totals[data, cluster]
            weighted[0, cluster] = totals[data, cluster] / inflation
            product *= inflation
            if product > 1e150 or cluster == len(areas) - 1:  # a few logarithms serve all the clusters
                log_determinants[point] += math.log(product)
                product = 1.0
        for row in range(1, width):
            for cluster in range(len(areas)):
                weighted[row, cluster] = weighted[0, cluster] * columns[row, cluster]
        for row in range(kept):
            for column in range(row + 1):
                between = 0.0
                for cluster in range(len(areas)):
                    between += weighted[size + row, cluster] * columns[size + column, cluster]
                cross[row, column] = within[data, size + row, size + column] + between
        cluster = 0
        for area in range(within_areas.shape[1]):
            for row in range(size):
                for column in range(width):
                    own[row, column] = within_areas[data, area, row, column]
            while cluster < len(areas) and areas[cluster] == area:
                for row in range(size):
                    for column in range(width):
                        own[row, column] += weighted[row, cluster] * columns[column, cluster]
                cluster += 1
            for row in range(size):
                for column in range(width):
                    scaled[row, column] = 0.0
                    for other in range(row, size):
                        scaled[row, column] += root[other, row] * own[other, column]
                for column in range(row + 1):
                    inner[row, column] = 1.0 * (row == column)
                    for other in range(column, size):
                        inner[row, column] += scaled[row, other] * root[other, column]
            _factorise(inner)
            for effect in range(size):
                log_determinants[point] += 2 * math.log(inner[effect, effect])
                for row in range(size, width):
                    for other in range(effect):
                        scaled[effect, row] -= inner[effect, other] * scaled[other, row]
                    scaled[effect, row] /= inner[effect, effect]
                    for column in range(size, row + 1):
                        cross[row - size, column - size] -= scaled[effect, row] * scaled[effect, column]
        _factorise(cross)
    return factors, log_determinants
