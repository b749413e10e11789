"""Maximise a likelihood: Newton's method for a survey, and BFGS for a batch of its replicates.

Both move along a basis in which the curvature is about one, so they are indifferent to units. At the
maximum, basis @ basis.T is the covariance of the estimates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from saeppl.core.arrays import Array

_LONGEST_STEP = 2.0  # on a log or logit scale, beyond which a plateau may begin
_DIFFERENCE, _WIDE_DIFFERENCE = 1e-3, 0.05  # finite-difference steps, in standard errors
_MOST_NEWTON_STEPS = 150
_MOST_BFGS_STEPS = 40
_MOST_SHORTENINGS = 14
_PLATEAU_GAIN = 2e-4  # the log-likelihood left to gain along a plateau, which is also the curvature there
_PATIENCE = 12  # steps without a rise, as on the plateau of a response that is all zeros
_REPLICATE_GAIN = 5e-4  # stopping at this gain, after one last step, is accurate to about 0.01 standard errors


@dataclass(frozen=True)
class Evaluation:
    """An objective's value and gradient at N points."""

    value: Array  # (N,)
    gradient: Array  # (N, d)
    error: Array  # (N,) a generous estimate of the numerical error in the value


class Axes(Protocol):
    """What the searches need to know about the optimiser's coordinates."""

    @property
    def is_transformed(self) -> Array:
        """Which coordinates (d,) are logs, logits or angles, in which a step must be short."""

    @property
    def regressions(self) -> Sequence[slice]:
        """The places of coefficients of orthonormal covariates."""

    @property
    def spread_indices(self) -> list[int]:
        """The places of the coordinates that scale an effect, and are zero where it vanishes."""


class Objective(Protocol):
    """A log-likelihood of several data sets, as a function of the optimiser's coordinates."""

    tolerance: float  # the relative error of one area's likelihood

    @property
    def coordinates(self) -> Axes:
        """The kinds of the coordinates."""

    def __call__(self, points: Array, data_sets: Array) -> Evaluation:
        """Evaluate at points (N, d). `data_sets` (N,) gives the position of the data set for each point."""


class ObjectiveByArea(Objective, Protocol):
    """An objective that is a sum over the areas."""

    def area_scores(self, point: Array, data_set: int) -> Array:
        """Return each area's own gradient, (A, d). Their spread gives a first guess at each coordinate's scale."""


@dataclass(frozen=True)
class Maximum:
    """Where a search stands or ended. At a maximum, `basis @ basis.T` is the covariance of the estimates."""

    point: Array  # (d,)
    basis: Array  # (d, d)
    limits: Array  # (d,) a coordinate whose standard error nears its limit is not determined by the data
    value: float
    converged: bool


def generic_direction(point: Array) -> Array:
    """Return a fixed direction (d,) with no zeros or symmetries that could hide a mistake."""
    return np.cos(1 + np.arange(len(point)))


def search_values(maxima: Sequence[Maximum]) -> dict[str, Array]:
    """Return where B searches ended, as entries of their `Parameters` from which refits can start."""
    return {
        "_point": np.array([one.point for one in maxima]),
        "_basis": np.array([one.basis for one in maxima]),
        "_limits": np.array([one.limits for one in maxima]),
    }


def first_guess(likelihood: ObjectiveByArea, point: Array, data_set: int) -> Maximum:
    """Return a start for `newton` at a point (d,), with each coordinate's scale taken from the areas' scores."""
    coordinates = likelihood.coordinates
    with np.errstate(all="ignore"):
        sizes = (likelihood.area_scores(point, data_set) ** 2).sum(axis=0) ** -0.5
    for part in coordinates.regressions:
        sizes[part] = sizes[part].min()  # a dummy for a single area has a score near zero
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    sizes[coordinates.is_transformed] = np.minimum(sizes[coordinates.is_transformed], 1.0)
    for index in coordinates.spread_indices:
        sizes[index] = min(sizes[index], 1 + abs(point[index]))
    return Maximum(point, np.diag(sizes), np.where(coordinates.is_transformed, 1e3, 1e5 * sizes), -np.inf, False)


