"""The derivatives of each row's log-likelihood in its own K scores, which Laplace's approximation needs.

They do not depend on how the rows are tied together, so the sparse solver of dependent areas uses them too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from saeppl.core.arrays import Array
from saeppl.engine.laplace.rows import RowModel

_DIFFERENCE = 1e-5  # in a score, for the Hessian
_PROBE = 0.03  # in conditional standard deviations, for third derivatives


def lower_roots(covariance: Callable[[int, int], Array], size: int) -> Array:
    """Return the Cholesky factors (K, K, ...) of many small matrices, given entry by entry. They may be singular."""
    root = np.zeros((size, size, *covariance(0, 0).shape))
    for row in range(size):
        for column in range(row + 1):
            own = covariance(row, column)
            left = own - (root[row, :column] * root[column, :column]).sum(axis=0)
            is_diagonal = row == column
            root[row, column] = (
                np.sqrt(np.maximum(left, 1e-30 + 1e-12 * own)) if is_diagonal else left / root[column, column]
            )
    return root


def information_in(model: RowModel, scores: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return each row's log-likelihood (B, n), slopes (K, B, n) and information (K, K, B, n), at K scores (B, n)."""
    scores, nudges = [own[None] for own in scores], _DIFFERENCE * np.eye(len(scores), len(scores) + 1, 1)
    values, slopes = model.values(scores)[0], model.slopes(list(map(np.add, scores, nudges[..., None, None])))
    information = (slopes[:, :1] - slopes[:, 1:]) / _DIFFERENCE
    is_sound = (np.abs(information) < 1e100).all(axis=(0, 1))
    if not is_sound.all():
        values[~is_sound] = -np.inf
        information, slopes = np.where(is_sound, information, 0), np.where(is_sound, slopes, 0)
    return values, slopes[:, 0], (information + information.swapaxes(0, 1)) / 2


def probes_about(centre: Array, roots: Array) -> Array:
    """Return the rows' scores (K, B, n), and a little way each side along each axis of their law, (K, 2K + 1, B, n)."""
    return np.concatenate([centre[:, None], centre[:, None] + _PROBE * roots, centre[:, None] - _PROBE * roots], axis=1)


def bend_at(model: RowModel, probes: Array) -> Array:
    """Return the gradient (K, B, n) of half the trace of each row's Hessian times its scores' covariance."""
    slopes = model.slopes(list(probes))
    return (slopes[:, 1:] - slopes[:, :1]).sum(axis=1) / (2 * _PROBE**2)


def gradient_rule(probes: Array, shift: Array) -> tuple[list[Array], Array]:
    """Return scores and weights (Q,) at which the rows' gradients sum to that of Laplace's approximation.

    Second differences along the axes give the change in the Hessian. The shift (K, B, n) adds the mode's move.
    """
    scores, size = probes.copy(), len(probes)
    scores[:, 1:] += _PROBE**2 / size * shift[:, None]
    return list(scores), np.r_[1 - size / _PROBE**2, np.full(2 * size, 0.5 / _PROBE**2)]
