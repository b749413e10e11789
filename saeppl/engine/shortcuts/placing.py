"""A graph's response as a location family whose centre and spread may be any functions of the row and the effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters, Rows
from saeppl.core.latent import Latent, Places
from saeppl.core.remembered import RememberedByValue
from saeppl.engine.laplace.response import SeveralEffectsResponse
from saeppl.engine.linker.program import Runnable
from saeppl.engine.quadrature.response import GraphResponse
from saeppl.engine.shortcuts.error_table import LocationErrors
from saeppl.engine.shortcuts.family import LocationFamily
from saeppl.engine.shortcuts.predictor import by_row
from saeppl.engine.shortcuts.reading import Reading


class PlacedResponse:
    """A `PlacingResponse` that evaluates the graph's centre and spread, and leaves simulation to `inner`.

    The error is tabulated for one unit of the survey, the reference. Other units' spreads are relative to its own.
    """

    is_linear = False

    def __init__(self, inner: GraphResponse | SeveralEffectsResponse, reading: Reading, survey: Rows) -> None:
        assert isinstance(reading.family, LocationFamily)
        self._inner, self._reading, self._family = inner, reading, reading.family
        self._reference = survey.take(slice(1)).in_new_levels()
        self._at_reference = RememberedByValue(self._tabulate, inner.functions.parameters)

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return the graph's own edges."""
        return self._inner.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> Any:
        """Draw the graph's unit-level randomness."""
        return self._inner.noise(rows, draws, seed)

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: Any) -> Array:
        """Draw responses (L, n) from the graph."""
        return self._inner.draw(psi, rows, effects, noise)

    def errors(self, psi: Parameters) -> LocationErrors:
        """Return the reference unit's errors."""
        return self._at_reference(psi)[1]

    def latent(self, psi: Parameters) -> Latent | None:
        """Return the latent form, or None if the error cannot be tabulated."""
        errors = self.errors(psi)
        respond = np.exp if self._family.is_log else np.asarray
        return None if errors.latent is None else Latent(errors.width, errors.standard_below, respond)

    def place(self, psi: Parameters, rows: Rows, effects: Effects, fresh: Mapping[str, Array]) -> Places | None:
        """Return the units' places, or None if the shape of their error differs from the reference's."""
        reading, (reference, errors) = self._reading, self._at_reference(psi)
        programs = [reading.centre, *(reading.arguments[index] for index in reading.varying)]
        centres, *varying = self._evaluate(programs, psi, rows, effects, fresh)
        spreads = None
        for index, values in zip(reading.varying, varying, strict=True):
            own = reference[index][:, None, None]
            if np.allclose(values, own, rtol=1e-9, atol=0):
                continue
            if index != self._family.spread or not ((values > 0) & (values < np.inf)).all():
                return None
            spreads = values / own
        centres = centres + errors.middle[:, None, None] * (1 if spreads is None else spreads)
        return Places(centres, spreads) if np.isfinite(centres).all() else None

    def leading_coefficients(self, psi: Parameters) -> Array | None:
        """Return None, since rows that share one linear predictor may differ in another."""
        return None

    def _tabulate(self, psi: Parameters) -> tuple[list[Array], LocationErrors]:
        found = self._evaluate(self._reading.arguments, psi, self._reference, *self._inner.zero_effects(len(psi)))
        arguments = [one[:, 0, 0] for one in found]
        return arguments, LocationErrors(self._family, arguments)

    def _evaluate(
        self, programs: Sequence[Runnable], psi: Parameters, rows: Rows, effects: Effects, fresh: Mapping[str, Array]
    ) -> list[Array]:
        """Return each program's values, (B, L, n)."""
        if isinstance(self._inner, SeveralEffectsResponse):
            return self._inner.evaluate(programs, psi, rows, effects, fresh)
        drawn = effects.scalars[0].astype(np.int64 if self._inner.functions.is_discrete else float)
        each = [(psi.one(index % len(psi)).values, own[:, None]) for index, own in enumerate(drawn)]
        return [np.array([by_row(program, values, rows, own) for values, own in each]) for program in programs]
