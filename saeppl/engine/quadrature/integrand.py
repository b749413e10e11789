"""The joint log-density of an area's effect and data, for many areas and replicates at once.

A cell is one area under one parameter vector and data set, numbered replicate × areas + area.
Values of the effect come as (K, C): K nodes for each of C listed cells, which may repeat.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from saeppl.core.arrays import Array, Rows, Sample, expand_segments
from saeppl.engine.graph.densities import Key
from saeppl.engine.linker.program import Runnable
from saeppl.engine.quadrature.functions import Functions

_CHUNK_CELLS = 1 << 15  # nodes × rows at a time, so that the temporaries stay in the cache


class Integrand:
    """The joint log-density of effect and data in every cell of a sample, under a batch of parameter vectors."""

    def __init__(self, functions: Functions, parameters: Mapping[str, Array], sample: Sample) -> None:
        self._functions = functions
        self._sample = sample
        self._starts = sample.starts
        self._parameters = {name: parameters[name] for name in functions.parameters}
        self.is_discrete = functions.is_discrete
        self.n_areas = sample.n_areas
        self.batch = max(len(values) for values in (*self._parameters.values(), *sample.observed.values()))
        self.cells = np.arange(self.batch * self.n_areas)

    def __call__(self, cells: Array, nodes: Array) -> Array:
        """Return the log prior plus the log-likelihood at the nodes, (K, C)."""
        prior = self.prior(cells, nodes)
        if self.is_discrete:  # a value outside the support could be used as an index
            nodes = np.where(prior > -np.inf, nodes, self.centre(cells))
        return prior + self.likelihood(cells, nodes)

    def centre(self, cells: Array) -> Array:
        """Return a typical value (C,) of the effect under its prior. Any kink in the density is usually here."""
        centre = self.by_area(self._functions.centre, cells, np.zeros((1, len(cells))))[0]
        return np.where(np.isfinite(centre), centre, 0.0)

    def prior(self, cells: Array, nodes: Array) -> Array:
        """Return the effect's log prior density at the nodes, (K, C)."""
        return possible(self.by_area(self._functions.prior.value, cells, nodes))

    def likelihood(self, cells: Array, nodes: Array) -> Array:
        """Return the log-likelihood of each cell's data at the nodes, (K, C). It is zero for an unsampled area."""
        sums = np.zeros(nodes.shape)
        for part, sizes, inputs in self._unit_chunks(cells, nodes):
            (values,) = self._functions.likelihood.value(inputs)
            with np.errstate(invalid="ignore", over="ignore"):
                sums[:, part] = np.add.reduceat(values, np.cumsum(sizes) - sizes, axis=1)
        return possible(sums)

    def by_area(self, program: Runnable, cells: Array, nodes: Array) -> Array:
        """Evaluate a function of the effect and the area's own covariates at the nodes, giving (K, C)."""
        values = np.empty(nodes.shape)
        for part, inputs in self._area_chunks(cells, nodes):
            values[:, part] = program(inputs)[0]
        return values

    def scores(self, cells: Array, nodes: Array, weights: Array) -> dict[str, Array]:
        """Return the log-density's gradient summed over nodes with weights (K, C), as (C, ...) for each parameter."""
        scores = {name: np.zeros((len(cells), *values.shape[1:])) for name, values in self._parameters.items()}
        with np.errstate(invalid="ignore", over="ignore"):
            for part, inputs in self._area_chunks(cells, nodes, weights):
                for score, gradient in zip(scores.values(), self._functions.prior.gradient(inputs), strict=True):
                    score[part] = gradient[0]
            for chosen, sizes, inputs in self._unit_chunks(cells, nodes, weights):
                for score, gradient in zip(scores.values(), self._functions.likelihood.gradient(inputs), strict=True):
                    score[chosen] += np.add.reduceat(gradient[0], np.cumsum(sizes) - sizes, axis=0)
        return scores

    def _area_chunks(
        self, cells: Array, nodes: Array, weights: Array | None = None
    ) -> Iterator[tuple[slice, Callable[[Key], Array]]]:
        step = max(1, _CHUNK_CELLS // len(nodes))
        for start in range(0, len(cells), step):
            part = slice(start, start + step)
            replicate, area = np.divmod(cells[part], self.n_areas)
            chunk_weights = None if weights is None else weights[:, part]
            yield part, self._inputs(self._sample.area_rows, area, replicate, nodes[:, part], chunk_weights)

    def _unit_chunks(
        self, cells: Array, nodes: Array, weights: Array | None = None
    ) -> Iterator[tuple[Array, Array, Callable[[Key], Array]]]:
        replicate, area = np.divmod(cells, self.n_areas)
        sizes = self._sample.sizes[area]
        sampled = np.flatnonzero(sizes)
        chunk = np.cumsum(sizes[sampled]) * len(nodes) // _CHUNK_CELLS
        for part in np.split(sampled, np.flatnonzero(np.diff(chunk)) + 1) if len(sampled) else ():
            counts = sizes[part]
            units = expand_segments(self._starts[area[part]], counts)
            unit_nodes = nodes[:, part].repeat(counts, axis=1)
            unit_weights = None if weights is None else weights[:, part].repeat(counts, axis=1)
            yield (
                part,
                counts,
                self._inputs(self._sample.rows, units, replicate[part].repeat(counts), unit_nodes, unit_weights),
            )

    def _inputs(
        self, rows: Rows | None, index: Array, replicate: Array, nodes: Array, weights: Array | None
    ) -> Callable[[Key], Array]:
        def value_of(key: Key) -> Array:
            kind, name = key
            if kind == "effect":
                return nodes.astype(np.int64 if self.is_discrete else float, copy=False)[..., None]
            if kind == "weights":
                assert weights is not None
                return weights
            if kind == "parameter":
                return self._parameters[name].take(replicate, axis=0, mode="clip")[None]
            if kind == "observed":
                values = self._sample.observed[name]
                return values[replicate if len(values) > 1 else 0, index][None, :, None]
            rows_or_any = self._sample.rows if rows is None else rows  # then only their shape is read
            values = rows_or_any.x if kind == "x" else rows_or_any.columns[name]
            return values.take(index, axis=0, mode="clip")[None, :, None]

        return value_of


def possible(log_density: Array) -> Array:
    """Replace NaN and +inf with −inf in place, and return the array. They come from overflow far out in a tail."""
    log_density[~(log_density < np.inf)] = -np.inf
    return log_density
