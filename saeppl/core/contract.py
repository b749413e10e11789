"""The contract between models and methods.

A solver is one model bound to one survey. Prediction and uncertainty code sees only the protocols here, and asks a
solver's `Capabilities` what it can do. Shapes use the letters of `saeppl.core.arrays`. Wherever parameters meet data,
either may be a batch of one, which is then shared.

To get the effects of some areas, condition on the whole survey and then select: `solver.condition(psi).select(areas)`.
In that order a model whose areas depend on each other still sees the neighbours' data.

A "law" is a distribution, a "score" is a standard normal value that a law turns into a draw, and `psi` is a batch of
parameter vectors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeGuard, cast, runtime_checkable

import numpy as np

from saeppl.core.arrays import AREA, Areas, Array, Effects, Observed, Parameters, Rows, Sample, take_columns
from saeppl.core.latent import Latent, Places
from saeppl.core.scales import Scale
from saeppl.errors import InputError

TAIL_STEP = 2**0.5  # each of the effects from `ScalarLaw.tails` lies this many times as far out as the last
OUTLYING_SCORE = 3.0  # standard deviations from the model, beyond which a `DiscountingLaw` calls an area outlying
POVERTY_ORDER = {"headcount": 0, "gap": 1, "severity": 2}  # the power of a poor unit's relative shortfall


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a solver can do. A method that needs something refuses a solver that does not declare it."""

    level: Literal["unit", "area"]
    terms: Mapping[str, int] = field(default_factory=lambda: {AREA: 1})  # the number of effects for each level
    independent_areas: bool = True  # given ψ; it is then an `IndependentSolver`, and otherwise see `jointly`
    can_simulate: bool = True  # whole surveys, which it can then refit; if not, it is a `DrawingSolver`
    can_leave_out: bool = True
    can_penalise: bool = False  # it can multiply the likelihood by its graph's priors
    mismeasured_covariates: bool = False  # simulated surveys redraw some covariates
    informative_sampling: bool = False  # it is an `InformativeSampling`
    normal_effects: bool = True  # if not, their tails are probed; a `ScalarLaw` gives its own tails instead
    conditional_law: bool = True  # if not, its laws are only centred on its predictor, and are `DiscountingLaw`s
    can_pool: bool = False  # its response is a `PoolingResponse`
    has_posterior: bool = False  # it is a `PosteriorSolver`
    ranged: Sequence[str] = ()  # correlations and shares, which `at_zero` flags at either end of their range

    @property
    def scalar_effect(self) -> bool:
        """Whether each area has one effect and nothing more. The solver's laws are then `ScalarLaw`s."""
        return dict(self.terms) == {AREA: 1}


@dataclass(frozen=True)
class Simulated:
    """B data sets drawn from the model at the survey's own covariates."""

    effects: Effects  # for the survey's own levels, with one draw for each data set
    observed: Observed
    response: UnitResponse | None = None  # what the units followed, if that was not the solver's own response

    @staticmethod
    def with_scalar_effects(effects: Array, observed: Observed) -> Simulated:
        """Build the record from one effect for each data set and area, (B, A)."""
        return Simulated(Effects.from_scalars(effects.T[..., None]), observed)

    @property
    def scalar_effects(self) -> Array:
        """The one effect of each data set and area, (B, A)."""
        return Effects({AREA: self.effects.terms[AREA]}).scalars[..., 0].T

    def take(self, index: Array | slice) -> Simulated:
        """Return the selected data sets, with their effects."""
        return Simulated(self.effects.take(batch=index), take_columns(self.observed, index), self.response)


@dataclass(frozen=True)
class Assessment:
    """How well one parameter vector fits the survey."""

    loglik: float  # on the model's scale; restricted if the method is
    full_loglik: float  # of the response on the user's scale, so comparable between models
    n_parameters: int
    standard_errors: Mapping[str, Array]
    undetermined: Sequence[str] = ()  # parameters along which the likelihood is flat
    measure: str = "a density of the response"  # likelihoods are comparable only if they have the same measure
    notes: Sequence[str] = ()  # anything else that the user must be told
    # Blocks of the estimates' covariance matrix, each under the names of its parameters, whose entries it takes in
    # order. Parameters in different blocks are uncorrelated in large samples.
    covariances: Mapping[tuple[str, ...], Array] = field(default_factory=dict)

    @staticmethod
    def with_covariances(psi: Parameters, covariances: Mapping[tuple[str, ...], Array], **fields: Any) -> Assessment:
        """Build an assessment whose standard errors come from blocks of the covariance matrix."""
        errors: dict[str, Array] = {}
        for names, block in covariances.items():
            variances = np.where(np.diag(block) >= 0, np.diag(block), np.nan)
            parts = np.split(np.sqrt(variances), np.cumsum([psi[name][0].size for name in names])[:-1])
            errors |= {name: part.reshape(psi[name].shape[1:]) for name, part in zip(names, parts, strict=True)}
        return Assessment(standard_errors=errors, covariances=covariances, **fields)


