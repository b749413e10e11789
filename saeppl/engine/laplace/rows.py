"""The log-likelihood of each row as a function of its own K normal scores, for a batch of parameters or data sets.

Scores come as a list of K arrays that broadcast to (Q, B, n), for Q values of each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from saeppl.core.arrays import Array, Observed, Rows
from saeppl.engine.graph.densities import Key
from saeppl.engine.graph.effects import SHARED
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.quantiles import Quantiles
from saeppl.engine.linker.program import Runnable
from saeppl.engine.quadrature.integrand import possible
from saeppl.engine.quadrature.response import run_sampler

CHUNK_CELLS = 1 << 15  # values × batch × rows at a time, so that the temporaries stay in the cache


def tabulate(functions: Functions, parameters: Mapping[str, Array]) -> dict[int, Quantiles]:
    """Return the quantiles of each entry of the effects that are not normal, by its place among a row's scores."""

    def run(program: Runnable, index: int, values: Array) -> Array:
        def value_of(key: Key) -> Array:
            if key[0] == "score":
                return values[..., None]
            return parameters[key[1]][None, :, None]

        (found,) = program(value_of)
        return np.broadcast_to(found, (*values.shape, 1, found.shape[-1]))[:, :, 0, index % found.shape[-1]].copy()

    tables = {}
    for effect in (effect for effect in functions.effects if effect.is_tabulated):
        density, typical = functions.priors[effect.name]
        batch = max((len(parameters[name]) for kind, name in density.needs if kind == "parameter"), default=1)
        for index, entry in enumerate(effect.entries):
            centre = np.nan_to_num(run(typical, index, np.zeros((1, batch)))[0], posinf=0, neginf=0)
            at = partial(run, density, index)
            tables[entry] = Quantiles.of(lambda values, at=at: possible(at(values)), centre)  # type: ignore[misc]
    return tables


