"""Maximise a likelihood: Newton's method for a survey, and BFGS for a batch of its replicates.

Both move along a basis in which the curvature is about one, so they are indifferent to units. At the
maximum, basis @ basis.T is the covariance of the estimates.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from saeppl.core.arrays import Array
from saeppl.engine.search.coordinates import Coordinates

_LONGEST_STEP = 2.0  # on a log or logit scale, beyond which a plateau may begin
_DIFFERENCE, _WIDE_DIFFERENCE = 1e-3, 0.05  # in standard errors
_MOST_NEWTON_STEPS, _MOST_BFGS_STEPS, _MOST_SHORTENINGS = 150, 40, 14
_LEVEL = 2e-4  # the log-likelihood left to gain along a plateau, which is also the curvature there
_PATIENCE = 12  # steps without a rise, as on the plateau of a response that is all zeros
_REPLICATE_GAIN = 5e-4  # with the last step, leaves a replicate about a hundredth of a standard error out


@dataclass(frozen=True)
class Evaluation:
    """An objective's value and gradient at N points."""

    value: Array  # (N,)
    gradient: Array  # (N, d)
    error: Array  # (N,) a generous estimate of the numerical error in the value


class Objective(Protocol):
    """A log-likelihood of several data sets, as a function of the optimiser's coordinates."""

    coordinates: Coordinates
    tolerance: float  # the relative error of one area's likelihood

    def __call__(self, points: Array, data_sets: Array) -> Evaluation:
        """At points (N, d), each for the data set that has the given position (N,)."""

    def area_scores(self, point: Array, data_set: int) -> Array:
        """Each area's own gradient, (A, d). Their spread gives a first guess at each coordinate's unit."""


@dataclass(frozen=True)
class Maximum:
    point: Array  # (d,)
    basis: Array  # (d, d)
    limits: Array  # (d,) a coordinate whose standard error nears its limit is not determined by the data
    value: float
    converged: bool


def first_guess(likelihood: Objective, point: Array, data_set: int) -> Maximum:
    """Take each coordinate's unit from the spread of the areas' scores."""
    coordinates = likelihood.coordinates
    with np.errstate(all="ignore"):
        sizes = (likelihood.area_scores(point, data_set) ** 2).sum(axis=0) ** -0.5
    for part in coordinates.regressions:
        sizes[part] = sizes[part].min()  # a dummy for a single area has a score near zero
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    sizes[coordinates.is_transformed] = np.minimum(sizes[coordinates.is_transformed], 1.0)
    if coordinates.spread:
        sizes[coordinates.spread.index] = min(sizes[coordinates.spread.index], 1 + abs(point[coordinates.spread.index]))
    return Maximum(point, np.diag(sizes), np.where(coordinates.is_transformed, 1e3, 1e5 * sizes), -np.inf, False)


def shortened(likelihood: Objective, steps: Array) -> Array:
    longest = np.abs(steps[..., likelihood.coordinates.is_transformed]).max(axis=-1, keepdims=True, initial=0)
    return steps / np.maximum(longest / _LONGEST_STEP, 1)


def newton(likelihood: Objective, start: Maximum, data_set: int, enough: float) -> Maximum:
    """Climb until the gain left is below `enough` twice running."""
    point, basis, limits = start.point, start.basis, start.limits
    one, many = np.array([data_set]), np.full(len(point), data_set)
    here = likelihood(point[None], one)
    gains: list[float] = []
    heights: list[float] = []
    converged = False
    for _ in range(_MOST_NEWTON_STEPS if np.isfinite(here.value[0]) else 0):
        nearby = likelihood(point + _DIFFERENCE * basis.T, many)
        if not np.isfinite(nearby.value).all():
            basis = basis * np.where(np.isfinite(nearby.value), 1, 1e-2)
            continue
        curvature = (here.gradient - nearby.gradient) @ basis / _DIFFERENCE
        ridge = basis / limits[:, None]
        bends, directions = np.linalg.eigh((curvature + curvature.T) / 2 + ridge.T @ ridge)
        basis = basis @ directions / np.sqrt(np.maximum(np.abs(bends), 1e-4))
        basis /= np.maximum(np.linalg.norm(basis / limits[:, None], axis=0), 1)
        slopes = here.gradient[0] @ basis
        # A shape that runs off to a limit, as a dispersion does on Poisson data, is left before rounding sets in.
        lengths = np.abs(basis[likelihood.coordinates.is_transformed]).max(axis=0, initial=0)
        slopes[(lengths > _LEVEL**-0.5) & (bends > 0) & (slopes**2 < 2 * _LEVEL)] = 0
        # While the basis is still changing fast, the gain that it predicts means little.
        gains.append(slopes @ slopes / 2 if np.abs(bends).min() > 0.01 else np.inf)
        step = shortened(likelihood, basis @ slopes)
        if bends[0] < 0 and slopes @ slopes < 0.1:
            # Symmetry can leave no slope at a saddle, as when two classes start alike.
            aside = point + shortened(likelihood, basis[:, 0] * np.copysign(0.5, slopes[0]))
            there = likelihood(aside[None], one)
            if there.value[0] > here.value[0] + max(10 * likelihood.tolerance, enough):
                point, here, gains = aside, there, [np.inf]
                continue
        for _ in range(_MOST_SHORTENINGS):
            there = likelihood((point + step)[None], one)
            if there.value[0] > here.value[0] - likelihood.tolerance * 10:
                point, here = point + step, there
                break
            step = step / 4
        else:
            converged = gains[-1] < 100 * enough
            break
        # The second case is a shape that creeps towards a limit, or a rough likelihood.
        converged = (len(gains) > 1 and max(gains[-2:]) < enough) or (len(gains) > 7 and max(gains[-8:]) < 100 * enough)
        heights.append(here.value[0])
        if converged or (len(heights) > _PATIENCE and heights[-1] < heights[-1 - _PATIENCE] + enough):
            break
    return Maximum(point, basis, limits, float(here.value[0]), bool(converged))


