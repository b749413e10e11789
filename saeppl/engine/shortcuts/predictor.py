"""The coefficients, the area's term and the errors of a graph that has one linear predictor and one effect."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from saeppl.core.arrays import Array, Parameters, Rows
from saeppl.engine.graph.densities import Key
from saeppl.engine.linker.program import Runnable
from saeppl.engine.shortcuts.reading import Reading

_STEP = 1e-3  # of a covariate's typical size; a longer step could overflow an exponential


def by_row(program: Runnable, values: Mapping[str, Array], rows: Rows, effects: Array) -> Array:
    """Evaluate a one-effect graph's function for R rows at effects (K, 1 or R). Each parameter has 1 or R entries."""
    shape = (len(effects), len(rows))

    def value_of(key: Key) -> Array:
        kind, name = key
        if kind == "effect":
            return np.broadcast_to(effects, shape)[..., None]
        if kind == "parameter":
            return np.broadcast_to(values[name], (1, len(rows), *values[name].shape[1:]))
        if kind == "observed":
            return np.broadcast_to(0.0, (1, len(rows), 1))  # only its shape is read
        return (rows.x if kind == "x" else rows.columns[name])[None, :, None]

    return np.broadcast_to(program(value_of)[0], shape)


class LinearPredictor:
    """Splits a graph's centre into x'coefficients + term(effect), under B parameter vectors."""

    def __init__(self, reading: Reading, parameters: list[str], x: Array) -> None:
        self.reading, self.parameters = reading, parameters
        self._typical = x.mean(axis=0)
        self._steps = _STEP * np.sqrt((x**2).mean(axis=0))

    def coefficients(self, values: Mapping[str, Array]) -> Array:
        """Return the coefficients (B, p). The centre is linear in x, so differences give them exactly."""
        x = np.vstack([self._typical, self._typical + np.diag(self._steps)])
        repeated = {name: values[name].repeat(len(x), axis=0) for name in self.parameters}
        rows = Rows(np.tile(x, (self._batch(values), 1)))
        centres = by_row(self.reading.centre, repeated, rows, np.zeros((1, 1))).reshape(-1, len(x))
        return (centres[:, 1:] - centres[:, :1]) / self._steps

    def centres(self, values: Mapping[str, Array], rows: Rows, effects: Array) -> Array:
        """Return the graph's own centres (L, n) at effects (L,), under one parameter vector."""
        return by_row(self.reading.centre, values, rows, effects[:, None])

    def term(self, values: Mapping[str, Array], coefficients: Array, effects: Array) -> Array:
        """Return what effects (A, B, L) add to x'coefficients. The parameters have 1 or B entries."""
        own = np.moveaxis(effects, 1, 0).reshape(len(coefficients), -1)
        terms = self._at_typical(self.reading.centre, values, own) - (coefficients @ self._typical)[:, None]
        return np.moveaxis(terms.reshape(effects.shape[1], len(effects), -1), 0, 1)

    def normal_term(self, values: Mapping[str, Array], coefficients: Array) -> tuple[Array, Array]:
        """Return the prior mean and variance of a term that is normal, each (B,)."""
        zero = np.zeros((len(coefficients), 1))
        mean, sd = (self._at_typical(program, values, zero) for program in self.reading.normal_prior)
        reach = np.maximum(sd, 1)
        at_mean, beyond = self.term(values, coefficients, np.hstack([mean, mean + reach])[None])[0].T
        return at_mean, ((beyond - at_mean) * (sd / reach)[:, 0]) ** 2

    def arguments(self, values: Mapping[str, Array], slot: Array | None = None) -> list[Array]:
        """Return the response's arguments, each (B, M). Those of a count depend on the centres in `slot` (B, M)."""
        slot = np.zeros((self._batch(values), 1)) if slot is None else slot
        return [self._at_typical(program, values, slot) for program in self.reading.arguments]

    def link(self, psi: Parameters) -> Callable[[Array], list[Array]]:
        """Return the function from centres (B, M) to a count's arguments."""
        return partial(self.arguments, psi.values)

    def _batch(self, values: Mapping[str, Array]) -> int:
        return len(values[self.parameters[0]])

    def _at_typical(self, program: Runnable, values: Mapping[str, Array], effects: Array) -> Array:
        rows = Rows(np.broadcast_to(self._typical, (len(effects), len(self._typical))))
        return by_row(program, values, rows, effects.T).T
