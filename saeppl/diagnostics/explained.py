"""How much of the variation the covariates, the effects and each area's own data account for."""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy import special

from saeppl.core.area_contract import AreaFormulas, direct_variances
from saeppl.core.arrays import AREA, Array, Parameters, weighted_moments
from saeppl.core.contract import EffectLaw, JointConditioned, ScalarLaw, Solver, UnitResponse, is_linear, scalar_law
from saeppl.core.streams import stream
from saeppl.prediction.effect_draws import scores_around

_GRID = np.linspace(-7.5, 7.5, 121)
_SCORES = np.linspace(-5, 5, 41)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_ROWS = 1000
_DRAWS = 400


def _prior(solver: Solver, psi: Parameters) -> ScalarLaw:
    """Return the distribution of the sampled areas' effects, given no data."""
    return scalar_law(solver, solver.prior(psi), solver.sample.areas)


def _dependent_spread(solver: Solver, psi: Parameters) -> tuple[float, Array]:
    """Return the expected variance among the effects of areas that depend on each other, and each one's sd (A,).

    A shift that all the areas share is left out: it can be huge under a strong correlation, and the intercept takes it.
    """
    areas, prior = solver.sample.areas, cast(JointConditioned, solver.prior(psi))
    drawn = prior.select(areas).draw(scores_around(solver, areas, np.tile([0.0, 1.0], (len(areas), 1)), None))
    sd = np.diff(drawn.terms[AREA][:, 0, :, 0])[:, 0]
    weights = np.zeros((1, len(areas), 1, solver.capabilities.terms[AREA]))
    weights[0, :, 0, 0] = sd / len(areas)
    return max((sd**2).mean() - prior.variance_of_sum(areas, weights).item(), 0), sd


def _between(solver: Solver, psi: Parameters) -> float:
    """Return the variance that a scalar effect adds among the sampled areas."""
    if solver.capabilities.independent_areas:
        return _prior(solver, psi).moments()[1].mean()
    return _dependent_spread(solver, psi)[0]


def standardised_effects(solver: Solver, psi: Parameters) -> tuple[Array, Array]:
    """Return each area's standardised predicted effect and the weight of its own data, each (A,).

    Both are taken on the scale on which the effect's distribution is normal. Under a normal model they are
    the usual standardised effect and γ. Where an area has several effects, they describe the first.
    """
    areas, is_scalar = solver.sample.areas, solver.capabilities.scalar_effect
    law = solver.condition(psi).select(areas)
    unknown = np.full(len(areas), np.nan)
    if is_scalar and cast(ScalarLaw, law).is_discrete:
        return unknown, unknown

    def first_effect(law: EffectLaw, scores: Array) -> Array:
        drawn = law.draw(scores_around(solver, areas, np.tile(scores, (len(areas), 1)), None))
        return drawn.terms[AREA][:, 0, :, 0]

    prior_quantiles = first_effect(solver.prior(psi).select(areas), _GRID)
    # Where areas depend on each other, the boundary may be that of a correlation, which leaves the effects in place.
    has_one_variance = is_scalar and solver.capabilities.independent_areas
    if psi.boundary[0] and (has_one_variance or not np.ptp(prior_quantiles, axis=1).any()):
        return unknown, np.zeros(len(areas))
    conditional_quantiles = first_effect(law, _SCORES)
    signs = np.sign(prior_quantiles[:, -1:] - prior_quantiles[:, :1])
    scores = np.array(
        [
            np.interp(values, knots, _GRID)
            for values, knots in zip(signs * conditional_quantiles, signs * prior_quantiles, strict=True)
        ]
    )
    mean, variance = weighted_moments(scores, _WEIGHTS)
    shrinkage = np.clip(1 - variance, 0, 1)
    return mean / np.sqrt(np.where(shrinkage > 1e-4, shrinkage, np.nan)), shrinkage


def unit_level_variances(solver: Solver, response: UnitResponse, psi: Parameters) -> tuple[float, float, float]:
    """Return the variances due to the covariates, the area effect and the unit error.

    They are on the scale of the linear predictor if there is one, and are otherwise simulated on the response's.
    A cluster's effect counts with the unit error.
    """
    rows = solver.sample.rows
    if is_linear(response):
        errors = response.errors(psi, response.precision(rows))
        return (rows.x @ response.coefficients(psi)[0]).var(), _between(solver, psi), errors.variance.mean()
    rows = rows.take(slice(None, None, -(-len(rows) // _ROWS))).in_new_levels()
    leading, place = special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)[None], None
    if solver.sample.places is not None:  # one area's normal effect, rescaled, stands for them all
        between, sd = _dependent_spread(solver, psi)
        leading, place = leading * np.sqrt(between) / (sd.max() or 1), solver.sample.places[[sd.argmax()]]
    anywhere = solver.sample.choose(np.array([-1]), ["anywhere"], places=place)
    scores = scores_around(solver, anywhere, leading, 0)
    effects = solver.prior(psi).select(anywhere).draw(scores)
    first, second = (response.draw(psi, rows, effects, response.noise(rows, _DRAWS, stream(0, copy))) for copy in "ab")
    fixed = np.cov(first.mean(axis=0), second.mean(axis=0), ddof=0)[0, 1]
    within = ((first - second) ** 2).mean() / 2
    return max(fixed, 0), max(np.var([first, second]) - fixed - within, 0), within


def area_level_variances(solver: Solver, formulas: AreaFormulas, psi: Parameters) -> tuple[float, float, float]:
    """Return the variances due to the covariates, the area effect and sampling, on the model's scale.

    The last is the median of the areas' sampling variances.
    """
    mean = _prior(solver, psi).moments()[0]
    sampling = direct_variances(formulas, on_model_scale=True)
    known = sampling[np.isfinite(sampling)]
    return mean.var(), _between(solver, psi), float(np.median(known)) if len(known) else np.nan
