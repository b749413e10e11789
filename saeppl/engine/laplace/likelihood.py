"""The marginal log-likelihood and its gradient, for a batch of data sets."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from saeppl.core.arrays import Array, Sample, take_columns
from saeppl.core.optimise import Evaluation
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.layout import Layout
from saeppl.engine.laplace.mode import Mode
from saeppl.engine.laplace.quantiles import Quantiles
from saeppl.engine.laplace.refinement import LADDER, Quadrature
from saeppl.engine.laplace.rows import RowModel, tabulate
from saeppl.engine.search.coordinates import Coordinates
from saeppl.engine.search.penalties import Penalty

BATCH_ROWS = 1 << 14  # data sets × rows whose modes are sought together
_TABLE_STEP = 1e-4


@dataclass
class MarginalLikelihood:
    """The log-likelihood with all the effects integrated out, as an `Objective` for the optimiser.

    Each data set's mode is remembered, so that the next evaluation starts from it.
    """

    functions: Functions
    coordinates: Coordinates
    sample: Sample
    layout: Layout
    rung: int  # of `LADDER`
    tolerance: float
    penalty: Penalty | None = None  # added to the value
    omitted: Array | None = None  # (B,) an area that each data set leaves out
    modes: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def __call__(self, points: Array, data_sets: Array) -> Evaluation:
        """Evaluate at points (N, d). `data_sets` (N,) gives the position of the data set for each point."""
        counted = np.ones((len(points), self.sample.n_areas))
        if self.omitted is not None:
            counted[np.arange(len(points)), self.omitted[data_sets]] = 0
        value, gradient = self._in_batches(points, data_sets, None if self.omitted is None else counted)
        if self.penalty:
            penalty, slope = self.penalty(points)
            value, gradient = value + penalty, gradient + slope
        is_sound = np.isfinite(gradient).all(axis=1) & np.isfinite(value)
        return Evaluation(np.where(is_sound, value, -np.inf), gradient, np.zeros(len(points)))

    def area_scores(self, point: Array, data_set: int) -> Array:
        """Return random sums (R, d) of the areas' parts of the gradient, with about the same squares and products."""
        count = min(len(point) + 4, 40)
        weights = np.random.default_rng(0).standard_normal((count, self.sample.n_areas)) / np.sqrt(count)
        return self._in_batches(np.tile(point, (count, 1)), np.full(count, data_set), weights)[1]

    def mode(self, points: Array, data_sets: Array) -> Mode:
        """Return the mode of the scores at points (N, d)."""
        observed = take_columns(self.sample.observed, data_sets)
        model = RowModel(self.functions, self.coordinates.parameters(points), self.sample.rows, observed)
        outer, inner = self.layout.zeros(len(points))
        for index, data_set in enumerate(data_sets.tolist()):
            outer[index], inner[index] = self.modes.get(data_set, (0, 0))
        # Quadrature needs the mode only to place its nodes.
        enough = 1e-2 if self.rung else max(self.tolerance**2, 1e-14)
        mode = Mode.find(model, self.layout, (outer, inner), enough)
        for index in np.flatnonzero(np.isfinite(mode.height).all(axis=1)).tolist():
            self.modes[int(data_sets[index])] = mode.outer[index], mode.inner[index]
        return mode

    def _in_batches(self, points: Array, data_sets: Array, area_weights: Array | None) -> tuple[Array, Array]:
        step = max(1, BATCH_ROWS // len(self.layout.block))
        parts = [slice(start, start + step) for start in range(0, len(points), step)]
        with np.errstate(all="ignore"):
            found = [
                self._evaluate(points[part], data_sets[part], None if area_weights is None else area_weights[part])
                for part in parts
            ]
        return np.concatenate([value for value, _ in found]), np.vstack([gradient for _, gradient in found])

    def _evaluate(self, points: Array, data_sets: Array, area_weights: Array | None) -> tuple[Array, Array]:
        """Return the value and the gradient, with weights (N, A) on the areas if they are given."""
        mode = self.mode(points, data_sets)
        if self.rung:
            # The marginal gradient is the conditional mean of the joint one.
            quadrature = Quadrature(mode, LADDER[self.rung])
            values, rules = quadrature.log_integrals, quadrature.weighted_scores()
        else:
            scores, weights = mode.gradient_rule()
            values, rules = (
                mode.log_integrals,
                iter([(scores, np.broadcast_to(weights[:, None, None], scores[0].shape))]),
            )
        moves = table_moves(self.functions, self.coordinates, points)
        totals: dict[str, Array] = {}
        gradient = np.zeros(points.shape)
        for scores, weights in rules:
            weights = weights if area_weights is None else weights * area_weights[:, self.sample.area]
            slopes, through_tables = mode.model.gradient(scores, weights, moves)
            totals = {name: totals.get(name, 0) + slope for name, slope in slopes.items()}
            for coordinate, slope in through_tables.items():
                gradient[:, coordinate] += slope
        if area_weights is not None:
            values = values * area_weights
        return values.sum(axis=1), gradient + self.coordinates.gradient(points, totals)


def table_moves(functions: Functions, coordinates: Coordinates, points: Array) -> dict[int, dict[int, Quantiles]]:
    """Return the derivatives of the tables of quantiles, along each coordinate that they depend on."""
    moves = {}
    for index in (index for index in range(points.shape[1]) if coordinates.name_at(index) in functions.shaping):
        step = np.zeros(points.shape)
        step[:, index] = _TABLE_STEP * (1 if coordinates.is_transformed[index] else 1 + np.abs(points[:, index]))
        above, below = (tabulate(functions, coordinates.parameters(points + move)) for move in (step, -step))
        moves[index] = {
            entry: Quantiles((table.knots - below[entry].knots) / (2 * step[:, [index]]), table.mass)
            for entry, table in above.items()
        }
    return moves
