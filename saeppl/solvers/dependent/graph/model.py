"""A PyMC graph as a `LatentModel`: the field holds all its effects, standardised as normal scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from saeppl.core.arrays import AREA, Areas, Array, Observed
from saeppl.core.contract import Capabilities
from saeppl.data.survey import Survey
from saeppl.engine.laplace.by_row import ByRow
from saeppl.engine.laplace.likelihood import table_moves
from saeppl.engine.laplace.rows import RowModel
from saeppl.engine.search.pinned import NEGLIGIBLE_INFLUENCE
from saeppl.solvers.dependent.additive import incidence
from saeppl.solvers.dependent.cholesky import Pattern
from saeppl.solvers.dependent.graph.entries import Entries
from saeppl.solvers.dependent.graph.priors import Block, block_of
from saeppl.solvers.dependent.graph.rows import GraphRows, Wiring
from saeppl.solvers.dependent.graph.space import UNBOUNDED, GraphSpace
from saeppl.solvers.dependent.laplace import Mode
from saeppl.solvers.dependent.model import Prior, Readout, Values
from saeppl.solvers.dependent.normal import Field

_FIRST_INFLUENCES = 0.5 * 3.0 ** np.arange(12)
_RANDOM_SUMS = 12


class GraphModel:
    """A graph bound to a survey, whose areas, times and levels may have been widened by a population's."""

    def __init__(self, by_row: ByRow, survey: Survey) -> None:
        self.by_row, functions = by_row, by_row.functions
        self.sample = replace(by_row.sample, places=survey.geography.surveyed)
        self.measure = by_row.structure.measure
        self.entries = entries = Entries(functions, survey, self.sample)
        form, joints = functions.form, [(one, one.joint) for one in functions.effects if one.joint]
        inputs = {name: variable for (kind, name), variable in form.inputs.items() if kind == "parameter"}
        self._programs = [
            form.graph.function(inputs, form.given(own.arguments)) if own.arguments else None for _, own in joints
        ]
        self._blocks = [
            block_of(effect, entries.of_effect[effect.name], [one[0] for one in self._arguments(at, by_row.generic)])
            for at, (effect, _) in enumerate(joints)
        ]
        covered = np.concatenate([np.zeros(0, dtype=int), *(block.entries.ravel() for block in self._blocks)])
        self._blocks.append(Block(np.setdiff1d(np.arange(entries.size), covered)))
        self._programs.append(None)
        pattern = Pattern(entries.size, [*entries.pairs(), *((block.rows, block.columns) for block in self._blocks)])
        self.field = Field(pattern, _side_by_side(self._blocks, entries.size), 2 * functions.size**2)
        self._scatters = [
            sparse.csr_array(incidence(pattern.positions(block.rows, block.columns)[:, None], len(pattern)).T)
            for block in self._blocks
        ]
        self._fixed: dict[int, tuple[Array, Array | float, Array | float]] = {}
        self.wiring = Wiring(entries.of_rows, pattern)
        self.coordinates = GraphSpace(by_row, {name for one in self._programs if one for name in one.needs})

    @cached_property
    def capabilities(self) -> Capabilities:
        """An area's effects are all the entries of the field that its rows depend on, whether shared or its own."""
        entries, functions = self.entries, self.by_row.functions
        inner = {} if entries.inner is None else {entries.inner: len(functions.terms[entries.inner])}
        return Capabilities(
            level="unit" if self.sample.area_rows is None else "area",
            terms={AREA: entries.width, **inner},
            normal_effects=not functions.tabulated,
            ranged=[self.by_row.coordinates.name_at(index) for index in self.coordinates.angles],
        )

    def starts(self) -> tuple[Array, Array]:
        """Return a point with all the spreads raised together until the likelihood falls, and rough standard errors."""
        space, best, height = self.coordinates, self.coordinates.start, -np.inf
        for influence in _FIRST_INFLUENCES:
            trial, zeros = space.start.copy(), np.zeros((self.entries.size, 1))
            trial[space.spread_indices] = influence / NEGLIGIBLE_INFLUENCE
            value = Mode.find(self, space.parameters(trial[None]), self.sample.observed, zeros, 1e-4).log_integral[0]
            if np.isfinite(height) and not value > height:
                break
            best, height = trial, value
        return best[None], self._rough_errors(best)

    def _rough_errors(self, point: Array) -> Array:
        """Take each coordinate's scale from random sums of the areas' gradients, with the effects at zero."""
        space, sample, points = self.coordinates, self.sample, np.tile(point, (_RANDOM_SUMS, 1))
        model = RowModel(self.by_row.functions, space.parameters(points), sample.rows, sample.observed)
        weights = np.random.default_rng(0).standard_normal((1, _RANDOM_SUMS, sample.n_areas))[..., sample.area]
        slopes = model.gradient([np.zeros((1, 1, 1))] * model.functions.size, weights, {})[0]
        errors = (space.gradient(points, slopes) ** 2).mean(axis=0) ** -0.5
        for part in space.regressions:
            errors[part] = errors[part].min()  # a dummy for a single area has a gradient near zero
        errors = np.where(np.isfinite(errors) & (errors > 0), errors, 1.0)
        errors[space.is_transformed] = np.minimum(errors[space.is_transformed], 0.3)
        errors[space.spread_indices] = np.abs(point[space.spread_indices]) / 4
        return errors

    def _arguments(self, block: int, values: Values) -> list[Array]:
        """Return a block's arguments (B, ...) under each parameter vector, or (1, ...) if they are the same for all."""
        if (program := self._programs[block]) is None:
            return []
        own = {name: values[name] for name in program.needs}
        count = 1 if all((one == one[0]).all() for one in own.values()) else len(next(iter(own.values())))
        found = [program({name: one[at, ...] for name, one in own.items()}.__getitem__) for at in range(count)]
        return [np.array(each, dtype=float) for each in zip(*found, strict=True)]

    def prior(self, values: Values) -> Prior:
        """Return the blocks' precisions side by side."""
        batch = len(values[self.by_row.functions.parameters[0]])
        precision, mean = np.zeros((len(self.field.pattern), batch)), np.zeros((self.entries.size, batch))
        log_determinant = np.zeros(batch)
        for at, (block, program) in enumerate(zip(self._blocks, self._programs, strict=True)):
            own = self._fixed.get(at) or block.at(self._arguments(at, values))
            if program is None or not program.needs:
                self._fixed[at] = own
            precision += self._scatters[at] @ own[0]
            log_determinant += own[1]
            mean[block.entries.ravel()] = own[2]
        return Prior(precision, log_determinant, mean)

    def likelihood(self, values: Values, observed: Observed) -> GraphRows:
        """Return the likelihood of B data sets under B parameter vectors."""
        functions, coordinates = self.by_row.functions, self.by_row.coordinates
        model = RowModel(functions, values, self.sample.rows, observed)
        return GraphRows(model, self.wiring, lambda: table_moves(functions, coordinates, values[UNBOUNDED]))

    def simulate(self, values: Values, x: Array, rng: np.random.Generator) -> Observed:
        """Draw every observed column for each value of the field (N, B)."""
        functions, drawn, model = self.by_row.functions, [], None
        for at, scores in enumerate(x.T):
            if model is None or any((one[at] != one[at - 1]).any() for one in values.values()):
                model = RowModel(functions, {name: one[at, None] for name, one in values.items()}, self.sample.rows, {})
            drawn.append(model.draw(functions.draw_observed, list(scores[self.wiring.entries]), rng))
        return dict(zip(functions.observed, map(np.array, zip(*drawn, strict=True)), strict=True))

    def readouts(self, values: Values, areas: Areas) -> dict[str, Readout]:
        """Return where each area's scores lie in the field. The graph itself turns scores into effects."""
        entries, ones = self.entries, np.ones((len(values[self.by_row.functions.parameters[0]]), 1))
        found = {AREA: Readout(entries.of_places[areas.places, :, None], ones)}
        if (term := entries.inner) is not None:
            found[term] = Readout(entries.of_term(term, {term: np.concatenate(areas.levels[term])})[..., None], ones)
        return found


def _side_by_side(blocks: Sequence[Block], size: int) -> Array:
    """Return all the blocks' constraints, (N, C)."""
    parts = [np.zeros((size, block.constraints.shape[1])) for block in blocks]
    for part, block in zip(parts, blocks, strict=True):
        part[block.entries.ravel()] = block.constraints
    return np.hstack(parts)
