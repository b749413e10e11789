"""The terms that an estimation method adds to the log-likelihood, as functions of the optimiser's coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from saeppl.core.arrays import Array
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.linker.program import Runnable
from saeppl.engine.linker.tools import checks_to_minus_infinity, rebuild, sources
from saeppl.engine.search.coordinates import Coordinates
from saeppl.errors import ModelError, listing

# Takes points (B, d), and returns the term (B,) and its gradient (B, d).
Penalty: TypeAlias = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class VariancePower:
    """The log of a power of each effect's variance, by which an adjusted likelihood is multiplied."""

    coordinates: Coordinates
    power: float

    def __call__(self, points: Array) -> tuple[Array, Array]:
        terms = [self.coordinates.log_variance(points, spread) for spread in self.coordinates.spreads]
        value, gradient = (np.sum(parts, axis=0) for parts in zip(*terms, strict=True))
        return self.power * value, self.power * gradient


@dataclass(frozen=True)
class LogPrior:
    """The log-density of the parameters' priors and potentials on PyMC's unbounded scale, with its Jacobian.

    A proper density vanishes at both ends of that scale, so no maximum lies at a variance of zero.
    """

    coordinates: Coordinates
    graph: Graph | Callable[[], Graph]  # or a function that builds it, since only one method reads the priors

    def __call__(self, points: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            value, *slopes = self._function(self.coordinates.unbounded(points).__getitem__)
            gradient = self.coordinates.from_unbounded(points, slopes)
        return np.where(np.isnan(value), -np.inf, value), gradient

    @cached_property
    def _function(self) -> Runnable:
        graph = self.graph() if callable(self.graph) else self.graph
        model = graph.model
        parameters = [model[name] for name in self.coordinates.slices]
        values = [model.rvs_to_values[parameter] for parameter in parameters]
        density = model.logp([*parameters, *model.potentials], jacobian=True)
        if others := sorted(
            model.values_to_rvs[one].name for one in sources([density]) & {*model.value_vars} - {*values}
        ):
            raise ModelError(
                f"The priors depend on {listing(others)}, which is not a parameter of the likelihood, so "
                "method='penalised-ml' has no value for it. Put a number in its place, or use fit.posterior()."
            )
        shapes = [one.shape[1:] for one in self.coordinates.unbounded(self.coordinates.initial[None])]
        singles = [pt.tensor(shape=shape) for shape in shapes]
        batches = [pt.tensor(shape=(None, *shape)) for shape in shapes]
        (density,) = rebuild([density], dict(zip(values, singles, strict=True)), checks_to_minus_infinity)
        density = vectorize_graph(density, dict(zip(singles, batches, strict=True)))
        density += sum(0 * one.sum(axis=tuple(range(1, one.ndim))) for one in batches)  # a flat prior has no inputs
        return graph.function(dict(enumerate(batches)), [density, *pytensor.grad(density.sum(), batches)])
