"""Two independent solvers as one: whether a response is positive, and how large it is if so.

An area's first effect is that of the amounts, and its second is that of the chance of a positive response.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from saeppl.core.adjustment import adjusted_form
from saeppl.core.arrays import AREA, Array, Effects, Observed, Parameters, Rows, Sample
from saeppl.core.contract import Assessment, Capabilities, EffectLaw, EffectMoments, Simulated
from saeppl.core.independence import AreaByArea
from saeppl.core.scales import Scale
from saeppl.core.streams import generator, substream
from saeppl.solvers.logit.exact import ExactLogit
from saeppl.solvers.mixed.solver import INCLUDED, MixedSolver
from saeppl.solvers.responses.normal import NormalErrorResponse

ZERO_TERMS = "_zero_terms"  # the matrix in `Rows.columns` whose terms model the chance of a positive response
_MODEL_Y = "_model_y"  # a replicate keeps its amounts on the model's scale, since mapping them back can clip
_IS_POSITIVE = "_is_positive"


def chance_terms(rows: Rows) -> Array:
    """Return the design matrix (n, p) of the chance of a positive response."""
    return rows.columns.get(ZERO_TERMS, rows.x)


def as_binary(sample: Sample) -> Sample:
    """Return the sample as the model of the chance sees it."""
    is_positive = sample.observed.get(_IS_POSITIVE, sample.observed["y"] > 0)
    return Sample(Rows(chance_terms(sample.rows)), {"y": is_positive.astype(float)}, sample.sizes)


def as_amounts(sample: Sample, scale: Scale) -> Sample:
    """Return the sample as the model of the amounts sees it, with the zeros marked to be left out."""
    observed = sample.observed
    if _MODEL_Y in observed:
        amounts = {"y": observed[_MODEL_Y], INCLUDED: observed[_IS_POSITIVE]}
    else:
        is_positive = observed["y"] > 0
        y = np.zeros(is_positive.shape)  # a zero has no weight, but the transformation may make it infinite
        y[is_positive] = scale.forward(observed["y"][is_positive][None])[0]
        amounts = {"y": y, INCLUDED: is_positive}
    return Sample(Rows(sample.rows.x), amounts, sample.sizes)


def _entry(effects: Effects, index: int) -> Effects:
    return Effects({AREA: effects.terms[AREA][..., index : index + 1]})


def _paired(first: Effects, second: Effects) -> Effects:
    return Effects({AREA: np.concatenate(np.broadcast_arrays(first.terms[AREA], second.terms[AREA]), axis=-1)})


@dataclass(frozen=True)
class _PairedLaw:
    amounts: EffectLaw
    chance: EffectLaw

    def draw(self, scores: Effects) -> Effects:
        return _paired(self.amounts.draw(_entry(scores, 0)), self.chance.draw(_entry(scores, 1)))


@dataclass(frozen=True)
class TwoPartResponse:
    """A unit's response is positive if its logit exceeds a logistic draw, and is then a nested-error response."""

    amounts: NormalErrorResponse
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return the edges of the amounts' range. Zeros are no sign of a draw below it."""
        return -np.inf, self.amounts.edges(psi)[1]

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> tuple[Array, Array]:
        """Draw the errors of the amounts, and the logit that each unit must exceed."""
        shares = generator(substream(seed, 1)).random((draws, len(rows)), dtype=np.float32)
        with np.errstate(divide="ignore"):
            return self.amounts.noise(Rows(rows.x), draws, seed), np.log(shares / (1 - shares))

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: tuple[Array, Array]) -> Array:
        """Return the responses (L, n) under one parameter vector."""
        y = self.amounts.draw(psi, rows, _entry(effects, 0), noise[0])
        logits = _entry(effects, 1).scalar_draws[:, None] + chance_terms(rows) @ psi["beta_positive"][0]
        return np.where(logits > noise[1], y, 0.0)


@dataclass(frozen=True)
class TwoPartSolver(AreaByArea):
    """The parts share no parameter, so each is fitted and conditioned by itself."""

    sample: Sample
    amounts: MixedSolver
    chance: ExactLogit
    scale: Scale
    response: TwoPartResponse

    @property
    def capabilities(self) -> Capabilities:
        """A unit-level model with two effects for each area."""
        return Capabilities(level="unit", terms={AREA: 2})

    def adjusted(self, method: str) -> str:
        """Return the method that keeps both area variances positive."""
        return adjusted_form(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit both parts to each data set. The logistic part has no restricted likelihood."""
        sample = self.sample.observing(observed)
        amounts = self.amounts.estimate(as_amounts(sample, self.scale).observed, method)
        return _joined(amounts, self.chance.estimate(as_binary(sample).observed, _unrestricted(method), start))

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        chance = self.chance.leave_out(areas, _unrestricted(method), start)
        return _joined(self.amounts.leave_out(areas, method, start), chance)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Add the parts' likelihoods. Both are those of the response on the user's scale."""
        amounts, chance = self.amounts.assess(psi, method), self.chance.assess(psi, _unrestricted(method))
        jacobian = float(self.scale.log_slope(self.sample.y[self.sample.y > 0]).sum())
        return replace(
            chance,
            loglik=amounts.loglik + chance.loglik + jacobian,
            full_loglik=amounts.full_loglik + chance.full_loglik + jacobian,
            n_parameters=amounts.n_parameters + chance.n_parameters,
            standard_errors={**amounts.standard_errors, **chance.standard_errors},
            covariances={**amounts.covariances, **chance.covariances},
            measure="a density of the response",  # against a measure with an atom at zero, as for a hurdle graph
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw both effects and the responses at the survey's covariates."""
        amounts = self.amounts.simulate(psi, count, rng)
        chance = self.chance.simulate(psi, count, rng)
        is_positive, model_y = chance.observed["y"] > 0, amounts.observed["y"]
        y = np.where(is_positive, self.scale.inverse(model_y), 0.0)
        return Simulated(
            _paired(amounts.effects, chance.effects), {"y": y, _MODEL_Y: model_y, _IS_POSITIVE: is_positive}
        )

    def law_given(self, psi: Parameters, sample: Sample) -> _PairedLaw:
        """Return the law of both effects of any sample's areas. They stay independent given the data."""
        amounts = self.amounts.law_given(psi, as_amounts(sample, self.scale))
        return _PairedLaw(amounts, self.chance.law_given(psi, as_binary(sample)))

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of "u" and "u_positive"."""
        return {**self.amounts.effect_moments(psi), "u_positive": self.chance.effect_moments(psi)["u"]}


def _unrestricted(method: str) -> str:
    return method.replace("reml", "ml")


def _joined(amounts: Parameters, chance: Parameters) -> Parameters:
    return Parameters(
        {**amounts.values, **chance.values}, amounts.converged & chance.converged, {**amounts.at_zero, **chance.at_zero}
    )
