"""What the solvers of one effect and of several share: how fits are started, kept and turned into `Parameters`."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from saeppl.core.adjustment import adjusted_form
from saeppl.core.arrays import Array, Observed, Parameters, Sample, take_columns
from saeppl.core.contract import LOG_VARIANCE, Capabilities
from saeppl.core.independence import AreaByArea
from saeppl.core.optimise import Maximum, search_values
from saeppl.engine.search.coordinates import Coordinates


class SearchingSolver(AreaByArea):
    """The base of a solver that maximises a graph's likelihood over `Coordinates`, where areas are independent.

    Its `Parameters` also hold where each search ended, so that a refit can start there.
    """

    coordinates: Coordinates

    def __init__(self) -> None:
        self._original: Self | None = None  # the solver whose functions this one reuses, for another survey
        self._fits: dict[str, Parameters] = {}  # to the survey itself, by method

    @property
    def capabilities(self) -> Capabilities:
        """Those of any solver with independent areas, and the use of the priors."""
        return replace(super().capabilities, can_penalise=True)

    def adjusted(self, method: str) -> str:
        """Return the adjusted form of `method`, or `method` itself if no single parameter scales an effect."""
        return adjusted_form(method) if self.coordinates.spreads else method

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set of a batch, starting from the fits in `start` if they are given."""
        if start is not None:
            return self._refit(observed, method, start)
        if observed is not self.sample.observed:
            return self._estimate(observed, method)
        if method not in self._fits:
            self._fits[method] = self._estimate(observed, method)
        return self._fits[method]

    def leave_out(self, areas: Array, method: str, start: Parameters) -> Parameters:
        """Refit the survey without each of these areas in turn."""
        return self._refit(take_columns(self.sample.observed, np.zeros(len(areas), dtype=int)), method, start, areas)

    def unconstrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Add `LOG_VARIANCE`, that of the first effect, and drop the basis. "_point" is already unbounded."""
        points, spread = values["_point"], self.coordinates.spread
        log_variance = np.log1p(points[:, spread.index] ** 2) if spread else np.zeros(len(points))
        return {name: value for name, value in values.items() if name != "_basis"} | {LOG_VARIANCE: log_variance}

    def constrain(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Recompute the parameters from "_point" and `LOG_VARIANCE`, which inverts `unconstrain`."""
        points, spread = values["_point"].copy(), self.coordinates.spread
        if spread:
            points[:, spread.index] = np.sqrt(np.expm1(np.maximum(values[LOG_VARIANCE], 0)))
        return {**values, **self.coordinates.parameters(points), "_point": points}

    @abstractmethod
    def _fit(self, observed: Observed, method: str) -> Maximum:
        """Fit one data set, with no similar fit to start from."""

    @abstractmethod
    def _refit(self, observed: Observed, method: str, start: Parameters, omitted: Array | None = None) -> Parameters:
        """Refit each data set from `start`. `omitted` (B,) gives an area that each leaves out."""

    def _warm_method(self, method: str) -> str:
        """Return the method whose fit to this survey is the start for fits by `method` to other surveys."""
        return self.adjusted("ml")  # a search cannot leave a variance of zero

    def _copy_for(self, sample: Sample, observed: list[str]) -> Self:
        """Return a copy for another survey with the same columns in the same units. The graph observes `observed`."""
        other = copy.copy(self)
        other.sample = with_observed_columns(sample, observed)
        other._original, other._fits = self, {}
        return other

    def _estimate(self, observed: Observed, method: str) -> Parameters:
        """Refit from the original survey's fit, which is as quick as a replicate, or else search afresh."""
        if (original := self._original) is not None:
            warm = original.estimate(original.sample.observed, original._warm_method(method))
            if warm.converged[0] and (psi := self._refit(observed, method, warm)).converged.all():
                return psi
        each = [take_columns(observed, slice(at, at + 1)) for at in range(len(observed["y"]))]
        return self._parameters([self._fit(one, method) for one in each])

    def _parameters(self, maxima: Sequence[Maximum]) -> Parameters:
        search = search_values(maxima)
        points = search["_point"]
        values = self.coordinates.parameters(points) | search
        return Parameters(values, np.array([one.converged for one in maxima]), self.coordinates.at_zero(points))


def maxima_of(psi: Parameters, count: int) -> list[Maximum]:
    """Return where the searches for `psi` ended, for `count` data sets of which each vector serves an equal run."""
    places = (np.arange(count) * len(psi) // count).tolist()
    return [Maximum(psi["_point"][at], psi["_basis"][at], psi["_limits"][at], np.nan, True) for at in places]


def with_observed_columns(sample: Sample, names: list[str]) -> Sample:
    """Add the columns that the graph observes to the sample's observed data, so that replicates simulate them too."""
    return sample.observing(
        {name: sample.rows.columns[name][None] for name in names if name != "y"} | dict(sample.observed)
    )
