"""The indicators of an area-level model: θ itself, and the user's functions of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from saeppl.core.arrays import Array
from saeppl.errors import InputError
from saeppl.indicators.catalogue import IndicatorRequest, requested


@dataclass(frozen=True)
class ThetaFunction:
    """An indicator of an area-level model: a function of θ, or θ itself if `function` is None."""

    name: str
    function: Callable[[Array], Any] | None
    is_total = False
    bounds = (-np.inf, np.inf)

    @property
    def summand(self) -> str | None:
        """What is summed when areas are combined: "y" for θ, which is taken as a population mean, or else None."""
        return "y" if self.is_theta else None

    @property
    def is_theta(self) -> bool:
        """Whether the indicator is θ itself."""
        return self.function is None

    def __call__(self, theta: Array) -> Array:
        if self.function is None:
            return theta
        advice = f"The function for {self.name!r} must map an array of θ to an array, entry by entry, as np.exp does."
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(theta.copy()), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{advice} It failed with: {error}") from error
        if values.shape != theta.shape:
            raise InputError(advice)
        return values


def theta_functions(request: IndicatorRequest) -> list[ThetaFunction]:
    """Return the requested indicators of an area-level model. The only built-in name is "theta"."""
    chosen = [ThetaFunction(name, function) for name, function in requested(request)]
    for indicator in chosen:
        if indicator.is_theta and indicator.name != "theta":
            raise InputError(
                f"An area-level model has no units to compute {indicator.name!r} from. It reports 'theta', the "
                "quantity that the direct estimates measure, or any function of it given as {'name': function}."
            )
    return chosen
