"""How far to move (tilt) the parameters so that M1, the MSE's leading term, loses its bias when taken there.

Parameters are measured from the fit, in standard errors. So nothing depends on their units or on those of y.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array, Parameters

_GRID = np.array([1, 4, 9, 16]) / 16  # shares of the way to each end of a parameter's range


@dataclass(frozen=True)
class Space:
    """The d entries of the parameters that vary, and what is known of their estimator."""

    psi: Parameters
    names: list[str]
    axes: Array  # (d, entries) the change in all entries when one moves by its standard error
    bias: Array  # (d,)
    root: Array  # (d, d) the symmetric square root of their correlation matrix
    lowest: Array  # (d,) how far each may move by itself
    highest: Array

    @staticmethod
    def from_refits(psi: Parameters, refits: Parameters) -> Space:
        """Estimate the space from bootstrap refits.

        A solver does not state its parameters' bounds, so moves are kept within the range of the refits.
        """
        names = [name for name in psi.values if not name.startswith("_")]
        parts = [(refits[name] - psi[name]).reshape(len(refits), -1) for name in names]
        changes = np.hstack(parts)
        sizes = np.hstack([np.abs(psi[name]).ravel() for name in names])
        errors = changes.std(axis=0)
        free = errors > 1e-10 * sizes
        axes = np.diag(errors)
        end = 0
        for part in parts:
            start, end = end, end + part.shape[1]
            if free[start:end].sum() > 1 and np.abs(part.sum(axis=1)).max() < 1e-10 * errors[start:end].max():
                # Probabilities must keep their sum, so the last one offsets any move in the others.
                axes[start : end - 1, end - 1] = -errors[start : end - 1]
                free[end - 1] = False
        scores = changes[:, free] / errors[free]
        centred = scores - scores.mean(axis=0)
        squares, directions = np.linalg.eigh(centred.T @ centred / len(scores))
        root = directions * np.sqrt(np.maximum(squares, 0)) @ directions.T
        axes = axes[free]
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.array([changes.min(axis=0, initial=0) / axes, changes.max(axis=0, initial=0) / axes])
        lowest = np.where(axes != 0, ends.min(axis=0), -np.inf).max(axis=1)
        highest = np.where(axes != 0, ends.max(axis=0), np.inf).min(axis=1)
        return Space(psi, names, axes, scores.mean(axis=0), root, lowest, highest)

    @staticmethod
    def of_variance(psi: Parameters, name: str, bias: Array, variance: Array) -> Space:
        """Build the space of the area variance alone, from its estimator's bias and variance, each (1,)."""
        error = np.sqrt(variance)
        lowest, highest = -psi[name] / error, np.full(1, np.inf)
        return Space(psi, [name], error[None], bias / error, np.ones((1, 1)), lowest, highest)

    def allows(self, moves: Array) -> Array:
        """Return which of the moves (..., d) stay in range."""
        return np.asarray(((moves >= self.lowest) & (moves <= self.highest)).all(axis=-1))

    def at(self, moves: Array) -> Parameters:
        """Return the parameters after each of the moves (B, d)."""
        psi = self.psi.take(np.zeros(len(moves), dtype=int))
        changes = moves @ self.axes
        parts = np.split(changes, np.cumsum([self.psi[name].size for name in self.names])[:-1], axis=1)
        moved = {name: psi[name] + part.reshape(psi[name].shape) for name, part in zip(self.names, parts, strict=True)}
        return psi.adding(**moved)


@dataclass(frozen=True)
class Surface:
    """M1 (K, A) as a function of the parameters near the fit."""

    space: Space
    leading: Callable[[Parameters], Array]
    at_fit: Array

    def tilts(self, step: float, n_areas: int, all_directions: bool) -> tuple[Array, Array]:
        """Return the moves (K, A, d) that cancel M1's bias, and the bias (K, A) left where no move is possible.

        The moves are the paper's (4.6), or its Remark 3 with `all_directions`.
        """
        space = self.space
        slopes = np.stack([self._derivatives(axis, step)[0] for axis in np.eye(len(space.bias))], axis=-1)
        # The trace of the Hessian times the covariance is the sum of second derivatives along the root's columns.
        bias = slopes @ space.bias + sum(self._derivatives(column, step)[1] for column in space.root) / 2
        # The paper's threshold, with M1 relative to itself and a parameter in units of √m standard errors.
        used = np.abs(slopes) * np.sqrt(n_areas) * (1 + np.log(n_areas)) ** 2 > self.at_fit[..., None]
        if not all_directions:
            used &= np.arange(len(space.bias)) == np.abs(slopes).argmax(axis=-1)[..., None]
        shares = slopes * used.sum(axis=-1, keepdims=True)
        moves = np.divide(-bias[..., None], shares, out=np.zeros(slopes.shape), where=used)
        is_made = space.allows(moves) & used.any(axis=-1)
        return np.where(is_made[..., None], moves, 0.0), np.where(is_made, 0.0, bias)

    def after(self, moves: Array) -> Array:
        """Return M1 (K, A) with each area at its own move (K, A, d).

        M1 is interpolated along each axis, so that the cost is linear in the number of areas. The ratios of several
        axes are multiplied, which is right to the order of the method.
        """
        from scipy.interpolate import PchipInterpolator  # slow to import, and no other method needs it

        leading = self.at_fit.copy()
        for index, axis in enumerate(np.eye(moves.shape[-1])):
            distances = moves[..., index]
            if not distances.any():
                continue
            # The very ends may round to just outside what the model allows.
            ends = np.array([self.space.lowest[index], self.space.highest[index]]) * (1 - 1e-6)
            grid = np.unique(np.r_[0, np.outer(ends, _GRID).ravel()])
            # A cubic piece depends on its own ends and the next node each way, so the other nodes are skipped.
            grid = grid[max(np.searchsorted(grid, distances.min()) - 2, 0) : np.searchsorted(grid, distances.max()) + 2]
            ratios = np.array([self._at(distance * axis) for distance in grid]) / self.at_fit
            cubics = PchipInterpolator(grid, np.where(np.isfinite(ratios), ratios, 1.0)).c
            piece = np.clip(np.searchsorted(grid, distances) - 1, 0, len(grid) - 2)
            own = np.take_along_axis(cubics, piece[None, None], axis=1)[:, 0]
            leading *= np.maximum(np.polyval(list(own), distances - grid[piece]), 0)
        return leading

    def _at(self, move: Array) -> Array:
        return self.leading(self.space.at(move[None])) if move.any() else self.at_fit

    def _derivatives(self, direction: Array, step: float) -> tuple[Array, Array]:
        """Return M1's first and second derivatives along a direction, from a parabola through three points.

        The points are the fit and two others in range, which lie on the same side of it if they must.
        """
        for pair in (step * np.array(signs) / 2**cut for cut in range(8) for signs in ((-1, 1), (1, 2), (-1, -2))):
            if self.space.allows(np.outer(pair, direction) * (1 + 1e-6)).all():
                first, second = ((self._at(distance * direction) - self.at_fit) / distance for distance in pair)
                half_bend = (second - first) / (pair[1] - pair[0])
                return first - half_bend * pair[0], 2 * half_bend
        return np.zeros(self.at_fit.shape), np.zeros(self.at_fit.shape)
