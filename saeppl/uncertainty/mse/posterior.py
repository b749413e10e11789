"""The posterior variance, for a model that predicts from draws of its parameters."""

from __future__ import annotations

from dataclasses import dataclass

from saeppl.uncertainty.method import MseMethod, MseOfBlock
from saeppl.uncertainty.resampling import Resampler


@dataclass(frozen=True)
class PosteriorVariance(MseMethod):
    """The variance of θ given the data, with the parameters drawn from their posterior."""

    _uses_replicates = False
    _reads_posterior = True

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        return lambda view: view.over_posterior.variance
