"""The distribution of the effects given a whole survey: each area's by itself, and all of them together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from saeppl.core.arrays import AREA, Areas, Array, Effects, Observed, take_columns
from saeppl.core.streams import generator, stream
from saeppl.errors import InputError
from saeppl.solvers.dependent.laplace import Mode
from saeppl.solvers.dependent.model import LatentModel, Readout, Values
from saeppl.solvers.dependent.normal import SparseNormal
from saeppl.solvers.normal_law import NormalLaw


def _root(covariance: Array) -> Array:
    """Return the lower triangular roots of matrices (..., D, D), which may be singular."""
    diagonal = np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 1e-200)
    if covariance.shape[-1] == 1:
        return np.sqrt(diagonal)[..., None]
    return np.linalg.cholesky(covariance + np.eye(covariance.shape[-1]) * (1e-7 * diagonal[..., None] + 1e-200))


@dataclass(frozen=True)
class _Levels:
    """The effects of the levels within areas, given their areas' scores."""

    term: str
    area: Array  # (levels,) the position of each one's area
    mean: Array  # (levels, B, 1, D)
    slopes: Array  # (levels, B, D, the area's D)
    root: Array  # (levels, B, D, D)


@dataclass(frozen=True)
class VectorLaw:
    """The normal law of each area's effects, with those of its levels."""

    mean: Array  # (A, B, 1, D)
    root: Array  # (A, B, D, D)
    levels: Sequence[_Levels]

    def draw(self, scores: Effects) -> Effects:
        """Draw each area's effects, and then its levels' given them."""
        own = scores.terms[AREA]
        terms = {AREA: self.mean + own @ self.root.mT}
        for level in self.levels:
            terms[level.term] = (
                level.mean + own[level.area] @ level.slopes.mT + scores.terms[level.term] @ level.root.mT
            )
        return Effects(terms)


class FieldLaw:
    """A `JointConditioned`: a normal distribution of the field, under B parameter vectors or data sets."""

    def __init__(self, model: LatentModel, values: Values, observed: Observed | None) -> None:
        """Condition on the data, or on nothing if there are none. Either may be a batch of one."""
        self._model = model
        batch = max(len(one) for one in (*values.values(), *(observed or {}).values()))
        self._values = {name: np.broadcast_to(one, (batch, *one.shape[1:])) for name, one in values.items()}
        self._parts = model.field.batches(batch, len(model.sample.y))
        with np.errstate(all="ignore"):
            found = [self._moments(part, observed) for part in self._parts]
        self._mean, self._covariance = (np.hstack([one[at] for one in found]) for at in (0, 1))
        self._precisions = [one[2] for one in found]
        self._drawn: dict[tuple[int, int], Array] = {}

    def _moments(self, part: slice, observed: Observed | None) -> tuple[Array, Array, Array]:
        """Return the mean, covariance and precision for a part of the batch."""
        model, values = self._model, take_columns(self._values, part)
        zeros = np.zeros((model.field.pattern.size, part.stop - part.start))
        if observed is None:
            prior = model.prior(values)
            return zeros + prior.mean, SparseNormal(model.field, prior.precision).covariance(), prior.precision
        own = {name: one[np.arange(part.start, part.stop) % len(one)] for name, one in observed.items()}
        mode = Mode.find(model, values, own, zeros, 1e-9)
        if not np.isfinite(mode.height).all():
            raise InputError("The data are impossible under the fitted parameters, so the effects are undefined.")
        return mode.x + mode.shift, mode.covariance, mode.precision

    @cached_property
    def _normals(self) -> list[SparseNormal]:
        """The factors, which are large, and so are made again only if areas are taken together."""
        return [SparseNormal(self._model.field, precision) for precision in self._precisions]

    @property
    def moments(self) -> tuple[Array, Array]:
        """The field's mean (N, B), and its covariances (E, B) on the pattern."""
        return self._mean, self._covariance

    def mean(self, readout: Readout) -> Array:
        """Return the means (levels, B, 1, D) of some effects."""
        return readout.with_offset(readout.of(self._mean[:, None]))

    def covariance(self, first: Readout, second: Readout) -> Array:
        """Return the covariances (levels, B, D, D) between two sets of effects, level by level."""
        positions = self._model.field.pattern.positions
        return sum(  # type: ignore[return-value]
            self._covariance[positions(first.entries[:, :, None, one], second.entries[:, None, :, other])]
            * (first.weights[:, one] * second.weights[:, other])
            for one in range(first.entries.shape[2])
            for other in range(second.entries.shape[2])
        ).transpose(0, 3, 1, 2)  # type: ignore[union-attr]

    def select(self, areas: Areas) -> Any:
        """Return the distribution of each of these areas' effects."""
        readouts = self._model.readouts(self._values, areas)
        own = readouts.pop(AREA)
        mean, covariance = self.mean(own), self.covariance(own, own)
        if self._model.capabilities.scalar_effect:
            return NormalLaw(mean[..., 0, 0], np.maximum(covariance[..., 0, 0], 0))
        root, levels = _root(covariance), []
        for term, readout in readouts.items():
            area = np.repeat(np.arange(len(areas)), areas.level_counts(term))
            shared = self.covariance(Readout(own.entries[area], own.weights), readout)
            slopes = (np.linalg.inv(root)[area] @ shared).mT
            rest = _root(self.covariance(readout, readout) - slopes @ slopes.mT)
            levels.append(_Levels(term, area, self.mean(readout), slopes, rest))
        return VectorLaw(mean, root, levels)

    def joint_scores(self, areas: Areas, seed: int, count: int) -> Array:
        """Return scores (A, B, count, D) at which the areas' own laws give draws from their joint distribution."""
        if (seed, count) not in self._drawn:
            rng, size = generator(stream(seed, "field")), len(self._mean)
            white = [rng.standard_normal((size, count, part.stop - part.start)) for part in self._parts]
            self._drawn[seed, count] = np.concatenate(list(map(SparseNormal.draw, self._normals, white)), axis=-1)
        own = self._model.readouts(self._values, areas)[AREA]
        return own.of(self._drawn[seed, count]) @ np.linalg.inv(_root(self.covariance(own, own))).mT

    def variance_of_sum(self, areas: Areas, weights: Array) -> Array:
        """Return the variance (K, B) of the areas' scores, summed with weights (K, A, B, D)."""
        own = self._model.readouts(self._values, areas)[AREA]
        weights = (weights[..., None, :] @ np.linalg.inv(_root(self.covariance(own, own))))[..., 0, :]
        weights, found = weights.transpose(1, 3, 0, 2), []
        for part, normal in zip(self._parts, self._normals, strict=True):
            combination = np.zeros((len(self._mean), weights.shape[2], part.stop - part.start))
            for at, loading in enumerate(own.weights[part].T):
                np.add.at(combination, own.entries[..., at], weights[..., part] * loading)
            found.append((normal.whiten(combination) ** 2).sum(axis=0))
        return np.hstack(found)
