"""The nested-error model with any effect, solved on its sufficient statistics.

With normal errors, the effect meets the data only through each area's mean. What is left of the survey is a
few rows that carry no effect, and one residual that counts many times. The graph solver then works on about
as many rows as there are areas.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeppl.adjustment import between_area_freedom
from saeppl.arrays import Array, Observed, Parameters, Rows, Sample, sum_segments
from saeppl.contract import Assessment, EffectLaw, Simulated
from saeppl.data.survey import Survey
from saeppl.families.binding import LazyGraph
from saeppl.families.effect_term import TermSolver
from saeppl.families.nested_error_exact import precision_of

if TYPE_CHECKING:
    from saeppl.engine.declaration import ModelData

# Declares β, the effects and σe², and returns them.
Unknowns = Callable[[], tuple[Any, Any, Any]]


def is_worth_compressing(sample: Sample) -> bool:
    rows, terms = sample.rows.x.shape
    return rows > 3 * (sample.n_areas + terms) and between_area_freedom(sample) > 2


class CompressedNestedError:
    def __init__(self, survey: Survey, sample: Sample, error_weights: str | None, unknowns: Unknowns) -> None:
        self.sample, self._error_weights = sample, error_weights
        means, self._precision = self._area_means(sample), precision_of(sample.rows, error_weights)
        totals = means.rows.columns["precision"]
        centred = (sample.rows.x - means.rows.x[sample.area]) * np.sqrt(self._precision)[:, None]
        basis, lengths, _ = np.linalg.svd(centred / np.linalg.norm(sample.rows.x, axis=0), full_matrices=False)
        self._basis = basis[:, lengths > 1e-10 * np.sqrt(self._precision.max())]
        self._freedom = len(sample.y) - sample.n_areas - self._basis.shape[1]
        self._log_jacobian = (np.log(self._precision).sum() - np.log(totals).sum()) / 2
        # The further rows form an area of their own. Scaled like an area's mean, they leave the graph well conditioned.
        further, self._unit = self._basis.shape[1] + 1, np.sqrt(totals.mean())
        self._log_jacobian -= np.log(self._unit) * (len(sample.y) - sample.n_areas)
        columns = {
            "precision": np.r_[totals, np.full(further, totals.mean())],
            "has_effect": np.r_[np.ones(len(totals)), np.zeros(further)],
            "count": np.r_[np.ones(len(totals) + further - 1), self._freedom],
        }
        x = np.vstack([means.rows.x, self._basis.T @ centred / self._unit, np.zeros(centred.shape[1])])
        sizes = np.r_[np.ones(len(totals), dtype=int), further]
        survey = replace(survey, areas=pd.RangeIndex(len(sizes)))
        compressed = Sample(Rows(x, columns), self._compressed(sample.observed), sizes)
        self._inner = TermSolver(LazyGraph(lambda data: _declare(unknowns, data), survey, compressed).solver("u"), "u")

    def adjusted(self, method: str) -> str:
        return self._inner.adjusted(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        return self._inner.estimate(self._compressed(observed), method, start)

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Only the areas' means are left out. The variation within them stays."""
        return self._inner.leave_out(areas, method, start)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        inner = self._inner.assess(psi, method)
        return replace(inner, loglik=inner.loglik + self._log_jacobian, full_loglik=inner.loglik + self._log_jacobian)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        sample = self.sample
        prior = self.conditional(psi, sample.select(np.full(sample.n_areas, -1)))
        scores = rng.standard_normal((count, sample.n_areas)).T
        effects = prior.quantile(scores.reshape(sample.n_areas, len(psi), -1)).reshape(scores.shape).T
        psi = psi.take(np.arange(count) * len(psi) // count)
        errors = rng.standard_normal((count, len(sample.y))) * np.sqrt(psi["sigma2_e"][:, None] / self._precision)
        return Simulated(effects, {"y": psi["beta"] @ sample.rows.x.T + effects[:, sample.area] + errors})

    def conditional(self, psi: Parameters, sample: Sample) -> EffectLaw:
        return self._inner.conditional(psi, self._area_means(sample))

    def _area_means(self, sample: Sample) -> Sample:
        precision, sizes = precision_of(sample.rows, self._error_weights), sample.sizes[sample.sizes > 0]
        totals = sum_segments(precision, sizes)
        x, y = (sum_segments(values * precision, sizes) / totals for values in (sample.rows.x.T, sample.observed["y"]))
        columns = {"precision": totals, "has_effect": np.ones(len(sizes)), "count": np.ones(len(sizes))}
        return Sample(Rows(x.T, columns), {"y": y}, np.minimum(sample.sizes, 1))

    def _compressed(self, observed: Observed) -> dict[str, Array]:
        means = self._area_means(self.sample.observing(observed)).observed["y"]
        centred = (observed["y"] - means[:, self.sample.area]) * np.sqrt(self._precision) / self._unit
        explained = centred @ self._basis
        residual = np.linalg.norm(centred - explained @ self._basis.T, axis=1) / np.sqrt(self._freedom)
        return {"y": np.column_stack([means, explained, residual])}


def _declare(unknowns: Unknowns, data: ModelData) -> None:
    import pymc as pm

    def logp(y: Any, mean: Any, variance: Any, count: Any) -> Any:
        return -0.5 * count * (pm.math.log(2 * np.pi * variance) + (y - mean) ** 2 / variance)

    def dist(mean: Any, variance: Any, count: Any, size: Any) -> Any:
        return pm.Normal.dist(mean, variance**0.5, size=size)

    beta, u, sigma2_e = unknowns()
    mean = data.x @ beta + data["has_effect"] * u[data.area]
    pm.CustomDist("y", mean, sigma2_e / data["precision"], data["count"], logp=logp, dist=dist, observed=data.y)
