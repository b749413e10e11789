"""The base of a solver that wraps another and changes only some of what it does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from saeppl.core.arrays import Array, Observed, Parameters
from saeppl.core.contract import Assessment, Capabilities, Simulated
from saeppl.core.independence import AreaByArea


class Forwarding(AreaByArea):
    """Passes the contract on to `inner`, whose areas are independent. A subclass gives its own `law_given`."""

    inner: Any

    @property
    def capabilities(self) -> Capabilities:
        return self.inner.capabilities

    def adjusted(self, method: str) -> str:
        return self.inner.adjusted(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        return self.inner.estimate(observed, method, start)

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        return self.inner.leave_out(areas, method, start)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        return self.inner.assess(psi, method)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        return self.inner.simulate(psi, count, rng)

    def unconstrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        return self.inner.unconstrain(values)

    def constrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        return self.inner.constrain(values)
