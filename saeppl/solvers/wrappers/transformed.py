"""Put a response transformation around any solver that works on the model's scale."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from saeppl.core.arrays import Areas, Array, Effects, Observed, Parameters, Sample
from saeppl.core.contract import Assessment, EffectLaw, Simulated, UnitResponse
from saeppl.core.ranks import Reranking
from saeppl.core.remembered import Remembered
from saeppl.core.scales import Scale
from saeppl.solvers.wrappers.forwarding import Forwarding
from saeppl.solvers.wrappers.transform_search import ScaleSearch

# Replicates under a fixed transformation keep their model-scale values, since mapping back can clip.
_MODEL_Y = "_model_y"


@dataclass(frozen=True)
class Scales:
    """The transformation that goes with each parameter vector."""

    fixed: Scale  # the survey's own transformation
    search: ScaleSearch | Reranking | None = None

    def at(self, psi: Parameters) -> Scale:
        """Return the transformation for these parameter vectors."""
        return self.fixed if self.search is None else self.search.at(psi[self.search.name])

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return the responses given to draws that fall below or above the transformation's range."""
        scale = self.at(psi)
        limits = np.array([np.ravel(limit)[0] for limit in scale.limits])
        lower, upper = np.where(np.isfinite(limits), scale.inverse(limits[None])[0], limits)
        return lower, upper

    def forward(self, psi: Parameters, observed: Observed) -> Array:
        """Return the observed responses on the model's scale, (B, n)."""
        return observed[_MODEL_Y] if _MODEL_Y in observed else self.at(psi).forward(observed["y"])


@dataclass(frozen=True)
class TransformedSolver(Forwarding):
    """A solver that transforms the response before passing it to `inner`.

    An estimated transformation is refitted to each data set, but is held fixed when an area is left out.
    """

    sample: Sample
    inner: Any
    scales: Scales
    response: UnitResponse
    _conditioned: Remembered = field(default_factory=Remembered, init=False, repr=False, compare=False)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set on the model's scale, after fitting its transformation if that is estimated."""
        search = self.scales.search
        if search is None:
            y = observed[_MODEL_Y] if _MODEL_Y in observed else self.scales.fixed.forward(observed["y"])
            return self.inner.estimate({"y": y}, method, start)
        value = search.estimate(observed["y"], method)
        psi = self.inner.estimate({"y": search.at(value).forward(observed["y"])}, method, start)
        return psi.adding(**{search.name: value})

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the wrapped solver's assessment, with the transformation's Jacobian in the full likelihood."""
        inner = self.inner.assess(psi, method)
        jacobian = float(self.scales.fixed.log_slope(self.sample.y).sum())
        return replace(
            inner,
            full_loglik=inner.full_loglik + jacobian if np.isfinite(jacobian) else np.nan,
            n_parameters=inner.n_parameters + (self.scales.search is not None),
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` surveys on the model's scale, and transform them back to the user's."""
        simulated = self.inner.simulate(psi, count, rng)
        scale = self.scales.at(psi)
        model_y = simulated.observed["y"]
        y = scale.inverse(model_y)
        if self.scales.search is None:
            return replace(simulated, observed={"y": y, _MODEL_Y: model_y})
        # Refitting takes logs, which are infinite at the edge of the range. Use the survey's lowest response there.
        if isinstance(self.scales.search, ScaleSearch):
            y = np.where(np.isfinite(scale.log_slope(y)), y, self.sample.y.min())
        return replace(simulated, observed={"y": y})

    def prior(self, psi: Parameters) -> Any:
        """Return the effects' distribution given no data, which is joint if the areas depend on each other."""
        return super().prior(psi) if self.capabilities.independent_areas else self.inner.prior(psi)

    def condition(self, psi: Parameters, observed: Observed | None = None) -> Any:
        """Return the effects' distribution given the data. Areas that depend on each other are conditioned at once."""
        if self.capabilities.independent_areas:
            return super().condition(psi, observed)
        data = self.sample.observed if observed is None else observed
        return self._conditioned.get(
            psi, data, lambda: self.inner.condition(psi, {"y": self.scales.forward(psi, data)})
        )

    def true_effects(self, psi: Parameters, simulated: Simulated, areas: Areas, scores: Effects) -> Effects:
        """Return the effects behind simulated surveys, which the transformation does not change."""
        return self.inner.true_effects(psi, simulated, areas, scores)

    def law_given(self, psi: Parameters, sample: Sample) -> EffectLaw:
        """Return the distribution of each area's effect given the transformed sample."""
        return self.inner.law_given(psi, sample.observing({"y": self.scales.forward(psi, sample.observed)}))

    def law_without_data(self, psi: Parameters, areas: Areas) -> EffectLaw:
        """Return the prior of these areas' effects."""
        return self.inner.prior(psi).select(areas)
