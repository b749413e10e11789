"""Draw observations from the graph, given the effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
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
    return run_sampler(program, partial(_input, functions, psi, rows, effects), rng)


def _input(functions: Functions, psi: Parameters, rows: Rows, effects: Array, key: Key) -> Array:
    kind, name = key
    if kind == "effect":
        return effects.astype(np.int64) if functions.is_discrete else effects
    if kind == "parameter":
        return psi[name][0, ...]
    if kind == "observed":
        return np.broadcast_to(0.0, len(effects))  # only its length is read
    return rows.x if kind == "x" else rows.columns[name]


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
    draws: int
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

    def zero_effects(self, batch: int) -> tuple[Effects, dict[str, Array]]:
        """Return one draw of zero for an area's effect, and the scores of its new levels, of which there are none."""
        return Effects.from_scalars(np.zeros((1, batch, 1))), {}

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> _Noise:
        """Return the seed and an empty cache, through which calls to `draw` share their random numbers."""
        return _Noise(draws, seed, {})

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: _Noise) -> Array:
        """Draw responses (L, n) under one parameter vector, from L draws of the effect of the rows' area."""
        copies = effects.draws // noise.draws
        if copies > 1 and isinstance(self.functions.draw_response, Compiled):
            # PyTensor's samplers cannot repeat their numbers within a call, so each copy starts from the seed.
            return np.vstack(
                [
                    self.draw(psi, rows, effects.take(draws=part), noise)
                    for part in np.split(np.arange(effects.draws), copies)
                ]
            )
        functions, drawn = self.functions, effects.scalar_draws.repeat(len(rows))

        def value_of(key: Key) -> Array:
            if key in functions.fixed_parts:
                (values,) = functions.fixed_parts[key](partial(_input, functions, psi, rows, drawn[: len(rows)]))
            else:
                values = _input(functions, psi, rows, drawn, key)
            is_by_row = key[0] in ("part", "x", "column")
            return np.tile(values, (effects.draws, *[1] * (values.ndim - 1))) if is_by_row else values

        rng = AlignedGenerator(noise.seed, noise.memory, copies, noise.draws * len(rows))
        return run_sampler(functions.draw_from_parts, value_of, rng)[0].reshape(effects.draws, len(rows))
