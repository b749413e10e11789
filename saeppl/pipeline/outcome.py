"""Join the results of all blocks, and label them for the user."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.diagnostics.overall_check import area_level_notes, unit_level_notes
from saeppl.errors import warn_of
from saeppl.pipeline.request import PredictionPlan
from saeppl.results.diagnostics import misfit_indicators
from saeppl.results.estimates import Estimates, label_estimates
from saeppl.survey.estimators import Observations, Sum


@dataclass(frozen=True)
class BlockResult:
    """The unlabelled results for some areas or domains, which consist of C cells."""

    columns: Mapping[str, Array]  # each (K, A)
    draws: Callable[[], Array]  # (K, A, L)
    out_of_range: Array  # (A,)
    flags: Mapping[str, Array]  # each (K, A)
    observations: Sequence[Observations | None]
    cell_sizes: Array  # (C,)
    cell_estimates: Array  # (K, C), valid for the indicators that add up
    errors: Callable[[], Array]  # (K, A, L) as the draws, but with the parameters' error, and about any centre

    @staticmethod
    def join(parts: Sequence[BlockResult]) -> BlockResult:
        """Join the results of several blocks along their areas."""

        def flagged(problem: str) -> Array:
            return np.hstack([part.flags.get(problem, np.zeros(part.columns["mse"].shape, bool)) for part in parts])

        return BlockResult(
            columns={name: np.hstack([part.columns[name] for part in parts]) for name in parts[0].columns},
            draws=partial(_joined, [part.draws for part in parts]),
            out_of_range=np.concatenate([part.out_of_range for part in parts]),
            flags={problem: flagged(problem) for problem in dict.fromkeys(key for part in parts for key in part.flags)},
            observations=[one for part in parts for one in part.observations],
            cell_sizes=np.concatenate([part.cell_sizes for part in parts]),
            cell_estimates=np.hstack([part.cell_estimates for part in parts]),
            errors=partial(_joined, [part.errors for part in parts]),
        )


def _joined(parts: Sequence[Callable[[], Array]]) -> Array:
    return np.concatenate([part() for part in parts], axis=1)


@dataclass(frozen=True)
class Outcome:
    """The unlabelled results of one prediction, with its plan, settings and notes."""

    plan: PredictionPlan
    found: BlockResult
    settings: Mapping[str, Any]
    failed: int
    notes: Sequence[str]
    benchmarks: pd.DataFrame | None = None
    model_check: pd.DataFrame | None = None

    def labelled(self) -> Estimates:
        """Return the results as `Estimates`, and give their notes as one warning."""
        plan = self.plan
        found = self.found
        sums = [Sum.of(one) for one in plan.indicators]
        variances = partial(_direct_variances, found.observations, sums)
        everywhere = np.ones(len(plan.areas), dtype=bool)
        estimates = label_estimates(
            areas=plan.areas,
            indicators=[indicator.name for indicator in plan.indicators],
            columns=found.columns,
            n_sample=plan.n_sample,
            n_population=plan.n_population,
            further=plan.further,
            draws=found.draws,
            errors=found.errors,
            direct_variances=variances if plan.direct_variance is None else partial(np.asarray, plan.direct_variance),
            out_of_range=found.out_of_range,
            flags={**found.flags, **{text: np.outer(where, everywhere) for text, where in plan.flags.items()}},
            settings=self.settings,
            failed_replicates=self.failed,
            notes=[*self.notes, *self._against_direct()],
            benchmarks=self.benchmarks,
            model_check=self.model_check,
        )
        warn_of(estimates.notes)
        return estimates

    def _against_direct(self) -> list[str]:
        """Return notes on any overall disagreement between the model's estimates and the direct ones."""
        plan = self.plan
        columns = self.found.columns
        if self.benchmarks is not None:  # a benchmark reports its own distance from the model
            return []
        if plan.direct_variance is None:
            # The model check has already given the figures of any indicator that failed it.
            told = misfit_indicators(self.model_check)
            rows = [row for row, indicator in enumerate(plan.indicators) if indicator.name not in told]
            return unit_level_notes(
                [plan.indicators[row] for row in rows], columns["estimate"][rows], self.found.observations
            )
        names = [indicator.name for indicator in plan.indicators]
        return area_level_notes(names, columns["estimate"], columns["direct"], plan.direct_variance)


def _direct_variances(observations: Sequence[Observations | None], sums: Sequence[Sum]) -> Array:
    """Return the variances (K, A) of the direct estimates. They are NaN for indicators that do not add up."""
    return np.array(
        [
            [one.hajek_variance(own, own.is_total) if one and own.summand else np.nan for one in observations]
            for own in sums
        ]
    )