@dataclass(frozen=True)
class EffectMoments:
    """The mean and standard deviation of one named effect given the survey, each (levels,) or (levels, entries)."""

    term: str
    mean: Array
    sd: Array
    entries: Sequence[Any] = ()  # the labels of a vector's entries, or of the levels of an effect that areas share
    levels: Any = None  # an index of the levels, unless they are those of one of the survey's terms


class EffectLaw(Protocol):
    """The joint distribution of the effects of A selected areas, under B parameter vectors or data sets."""

    def draw(self, scores: Effects) -> Effects:
        """Turn independent standard normal scores, each term's (levels, 1 or B, L, D), into effects.

        The map is smooth in the parameters, so that replicates which share their scores share their noise.
        """


class ScalarLaw(EffectLaw, Protocol):
    """The law of one effect for each area. The closed forms and quadrature in prediction need one."""

    @property
    def is_discrete(self) -> bool:
        """Whether the effect takes only whole values, as a latent class does."""

    def nodes(self) -> tuple[Array, Array]:
        """Return quadrature nodes, and weights that sum to one, each (A, B, Q) for Q nodes."""

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance, each (A, B)."""

    def quantile(self, scores: Array) -> Array:
        """Return the effects (A, B, L) at the quantiles of standard normal scores (A, 1, L) or (A, B, L)."""

    def tails(self) -> tuple[Array, Array] | None:
        """Return effects ever further from the centre, and their log-densities per unit of log distance.

        Each is (A, 2 sides, T points), for the first parameter vector only. Return None if the tails are known to be
        normal.
        """


class DiscountingLaw(ScalarLaw, Protocol):
    """A law around a predictor that discounts outliers."""

    @property
    def is_outlying(self) -> Array:
        """Whether each area's data lie too far from the model to be chance, (A,), under the first parameter vector."""


class Conditioned(Protocol):
    """The distribution of every area's effects, given either a whole survey or no data."""

    def select(self, areas: Areas) -> EffectLaw:
        """Return the distribution of these areas' effects. The areas may be sampled or not."""


class JointConditioned(Conditioned, Protocol):
    """A `Conditioned` whose areas depend on each other, through the scores of their own D effects alone."""

    def joint_scores(self, areas: Areas, seed: int, count: int) -> Array:
        """Return scores (A, B, count, D) at which the areas' own laws give draws from their joint distribution.

        A seed gives an area the same scores whichever other areas are asked for.
        """

    def variance_of_sum(self, areas: Areas, weights: Array) -> Array:
        """Return the variance (K, B) of the areas' scores, summed with weights (K, A, B, D)."""


class UnitErrors(Protocol):
    """The distribution of a response given its linear predictor (called the centre), under B parameter vectors."""

    @property
    def link(self) -> Literal["identity", "log"] | None:
        """The link: "identity" if y is the centre plus an error, "log" if exp(centre) times an error, else None."""

    @property
    def is_normal(self) -> bool:
        """Whether the error is normal on the centre's scale."""

    @property
    def width(self) -> Array:
        """The distance (B,) between centres over which the moments change appreciably."""

    @property
    def variance(self) -> Array:
        """The variance of the error on the centre's scale, (B, 1) or (B, n)."""

    @property
    def latent(self) -> Latent | None:
        """The response as an increasing function of the centre plus a continuous error, or None if it is not one."""

    def moments(self, centre: Array, summands: Sequence[str], threshold: float) -> Array:
        """Return the mean and variance (B, summands, 2, M) of "y" or of poverty measures, at M centres (B, M)."""

    def score(self, y: Array, centre: Array) -> Array:
        """Return Φ⁻¹(F(y)), (B, M), where F is the response's distribution function at each centre."""


class UnitResponse(Protocol):
    """Turns one area's effects into its units' responses, on the user's scale."""

    @property
    def is_linear(self) -> bool:
        """Whether it is a `LinearResponse`."""

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return the responses that are given to draws which fall below or above a transformation's range."""

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any:
        """Draw all the unit-level random numbers for `draws` draws, so that other parameters can reuse them."""

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any) -> Array:
        """Return responses (L, n) under one parameter vector, from L draws of the effects of the rows' area.

        `rows.groups` gives each unit's level in any term but the area's. `noise` may hold a single draw, which all L
        then share.
        """