class RowModel:
    """Some rows and their data, under B parameter vectors. Either may be a batch of one."""

    def __init__(
        self,
        functions: Functions,
        parameters: Mapping[str, Array],
        rows: Rows,
        observed: Observed,
        tables: Mapping[int, Quantiles] | None = None,
    ) -> None:
        self.functions, self.rows, self._observed = functions, rows, observed
        self.batch = max(len(values) for values in (parameters[functions.parameters[0]], *observed.values()))
        self._parameters = {
            name: np.broadcast_to(parameters[name], (self.batch, *parameters[name].shape[1:]))
            for name in functions.parameters
        }
        self.tables = tabulate(functions, parameters) if tables is None else tables

    def values(self, scores: Sequence[Array]) -> Array:
        """Return each row's log-likelihood, (Q, B, n)."""
        found = np.empty(self._shape(scores))
        for part, inputs, _ in self._chunks(scores):
            found[..., part] = self.functions.value(inputs)[0]
        return possible(found)

    def slopes(self, scores: Sequence[Array]) -> Array:
        """Return the gradient of each row's log-likelihood in its own scores, (K, Q, B, n)."""
        found = np.empty((len(scores), *self._shape(scores)))
        for part, inputs, stretches in self._chunks(scores):
            for entry, values in enumerate(self.functions.score_gradient(inputs)):
                found[entry][..., part] = values * stretches[entry] if entry in stretches else values
        return found

    def gradient(
        self, scores: Sequence[Array], weights: Array, moves: Mapping[int, Mapping[int, Quantiles]]
    ) -> tuple[dict[str, Array], dict[int, Array]]:
        """Return the gradient (B, ...) in each parameter of the sum of the log-likelihoods with weights (Q, B, n).

        `moves` gives the derivatives of the tables along some coordinates. The second result is what they add, (B,).
        """
        functions = self.functions
        totals = {name: np.zeros(values.shape) for name, values in self._parameters.items()}
        through_tables = {coordinate: np.zeros(self.batch) for coordinate in moves}
        for part, inputs, _ in self._chunks(scores, weights):
            found = functions.parameter_gradient(inputs)
            for total, slope in zip(totals.values(), found, strict=False):
                total += slope[0, :, 0]
            by_entry = dict(zip(functions.tabulated, found[len(totals) :], strict=True))
            for coordinate, tables in moves.items():
                for entry, move in tables.items():
                    own = np.broadcast_to(scores[entry], weights.shape)[..., part]
                    through_tables[coordinate] += (by_entry[entry] * move(own)[0]).sum(axis=(0, 2))
        return totals, through_tables

    def named(self, name: str, scores: Sequence[Array]) -> Array:
        """Return the entries of one of the graph's variables at each row's own level, (Q, B, n, entries)."""
        return self.evaluate(self.functions.named(name), scores)

    def evaluate(self, program: Runnable, scores: Sequence[Array]) -> Array:
        """Return the values (Q, B, n, entries) of a function from `Functions.of_rows`."""
        parts = []
        for _, inputs, _ in self._chunks(scores):
            (values,) = program(inputs)
            parts.append(np.broadcast_to(values, (*inputs(("score", "0")).shape, values.shape[-1])))
        return np.concatenate(parts, axis=2)

    def effect_inputs(self, scores: Sequence[Array]) -> dict[str, Array]:
        """Return each effect's input to the graph for N rows, from scores (N,), under the first parameter vector."""
        values = [
            self.tables[entry](own[None, None])[0][0, 0] if entry in self.tables else own
            for entry, own in enumerate(scores)
        ]
        found = {}
        for effect in self.functions.effects:
            own = np.stack([values[entry] for entry in effect.entries], axis=-1).reshape(-1, *effect.shape)
            found[effect.name] = own[0, ...] if effect.term == SHARED else own
        return found

    def draw(self, program: Runnable, scores: Sequence[Array], rng: np.random.Generator) -> list[Array]:
        """Draw the program's variables (n,) given scores (n,), of which the shared ones are equal in all rows."""
        effects = self.effect_inputs(scores)

        def value_of(key: Key) -> Array:
            kind, name = key
            if kind == "effect":
                return effects[name]
            if kind == "parameter":
                return self._parameters[name][0, ...]
            if kind == "observed":
                return np.broadcast_to(0.0, len(self.rows))  # only its length is read
            return self.rows.x if kind == "x" else self.rows.columns[name]

        return run_sampler(program, value_of, rng)

    def _shape(self, scores: Sequence[Array]) -> tuple[int, ...]:
        return np.broadcast_shapes((1, self.batch, len(self.rows)), *(own.shape for own in scores))

    def _chunks(
        self, scores: Sequence[Array], weights: Array | None = None
    ) -> Iterator[tuple[slice, Callable[[Key], Array], dict[int, Array]]]:
        """Yield a few rows at a time, with their inputs and the slopes of their tabulated effects."""
        shape = self._shape(scores)
        whole = [np.broadcast_to(own, shape) for own in scores]
        pieces = max(1, min(math.prod(shape) // CHUNK_CELLS, shape[2] // 512))
        for piece in range(pieces):
            part = slice(piece * shape[2] // pieces, (piece + 1) * shape[2] // pieces)
            values, stretches = [own[..., part] for own in whole], {}
            for entry, table in self.tables.items():
                values[entry], stretches[entry] = table(values[entry])
            yield part, partial(self._input, part, values, weights), stretches

    def _input(self, part: slice, values: Sequence[Array], weights: Array | None, key: Key) -> Array:
        kind, name = key
        if kind == "score":
            return values[int(name)]
        if kind == "weights":
            return np.broadcast_to(1.0, values[0].shape) if weights is None else weights[..., part]
        if kind == "parameter":
            return self._parameters[name][None, :, None]
        if kind == "observed":
            return np.broadcast_to(self._observed[name][:, part], (1, *values[0].shape[1:]))
        return (self.rows.x if kind == "x" else self.rows.columns[name])[None, None, part]