def shortened(likelihood: Objective, steps: Array) -> Array:
    """Scale down steps (..., d) so that no log or logit coordinate moves by more than `_LONGEST_STEP`."""
    longest = np.abs(steps[..., likelihood.coordinates.is_transformed]).max(axis=-1, keepdims=True, initial=0)
    return steps / np.maximum(longest / _LONGEST_STEP, 1)


def newton(likelihood: Objective, start: Maximum, data_set: int, enough: float) -> Maximum:
    """Maximise one data set's likelihood by Newton's method, with the Hessian from differences of the gradient.

    It has converged when the predicted gain in log-likelihood is below `enough` on two steps in a row.
    """
    point = start.point
    basis = start.basis
    limits = start.limits
    one = np.array([data_set])
    many = np.full(len(point), data_set)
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
        curvatures, directions = np.linalg.eigh((curvature + curvature.T) / 2 + ridge.T @ ridge)
        basis = basis @ directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-4))
        basis /= np.maximum(np.linalg.norm(basis / limits[:, None], axis=0), 1)
        slopes = here.gradient[0] @ basis
        # Stop following a parameter that runs off to a limit, as a dispersion does on Poisson data, before
        # rounding error takes over.
        lengths = np.abs(basis[likelihood.coordinates.is_transformed]).max(axis=0, initial=0)
        slopes[(lengths > _PLATEAU_GAIN**-0.5) & (curvatures > 0) & (slopes**2 < 2 * _PLATEAU_GAIN)] = 0
        # While the basis is still changing fast, the gain that it predicts means little.
        gains.append(slopes @ slopes / 2 if np.abs(curvatures).min() > 0.01 else np.inf)
        step = shortened(likelihood, basis @ slopes)
        if curvatures[0] < 0 and slopes @ slopes < 0.1:
            # Symmetry can leave no slope at a saddle, as when two classes start alike.
            aside = point + shortened(likelihood, basis[:, 0] * np.copysign(0.5, slopes[0]))
            there = likelihood(aside[None], one)
            if there.value[0] > here.value[0] + max(10 * likelihood.tolerance, enough):
                point = aside
                here = there
                gains = [np.inf]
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


def curvature_basis(likelihood: Objective, best: Maximum) -> Array | None:
    """Return the basis (d, d) at a maximum, or None unless the curvature is near what the present basis implies."""
    size = len(best.point)
    gradient = likelihood(
        best.point + _DIFFERENCE * np.vstack([np.zeros(size), best.basis.T]), np.zeros(size + 1, int)
    ).gradient
    curvature = np.nan_to_num((gradient[0] - gradient[1:]) @ best.basis / _DIFFERENCE, posinf=0, neginf=0)
    curvatures, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return best.basis @ directions / np.sqrt(curvatures) if curvatures[0] > 0.1 else None


def is_loose(likelihood: Objective, basis: Array, limits: Array) -> Array:
    """Return which coordinates (d,) have a standard error so large that the likelihood counts as flat."""
    return np.linalg.norm(basis, axis=1) > np.where(likelihood.coordinates.is_transformed, 30, limits / 30)


def steadied(likelihood: Objective, best: Maximum) -> Array:
    """Return the basis (d, d) at a maximum, recomputed from wider differences if those disagree with it.

    They can disagree when a kink in the response's density makes the gradient noisy.
    """
    point = best.point
    basis = best.basis
    if is_loose(likelihood, basis, best.limits).any():
        return basis
    probe = generic_direction(point)
    found = _fall_in_gradient(likelihood, point, basis @ probe[:, None], _WIDE_DIFFERENCE)[0] @ basis
    if np.abs(found - probe).max() < 0.02:
        return basis
    for _ in range(4):
        curvature = _fall_in_gradient(likelihood, point, basis, _WIDE_DIFFERENCE) @ basis
        curvatures, directions = np.linalg.eigh((curvature + curvature.T) / 2)
        basis = basis @ directions / np.sqrt(np.maximum(np.abs(curvatures), 0.01))
        if np.abs(curvatures - 1).max() < 0.2:
            return basis
    return best.basis


def _fall_in_gradient(likelihood: Objective, point: Array, columns: Array, step: float) -> Array:
    """Return minus the gradient's derivative along each column, by central differences, as (columns, d)."""
    points = point + step * np.vstack([-columns.T, columns.T])
    before, after = np.split(likelihood(points, np.zeros(len(points), dtype=int)).gradient, 2)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((before - after) / (2 * step), posinf=0, neginf=0)


