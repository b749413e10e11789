"""Place the units of one area, or of its part in a domain, on the response's latent scale."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import AREA, Array, Effects, Parameters, Rows, new_levels
from saeppl.core.contract import LinearResponse, PlacingResponse, UnitResponse, is_linear, is_placing
from saeppl.core.latent import Latent, Places
from saeppl.core.normals import normal_errors
from saeppl.core.streams import stream
from saeppl.data.population.records import AreaUnits
from saeppl.prediction.unit.binned import BinnedUnits, Binner
from saeppl.prediction.unit.classes import PlacedUnits


@dataclass(frozen=True)
class _LinearPlacing:
    """The latent form of a `LinearResponse`."""

    response: LinearResponse

    def latent(self, psi: Parameters) -> Latent | None:
        return self.response.errors(psi).latent

    def leading_coefficients(self, psi: Parameters) -> Array:
        return self.response.coefficients(psi)

    def place(self, psi: Parameters, rows: Rows, effects: Effects, fresh: Mapping[str, Array]) -> Places:
        centres = (self.response.coefficients(psi) @ rows.x.T)[:, None] + effects.scalars[0, ..., None]
        precision = self.response.precision(rows)
        return Places(centres, None if (precision == 1).all() else precision**-0.5)


Placing = PlacingResponse | _LinearPlacing


def placing_of(response: UnitResponse) -> Placing | None:
    """Return what places the response's units on a latent scale, or None if it has no such scale."""
    if is_linear(response):
        return _LinearPlacing(response)
    return response if is_placing(response) else None


class Cell:
    """The units of one area, or of its part in a domain, with the response that they follow."""

    def __init__(self, area: AreaUnits, placing: Placing, binner: Binner, seed: int) -> None:
        self.area = area
        self.placing = placing
        self._binner = binner
        self._seed = seed

    def bins(self, psi: Parameters, width: Array) -> tuple[BinnedUnits, Array] | None:
        """Return the bins that may stand for the units under these parameters, with their scatter (B,)."""
        coefficients = self.placing.leading_coefficients(psi)
        if coefficients is None or (bins := self._binner.bins(coefficients, width)) is None:
            return None
        scatter = bins.scatter(coefficients, width)
        return None if scatter is None else (bins, scatter)

    def fresh_scores(self, effects: Effects, key: object, is_shared: bool) -> dict[str, Array]:
        """Draw the scores of the levels that the survey did not see. A batch may share them."""
        scores = {}
        for term, groups in self.area.rows.groups.items():
            if term != AREA and term in effects.terms:
                count, size = new_levels(groups)[1], effects.terms[term].shape[-1]
                batch = 1 if is_shared else effects.batch
                seed = stream(self._seed, "new levels", self.area.key, term, key)
                drawn = normal_errors(seed, batch * effects.draws, count * size)
                scores[term] = np.moveaxis(drawn.reshape(batch, effects.draws, count, size), 2, 0)
        return scores

    def place(
        self, psi: Parameters, effects: Effects, fresh: Mapping[str, Array], binned: tuple[BinnedUnits, Array] | None
    ) -> list[PlacedUnits] | None:
        """Return sets of units, some with negative weights, whose mixture is the cell's distribution."""
        rows = self.area.rows if binned is None else binned[0].rows
        if (places := self.placing.place(psi, rows, effects, fresh)) is None:
            return None
        shape = (effects.batch, effects.draws, len(rows))

        def by_case(values: Array) -> Array:
            return (values if values.shape == shape else np.broadcast_to(values, shape)).reshape(-1, len(rows))

        offsets: list[Array | None]
        if binned is None:
            weights = np.ones(len(rows)) if self.area.simulated.weights is None else self.area.simulated.weights
            squares, offsets = weights**2, [None]
        else:
            scatter = binned[1][:, None, None]
            weights, squares, offsets = binned[0].weights / 2, binned[0].squares / 2, [-scatter, scatter]
        components = [(places.centres, np.ones((1, 1)))]
        if places.taken is not None:
            taken, chance = places.taken
            gain = by_case(1 / (1 - chance))
            components = [(places.centres, gain), (taken, 1 - gain)]
        spreads = None if places.spreads is None else by_case(places.spreads)
        return [
            PlacedUnits(
                by_case(centres if offset is None else centres + offset), spreads, gain * weights, gain * squares
            )
            for centres, gain in components
            for offset in offsets
        ]