def is_loose(likelihood: Objective, basis: Array, limits: Array) -> Array:
    """Which coordinates (d,) have a standard error so large that the likelihood counts as flat."""
    return np.linalg.norm(basis, axis=1) > np.where(likelihood.coordinates.is_transformed, 30, limits / 30)


def steadied(likelihood: Objective, best: Maximum) -> Array:
    """The basis from wider differences, if they disagree: a kink in the response makes the gradient noisy."""
    point, basis = best.point, best.basis
    if is_loose(likelihood, basis, best.limits).any():
        return basis
    probe = np.cos(1 + np.arange(len(point)))
    found = _fall_in_gradient(likelihood, point, basis @ probe[:, None], _WIDE_DIFFERENCE)[0] @ basis
    if np.abs(found - probe).max() < 0.02:
        return basis
    for _ in range(4):
        curvature = _fall_in_gradient(likelihood, point, basis, _WIDE_DIFFERENCE) @ basis
        bends, directions = np.linalg.eigh((curvature + curvature.T) / 2)
        basis = basis @ directions / np.sqrt(np.maximum(np.abs(bends), 0.01))
        if np.abs(bends - 1).max() < 0.2:
            return basis
    return best.basis


def _fall_in_gradient(likelihood: Objective, point: Array, columns: Array, step: float) -> Array:
    """Central differences along each column, (columns, d)."""
    points = point + step * np.vstack([-columns.T, columns.T])
    before, after = np.split(likelihood(points, np.zeros(len(points), dtype=int)).gradient, 2)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((before - after) / (2 * step), posinf=0, neginf=0)


def on_ridge(likelihood: Objective, point: Array, basis: Array) -> Array:
    """Which coordinates (d,) can move together and change no area's likelihood.

    Newton's differences mistake a curved ridge for a hill. Along it, though, every area's score is zero.
    """
    scores = likelihood.area_scores(point, 0) @ basis
    if not np.isfinite(scores).all():
        return np.zeros(len(point), dtype=bool)
    squares, directions = np.linalg.eigh(scores.T @ scores)
    level = basis @ directions[:, squares < 1e-8]
    if not level.size:
        return np.zeros(len(point), dtype=bool)
    # So it is for a coefficient that belongs to one area, or a variance at zero; but there the likelihood bends.
    curvature = _fall_in_gradient(likelihood, point, level, _DIFFERENCE**2) @ level
    bends, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.linalg.norm(level @ directions[:, np.abs(bends) < 0.2], axis=1) > 0.3 * np.linalg.norm(basis, axis=1)


def bfgs(likelihood: Objective, points: Array, bases: Array, enough: float = _REPLICATE_GAIN) -> tuple[Array, Array]:
    """Refit every data set, from points (B, d) and bases (B, d, d). Returns points and which converged."""
    count, size = points.shape
    points, everyone = points.copy(), np.arange(count)
    here = likelihood(points, everyone)
    values, slopes = here.value, np.einsum("bd,bde->be", here.gradient, bases)
    inverses, lengths = np.tile(np.eye(size), (count, 1, 1)), np.ones(count)
    converged, active = np.zeros(count, dtype=bool), everyone[np.isfinite(values)]
    for _ in range(_MOST_BFGS_STEPS):
        moves = np.einsum("bde,be->bd", inverses[active], slopes[active])
        done = np.einsum("bd,bd->b", moves, slopes[active]) / 2 < enough
        full = np.einsum("bde,be->bd", bases[active], moves)
        steps = shortened(likelihood, full) * lengths[active, None]
        moves *= (np.abs(steps).sum(axis=1) / np.maximum(np.abs(full).sum(axis=1), 1e-300))[:, None]
        points[active[done]] += steps[done]
        converged[active[done]] = True
        active, steps, moves = active[~done], steps[~done], moves[~done]
        if not len(active):
            break
        there = likelihood(points[active] + steps, active)
        new_slopes = np.einsum("bd,bde->be", there.gradient, bases[active])
        # Close to the top, the quadrature's error hides a rise in the value, but not a fall in the slope.
        with np.errstate(over="ignore"):  # a wild step, which is then not flatter
            flatter = (new_slopes**2).sum(axis=1) < (slopes[active] ** 2).sum(axis=1)
        better = there.value > values[active] - likelihood.tolerance * np.where(flatter, 30, 1)
        lengths[active] = np.where(better, 1.0, lengths[active] / 3)
        moved, new_slopes = active[better], new_slopes[better]
        inverses[moved] = _updated(inverses[moved], moves[better], slopes[moved] - new_slopes)
        points[moved] += steps[better]
        values[moved], slopes[moved] = there.value[better], new_slopes
    return points, converged


def _updated(inverses: Array, moves: Array, changes: Array) -> Array:
    bend = np.einsum("bd,bd->b", moves, changes)
    usable = bend > 1e-6 * np.einsum("bd,bd->b", moves, moves)
    scaled = moves / np.where(usable, bend, np.inf)[:, None]
    projection = np.eye(moves.shape[1]) - scaled[:, :, None] * changes[:, None, :]
    updated = projection @ inverses @ projection.swapaxes(1, 2) + scaled[:, :, None] * moves[:, None, :]
    # No bend along the step means that it was too short.
    return updated * np.where(usable, 1, 2)[:, None, None]