def on_ridge(likelihood: ObjectiveByArea, point: Array, basis: Array) -> Array:
    """Return which coordinates (d,) can move together without changing any area's likelihood.

    Newton's differences can mistake a curved ridge for a maximum, but along a ridge every area's score is zero.
    """
    scores = likelihood.area_scores(point, 0) @ basis
    if not np.isfinite(scores).all():
        return np.zeros(len(point), dtype=bool)
    squares, directions = np.linalg.eigh(scores.T @ scores)
    level = basis @ directions[:, squares < 1e-8]
    if not level.size:
        return np.zeros(len(point), dtype=bool)
    # The scores also vanish for a coefficient of a single area or a variance at zero, but those have curvature.
    curvature = _fall_in_gradient(likelihood, point, level, _DIFFERENCE**2) @ level
    curvatures, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.linalg.norm(level @ directions[:, np.abs(curvatures) < 0.2], axis=1) > 0.3 * np.linalg.norm(basis, axis=1)


def bfgs(likelihood: Objective, points: Array, bases: Array, enough: float = _REPLICATE_GAIN) -> tuple[Array, Array]:
    """Refit every data set by BFGS, starting from points (B, d) and bases (B, d, d).

    Return the final points (B, d) and whether each search converged (B,).
    """
    count, size = points.shape
    points = points.copy()
    all_data_sets = np.arange(count)
    here = likelihood(points, all_data_sets)
    values = here.value
    slopes = np.einsum("bd,bde->be", here.gradient, bases)
    inverse_hessians = np.tile(np.eye(size), (count, 1, 1))
    lengths = np.ones(count)
    converged = np.zeros(count, dtype=bool)
    active = all_data_sets[np.isfinite(values)]
    for _ in range(_MOST_BFGS_STEPS):
        moves = np.einsum("bde,be->bd", inverse_hessians[active], slopes[active])
        done = np.einsum("bd,bd->b", moves, slopes[active]) / 2 < enough
        full = np.einsum("bde,be->bd", bases[active], moves)
        steps = shortened(likelihood, full) * lengths[active, None]
        moves *= (np.abs(steps).sum(axis=1) / np.maximum(np.abs(full).sum(axis=1), 1e-300))[:, None]
        points[active[done]] += steps[done]
        converged[active[done]] = True
        active = active[~done]
        steps = steps[~done]
        moves = moves[~done]
        if not len(active):
            break
        there = likelihood(points[active] + steps, active)
        new_slopes = np.einsum("bd,bde->be", there.gradient, bases[active])
        # Close to the top, the quadrature's error hides a rise in the value, but not a fall in the slope.
        with np.errstate(over="ignore"):  # a step that overflows counts as not flatter
            flatter = (new_slopes**2).sum(axis=1) < (slopes[active] ** 2).sum(axis=1)
        better = there.value > values[active] - likelihood.tolerance * np.where(flatter, 30, 1)
        lengths[active] = np.where(better, 1.0, lengths[active] / 3)
        moved = active[better]
        new_slopes = new_slopes[better]
        inverse_hessians[moved] = _bfgs_update(inverse_hessians[moved], moves[better], slopes[moved] - new_slopes)
        points[moved] += steps[better]
        values[moved] = there.value[better]
        slopes[moved] = new_slopes
    return points, converged


def _bfgs_update(inverse_hessians: Array, moves: Array, changes: Array) -> Array:
    """Apply the BFGS update to inverse Hessians (B, d, d), given the steps and the falls in gradient, each (B, d)."""
    bend = np.einsum("bd,bd->b", moves, changes)
    usable = bend > 1e-6 * np.einsum("bd,bd->b", moves, moves)
    scaled = moves / np.where(usable, bend, np.inf)[:, None]
    projection = np.eye(moves.shape[1]) - scaled[:, :, None] * changes[:, None, :]
    updated = projection @ inverse_hessians @ projection.swapaxes(1, 2) + scaled[:, :, None] * moves[:, None, :]
    # A step that shows no curvature was too short, so double the next one.
    return updated * np.where(usable, 1, 2)[:, None, None]
