"""The nested-error model with any effect, solved on its sufficient statistics.

With normal errors, the effect depends on the data only through each area's mean. The variation within areas reduces
to a few rows that carry no effect, and one residual that counts once for each degree of freedom. The graph solver
then works on about as many rows as there are areas.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeppl.core.adjustment import between_area_freedom
from saeppl.core.arrays import Array, Observed, Parameters, Rows, Sample, precision_of, sum_segments
from saeppl.core.contract import Assessment, EffectMoments, ScalarLaw, Simulated
from saeppl.core.independence import AreaByArea
from saeppl.solvers.binding import LazyGraph
from saeppl.solvers.wrappers.forwarding import Forwarding
from saeppl.solvers.wrappers.named_effect import TermSolver

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData

# A function that declares β, the effects and σe² in the PyMC model, and returns them.
Unknowns = Callable[[], tuple[Any, Any, Any]]


def is_worth_compressing(sample: Sample) -> bool:
    """Return whether compression would remove most rows, and there are enough areas to allow it."""
    rows, terms = sample.rows.x.shape
    return rows > 3 * (sample.n_areas + terms) and between_area_freedom(sample) > 2


class CompressedNestedError(Forwarding):
    """A solver that runs the graph on area means and a summary of the variation within areas.

    Leaving out an area removes only its mean. The variation within that area stays in the fit.
    """

    def __init__(self, graph: LazyGraph, error_weights: str | None, unknowns: Unknowns) -> None:
        survey = graph.survey
        sample = graph.sample
        self.sample = sample
        self._error_weights = error_weights
        means = self._area_means(sample)
        self._precision = precision_of(sample.rows, error_weights)
        totals = means.rows.columns["precision"]
        centred = (sample.rows.x - means.rows.x[sample.area]) * np.sqrt(self._precision)[:, None]
        basis, lengths, _ = np.linalg.svd(centred / np.linalg.norm(sample.rows.x, axis=0), full_matrices=False)
        self._basis = basis[:, lengths > 1e-10 * np.sqrt(self._precision.max())]
        self._freedom = len(sample.y) - sample.n_areas - self._basis.shape[1]
        self._log_jacobian = (np.log(self._precision).sum() - np.log(totals).sum()) / 2
        # The within-area rows form an extra area. Scaling them like an area's mean keeps the graph well conditioned.
        n_within_rows = self._basis.shape[1] + 1
        self._unit = np.sqrt(totals.mean())
        self._log_jacobian -= np.log(self._unit) * (len(sample.y) - sample.n_areas)
        columns = {
            "precision": np.r_[totals, np.full(n_within_rows, totals.mean())],
            "has_effect": np.r_[np.ones(len(totals)), np.zeros(n_within_rows)],
            "count": np.r_[np.ones(len(totals) + n_within_rows - 1), self._freedom],
        }
        x = np.vstack([means.rows.x, self._basis.T @ centred / self._unit, np.zeros(centred.shape[1])])
        sizes = np.r_[np.ones(len(totals), dtype=int), n_within_rows]
        survey = replace(survey, areas=pd.RangeIndex(len(sizes)))
        compressed = Sample(Rows(x, columns), self._compressed(sample.observed), sizes)
        self.inner = TermSolver(
            LazyGraph(partial(_declare, unknowns), survey, compressed, graph.engine).solver("u"), "u"
        )

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Compress each data set of the batch, and fit it."""
        return self.inner.estimate(self._compressed(observed), method, start)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the standard errors of one fit, and the log-likelihood of the uncompressed survey."""
        inner = self.inner.assess(psi, method)
        return replace(inner, loglik=inner.loglik + self._log_jacobian, full_loglik=inner.loglik + self._log_jacobian)

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        """Draw `count` sets of area effects and uncompressed unit responses from the model."""
        sample = self.sample
        prior = self.law_given(psi, sample.select(np.full(sample.n_areas, -1)))
        scores = rng.standard_normal((count, sample.n_areas)).T
        effects = prior.quantile(scores.reshape(sample.n_areas, len(psi), -1)).reshape(scores.shape).T
        psi = psi.take(np.arange(count) * len(psi) // count)
        errors = rng.standard_normal((count, len(sample.y))) * np.sqrt(psi["sigma2_e"][:, None] / self._precision)
        return Simulated.with_scalar_effects(
            effects, {"y": psi["beta"] @ sample.rows.x.T + effects[:, sample.area] + errors}
        )

    def law_given(self, psi: Parameters, sample: Sample) -> ScalarLaw:
        """Return the distribution of each area's effect given its sample mean."""
        return self.inner.law_given(psi, self._area_means(sample))

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return the conditional moments of u in the survey's areas, without the extra area of the compressed rows."""
        return AreaByArea.effect_moments(self, psi)

    def _area_means(self, sample: Sample) -> Sample:
        """Return a sample with one row for each sampled area, holding its precision-weighted means."""
        precision = precision_of(sample.rows, self._error_weights)
        sizes = sample.sizes[sample.sizes > 0]
        totals = sum_segments(precision, sizes)
        x, y = (sum_segments(values * precision, sizes) / totals for values in (sample.rows.x.T, sample.observed["y"]))
        columns = {"precision": totals, "has_effect": np.ones(len(sizes)), "count": np.ones(len(sizes))}
        return Sample(Rows(x.T, columns), {"y": y}, np.minimum(sample.sizes, 1))

    def _compressed(self, observed: Observed) -> dict[str, Array]:
        """Return each data set's compressed response: the area means, the within-area rows, then the residual."""
        means = self._area_means(self.sample.observing(observed)).observed["y"]
        centred = (observed["y"] - means[:, self.sample.area]) * np.sqrt(self._precision) / self._unit
        explained = centred @ self._basis
        residual = np.linalg.norm(centred - explained @ self._basis.T, axis=1) / np.sqrt(self._freedom)
        return {"y": np.column_stack([means, explained, residual])}


def _declare(unknowns: Unknowns, data: ModelData) -> None:
    """Declare the PyMC model of the compressed survey, in which each row counts `count` times."""
    import pymc as pm

    def logp(y: Any, mean: Any, variance: Any, count: Any) -> Any:
        return -0.5 * count * (pm.math.log(2 * np.pi * variance) + (y - mean) ** 2 / variance)

    def dist(mean: Any, variance: Any, count: Any, size: Any) -> Any:
        return pm.Normal.dist(mean, variance**0.5, size=size)

    beta, u, sigma2_e = unknowns()
    mean = data.x @ beta + data["has_effect"] * u[data.area]
    pm.CustomDist("y", mean, sigma2_e / data["precision"], data["count"], logp=logp, dist=dist, observed=data.y)
