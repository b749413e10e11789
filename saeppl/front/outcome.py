"""The results of all blocks, joined, and then labelled."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saeppl.arrays import Array
from saeppl.errors import warn_of
from saeppl.front.overall_check import area_level_notes, unit_level_notes
from saeppl.front.targets import Request
from saeppl.results.estimates import Estimates, label_estimates
from saeppl.survey.direct import Observations


@dataclass(frozen=True)
class Found:
    """For some areas or domains."""

    columns: Mapping[str, Array]  # each (K, A)
    draws: Callable[[], Array]  # (K, A, L)
    out_of_range: Array  # (A,)
    flags: Mapping[str, Array]  # each (K, A)
    observations: Sequence[Observations | None]
    cell_sizes: Array  # (C,)
    cell_estimates: Array  # (K, C), valid for the indicators that add up

    @staticmethod
    def join(parts: Sequence[Found]) -> Found:
        def flagged(problem: str) -> Array:
            return np.hstack([part.flags.get(problem, np.zeros(part.columns["mse"].shape, bool)) for part in parts])

        return Found(
            columns={name: np.hstack([part.columns[name] for part in parts]) for name in parts[0].columns},
            draws=partial(_joined, [part.draws for part in parts]),
            out_of_range=np.concatenate([part.out_of_range for part in parts]),
            flags={problem: flagged(problem) for problem in dict.fromkeys(key for part in parts for key in part.flags)},
            observations=[one for part in parts for one in part.observations],
            cell_sizes=np.concatenate([part.cell_sizes for part in parts]),
            cell_estimates=np.hstack([part.cell_estimates for part in parts]),
        )


def _joined(parts: Sequence[Callable[[], Array]]) -> Array:
    return np.concatenate([part() for part in parts], axis=1)


@dataclass(frozen=True)
class Outcome:
    request: Request
    found: Found
    settings: Mapping[str, Any]
    failed: int
    notes: Sequence[str]
    benchmarks: pd.DataFrame | None = None

    def labelled(self) -> Estimates:
        """The estimates, whose notes are also given as one warning."""
        request, found = self.request, self.found
        variances = partial(
            _direct_variances, found.observations, [(one.summand, one.is_total) for one in request.indicators]
        )
        estimates = label_estimates(
            areas=request.areas,
            indicators=[indicator.name for indicator in request.indicators],
            columns=found.columns,
            n_sample=request.n_sample,
            n_population=request.n_population,
            further=request.further,
            draws=found.draws,
            direct_variances=variances
            if request.direct_variance is None
            else partial(np.asarray, request.direct_variance),
            out_of_range=found.out_of_range,
            flags=found.flags,
            settings=self.settings,
            failed_replicates=self.failed,
            notes=[*self.notes, *self._against_direct()],
            benchmarks=self.benchmarks,
        )
        warn_of(estimates.notes)
        return estimates

    def _against_direct(self) -> list[str]:
        request, columns = self.request, self.found.columns
        if self.benchmarks is not None:  # a benchmark reports its own distance from the model
            return []
        if request.direct_variance is None:
            return unit_level_notes(request.indicators, columns["estimate"], self.found.observations)
        names = [indicator.name for indicator in request.indicators]
        return area_level_notes(names, columns["estimate"], columns["direct"], request.direct_variance)


def _direct_variances(observations: Sequence[Observations | None], sums: Sequence[tuple[str | None, bool]]) -> Array:
    """(K, A), for the indicators that add up."""
    return np.array(
        [
            [one.hajek_variance(summand, is_total) if one and summand else np.nan for one in observations]
            for summand, is_total in sums
        ]
    )
