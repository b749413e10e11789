"""The quantiles of an effect that is not normal, as a smooth function of a normal score."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel

_LAST_KNOT, _KNOT_STEP = 6.0, 0.2
_KNOTS = np.linspace(-_LAST_KNOT, _LAST_KNOT, round(2 * _LAST_KNOT / _KNOT_STEP) + 1)
# This turns values at the knots into each piece's cubic coefficients, (4, pieces, knots).
_TO_CUBICS = interpolate.CubicSpline(_KNOTS, np.eye(len(_KNOTS))).c
_DISTANCES = np.geomspace(1e-14, 1e14, 113)
_GRID = np.sinh(np.linspace(-3.2, 3.2, 601)) * 2  # closest near the centre; the effect is at the sinh of these


@kernel
def _spline(cubics: Array, scores: Array, values: Array, slopes: Array) -> None:
    for node in range(scores.shape[0]):
        for member in range(scores.shape[1]):
            own = cubics[member % len(cubics)]
            for row in range(scores.shape[2]):
                score = scores[node, member, row]
                inside = min(max(score, -_LAST_KNOT), _LAST_KNOT) if score == score else 0.0
                piece = min(int((inside + _LAST_KNOT) / _KNOT_STEP), len(own) - 1)
                t = inside + _LAST_KNOT - piece * _KNOT_STEP
                a, b, c, d = own[piece, 0], own[piece, 1], own[piece, 2], own[piece, 3]
                slope = (3 * a * t + 2 * b) * t + c
                slopes[node, member, row] = slope
                values[node, member, row] = ((a * t + b) * t + c) * t + d + slope * (score - inside)


@dataclass(frozen=True)
class Quantiles:
    """A cubic spline from scores to values under each of B parameter vectors. It is straight beyond its knots."""

    knots: Array  # (B, knots)
    mass: Array  # (B,) the integral of the density, which should be one

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        """Return the values at scores (Q, B, n), and their slopes."""
        values, slopes = np.empty(scores.shape), np.empty(scores.shape)
        cubics = np.ascontiguousarray(np.moveaxis(_TO_CUBICS @ self.knots.T, (0, 2), (2, 0)))
        _spline(cubics, np.array(scores, dtype=float, order="C"), values, slopes)
        return values, slopes

    @staticmethod
    def of(log_density: Callable[[Array], Array], centre: Array) -> Quantiles:
        """Tabulate a distribution from a typical value (B,) and its log-density, a function of values (Q, B)."""
        with np.errstate(all="ignore"):
            around = log_density(centre + np.r_[-_DISTANCES, _DISTANCES][:, None]).reshape(2, len(_DISTANCES), -1)
            shares = np.exp(around).sum(axis=0) * _DISTANCES[:, None]
            scale = np.exp(np.log(_DISTANCES) @ shares / shares.sum(axis=0))
            stretch = np.cosh(_GRID) * np.sqrt(4 + _GRID**2) * 6.4 / (len(_GRID) - 1)
            density = np.exp(log_density(centre + scale * np.sinh(_GRID)[:, None])).T * scale[:, None] * stretch
            # Each slice's mass is that of the cubic through the four nearest points, unless the density falls steeply.
            plain = (density[:, 1:] + density[:, :-1]) / 2
            bend = np.pad(np.diff(density, 2), [(0, 0), (1, 1)])
            slices = np.maximum(plain - (bend[:, 1:] + bend[:, :-1]) / 24, plain / 4)
            mass = slices.sum(axis=1)
            below = slices.cumsum(axis=1)[:, :-1] / mass[:, None]
            above = slices[:, :0:-1].cumsum(axis=1)[:, ::-1] / mass[:, None]
            scores = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
            places = np.array([_inverted(own) for own in scores])
        return Quantiles(centre[:, None] + scale[:, None] * np.sinh(places), mass)


def _inverted(scores: Array) -> Array:
    """Return the places on the grid that have the knots as their scores, by the cubic through the four nearest."""
    usable = np.flatnonzero(np.abs(scores) < 12)
    if len(usable) < 4:
        return np.full(len(_KNOTS), np.nan)
    scores, grid = scores[usable], _GRID[1:-1][usable]
    near = np.searchsorted(scores, _KNOTS).clip(2, len(scores) - 2) + np.arange(-2, 2)[:, None]
    known, own = scores[near], np.eye(4, dtype=bool)[..., None]
    cubic = (np.where(own, 1, (_KNOTS - known) / (known[:, None] - known)).prod(axis=1) * grid[near]).sum(axis=0)
    return np.where((grid[near[0]] <= cubic) & (cubic <= grid[near[-1]]), cubic, np.interp(_KNOTS, scores, grid))
