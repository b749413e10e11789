"""Wrap any unit-level solver in Pfeffermann and Sverchkov's correction for informative sampling."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from saeppl.core.adjustment import indispensable_areas
from saeppl.core.arrays import Array, Observed, Parameters, Sample
from saeppl.core.contract import Assessment, Capabilities, ScalarLaw, Simulated, Solver, UnitResponse
from saeppl.core.scales import IdentityScale
from saeppl.data.columns import ZERO_WEIGHT_ADVICE
from saeppl.data.model_columns import Column
from saeppl.data.survey import Survey
from saeppl.errors import InputError, count, listing
from saeppl.solvers.binding import Binding
from saeppl.solvers.informative.complement import (
    LEAST_RATE,
    ExactSampler,
    ResamplingSampler,
    ShiftedResponse,
    WeightedResponse,
)
from saeppl.solvers.informative.options import Informative
from saeppl.solvers.informative.parameter_draws import Jackknife
from saeppl.solvers.informative.unsampled_areas import UnsampledAreasLaw
from saeppl.solvers.informative.weight_model import UnitWeights, fit_area_weights
from saeppl.solvers.responses.gamma import GammaResponse
from saeppl.solvers.responses.normal import BackTransformedResponse, NormalErrorResponse
from saeppl.solvers.wrappers.forwarding import Forwarding
from saeppl.solvers.wrappers.transformed import Scales

FEWEST_AREAS = 8
MOST_DELETIONS = 300
_BATCH_CELLS = 2_000_000  # the most deleted areas × units × terms in one batch of jackknife refits
_STRONGEST_TILT = 1.0  # the standard deviation of a unit's log weight, beyond which resampling falls short


def weight_columns(informative: Informative | None) -> list[Column]:
    """Return the weight columns that the survey must have, or none if sampling is not informative."""
    names = [] if informative is None else [informative.weights, informative.area_weights]
    return [
        Column(name, positive=True, advice=ZERO_WEIGHT_ADVICE, is_weight=True, is_survey_weight=True)
        for name in names
        if name
    ]


def allowing_for(
    informative: Informative | None,
    binding: Binding,
    survey: Survey,
    response: UnitResponse | None = None,
    scales: Scales | None = None,
) -> Binding:
    """Return the binding with its solver corrected for informative sampling, or unchanged if `informative` is None.

    The binding's solver and `response` must describe the sampled units, on the model's scale.
    """
    if informative is None:
        return binding
    inner: Any = binding.solver
    solver = InformativeSolver(
        survey, informative, inner, response or inner.response, scales or Scales(IdentityScale())
    )
    by_term = [*binding.by_term, "weight_x", "weight_xy"]
    return replace(binding, solver=solver, by_term=by_term, uses_weights=True, notes=[*binding.notes, *solver.notes])


class InformativeSolver(Forwarding):
    """A solver that fits `inner` to the sample, and uses a model of the weights to describe unsampled units."""

    def __init__(
        self, survey: Survey, informative: Informative, inner: Solver, plain: UnitResponse, scales: Scales
    ) -> None:
        self.sample = survey.sample
        self.inner = inner
        self._plain = plain
        # The weights' model is in T(y), so a fitted transformation is held at its estimate.
        search = scales.search
        self._scales = Scales(scales.fixed)
        self._held = {search.name: search.anchor[1]} if search and search.anchor else {}
        self._y = scales.fixed.forward(self.sample.y)
        self._weights = _probability_weights(survey, informative.weights)
        self._unit_model = UnitWeights(self.sample, self._y, self._weights, informative.interaction)
        self._log_area_weights = _log_area_weights(survey, informative.area_weights)
        self._deleted, self.notes = _deletable_areas(survey)
        self._jackknives: dict[str, Jackknife] = {}
        has_formulas = isinstance(plain, NormalErrorResponse | GammaResponse)
        sampler = ExactSampler(plain) if has_formulas else ResamplingSampler(plain)  # type: ignore[arg-type]
        self._weighted = WeightedResponse(sampler, self._scales)
        self.response: UnitResponse = self._weighted
        constant = np.array([term == "Intercept" for term in survey.coding.terms], dtype=float)
        if isinstance(plain, NormalErrorResponse) and plain.error_weights is None and constant.any():
            self.response = ShiftedResponse(self._scales, None, constant)

    @property
    def as_sampled(self) -> tuple[UnitResponse, Sample]:
        """Return the sampled units' response distribution and data, on the model's scale."""
        return self._plain, self.inner.sample

    @property
    def among_sampled(self) -> UnitResponse:
        """Return the sampled units' response distribution, on the user's scale."""
        return BackTransformedResponse(self._plain, self._scales)

    def remainder(self, area: int) -> UnitResponse:
        """Return the response distribution of the unsampled units in a sampled area."""
        units = slice(self.sample.starts[area], self.sample.starts[area] + self.sample.sizes[area])
        return replace(self._weighted, surveyed=(self.sample.rows.take(units), self._y[units], self._weights[units]))

    @property
    def capabilities(self) -> Capabilities:
        """Declare informative sampling, and that surveys cannot be simulated because their weights cannot be."""
        return replace(self.inner.capabilities, can_simulate=False, informative_sampling=True)

    def selection_p_values(self, psi: Parameters, method: str) -> tuple[float, float | None]:
        """Return p-values for the tests that the unit weights and the area weights do not depend on the response.

        The second is None if there are no area weights.
        """
        jackknife = self.jackknife(psi, method)
        unit_p_value = jackknife.p_value(*(name for name in ("weight_y", "weight_xy") if name in psi.values))
        return unit_p_value, jackknife.p_value("area_weight_slope") if "area_weight_slope" in psi.values else None

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit the response's model and the weights' models. `observed` must be the survey itself."""
        assert np.array_equal(observed["y"], self.sample.y[None]), "the weights belong to the survey's own responses"
        psi = self.inner.estimate(self.inner.sample.observed, method, start)
        return self._with_weights(psi, np.ones((1, self.sample.n_areas)))

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the response's model and the weights' models without each of these areas in turn."""
        included = np.arange(self.sample.n_areas) != areas[:, None]
        return self._with_weights(self.inner.leave_out(areas, method, start), included)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the wrapped solver's assessment, adding jackknife standard errors for the weights' parameters."""
        inner = self.inner.assess(psi, method)
        errors, covariances = dict(inner.standard_errors), dict(inner.covariances)
        if psi.converged[0]:
            jackknife = self.jackknife(psi, method)
            names = tuple(filter(_is_weight_parameter, psi.values))
            errors |= {name: jackknife.standard_error(name) for name in names}
            of_weights = jackknife.covariance(*names)
            joint, size = block_diag(*covariances.values(), of_weights), len(of_weights)
            joint[:-size, -size:] = joint[-size:, :-size] = np.nan  # unknown, since the two come from different methods
            covariances = {(*chain(*covariances), *names): joint}
        full_loglik = inner.full_loglik + float(self._scales.fixed.log_slope(self.sample.y).sum())
        n_parameters = inner.n_parameters + len(self._held)
        return replace(
            inner,
            full_loglik=full_loglik,
            n_parameters=n_parameters,
            standard_errors=errors,
            notes=[*inner.notes, *self._cautions(psi)],
            covariances=covariances,
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` sets of responses for the sampled units. No weights are drawn."""
        simulated = self.inner.simulate(psi, count, rng)
        return replace(simulated, observed={"y": self._scales.fixed.inverse(simulated.observed["y"])})

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        """Return each area's effect given the sample. Area weights, if any, correct the unsampled areas."""
        law = self.inner.law_given(psi, sample.observing({"y": self._scales.forward(psi, sample.observed)}))
        if self._log_area_weights is None or sample.sizes.all():
            return law
        return UnsampledAreasLaw(law, psi, sample.sizes == 0)

    def parameter_draws(self, psi: Parameters, method: str, count: int, rng: np.random.Generator) -> Parameters:
        """Draw `count` parameter vectors around the fit, with the jackknife's covariance."""
        return self.jackknife(psi, method).draws(count, rng)

    def jackknife(self, psi: Parameters, method: str) -> Jackknife:
        """Return the delete-one-area jackknife of the fit, which is computed once for each method."""
        if method not in self._jackknives:
            size = max(1, _BATCH_CELLS // self.sample.rows.x.size)
            batches = np.split(self._deleted, range(size, len(self._deleted), size))
            refits = Parameters.join([self.leave_out(areas, method, psi) for areas in batches])
            if not refits.converged.mean() > 0.9:
                raise InputError(
                    f"Only {refits.converged.sum()} of {len(refits)} jackknife refits converged, too few to judge "
                    "the error in the weights' model. Simplify the formula, or leave out the interaction."
                )
            self._jackknives[method] = Jackknife(psi, refits.take(refits.converged), self.sample.n_areas, self.inner)
        return self._jackknives[method]

    def _with_weights(self, psi: Parameters, included: Array) -> Parameters:
        """Fit the weights' models to the `included` areas (B, A), and add their parameters to `psi`."""
        values, converged = self._unit_model.fit(included)
        if self._log_area_weights is not None:
            mean, variance = self.inner.law_given(psi, self.inner.sample).moments()
            values |= fit_area_weights(self._log_area_weights, mean.T, variance.T, included)
        values |= {name: value.repeat(len(psi)) for name, value in self._held.items()}
        return replace(psi.adding(**values), converged=psi.converged & converged)

    def _cautions(self, psi: Parameters) -> list[str]:
        """Return a warning if the weights depend on the response more strongly than the sampler can correct for."""
        rows = self.sample.rows
        plain = self._plain
        slope = psi["weight_y"][0] + (rows.x @ psi["weight_xy"][0] if "weight_xy" in psi.values else 0)
        if isinstance(plain, GammaResponse):
            high = self.inner.law_given(psi, self.inner.sample).quantile(np.full((1, 1, 1), 3.0))[:, 0, 0]
            mean = np.exp(rows.x @ plain.coefficients(psi)[0] + high[self.sample.area])
            if (slope * mean > (1 - LEAST_RATE) * psi["shape"][0]).any():
                return [
                    "The weights rise so fast with the response that the gamma has no population form for its "
                    f"largest values. Their mean is held at {1 / LEAST_RATE:g} times the sample's, so means and "
                    "totals are unreliable. NestedError with transform='log' has no such limit."
                ]
        elif not plain.is_linear:
            centred = self._y - (np.bincount(self.sample.area, self._y) / self.sample.sizes)[self.sample.area]
            if np.std(slope * centred) > _STRONGEST_TILT:
                return [
                    "The weights depend so strongly on the response that resampling corrects only part of the bias."
                ]
        return []


def _is_weight_parameter(name: str) -> bool:
    return name.startswith(("weight_", "area_weight_"))


def _probability_weights(survey: Survey, name: str) -> Array:
    """Return a column of weights (n,), after checking that none is below one."""
    weights = survey.sample.rows.columns[name]
    if (below := weights < 1 - 1e-9).any():
        raise InputError(
            f"Column {name!r} of the survey is below 1 in {count(below.sum(), 'row')}, in area "
            f"{listing(survey.areas[np.unique(survey.sample.area[below])])}. Informative sampling needs one over "
            "the probability of selection, not weights that were rescaled."
        )
    return weights


def _log_area_weights(survey: Survey, name: str | None) -> Array | None:
    """Return each area's log weight (A,), after checking that the column is constant within areas."""
    if name is None:
        return None
    weights = _probability_weights(survey, name)
    sample = survey.sample
    if (uneven := ~np.isclose(weights, weights[sample.starts][sample.area], rtol=1e-6)).any():
        raise InputError(
            f"Column {name!r} of the survey must have one value in each area, but varies in "
            f"{listing(survey.areas[np.unique(sample.area[uneven])])}."
        )
    return np.log(weights[sample.starts])


def _deletable_areas(survey: Survey) -> tuple[Array, list[str]]:
    """Return the areas that the jackknife leaves out in turn, and any note for the user.

    An area that alone determines a coefficient is never left out.
    """
    sample = survey.sample
    needed = indispensable_areas(sample)
    areas = np.flatnonzero(~needed)
    if len(areas) < FEWEST_AREAS:
        raise InputError(
            f"Informative sampling takes its errors from leaving out each area in turn, so it needs at least "
            f"{FEWEST_AREAS} areas that the formula can do without. The survey has {len(areas)}."
        )
    if len(areas) > MOST_DELETIONS:  # choose evenly across the range of sizes, since larger areas matter more
        order = np.lexsort((np.bincount(sample.area, sample.y)[areas], sample.sizes[areas]))
        areas = areas[order[((np.arange(MOST_DELETIONS) + 0.5) * len(areas) / MOST_DELETIONS).astype(int)]]
    note = (
        f"A term of the formula rests on a single area ({listing(survey.areas[needed])}), so the jackknife "
        "understates its error. Merge rare categories."
    )
    return areas, [note] * bool(needed.any())
