"""Where replicates of the parameters come from: the parametric bootstrap, or a solver's own draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from saeppl.core.adjustment import PENALISED, PENALISED_ADVICE
from saeppl.core.arrays import Effects, Observed, Parameters, join_columns
from saeppl.core.contract import DrawingSolver, Simulated, Solver, draws_parameters
from saeppl.core.streams import generator, stream
from saeppl.errors import InputError
from saeppl.runtime.workers import Workers

_BATCH_CELLS = 500_000  # replicates × units refitted together
_LARGEST_BATCH = 50

# Takes simulated surveys and the fit that they came from, and returns their refits.
Refit: TypeAlias = Callable[[Observed, Parameters], Parameters]


@dataclass(frozen=True, eq=False)
class BootstrapRun:
    """A fit that is taken as the truth, and the refits of surveys that were simulated from it."""

    psi: Parameters
    refits: Parameters  # the converged ones
    simulated: Simulated | None
    failed: int
    refit: Refit | None = None  # how the refits were made, for a second stage
    is_jackknife: bool = False  # each refit leaves out an area, and so varies far less than a bootstrap's


class ReplicateSource(Protocol):
    """Makes replicates of the parameters that vary about a fit as the fit varies about the truth."""

    def run(self, psi: Parameters, method: str, keep_data: bool, refit: Refit | None = None) -> BootstrapRun:
        """Make replicates around `psi`, which holds one parameter vector or one for each replicate.

        With `keep_data`, the simulated surveys are kept too.
        """


def advice(solver: Solver, method: str) -> str:
    """Return a sentence to follow the news that refits failed, or "" if the solver has no priors to steady them."""
    return f" {PENALISED_ADVICE}" if solver.capabilities.can_penalise and method != PENALISED else ""


def refits_at_a_time(solver: Solver) -> int:
    """Return how many data sets to give the solver at once."""
    return int(np.clip(_BATCH_CELLS // len(solver.sample.y), 1, _LARGEST_BATCH))


def usual_source(solver: Solver, replicates: int, seed: int, workers: Workers) -> ReplicateSource:
    """Return the parametric bootstrap, or the solver's own parameter draws if it cannot simulate surveys."""
    if draws_parameters(solver):
        return ParameterDraws(solver, replicates, seed)
    return ParametricBootstrap(solver, replicates, seed, workers)


@dataclass(frozen=True)
class ParameterDraws:
    """The solver's own draws of its parameters. No surveys go with them."""

    solver: DrawingSolver
    replicates: int
    seed: int

    def run(self, psi: Parameters, method: str, keep_data: bool, refit: Refit | None = None) -> BootstrapRun:
        """Draw parameter vectors around `psi`, in place of refits."""
        rng = generator(stream(self.seed, "parameters"))
        return BootstrapRun(psi, self.solver.parameter_draws(psi, method, self.replicates, rng), None, 0)


@dataclass(frozen=True)
class ParametricBootstrap:
    """Simulates surveys from the fit, and refits each. Those that do not converge are counted and left out."""

    solver: Solver
    replicates: int
    seed: int
    workers: Workers

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw one batch of surveys."""
        return self.solver.simulate(psi, count, rng)

    def run(self, psi: Parameters, method: str, keep_data: bool, refit: Refit | None = None) -> BootstrapRun:
        """Simulate and refit the surveys in batches. Raise an `InputError` if too few refits converge."""
        size = refits_at_a_time(self.solver)
        refit = refit or partial(_refit, self.solver, method)

        def one_batch(start: int) -> tuple[Parameters, Simulated | None]:
            rng = generator(stream(self.seed, "survey", start))
            truth = psi if len(psi) == 1 else psi.take(slice(start, start + size))
            simulated = self.simulate(truth, min(size, self.replicates - start), rng)
            return refit(simulated.observed, truth), simulated if keep_data else None

        batches = self.workers.map(one_batch, range(0, self.replicates, size), "Refitting replicates")
        refits = Parameters.join([fits for fits, _ in batches])
        good = refits.converged
        if good.sum() < max(2, self.replicates / 2):
            raise InputError(
                f"Only {good.sum()} of {self.replicates} bootstrap replicates converged, too few for an honest "
                "MSE or interval. Simplify the model, or ask for estimates alone with mse=None and interval=None."
                + advice(self.solver, method)
            )
        simulated = None
        if kept := [data for _, data in batches if data is not None]:
            effects = Effects.join([data.effects for data in kept], axis=1)
            simulated = Simulated(effects, join_columns([data.observed for data in kept])).take(good)
        return BootstrapRun(
            psi if len(psi) == 1 else psi.take(good), refits.take(good), simulated, int((~good).sum()), refit
        )


def _refit(solver: Solver, method: str, observed: Observed, start: Parameters) -> Parameters:
    return solver.estimate(observed, method, start)
