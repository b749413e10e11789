"""The unbounded coordinates that the optimiser moves in, and their map to the parameters."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.replace import vectorize_graph
from scipy import special

from saeppl.core.arrays import Array
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.structure import Structure
from saeppl.engine.linker.tools import checks_to_minus_infinity, rebuild, undrawn
from saeppl.errors import ModelError

MOST_PARAMETERS = 1100
_BOUNDARY = 30.0  # in units of the floor


@dataclass(frozen=True)
class Spread:
    """The coordinate that sets how much areas differ: their spread is exp(elasticity × value).

    It is replaced by w, with spread = floor √(1 + w²). A variance of zero is then an ordinary maximum
    at w = 0, and not a slope that runs on for ever.
    """

    index: int
    elasticity: float  # 1 for a standard deviation, 1/2 for a variance, −1/2 for a precision
    floor: float  # the value at which the effect is too small to matter
    is_bounded: bool  # the value is a logit, as under a uniform prior

    def value(self, points: Array) -> Array:
        """Return the parameter on PyMC's unbounded scale at points (B, d)."""
        return self.floor + np.log1p(points[:, self.index] ** 2) / 2 / self.elasticity

    def is_zero(self, points: Array) -> Array:
        """Return whether the variance is effectively zero at each point, (B,)."""
        return np.abs(points[:, self.index]) < _BOUNDARY


