"""The built-in models on a field: each row's linear predictor is x'β plus one entry of each of a few scaled parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import linalg, sparse

from saeppl.core.adjustment import adjustment_power
from saeppl.core.arrays import AREA, CLUSTER, WHOLE_AREA, Areas, Array, Observed, Sample
from saeppl.core.contract import Capabilities
from saeppl.data.labels import shown
from saeppl.data.places.geography import Geography
from saeppl.solvers.dependent.cholesky import Pattern
from saeppl.solvers.dependent.model import Expansion, NamedEffect, Prior, Readout, Values
from saeppl.solvers.dependent.normal import Field
from saeppl.solvers.dependent.observations import Observation
from saeppl.solvers.dependent.parts import Part
from saeppl.solvers.dependent.space import LOADINGS, VarianceSpace


@dataclass(frozen=True)
class Component:
    """A part of the field, with the effect that it belongs to."""

    effect: str  # "u" or "v"
    part: Part
    at_places: Array | None  # the part's entry at each place of the geography, or None if it has one for each cluster


class AdditiveModel:
    """A `LatentModel` whose rows have the linear predictor x'β + u, or x'β + u + v."""

    def __init__(
        self, sample: Sample, geography: Geography, components: Sequence[Component], observation: Observation
    ) -> None:
        self.sample, self.observation = replace(sample, places=geography.surveyed), observation
        self._geography, self._components = geography, components
        sizes = [one.part.size for one in components]
        self._starts = starts = np.cumsum(sizes) - sizes
        self.owner = np.repeat(np.arange(len(sizes)), sizes)  # the component of each entry of the field
        # Any component for clusters comes last.
        self.at_places = np.stack(
            [start + one.at_places for start, one in zip(starts, components, strict=True) if one.at_places is not None],
            1,
        )
        entries = self.at_places[geography.surveyed[sample.area]]
        if CLUSTER in sample.rows.groups:
            entries = np.column_stack([entries, starts[-1] + sample.rows.groups[CLUSTER]])
        pairs = [pair for start, one in zip(starts, components, strict=True) for pair in one.part.pairs(start)]
        pattern = Pattern(sum(sizes), [*pairs, *_pairs(entries), *_pairs(self.at_places)])
        constraints = [
            np.zeros((one.part.size, 0)) if one.part.constraints is None else one.part.constraints for one in components
        ]
        self.field = Field(pattern, linalg.block_diag(*constraints))
        self._matrices = sparse.csr_array(
            np.hstack([one.part.on(pattern, start) for start, one in zip(starts, components, strict=True)])
        )
        self.design = incidence(entries, pattern.size)  # (n, N)
        self.pairing = incidence(np.stack([pattern.positions(*pair) for pair in _pairs(entries)], 1), len(pattern))
        self.orthonormal, self.triangle = np.linalg.qr(sample.rows.x / np.sqrt(len(entries)))
        self.orthonormal *= np.sqrt(len(entries))

    @property
    def capabilities(self) -> Capabilities:
        """One effect for each area, and one for each of any clusters."""
        level = "unit" if self.sample.area_rows is None else "area"
        terms = dict.fromkeys([AREA, *self.sample.rows.groups], 1)
        return Capabilities(level=level, terms=terms, ranged=("phi", "rho", "rho_time"))  # type: ignore[arg-type]

    @property
    def measure(self) -> str:
        """What the likelihood is a density or a probability of."""
        return f"a {'density' if self.observation.is_normal else 'probability'} of the response"

    @cached_property
    def _rough(self) -> tuple[Array, Array, Array]:
        """Orthonormal coefficients from a guess at each row's η, with the residuals and their precisions."""
        guess, precision = self.observation.working(self.sample.y)
        roots = np.sqrt(np.minimum(precision, np.median(precision)))
        coefficients = np.linalg.lstsq(self.orthonormal * roots[:, None], guess * roots)[0]
        return coefficients, guess - self.orthonormal @ coefficients, precision

    @cached_property
    def coordinates(self) -> VarianceSpace:
        """The coordinates, in units that suit the data. A normal model's coefficients need no search."""
        _, residuals, precision = self._rough
        is_normal, is_unit_level = self.observation.is_normal, self.sample.area_rows is None
        if is_unit_level:
            unit = residuals.std() / 2 if is_normal else 0.5
        else:
            unit = np.sqrt(np.median(residuals**2 + 0.2 / precision))
        return VarianceSpace(
            [f"sigma2_{one.effect}" for one in self._components],
            {one.part.correlation: one.part.largest for one in self._components if one.part.correlation},
            float(unit),
            float(np.sqrt(np.mean(precision * residuals**2))) if is_normal and is_unit_level else None,
            None if is_normal else np.linalg.inv(self.triangle),
            adjustment_power(self.sample),
        )

    def starts(self) -> tuple[Array, Array]:
        """Return a few combinations of spreads and correlations, since the likelihood may have several maxima."""
        space, count = self.coordinates, len(self._geography.areas)
        rest = [0.0] * (space.error_unit is not None) + ([] if space.to_terms is None else list(self._rough[0]))
        grid = product((0.4, 1.0), *[(0.0, 0.7, 1.2)] * len(space.correlations))
        points = np.array([[*[spread] * len(space.variances), *angles, *rest] for spread, *angles in grid])
        errors = np.full(points.shape[1], count**-0.5)
        for part in space.regressions:
            errors[part] *= space.unit
        return points, errors

    def prior(self, values: Values) -> Prior:
        """Return the parts' precisions side by side."""
        zeros = np.zeros(len(values["sigma2_u"]))
        parts = [(one.part, values.get(one.part.correlation or "", zeros)) for one in self._components]
        coefficients = np.array([own for part, rho in parts for own in part.coefficients(rho)])
        return Prior(self._matrices @ coefficients, sum((part.log_determinant(rho) for part, rho in parts), zeros))

    def scales(self, values: Values) -> Array:
        """Return what multiplies each entry of the field, (N, B)."""
        return np.ascontiguousarray(self.coordinates.loadings(values).T)[self.owner]

    def pair_scales(self, scales: Array) -> Array:
        """Return the product of the scales (N, B) of the two effects at each entry of the pattern, (E, B)."""
        return scales[self.field.pattern.rows] * scales[self.field.pattern.columns]

    def likelihood(self, values: Values, observed: Observed) -> _Rows:
        """Return the likelihood of B data sets under B parameter vectors."""
        return _Rows(self, values, np.ascontiguousarray(observed["y"].T))

    def simulate(self, values: Values, x: Array, rng: np.random.Generator) -> Observed:
        """Draw a data set for each value of the field (N, B)."""
        eta = self.sample.rows.x @ values["beta"].T + self.design @ (self.scales(values) * x)
        return {"y": np.ascontiguousarray(self.observation.draw(eta, values, rng).T)}

    def readouts(self, values: Values, areas: Areas) -> dict[str, Readout]:
        """Read the whole linear predictor under an area-level model, and otherwise u and any clusters' v."""
        loadings, count = self.coordinates.loadings(values), self.at_places.shape[1]
        offset = 0.0 if areas.rows is None else (areas.rows.x @ values["beta"].T)[..., None]
        found = {AREA: Readout(self.at_places[areas.places, None], loadings[:, :count], offset)}
        for term, levels in areas.levels.items():
            found[term] = Readout(self._starts[-1] + np.concatenate(levels)[:, None, None], loadings[:, count:])
        return found

    def named_effects(self, values: Values) -> dict[str, NamedEffect]:
        """Return u in each sampled area, and v in each cluster or at each surveyed time."""
        loadings, geography = self.coordinates.loadings(values), self._geography
        entries = self.at_places[self.sample.places, None]
        count = sum(one.effect == "u" for one in self._components)
        found = {"u": NamedEffect(AREA, Readout(entries[..., :count], loadings[:, :count]))}
        if geography.times is not None:
            areas, first = np.unique(geography.area_of(geography.surveyed), return_index=True)
            own = Readout(entries[first, :, :count], loadings[:, :count])
            found["u"] = NamedEffect(WHOLE_AREA, own, list(shown(geography.areas[areas])))
            found["v"] = NamedEffect(AREA, Readout(entries[..., count:], loadings[:, count:]))
        elif CLUSTER in self.sample.rows.groups:
            clusters = np.flatnonzero(self.owner == count)[:, None, None]
            found["v"] = NamedEffect(CLUSTER, Readout(clusters, loadings[:, count:]))
        return found