class LinearResponse(UnitResponse, Protocol):
    """A response that depends on the covariates and a scalar effect only through x'coefficients + effect.

    Prediction then integrates additive indicators instead of simulating them.
    """

    def coefficients(self, psi: Parameters) -> Array:
        """Return the coefficients of the linear predictor, (B, p)."""

    def precision(self, rows: Rows) -> Array:
        """Return the number that divides each unit's error variance, (n,)."""

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> UnitErrors:
        """Return the distribution of the responses of units that have this precision."""


@runtime_checkable
class AdditiveResponse(UnitResponse, Protocol):
    """A response that is a centre plus an error on some scale, so that other errors can be put in their place."""

    def scale(self, psi: Parameters) -> Scale:
        """Return that scale."""

    def centres(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any) -> Array:
        """Return what `draw` gives (L, n), but on that scale and without the units' own errors."""

    def error_sds(self, psi: Parameters, rows: Rows) -> Array:
        """Return the standard deviations (n,) of the units' own errors, under one parameter vector."""


@runtime_checkable
class PlacingResponse(UnitResponse, Protocol):
    """A response that has a latent form, although its centre is not simply x'coefficients + effect."""

    def latent(self, psi: Parameters) -> Latent | None:
        """Return the latent form under these parameter vectors, or None if it does not hold there."""

    def place(self, psi: Parameters, rows: Rows, effects: Effects, fresh: Mapping[str, Array]) -> Places | None:
        """Return the places of one area's units, or None if the form does not hold there. `psi` has 1 or B entries.

        `fresh` holds standard normal scores (levels, 1 or B, L, D) for each term's levels that the survey did not
        see, in the order of `new_levels`.
        """

    def leading_coefficients(self, psi: Parameters) -> Array | None:
        """Return β (B, p) if rows that nearly share x'β are otherwise alike, so that they may be binned; else None."""


class Pool(Protocol):
    """How one area's effects enter a weighted sum over its units."""

    @property
    def is_close(self) -> bool:
        """Whether the pooled effect serves every additive indicator, and not only an untransformed mean or total."""


class PoolingResponse(UnitResponse, Protocol):
    """A response with several effects, for which one pooled effect can stand in a sum over an area's units."""

    def pooled(self, is_close: bool) -> LinearResponse:
        """Return the response given the pooled effect, for the areas whose pools are close or for the others."""

    def pool(self, rows: Rows, weights: Array | None, sampled_levels: dict[str, int]) -> Pool:
        """Pool the effects over one area's units. `sampled_levels` counts the area's sampled levels in each term."""

    def pooled_law(self, psi: Parameters, law: Any, pools: Sequence[Any]) -> ScalarLaw:
        """Return the law of each area's pooled effect, from the solver's own law of those areas."""


class Solver(Protocol):
    """One model bound to one survey."""

    @property
    def sample(self) -> Sample:
        """The survey. Under an area-level model it has `area_rows`."""

    @property
    def capabilities(self) -> Capabilities:
        """What this solver can do."""

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of a batch. `start` holds the fits that they were simulated from, as in `simulate`."""

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""

    def adjusted(self, method: str) -> str:
        """Return the method nearest to `method` that never estimates an effect's variance as zero."""

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the likelihood and the standard errors of one fit to the survey."""

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Simulate `count` surveys with their effects, in equal consecutive runs, one for each parameter vector."""

    def condition(self, psi: Parameters, observed: Observed | None = None) -> Conditioned:
        """Return the effects' distribution given the survey, or given other data sets at the survey's covariates."""

    def prior(self, psi: Parameters) -> Conditioned:
        """Return the effects' distribution given no data."""

    def true_effects(self, psi: Parameters, simulated: Simulated, areas: Areas, scores: Effects) -> Effects:
        """Return these areas' true effects (levels, B, 1, D) in the populations behind B simulated surveys.

        The effects of unsampled areas are drawn now, from `scores` of that same shape. `psi` has one entry or B.
        """

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of each effect under one parameter vector, by the effect's name."""

    def unconstrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Put the parameters on scales without bounds, and add `LOG_VARIANCE`. Unknown names stay as they are."""

    def constrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Undo `unconstrain`."""


LOG_VARIANCE = "_log_variance"  # the log of the area variance, up to a constant


class IndependentSolver(Solver, Protocol):
    """A solver whose areas are independent given the parameters, so that each needs only its own data."""

    def law_given(self, psi: Parameters, sample: Sample) -> Any:
        """Return the distribution of the effects of any sample's areas. An area without units gets the prior."""


