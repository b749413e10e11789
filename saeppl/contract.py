"""The contract between models and methods.

Prediction and uncertainty code sees only these protocols. Shapes use the letters of
`saeppl.arrays`. Wherever parameters meet data, either may be a batch of one and is then shared.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from saeppl.arrays import Array, Observed, Parameters, Rows, Sample
from saeppl.scales import Scale

TAIL_STEP = 2**0.5  # each of the effects from `EffectLaw.tails` lies this many times as far out as the last


@dataclass(frozen=True)
class Simulated:
    """B data sets drawn from the model at the survey's own covariates."""

    effects: Array  # (B, A)
    observed: Observed


@dataclass(frozen=True)
class Assessment:
    """How well one parameter vector fits the survey."""

    loglik: float  # on the model's scale; restricted if the method is
    full_loglik: float  # of the response on the user's scale, so comparable between models
    n_parameters: int
    standard_errors: Mapping[str, Array]
    undetermined: Sequence[str] = ()  # parameters along which the likelihood is flat
    measure: str = "a density of the response"  # what the likelihood is; only like can be compared with like


class EffectLaw(Protocol):
    """The conditional distribution of the effect, for A areas under B parameter vectors."""

    @property
    def is_discrete(self) -> bool: ...

    def nodes(self) -> tuple[Array, Array]:
        """Quadrature nodes and weights that sum to one, each (A, B, Q)."""

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance, each (A, B)."""

    def quantile(self, scores: Array) -> Array:
        """The effects (A, B, L) whose normal scores are given, as (A, 1, L) or (A, B, L)."""

    def tails(self) -> tuple[Array, Array] | None:
        """Effects ever further from the centre and their log-densities per unit of log distance.

        Each is (A, 2 sides, T), for the first parameter vector only. None if the tails are known to be normal.
        """


class UnitResponse(Protocol):
    """Turns area effects into responses on the user's scale."""

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """The responses given to draws that fall below or above a transformation's range."""

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any:
        """All the unit-level randomness of some draws, to be reused under other parameters."""

    def draw(self, psi: Parameters, rows: Rows, effects: Array, noise: Any) -> Array:
        """Responses (L, n) for one parameter vector and effects (L,). The noise of one draw may serve all."""


@runtime_checkable
class LinearResponse(UnitResponse, Protocol):
    """A response that declares T(y) = x'β + effect + e, with e ~ N(0, σe² / precision).

    Its parameters are "beta" and "sigma2_e". Prediction then integrates additive indicators
    instead of simulating them.
    """

    def scale(self, psi: Parameters) -> Scale: ...

    def precision(self, rows: Rows) -> Array: ...


class Solver(Protocol):
    """One model bound to one survey."""

    @property
    def sample(self) -> Sample: ...

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of a batch. `start` holds the fits that they were simulated from, as in `simulate`."""

    def adjusted(self, method: str) -> str:
        """The method nearest to `method` that never puts the area variance at zero."""

    def assess(self, psi: Parameters, method: str) -> Assessment: ...

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw effects and every observed column, `count` times: an equal run for each parameter vector."""

    def conditional(self, psi: Parameters, sample: Sample) -> EffectLaw:
        """The effects given any selection of areas. An area without units gets the prior."""


class UnitSolver(Solver, Protocol):
    @property
    def response(self) -> UnitResponse: ...


class AreaSolver(Solver, Protocol):
    """A solver with one row for each area. Samples given to it have `area_rows`."""

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
