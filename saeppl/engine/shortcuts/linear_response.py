"""The responses of a graph with one linear predictor, given the term that the effect adds to it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters, Rows
from saeppl.core.contract import UnitErrors
from saeppl.core.normals import normal_errors
from saeppl.core.remembered import RememberedByValue
from saeppl.engine.linker.aligned import AlignedGenerator
from saeppl.engine.shortcuts.counts import CountErrors, CountFamily
from saeppl.engine.shortcuts.error_table import LocationErrors
from saeppl.engine.shortcuts.family import LocationFamily
from saeppl.engine.shortcuts.predictor import LinearPredictor


class LinearGraphResponse(ABC):
    """The part of a `LinearResponse` that does not depend on the distribution."""

    is_linear = True

    def __init__(self, predictor: LinearPredictor) -> None:
        self.predictor = predictor
        self._coefficients = RememberedByValue(self._find_coefficients, predictor.parameters)

    def coefficients(self, psi: Parameters) -> Array:
        """Return the coefficients of the linear predictor, (B, p)."""
        return self._coefficients(psi)

    def precision(self, rows: Rows) -> Array:
        """Return ones (n,), since all units share one distribution of errors."""
        return np.ones(len(rows))

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return infinite edges, since no transformation limits the range of the draws."""
        return -np.inf, np.inf

    @abstractmethod
    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> UnitErrors:
        """Return the distribution of a response given its centre."""

    @abstractmethod
    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any:
        """Draw the unit-level random numbers."""

    @abstractmethod
    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any) -> Array:
        """Return responses (L, n) under one parameter vector, from L draws of the area's term."""

    def _find_coefficients(self, psi: Parameters) -> Array:
        return self.predictor.coefficients(psi.values)

    def _centres(self, psi: Parameters, rows: Rows, effects: Effects) -> Array:
        return rows.x @ self.coefficients(psi)[0] + effects.scalar_draws[:, None]


class LocationResponse(LinearGraphResponse):
    """A response that is, or whose log is, the centre plus a tabulated error."""

    def __init__(self, predictor: LinearPredictor, family: LocationFamily) -> None:
        super().__init__(predictor)
        self._family = family
        self._errors = RememberedByValue(self._tabulate, predictor.parameters)

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> LocationErrors:
        """Return the table of the errors. `precision` is ignored."""
        return self._errors(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Array:
        """Draw a standard normal score for each draw and unit."""
        return normal_errors(seed, draws, len(rows))

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Array) -> Array:
        """Return responses (L, n) under one parameter vector, from L draws of the area's term."""
        return self.errors(psi).respond(self._centres(psi, rows, effects), noise)

    def _tabulate(self, psi: Parameters) -> LocationErrors:
        return LocationErrors(self._family, [one[:, 0] for one in self.predictor.arguments(psi.values)])


class CountResponse(LinearGraphResponse):
    """A count whose arguments are smooth functions of the centre."""

    def __init__(self, predictor: LinearPredictor, family: CountFamily, usual: Array) -> None:
        super().__init__(predictor)
        self._family, self._usual = family, usual
        self._errors = RememberedByValue(self._describe, predictor.parameters)

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> CountErrors:
        """Return the distribution of a count given its centre. `precision` is ignored."""
        return self._errors(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> tuple[np.random.SeedSequence, dict, int]:
        """Return the seed and an empty cache, through which calls to `draw` share their random numbers."""
        return seed, {}, draws

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any) -> Array:
        """Return counts (L, n) under one parameter vector, from L draws of the area's term."""
        seed, memory, draws = noise
        centres = self._centres(psi, rows, effects)
        arguments = [one[0] for one in self.predictor.arguments(psi.values, centres.reshape(1, -1))]
        rng = AlignedGenerator.branch(AlignedGenerator(seed, memory, effects.draws // draws, draws * len(rows)))
        with np.errstate(all="ignore"):
            return getattr(rng, self._family.name)(*arguments).astype(float).reshape(centres.shape)

    def _describe(self, psi: Parameters) -> CountErrors:
        return CountErrors(self._family, self.predictor.link(psi), self._usual, len(psi))
