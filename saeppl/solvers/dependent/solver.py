"""The solver of every model whose effects are one normal field."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from saeppl.core.adjustment import PENALISED, adjusted_form, is_adjusted
from saeppl.core.arrays import Areas, Array, Effects, Observed, Parameters, Sample, take_columns
from saeppl.core.contract import Assessment, Capabilities, EffectMoments, Simulated, UnitResponse
from saeppl.core.optimise import Maximum, Objective, bfgs, is_loose, newton, search_values
from saeppl.core.remembered import Remembered
from saeppl.solvers.dependent.laplace import LaplaceLikelihood
from saeppl.solvers.dependent.law import FieldLaw
from saeppl.solvers.dependent.model import LatentModel, NamingModel
from saeppl.solvers.dependent.normal import SparseNormal

PRECISE, REPLICATE = 1e-8, 2e-3  # tolerances in the log-likelihood
_FIELD = "_field"  # simulated surveys keep the whole field behind them, so that any area's truth can be read
_FIRST = np.zeros(1, dtype=int)


class SparseSolver:
    """Integrates the field out by Laplace's approximation, which is exact for a normal linear model."""

    def __init__(self, model: LatentModel, response: UnitResponse | None = None) -> None:
        self.model, self.response = model, response
        self._conditioned = Remembered()

    @property
    def sample(self) -> Sample:
        """The survey."""
        return self.model.sample

    @property
    def capabilities(self) -> Capabilities:
        """The model's capabilities, for areas that depend on each other."""
        return replace(self.model.capabilities, independent_areas=False, can_leave_out=False)

    def objective(self, observed: Observed, method: str, tolerance: float) -> Objective:
        """Return the function that a method maximises."""
        return LaplaceLikelihood(self.model, observed, is_adjusted(method), tolerance)

    def adjusted(self, method: str) -> str:
        """Return the form of `method` that keeps the variances off zero."""
        return adjusted_form(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of a batch, starting from the fits in `start` if they are given."""
        count = len(observed["y"])
        with np.errstate(all="ignore"):
            if start is None:
                maxima = [self._fit(take_columns(observed, np.array([at])), method) for at in range(count)]
            else:
                starts = [maximum_of(start, at * len(start) // count) for at in range(count)]
                maxima = self._refit(observed, method, starts)
            return self._parameters(maxima, observed)

    def _fit(self, observed: Observed, method: str) -> Maximum:
        space, likelihood = self.model.coordinates, self.objective(observed, method, PRECISE)
        points, errors = self.model.starts()
        point = points[likelihood(points, np.zeros(len(points), dtype=int)).value.argmax()]
        limits = np.where(space.is_transformed, 1e3, 1e5 * errors)
        return newton(likelihood, Maximum(point, np.diag(errors), limits, -np.inf, False), 0, PRECISE)

    def _refit(self, observed: Observed, method: str, starts: list[Maximum]) -> list[Maximum]:
        space, bases = self.model.coordinates, np.array([start.basis for start in starts])
        # A parameter that the fit left free, such as the correlation of an effect that vanished, takes short steps.
        bases = bases / np.maximum(np.linalg.norm(bases[:, space.is_transformed], axis=1, keepdims=True), 1)
        likelihood = self.objective(observed, method, REPLICATE)
        points, converged = bfgs(likelihood, space.off_zero(np.array([one.point for one in starts]), bases), bases)
        found = [replace(start, point=point, converged=True) for start, point in zip(starts, points, strict=True)]
        for at in np.flatnonzero(~converged).tolist():
            found[at] = newton(self.objective(observed, method, 1e-6), found[at], at, 1e-4)
        return found

    def _parameters(self, maxima: Sequence[Maximum], observed: Observed) -> Parameters:
        space, search = self.model.coordinates, search_values(maxima)
        points = search["_point"]
        return Parameters(
            space.parameters(points) | search, np.array([one.converged for one in maxima]), space.at_zero(points)
        )

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Fail, since the capabilities say that no area can be left out."""
        raise AssertionError("the caller must first ask whether areas can be left out")

    def _loglik(self, psi: Parameters, method: str) -> float:
        plain = "ml" if method == PENALISED else method.removeprefix("adjusted-")
        likelihood = self.objective(self.sample.observed, plain, PRECISE)
        with np.errstate(all="ignore"):
            return float(likelihood(psi["_point"], _FIRST).value[0])

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the log-likelihood, and the estimates' covariance from its curvature."""
        best, space = maximum_of(psi, 0), self.model.coordinates
        loose = is_loose(self.objective(self.sample.observed, method, PRECISE), best.basis, best.limits)

        def slopes_along(directions: Array) -> dict[str, Array]:
            above, below = (space.parameters(best.point + step * directions) for step in (1e-4, -1e-4))
            names = [name for name in above if not name.startswith("_")]
            return {name: (above[name] - below[name]).reshape(len(directions), -1) / 2e-4 for name in names}

        with np.errstate(invalid="ignore"):  # a failed fit may have infinite parameters
            slopes, moved = slopes_along(best.basis.T), slopes_along(np.diag(loose * 1.0))
        free = [name for name in moved if moved[name].any()]
        for name in (*free, *(name for name, is_zero in psi.at_zero.items() if is_zero[0])):
            slopes[name] = np.full_like(slopes[name], np.nan)
        stacked, loglik = np.hstack(list(slopes.values())), self._loglik(psi, method)
        return Assessment.with_covariances(
            psi,
            {tuple(slopes): stacked.T @ stacked},
            loglik=loglik,
            full_loglik=loglik,
            n_parameters=len(loose),
            undetermined=[] if psi.boundary[0] else free,  # an effect that has vanished has no correlation
            measure=self.model.measure,
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw the field and a survey `count` times, shared equally among the parameter vectors."""
        model, size = self.model, self.model.field.pattern.size
        values, prior = _for_each(psi, count), model.prior(psi.values)
        scores = rng.standard_normal((size, len(psi), count // len(psi))).swapaxes(1, 2)
        drawn = SparseNormal(model.field, prior.precision).draw(scores) + np.reshape(
            prior.mean + np.zeros((size, 1)), (size, 1, -1)
        )
        x = drawn.swapaxes(1, 2).reshape(size, count)
        terms = self._read(values, x, self.sample.areas)
        return Simulated(Effects({**terms, _FIELD: x[..., None, None]}), model.simulate(values, x, rng))

    def _read(self, values: Mapping[str, Array], x: Array, areas: Areas) -> dict[str, Array]:
        """Return these areas' effects (levels, B, 1, D) at values of the field (N, B)."""
        readouts = self.model.readouts(values, areas)
        return {term: readout.with_offset(readout.of(x[:, None])) for term, readout in readouts.items()}

    def true_effects(self, psi: Parameters, simulated: Simulated, areas: Areas, scores: Effects) -> Effects:
        """Return the effects behind simulated surveys. The field holds those of the unsampled areas too."""
        x = simulated.effects.terms[_FIELD][..., 0, 0]
        return Effects(self._read(_for_each(psi, x.shape[1]), x, areas))

    def condition(self, psi: Parameters, observed: Observed | None = None) -> FieldLaw:
        """Return the effects' distribution given the survey, or given other data sets."""
        data = self.sample.observed if observed is None else observed
        return self._conditioned.get(psi, data, lambda: FieldLaw(self.model, psi.values, data))

    def prior(self, psi: Parameters) -> FieldLaw:
        """Return the effects' distribution given no data."""
        return self._conditioned.get(psi, None, lambda: FieldLaw(self.model, psi.values, None))

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of the model's named effects."""
        law, found = self.condition(psi), {}
        for name, effect in cast(NamingModel, self.model).named_effects(psi.values).items():
            variance = law.covariance(effect.readout, effect.readout)[:, 0, 0, 0]
            mean = law.mean(effect.readout)[:, 0, 0, 0]
            found[name] = EffectMoments(effect.term, mean, np.sqrt(np.maximum(variance, 0)), effect.labels)
        return found

    def unconstrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Fail, since only methods for independent areas move the parameters themselves."""
        raise AssertionError("the caller must first ask whether the areas are independent")

    constrain = unconstrain


def maximum_of(psi: Parameters, index: int) -> Maximum:
    """Return where the search for one parameter vector ended."""
    return Maximum(psi["_point"][index], psi["_basis"][index], psi["_limits"][index], np.nan, True)


def _for_each(psi: Parameters, count: int) -> dict[str, Array]:
    """Return the parameters for each of `count` data sets, of which each vector serves an equal run."""
    return take_columns(psi.values, np.arange(count) * len(psi) // count)
