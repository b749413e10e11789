"""Draw observations from the graph, given the effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters, Rows
from saeppl.engine.graph.densities import Key
from saeppl.engine.linker.aligned import AlignedGenerator
from saeppl.engine.linker.compilation import Compiled
from saeppl.engine.linker.program import Runnable
from saeppl.engine.quadrature.functions import Functions
from saeppl.errors import ModelError


def draw_rows(
    program: Runnable, functions: Functions, psi: Parameters, rows: Rows, effects: Array, rng: np.random.Generator
) -> list[Array]:
    """Draw each of the program's variables (n,) given the rows and their effects (n,), under one parameter vector."""

    def value_of(key: Key) -> Array:
        kind, name = key
        if kind == "effect":
            return effects.astype(np.int64) if functions.is_discrete else effects
        if kind == "parameter":
            return psi[name][0, ...]
        if kind == "observed":
            return np.broadcast_to(0.0, len(rows))  # only its length is read
        return rows.x if kind == "x" else rows.columns[name]

    return run_sampler(program, value_of, rng)


def run_sampler(program: Runnable, value_of: Callable[[Key], Array], rng: np.random.Generator) -> list[Array]:
    """Run a program that draws observations, and explain any failure."""
    try:
        return [np.asarray(values, dtype=float) for values in program(value_of, rng)]
    except NotImplementedError as error:
        raise ModelError(f"The response cannot be simulated; a CustomDist needs dist= or random=. {error}") from error
    except ValueError as error:
        raise ModelError(
            f"The response cannot be simulated for some rows ({str(error).splitlines()[0]}). Check that the "
            "parameters of its distribution stay in their range for every row and every value of the effect."
        ) from error


def repeated(rows: Rows, times: int) -> Rows:
    """Return the whole block of rows repeated `times` times."""
    return rows if times == 1 else rows.take(np.tile(np.arange(len(rows)), times))


@dataclass(frozen=True)
class _Noise:
    rows: Rows  # once for each draw
    seed: np.random.SeedSequence
    memory: dict[Any, Array]


@dataclass(frozen=True)
class GraphResponse:
    """A `UnitResponse` that draws the units' responses from the graph's own distribution."""

    functions: Functions
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return infinite edges, since no transformation limits the range of the draws."""
        return -np.inf, np.inf

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> _Noise:
        """Return the seed and an empty cache, through which calls to `draw` share their random numbers."""
        return _Noise(repeated(rows, draws), seed, {})

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: _Noise) -> Array:
        """Draw responses (L, n) under one parameter vector, from L draws of the effect of the rows' area."""
        copies = effects.draws * len(rows) // len(noise.rows)
        if copies > 1 and isinstance(self.functions.draw_response, Compiled):
            # PyTensor's samplers cannot repeat their numbers within a call, so each copy starts from the seed.
            return np.vstack(
                [
                    self.draw(psi, rows, effects.take(draws=part), noise)
                    for part in np.split(np.arange(effects.draws), copies)
                ]
            )
        functions = self.functions
        rng = AlignedGenerator(noise.seed, noise.memory, copies, len(noise.rows))
        (y,) = draw_rows(
            functions.draw_response,
            functions,
            psi,
            repeated(noise.rows, copies),
            effects.scalar_draws.repeat(len(rows)),
            rng,
        )
        return y.reshape(effects.draws, len(rows))
