"""The base of a solver that wraps another and changes only some of what it does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from saeppl.core.arrays import Array, Observed, Parameters
from saeppl.core.contract import Assessment, Capabilities, EffectMoments, Simulated
from saeppl.core.independence import AreaByArea


class Forwarding(AreaByArea):
    """A solver that passes each call on to `inner`. A subclass adds `law_given`, which serves independent areas."""

    inner: Any

    @property
    def capabilities(self) -> Capabilities:
        """Return the wrapped solver's capabilities."""
        return self.inner.capabilities

    def adjusted(self, method: str) -> str:
        """Return the wrapped solver's adjusted form of the method."""
        return self.inner.adjusted(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set with the wrapped solver."""
        return self.inner.estimate(observed, method, start)

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the wrapped solver without each of these areas in turn."""
        return self.inner.leave_out(areas, method, start)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the wrapped solver's likelihood and standard errors."""
        return self.inner.assess(psi, method)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` surveys from the wrapped solver."""
        return self.inner.simulate(psi, count, rng)

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of the wrapped solver's effects, on the model's scale."""
        return self.inner.effect_moments(psi)

    def unconstrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Put the parameters on the wrapped solver's unbounded scales."""
        return self.inner.unconstrain(values)

    def constrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Undo `unconstrain`."""
        return self.inner.constrain(values)
