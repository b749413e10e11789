"""Condition the scores on data: choose the law that suits the graph, and find the moments of named effects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array, Effects, Parameters, Sample
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.laws import JoinedLaw, JointLaw, NestedLaw
from saeppl.engine.laplace.layout import Layout
from saeppl.engine.laplace.likelihood import BATCH_ROWS
from saeppl.engine.laplace.mode import Mode
from saeppl.engine.laplace.refinement import Quadrature, even_scores
from saeppl.engine.laplace.rows import RowModel
from saeppl.errors import InputError

MOMENT_DRAWS = 512


@dataclass(frozen=True)
class Conditioner:
    """Builds the conditional laws of one graph's scores."""

    functions: Functions
    orders: tuple[int, int]  # of the quadrature that a law is fitted to

    @property
    def _is_two_level(self) -> bool:
        return len(self.functions.terms) <= 2

    def law(self, psi: Parameters, sample: Sample) -> JoinedLaw:
        """Return the law of any sample's areas."""
        with np.errstate(all="ignore"):
            if self._is_two_level:
                return JoinedLaw(
                    [(at, NestedLaw(Quadrature(mode, self.orders))) for at, mode in self._modes(psi, sample)]
                )
            return JoinedLaw([(at, JointLaw(mode, sample)) for at, mode in self._modes(psi, sample)])

    def moments(self, psi: Parameters, sample: Sample, terms: Mapping[str, str]) -> dict[str, tuple[Array, Array]]:
        """Return the mean and sd (levels, entries) of variables, given with their terms, under one parameter vector."""
        ((_, mode),) = self._modes(psi, sample, strict=False)
        levels, found = {**mode.normal.layout.levels, **sample.rows.groups}, {}
        for term in dict.fromkeys(terms.values()):
            rows = np.unique(levels[term], return_index=True)[1]  # one for each level
            with np.errstate(all="ignore"):
                scores = self._draws(mode, rows)
            model = RowModel(self.functions, psi.values, sample.rows.take(rows), {}, mode.model.tables)
            for name in (name for name in terms if terms[name] == term):
                values = model.named(name, scores)[:, 0]
                found[name] = values.mean(axis=0), values.std(axis=0)
        return {name: found[name] for name in terms}

    def _draws(self, mode: Mode, rows: Array) -> list[Array]:
        """Return evenly spread draws (L, B, rows) of each score of these rows."""
        layout = mode.normal.layout
        even = even_scores(layout.size, MOMENT_DRAWS)
        if not self._is_two_level:
            means = np.array(layout.to_rows(mode.outer + mode.shift[0], mode.inner + mode.shift[1]))[..., rows]
            return list(means[:, None] + np.einsum("kjbn,lj->klbn", mode.normal.row_roots[..., rows], even))
        scores = Effects({term: even[None, None][..., entries] for term, entries in layout.terms.items()})
        drawn = NestedLaw(Quadrature(mode, self.orders)).draw(scores)
        return [own for term in layout.terms for own in drawn.terms[term][layout.levels[term][rows]].T]

    def _modes(self, psi: Parameters, sample: Sample, strict: bool = True) -> Iterator[tuple[slice, Mode]]:
        """Yield the modes for a few parameter vectors or data sets at a time."""
        layout = Layout(self.functions.terms, sample)
        step = max(1, BATCH_ROWS // max(len(sample.rows), sample.n_areas))
        for start in range(0, max(len(psi), len(sample.observed["y"])), step):
            part = slice(start, start + step)
            observed = {name: own[part] if len(own) > 1 else own for name, own in sample.observed.items()}
            model = RowModel(self.functions, (psi.take(part) if len(psi) > 1 else psi).values, sample.rows, observed)
            with np.errstate(all="ignore"):
                mode = Mode.find(model, layout, None, 1e-10)
            if strict and not np.isfinite(mode.height).all():
                raise InputError(
                    "An area's data are impossible under the fitted parameters, so its effects are undefined."
                )
            yield part, mode