class Coordinates:
    """The map from the optimiser's points (B, d) to the model's parameters, where d counts the free scalars.

    The formula's coefficients are expressed on orthonormal covariates. `slices` gives each parameter's place in a
    point.
    """

    def __init__(self, graph: Graph, structure: Structure) -> None:
        model = graph.model
        self.spreads: Sequence[Spread] = ()
        initial = _initial_values(graph, structure)
        sizes = [value.size for value in initial]
        if not 0 < sum(sizes) <= MOST_PARAMETERS:
            raise ModelError(f"The graph has {sum(sizes):,} parameters; it needs from 1 to {MOST_PARAMETERS:,}.")
        names = [parameter.name for parameter in structure.parameters]
        self.slices = {
            name: slice(end - size, end) for name, size, end in zip(names, sizes, np.cumsum(sizes), strict=True)
        }
        transformed = [model.rvs_to_transforms[parameter] is not None for parameter in structure.parameters]
        self.is_transformed = np.repeat(transformed, sizes)
        reported = [variable.name for variable in (*structure.parameters, *structure.derived)]
        self.by_term = [name for name in reported if tuple(model.named_vars_to_dims.get(name, ())) == ("term",)]
        self.regressions = [
            part for name, part in self.slices.items() if name in self.by_term and not self.is_transformed[part.start]
        ]
        x = graph.sample.rows.x
        orthonormal, triangle = np.linalg.qr(x / np.sqrt(len(x)))
        self.covariates = orthonormal * np.sqrt(len(x))
        self._triangle = triangle
        self._to_terms = np.linalg.inv(triangle)
        self.initial = np.concatenate([value.ravel() for value in initial]).astype(float)
        for part in self.regressions:
            self.initial[part] = triangle @ self.initial[part]
        self._compile(graph, structure, initial)
        self._names = names
        self._reported = reported
        self.shapes = {
            name: value.shape[1:] for name, value in self.parameters(self.initial[None]).items() if name in names
        }

    def _compile(self, graph: Graph, structure: Structure, initial: list[Array]) -> None:
        model = graph.model
        natural = model.replace_rvs_by_values([*structure.parameters, *structure.derived])
        values = [model.rvs_to_values[parameter] for parameter in structure.parameters]
        needed = set(pytensor.graph.traversal.ancestors(natural)) & set(model.value_vars)
        if needed - set(values):
            raise ModelError(
                f"The bounds of a parameter depend on {(needed - set(values)).pop().name!r}. Use fixed bounds."
            )
        singles = [pt.tensor(shape=value.shape) for value in initial]
        batches = [pt.tensor(shape=(None, *value.shape)) for value in initial]
        natural = rebuild(natural, dict(zip(values, singles, strict=True)), checks_to_minus_infinity)
        natural = vectorize_graph(natural, dict(zip(singles, batches, strict=True)))
        slopes = [variable.type() for variable in natural[: len(values)]]
        cost = sum((slope * variable).sum() for slope, variable in zip(slopes, natural, strict=False))
        self._value_shapes = [value.shape for value in initial]
        self._dimensions = [variable.ndim for variable in (*structure.parameters, *structure.derived)]
        self._natural = graph.function(dict(enumerate(batches)), natural)
        self._chain = graph.function(dict(enumerate(batches + slopes)), pytensor.grad(cost, batches))

    def with_spreads(self, spreads: Sequence[Spread]) -> Coordinates:
        """Return a copy in which the coordinates that set the effects' spreads are replaced as `Spread` describes."""
        other = copy.copy(self)
        other.spreads = spreads
        other.is_transformed = self.is_transformed.copy()
        other.is_transformed[other.spread_indices] = False
        return other

    @property
    def spread(self) -> Spread | None:
        """The spread of the first effect that has one."""
        return self.spreads[0] if self.spreads else None

    @property
    def spread_indices(self) -> list[int]:
        """The places of the spreads in a point."""
        return [spread.index for spread in self.spreads]

    def name_at(self, index: int) -> str:
        """Return the name of the parameter that a coordinate belongs to."""
        return next(name for name, part in self.slices.items() if part.start <= index < part.stop)

    def parameters(self, points: Array) -> dict[str, Array]:
        """Return the free parameters and the Deterministics of them at points (B, d), each as (B, ...)."""
        natural = self._natural(self.unbounded(points).__getitem__)
        return {
            name: np.broadcast_to(value, (len(points), *value.shape[value.ndim - ndim :])).astype(float)
            for name, value, ndim in zip(self._reported, natural, self._dimensions, strict=True)
        }

    def gradient(self, points: Array, slopes: dict[str, Array]) -> Array:
        """Turn gradients (B, ...) with respect to each parameter into one (B, d) with respect to the points."""
        inputs = [*self.unbounded(points), *(slopes[name] for name in self._names)]
        return self.from_unbounded(points, self._chain(inputs.__getitem__))

    def from_unbounded(self, points: Array, slopes: Sequence[Array]) -> Array:
        """Turn gradients (B, ...) on PyMC's unbounded scale into one (B, d) with respect to the points."""
        gradient = np.hstack([part.reshape(len(points), -1) for part in slopes])
        for part in self.regressions:
            gradient[:, part] = gradient[:, part] @ self._to_terms
        for spread in self.spreads:
            w = points[:, spread.index]
            gradient[:, spread.index] *= w / (1 + w**2) / spread.elasticity
        return gradient

    def log_variance(self, points: Array, spread: Spread) -> tuple[Array, Array]:
        """Return the log of a spread's variance, up to a constant (B,), and its gradient (B, d)."""
        w = points[:, spread.index]
        gradient = np.zeros(points.shape)
        gradient[:, spread.index] = 2 * w / (1 + w**2)
        if not spread.is_bounded:
            return np.log1p(w**2), gradient
        logit = np.sign(spread.elasticity) * spread.value(points)
        return 2 * abs(spread.elasticity) * special.log_expit(logit), gradient * special.expit(-logit)[:, None]

    def at_zero(self, points: Array) -> dict[str, Array]:
        """Return whether each parameter that scales an effect is effectively zero at each point, (B,)."""
        found: dict[str, Array] = {}
        for spread in self.spreads:
            name = self.name_at(spread.index)
            found[name] = spread.is_zero(points) | found.get(name, False)
        return found

    def unbounded(self, points: Array) -> list[Array]:
        """Split points (B, d) into each parameter's values on PyMC's unbounded scale."""
        values = points.copy()
        for part in self.regressions:
            values[:, part] = points[:, part] @ self._to_terms.T
        for spread in self.spreads:
            values[:, spread.index] = spread.value(points)
        parts = zip(self.slices.values(), self._value_shapes, strict=True)
        return [values[:, part].reshape(len(points), *shape) for part, shape in parts]


def _initial_values(graph: Graph, structure: Structure) -> list[Array]:
    """Return PyMC's own starting point, on its unbounded scale. It honours `initval=`."""
    model = graph.model
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    wanted = rebuild([expressions[model.free_RVs.index(parameter)] for parameter in structure.parameters], {}, undrawn)
    return [np.asarray(value) for value in graph.function({}, wanted)({}.__getitem__, np.random.default_rng(0))]
