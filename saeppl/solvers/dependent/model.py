"""What the sparse solver needs of a model: a normal prior over a field, and rows that each depend on a little of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from saeppl.core.arrays import Areas, Array, Observed, Sample
from saeppl.core.contract import Capabilities
from saeppl.core.optimise import Axes
from saeppl.solvers.dependent.normal import Field

Values: TypeAlias = Mapping[str, Array]  # the parameters by name, each (B, ...)


@dataclass(frozen=True)
class Prior:
    """The field's distribution given no data, under B parameter vectors."""

    precision: Array  # (E, B)
    log_determinant: Array  # (B,) as `SparseNormal` gives it
    mean: Array | float = 0.0  # (N, B); it must meet the constraints


@dataclass(frozen=True)
class Expansion:
    """The rows' log-likelihood near one value of the field, for each of B parameter vectors and data sets."""

    value: Array  # (B,)
    gradient: Array  # (N, B)
    information: Array  # (E, B), minus the second derivatives
    definite: Callable[[], Array] | None = None  # a positive stand-in for that, if ℓ may not be concave


class RowLikelihood(Protocol):
    """The log-likelihood ℓ of the rows given the field x (N, B), with information I(x)."""

    @property
    def is_quadratic(self) -> bool:
        """Whether the information is the same at every x, so that Laplace's approximation is exact."""

    def expand(self, x: Array) -> Expansion:
        """Return ℓ and its first two derivatives."""

    def bend(self, x: Array, covariance: Array) -> Array:
        """Return the gradient (N, B) in x of −½ tr(Σ I(x)), given Σ on the pattern (E, B)."""

    def gradient(self, x: Array, covariance: Array, shift: Array) -> dict[str, Array]:
        """Return the gradient in each parameter of ℓ(x) + shift'∇ℓ(x) − ½ tr(Σ I(x)), with x, Σ and shift held."""


@dataclass(frozen=True)
class Readout:
    """How to read some levels' D effects from the field: each is `offset` plus a weighted sum of K entries."""

    entries: Array  # (levels, D, K)
    weights: Array  # (B, K)
    offset: Array | float = 0.0  # (levels, B, D)

    def of(self, x: Array) -> Array:
        """Return the weighted sums (levels, B, L, D) at values of the field (N, L, B), without the offset."""
        return (x[self.entries] * self.weights.T[:, None]).sum(axis=2).transpose(0, 3, 2, 1)

    def with_offset(self, sums: Array) -> Array:
        """Add the offset to sums (levels, B, L, D)."""
        return sums + (np.expand_dims(self.offset, 2) if np.ndim(self.offset) else self.offset)


@dataclass(frozen=True)
class NamedEffect:
    """An effect that `fit.effects` shows."""

    term: str
    readout: Readout
    labels: Sequence[object] = ()  # of its levels, unless they are those of a term of the survey


class Space(Axes, Protocol):
    """The optimiser's coordinates. Each edge of a parameter's range is an ordinary point, where the slope is zero."""

    @property
    def prior_indices(self) -> Sequence[int]:
        """The places of the coordinates that the prior depends on."""

    def parameters(self, points: Array) -> dict[str, Array]:
        """Return the parameters at points (B, d)."""

    def gradient(self, points: Array, slopes: dict[str, Array]) -> Array:
        """Turn what `RowLikelihood.gradient` returns into a gradient (B, d) in the points."""

    def at_zero(self, points: Array) -> dict[str, Array]:
        """Return whether each parameter that has an edge lies on it, (B,)."""

    def off_zero(self, points: Array, bases: Array) -> Array:
        """Return the points moved off any edge, where a search would find no slope."""

    def adjustment(self, points: Array) -> Array:
        """Return what an adjusted method adds to the log-likelihood (B,), to keep the estimates off the edges."""


class LatentModel(Protocol):
    """A model bound to a survey, whose effects are one normal field."""

    @property
    def sample(self) -> Sample:
        """The survey, with each area's place."""

    @property
    def capabilities(self) -> Capabilities:
        """The solver's capabilities. Besides the areas' term there may be one more, which lies within the areas."""

    @property
    def field(self) -> Field:
        """The field. Its pattern pairs every entry that an area reads with the others, and with those of its levels."""

    @property
    def coordinates(self) -> Space:
        """The coordinates of the search."""

    @property
    def measure(self) -> str:
        """What the likelihood is a density or a probability of."""

    def starts(self) -> tuple[Array, Array]:
        """Return points (S, d) from the best of which a search may start, and a guess at the standard errors (d,)."""

    def prior(self, values: Values) -> Prior:
        """Return the field's prior."""

    def likelihood(self, values: Values, observed: Observed) -> RowLikelihood:
        """Return the likelihood of B data sets under B parameter vectors."""

    def simulate(self, values: Values, x: Array, rng: np.random.Generator) -> Observed:
        """Draw a data set for each of B parameter vectors and values of the field (N, B)."""

    def readouts(self, values: Values, areas: Areas) -> dict[str, Readout]:
        """Return how to read each term's effects in these areas."""


class NamingModel(LatentModel, Protocol):
    """A model whose named effects are sums of entries of the field."""

    def named_effects(self, values: Values) -> dict[str, NamedEffect]:
        """Return the effects that `fit.effects` shows."""