class UnitSolver(Solver, Protocol):
    """The solver of a unit-level model."""

    @property
    def response(self) -> UnitResponse:
        """The response of the population's units."""


class DrawingSolver(Solver, Protocol):
    """A solver that cannot simulate surveys, and draws its parameters in place of bootstrap refits."""

    def parameter_draws(self, psi: Parameters, method: str, count: int, rng: np.random.Generator) -> Parameters:
        """Draw `count` parameter vectors that vary about the fit as bootstrap refits would."""


class PosteriorSolver(UnitSolver, Protocol):
    """A solver whose predictions rest on joint draws of its parameters and effects, and on the areas' context.

    An area's context comes from its units in the population. Its response takes one parameter vector for each draw.
    """

    def totals(self, rows: Rows) -> Array:
        """Return the sums (t,) over some units that give their area's context."""

    def context(self, totals: Array, sampled: Array) -> Array | None:
        """Return the context (A, k) from the areas' totals and positions in the survey, or None if it is unusable."""

    def in_context(self, rows: Rows, context: Array) -> Rows:
        """Return one area's rows with its context (k,)."""

    def posterior_draws(self, context: Array | None, count: int, seed: int) -> Parameters:
        """Return draws from the posterior, given the context (A, k) of the survey's areas."""

    def with_tables(self, draws: Parameters, seed: int) -> Parameters:
        """Complete draws from the graph's posterior with whatever the response needs."""


class InformativeSampling(UnitSolver, Protocol):
    """A solver that allows for how the survey was selected."""

    @property
    def as_sampled(self) -> tuple[UnitResponse, Sample]:
        """The response model of the sampled units, and their data, on the model's scale."""

    @property
    def among_sampled(self) -> UnitResponse:
        """The response model of the sampled units, on the user's scale."""

    def remainder(self, area: int) -> UnitResponse:
        """Return the response model of the units of a sampled area that were not selected."""

    def selection_p_values(self, psi: Parameters, method: str) -> tuple[float, float | None]:
        """Return p-values for the hypotheses that the unit weights and the area weights do not depend on y.

        The second is None if there are no area weights.
        """


def is_linear(response: UnitResponse) -> TypeGuard[LinearResponse]:
    """Return whether the response declares the closed forms of a `LinearResponse`."""
    return response.is_linear


def pooling_response(solver: UnitSolver) -> PoolingResponse | None:
    """Return the solver's response if it declares that its effects can be pooled, and otherwise None."""
    return cast(PoolingResponse, solver.response) if solver.capabilities.can_pool else None


def is_placing(response: UnitResponse) -> TypeGuard[PlacingResponse]:
    """Return whether the response can place its units on a latent scale."""
    return isinstance(response, PlacingResponse)


def is_unit_level(solver: Solver) -> TypeGuard[UnitSolver]:
    """Return whether the solver declares a unit-level model."""
    return solver.capabilities.level == "unit"


def has_posterior(solver: Solver) -> TypeGuard[PosteriorSolver]:
    """Return whether the solver declares that it predicts from its own posterior."""
    return solver.capabilities.has_posterior


def is_informative(solver: Solver) -> TypeGuard[InformativeSampling]:
    """Return whether the solver declares that it allows for informative sampling."""
    return solver.capabilities.informative_sampling


def draws_parameters(solver: Solver) -> TypeGuard[DrawingSolver]:
    """Return whether the solver draws its parameters because it cannot simulate surveys."""
    return not solver.capabilities.can_simulate


def has_scalar_independent_areas(solver: Solver) -> TypeGuard[IndependentSolver]:
    """Return whether the solver declares one effect for each area, and areas that are independent."""
    return solver.capabilities.independent_areas and solver.capabilities.scalar_effect


def scalar_law(solver: Solver, conditioned: Conditioned, areas: Areas) -> ScalarLaw:
    """Return the distribution of these areas' effects. The solver must declare a scalar effect."""
    assert solver.capabilities.scalar_effect, "the caller must first ask whether the effect is scalar"
    return conditioned.select(areas)  # type: ignore[return-value]


def jointly(solver: Solver, psi: Parameters, observed: Observed | None = None) -> JointConditioned | None:
    """Return the joint distribution of the effects given the data, or None if the areas are independent."""
    return None if solver.capabilities.independent_areas else cast(JointConditioned, solver.condition(psi, observed))


def require_independent_areas(capabilities: Capabilities, what: str) -> None:
    """Refuse work that treats each area by itself, unless the solver declares that this is sound."""
    if not capabilities.independent_areas:
        raise InputError(f"{what} takes the areas to be independent, and under this model they are not.")