def _pairs(entries: Array) -> list[tuple[Array, Array]]:
    return list(combinations_with_replacement(entries.T, 2))


def incidence(entries: Array, size: int) -> sparse.csr_array:
    """Return the 0/1 matrix (n, size) that picks each row's entries (n, K)."""
    count, width = entries.shape
    return sparse.csr_array((np.ones(entries.size), entries.ravel(), np.arange(count + 1) * width), (count, size))


class _Rows:
    """A `RowLikelihood` for responses y (n, B)."""

    def __init__(self, model: AdditiveModel, values: Values, y: Array) -> None:
        self._model, self._values, self._y = model, values, y
        self.is_quadratic = model.observation.is_normal
        self._line = model.sample.rows.x @ values["beta"].T
        self._scales = model.scales(values)
        self._pair_scales = model.pair_scales(self._scales)
        self._constant = model.observation.constant(y, values)

    def _eta(self, x: Array) -> Array:
        return self._line + self._model.design @ (self._scales * x)

    def _to_field(self, by_row: Array) -> Array:
        return self._model.design.T @ by_row

    def expand(self, x: Array) -> Expansion:
        value, slope, information = self._model.observation.expand(self._y, self._eta(x), self._values)
        information = self._pair_scales * (self._model.pairing.T @ information)
        return Expansion(value.sum(axis=0) + self._constant, self._scales * self._to_field(slope), information)

    def _row_bends(self, eta: Array, covariance: Array) -> Array:
        model = self._model
        variance = model.pairing @ (model.field.pattern.copies[:, None] * self._pair_scales * covariance)
        return model.observation.information_slope(eta) * variance / -2

    def bend(self, x: Array, covariance: Array) -> Array:
        return self._scales * self._to_field(self._row_bends(self._eta(x), covariance))

    def gradient(self, x: Array, covariance: Array, shift: Array) -> dict[str, Array]:
        model, eta = self._model, self._eta(x)
        _, slope, information = model.observation.expand(self._y, eta, self._values)
        in_eta = slope - information * (model.design @ (self._scales * shift)) + self._row_bends(eta, covariance)
        in_scales = x * self._to_field(in_eta) + shift * self._to_field(slope)
        in_scales -= model.field.pattern.multiply(covariance * (model.pairing.T @ information), self._scales)
        return {"beta": in_eta.T @ model.sample.rows.x, LOADINGS: np.add.reduceat(in_scales, model._starts).T}
