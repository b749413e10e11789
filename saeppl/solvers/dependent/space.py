"""The coordinates in which a built-in model is searched.

A point holds a signed standard deviation for each part of the field, an angle for each correlation, the log of any
error's standard deviation, and then any coefficients of orthonormal covariates.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from saeppl.core.arrays import Array
from saeppl.solvers.dependent.model import Values

LOADINGS = "_loadings"  # the name under which a gradient in the parts' standard deviations is passed
_ZERO = 1e-3  # a standard deviation below this many units is zero
_EDGE = 2e-3  # a correlation whose angle has a smaller cosine is at the end of its range


def is_at_edge(angles: Array) -> Array:
    """Return whether the sine of each angle is at an end of its range."""
    return np.abs(np.cos(angles)) < _EDGE


def angles_inside(angles: Array, margins: Array) -> Array:
    """Return the angles, with any that are nearer than their margins to a right angle moved that far from it."""
    farthest = np.pi / 2 - margins
    return np.where(np.abs(np.sin(angles)) > np.sin(farthest), np.sign(np.sin(angles)) * farthest, angles)


@dataclass(frozen=True)
class VarianceSpace:
    """A `Space` for parts that are each scaled by a variance. Two parts that share one are split by "phi"."""

    variances: Sequence[str]  # the name of each part's
    correlations: Mapping[str, float]  # the largest that each may be
    unit: float  # a typical standard deviation
    error_unit: float | None  # the same for the errors, if their variance is unknown
    to_terms: Array | None  # (p, p) turns orthonormal coefficients into β; None if β is not searched for
    power: float  # of each variance in an adjusted likelihood

    @property
    def spread_indices(self) -> list[int]:
        """The places of the parts' standard deviations."""
        return list(range(len(self.variances)))

    @property
    def prior_indices(self) -> list[int]:
        """The places of the correlations."""
        return list(range(len(self.variances), len(self.variances) + len(self.correlations)))

    @property
    def _first_coefficient(self) -> int:
        return len(self.variances) + len(self.correlations) + (self.error_unit is not None)

    @property
    def regressions(self) -> list[slice]:
        """The place of the coefficients."""
        return [] if self.to_terms is None else [slice(self._first_coefficient, None)]

    @cached_property
    def is_transformed(self) -> Array:
        """Which coordinates are angles or logs."""
        index = np.arange(self._first_coefficient + (0 if self.to_terms is None else len(self.to_terms)))
        return (len(self.variances) <= index) & (index < self._first_coefficient)

    def _parts_of(self, name: str) -> list[int]:
        return [at for at, own in enumerate(self.variances) if own == name]

    def parameters(self, points: Array) -> dict[str, Array]:
        """Return the parameters at points (B, d)."""
        found = {} if self.to_terms is None else {"beta": points[:, self.regressions[0]] @ self.to_terms.T}
        for name in dict.fromkeys(self.variances):
            squares = (self.unit * points[:, self._parts_of(name)]) ** 2
            found[name] = squares.sum(axis=1)
            if squares.shape[1] > 1:
                found["phi"] = squares[:, 0] / np.maximum(found[name], 1e-300)
        for (name, largest), index in zip(self.correlations.items(), self.prior_indices, strict=True):
            found[name] = largest * np.sin(points[:, index])
        if self.error_unit is not None:
            found["sigma2_e"] = (self.error_unit * np.exp(points[:, self._first_coefficient - 1])) ** 2
        return found

    def loadings(self, values: Values) -> Array:
        """Return each part's standard deviation, (B, parts)."""
        variances = np.stack([values[name] for name in self.variances], axis=1)
        if "phi" in values:
            variances[:, :2] *= np.stack([values["phi"], 1 - values["phi"]], axis=1)
        return np.sqrt(variances)

    def gradient(self, points: Array, slopes: dict[str, Array]) -> Array:
        """Turn gradients in the loadings and in β into one in the points."""
        gradient, spreads = np.zeros(points.shape), self.spread_indices
        gradient[:, spreads] = slopes[LOADINGS] * self.unit * np.sign(points[:, spreads])
        for part in self.regressions:
            gradient[:, part] = slopes["beta"] @ self.to_terms
        return gradient

    def at_zero(self, points: Array) -> dict[str, Array]:
        """Return whether each variance is zero, and whether each share or correlation is at an end of its range."""
        found: dict[str, Any] = {}
        for name in dict.fromkeys(self.variances):
            is_zero = np.abs(points[:, self._parts_of(name)]) < _ZERO
            found[name] = is_zero.all(axis=1)
            if is_zero.shape[1] > 1:
                found["phi"] = is_zero.any(axis=1)
        angles = zip(self.correlations, self.prior_indices, strict=True)
        return found | {name: is_at_edge(points[:, index]) for name, index in angles}

    def off_zero(self, points: Array, bases: Array) -> Array:
        """Return the points with each coordinate at least about a standard error from its edge."""
        points, errors = points.copy(), np.linalg.norm(bases, axis=-1).clip(max=0.5)
        spreads, angles = self.spread_indices, self.prior_indices
        points[:, spreads] = np.maximum(np.abs(points[:, spreads]), errors[:, spreads])
        points[:, angles] = angles_inside(points[:, angles], errors[:, angles])
        return points

    def adjustment(self, points: Array) -> Array:
        """Return what an adjusted method adds to the log-likelihood at points (B, d)."""
        return self.adjustment_at(self.parameters(points))

    def adjustment_at(self, values: Values) -> Array:
        """Return the log of each variance to its power, and of the roots of 1 − ρ² and φ (1 − φ)."""
        total = self.power * sum(np.log(values[name]) for name in dict.fromkeys(self.variances))
        total += sum(np.log1p(-((values[name] / largest) ** 2)) / 2 for name, largest in self.correlations.items())
        return np.asarray(total + (np.log(values["phi"] * (1 - values["phi"])) / 2 if "phi" in values else 0))
