"""Put a response transformation around any solver that works on the model's scale."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saeppl.core.arrays import Array, Observed, Parameters, Sample
from saeppl.core.contract import Assessment, IndependentSolver, ScalarLaw, Simulated, UnitResponse
from saeppl.core.scales import Scale
from saeppl.solvers.wrappers.forwarding import Forwarding
from saeppl.solvers.wrappers.transform_search import ScaleSearch

# Replicates under a fixed transformation keep their model-scale values, since mapping back can clip.
_MODEL_Y = "_model_y"


@dataclass(frozen=True)
class Scales:
    """The transformation that goes with each parameter vector."""

    fixed: Scale  # the survey's own
    search: ScaleSearch | None = None

    def at(self, psi: Parameters) -> Scale:
        return self.fixed if self.search is None else self.search.at(psi[self.search.name])

    def edges(self, psi: Parameters) -> tuple[float, float]:
        scale = self.at(psi)
        limits = np.array([np.ravel(limit)[0] for limit in scale.limits])
        lower, upper = np.where(np.isfinite(limits), scale.inverse(limits[None])[0], limits)
        return lower, upper

    def forward(self, psi: Parameters, observed: Observed) -> Array:
        return observed[_MODEL_Y] if _MODEL_Y in observed else self.at(psi).forward(observed["y"])


@dataclass(frozen=True)
class TransformedSolver(Forwarding):
    """Refits a fitted transformation with each data set, but holds it still when an area is left out."""

    sample: Sample
    inner: IndependentSolver
    scales: Scales
    response: UnitResponse

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        search = self.scales.search
        if search is None:
            y = observed[_MODEL_Y] if _MODEL_Y in observed else self.scales.fixed.forward(observed["y"])
            return self.inner.estimate({"y": y}, method, start)
        value = search.estimate(observed["y"], method)
        psi = self.inner.estimate({"y": search.at(value).forward(observed["y"])}, method, start)
        return psi.adding(**{search.name: value})

    def assess(self, psi: Parameters, method: str) -> Assessment:
        inner = self.inner.assess(psi, method)
        jacobian = float(self.scales.fixed.log_slope(self.sample.y).sum())
        return replace(
            inner,
            full_loglik=inner.full_loglik + jacobian if np.isfinite(jacobian) else np.nan,
            n_parameters=inner.n_parameters + (self.scales.search is not None),
        )

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        simulated = self.inner.simulate(psi, count, rng)
        scale, model_y = self.scales.at(psi), simulated.observed["y"]
        y = scale.inverse(model_y)
        if self.scales.search is None:
            return replace(simulated, observed={"y": y, _MODEL_Y: model_y})
        # Refitting the transformation takes logs, which a draw at the very edge of the range lacks.
        y = np.where(np.isfinite(scale.log_slope(y)), y, self.sample.y.min())
        return replace(simulated, observed={"y": y})

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        return self.inner.law_given(psi, sample.observing({"y": self.scales.forward(psi, sample.observed)}))
