"""The contract between models and methods.

Prediction and uncertainty code sees only these protocols. Shapes use the letters of
`saeppl.arrays`. Wherever parameters meet data, either may be a batch of one and is then shared.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeGuard, runtime_checkable

import numpy as np

from saeppl.arrays import Array, Observed, Parameters, Rows, Sample

TAIL_STEP = 2**0.5  # each of the effects from `EffectLaw.tails` lies this many times as far out as the last
POVERTY_ORDER = {"headcount": 0, "gap": 1, "severity": 2}  # the power of a poor unit's relative shortfall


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
    notes: Sequence[str] = ()  # anything else that the user must be told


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


class UnitErrors(Protocol):
    """The distribution of a response given its linear predictor, the centre, under B parameter vectors."""

    @property
    def form(self) -> str | None:
        """ "additive" if y is the centre plus a normal error; "multiplicative" if it is exp(centre) times an error."""

    @property
    def width(self) -> Array:
        """(B,) the distance between centres over which the moments change appreciably."""

    @property
    def variance(self) -> Array:
        """(B, 1) or (B, n): that of the error, on the centre's scale."""

    def moments(self, centre: Array, summands: Sequence[str], threshold: float) -> Array:
        """The mean and variance (B, summands, 2, M) of "y" and of the poverty measures, at centres (B, M)."""

    def score(self, y: Array, centre: Array) -> Array:
        """The normal score of the distribution function, (B, M)."""


@runtime_checkable
class LinearResponse(UnitResponse, Protocol):
    """A response that depends on the covariates and the effect only through x'coefficients + effect.

    Prediction then integrates additive indicators instead of simulating them.
    """

    def coefficients(self, psi: Parameters) -> Array:
        """(B, p)"""

    def precision(self, rows: Rows) -> Array:
        """What divides each unit's error variance."""

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> UnitErrors: ...


class Solver(Protocol):
    """One model bound to one survey. An area-level model's samples have `area_rows`."""

    @property
    def sample(self) -> Sample: ...

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of a batch. `start` holds the fits that they were simulated from, as in `simulate`."""

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""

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


class SelectionSolver(UnitSolver, Protocol):
    """A solver that allows for how the survey was selected. Its `response` is the population's.

    Nothing says how the weights of another survey would fall, so it cannot simulate one.
    """

    def remainder(self, area: int) -> UnitResponse:
        """The response of the units that a sampled area has left."""

    def parameter_draws(self, psi: Parameters, method: str, count: int, rng: np.random.Generator) -> Parameters:
        """Draws that stand in for bootstrap refits."""


def allows_for_selection(solver: Solver) -> TypeGuard[SelectionSolver]:
    return hasattr(solver, "parameter_draws")
