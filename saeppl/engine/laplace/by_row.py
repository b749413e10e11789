"""Read a graph as a function of each row's scores, and check that reading, for either solver of several effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from saeppl.core.arrays import Areas, Array, Parameters
from saeppl.core.contract import EffectMoments
from saeppl.core.optimise import generic_direction
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.effects import SHARED, axes_in, dims_of
from saeppl.engine.graph.structure import read_structure
from saeppl.engine.laplace.checks import not_by_row, refuse_kinks, verify
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.rows import RowModel
from saeppl.engine.laplace.scales import ScaleSearch
from saeppl.engine.laplace.standard_form import StandardForm
from saeppl.engine.quadrature.checks import check_counts
from saeppl.engine.search.coordinates import Coordinates
from saeppl.engine.search.solving import with_observed_columns
from saeppl.errors import ModelError


class ByRow:
    """A graph's functions and coordinates, with a `start` for the search whose spreads are still to be set.

    `targets` names further variables of an area-level graph that `evaluate` can compute.
    """

    def __init__(self, graph: Graph, targets: Sequence[str]) -> None:
        self.graph, self._targets = graph, targets
        self.structure = structure = read_structure(graph)
        self.sample = sample = with_observed_columns(graph.sample, list(structure.observed))
        check_counts(graph, structure, sample)
        form = StandardForm(graph, structure)
        coordinates = Coordinates(graph, structure)
        try:
            self.functions = functions = Functions(form, coordinates.shapes)
            predicting = [functions.named(name) for name in targets] or [functions.draw_response]
        except ModelError:
            raise
        except (ValueError, TypeError, IndexError, AssertionError, NotImplementedError) as error:
            raise not_by_row(form) from error
        self.predicting_columns = {name for program in predicting for kind, name in program.needs if kind == "column"}
        self.reported = functions.reported_effects()
        with np.errstate(all="ignore"):
            # Coefficients of zero would hide a mistake in whatever they multiply.
            self.generic = coordinates.parameters(
                (coordinates.initial + 0.1 * generic_direction(coordinates.initial))[None]
            )
            verify(functions, self.generic, sample, targets)
            self.search = ScaleSearch(functions, coordinates, sample)
            self.coordinates, self.start = self.search.run()

    def check_fit(self, points: Array, is_converged: bool) -> None:
        """Check the reading again near the fit, where a mistake cannot hide, or else look for why the fit failed."""
        if is_converged:
            verify(self.functions, self.coordinates.parameters(points), self.sample, self._targets)
        else:
            refuse_kinks(self.functions.form)

    def evaluate(self, target: str, psi: Parameters, areas: Areas, scores: Array) -> Array:
        """Return the entries (entries, A, B, L) of a variable of an area-level graph, at scores (A, B, L, D)."""
        assert areas.rows is not None
        sized = {"y": np.empty((scores.shape[1], 0))}  # only the size of the batch is read
        return RowModel(self.functions, psi.values, areas.rows, sized).named(target, list(scores.T)).T

    def entry_labels(self, name: str, axis: int = 1) -> Sequence[Any]:
        """Return the coordinate of a variable's last dimension, or nothing unless that is the given axis."""
        dims = dims_of(self.graph, self.graph.model[name])
        return list(self.graph.model.coords.get(dims[-1]) or ()) if len(dims) == axis + 1 else ()

    def labelled(self, name: str, mean: Array, sd: Array) -> EffectMoments:
        """Return the record of a reported variable's moments (levels, entries)."""
        term = self.reported[name]
        if term == SHARED:
            return EffectMoments(term, mean[0], sd[0], self.entry_labels(name, 0) or range(sd.size))
        if self.graph.model[name].ndim == len(axes_in(term)):
            return EffectMoments(term, mean[:, 0], sd[:, 0])
        return EffectMoments(term, mean, sd, self.entry_labels(name, len(axes_in(term))))
