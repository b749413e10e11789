"""Run prediction and the uncertainty methods over all blocks, and label the results."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.arrays import Array, Parameters
from saeppl.errors import count, warn
from saeppl.front.choices import Choices
from saeppl.front.targets import Request
from saeppl.prediction.unit_block import UnitBlock
from saeppl.results.estimates import Estimates, label_estimates
from saeppl.uncertainty.method import IntervalOfBlock, MseOfBlock, View
from saeppl.uncertainty.resampling import Resampler

_NOTABLE_OUT_OF_RANGE = 0.01


@dataclass(frozen=True)
class BlockResult:
    columns: dict[str, Array]  # each (K, A)
    draws: Array  # (K, A, L)
    out_of_range: Array  # (A,)
    flags: dict[str, Array]  # each (K, A)


def _solve_block(
    block: UnitBlock,
    psi: Parameters,
    mse: MseOfBlock | None,
    interval: IntervalOfBlock | None,
    interval_needs_mse: bool,
) -> BlockResult:
    view = View(block, psi)
    draws, finite = view.centre(psi).draws, block.finite_moments(psi)
    lower = upper = blank = np.full(finite.shape, np.nan)
    if interval and not interval_needs_mse:
        lower, upper = interval(view)  # first, since the MSE can reuse its work but not the reverse
    if mse:
        view.mse = np.where(finite < 2, np.inf, mse(view))
    if (finite == 0).any():
        view.estimate = np.where(finite == 0, np.median(draws, axis=-1), view.estimate)
    if interval and interval_needs_mse:
        lower, upper = interval(view)

    view.flag("The model gives no finite mean, so the estimate is the median of the draws", finite == 0)
    view.flag("The model gives no finite variance, so the MSE is infinite", finite == 1)
    undefined = ~np.isfinite(draws).all(axis=-1) | np.isnan(view.mse if view.mse is not None else 0)
    view.flag("Some draws of the indicator are undefined or infinite", undefined & (finite == 2))
    view.flag(
        "Some draws of the indicator divide by a negative income, so its estimate and MSE are unstable",
        draws.min(axis=-1) < block.bounds[:, :1] - 1e-9,
    )
    out_of_range = block.out_of_range(psi)
    view.flag(
        f"Over {_NOTABLE_OUT_OF_RANGE:.0%} of simulated responses fell outside the transformation's range "
        "and were moved to its edge",
        np.broadcast_to(out_of_range > _NOTABLE_OUT_OF_RANGE, finite.shape),
    )
    lowest, highest = np.minimum(block.bounds[:, :1], draws.min(axis=-1)), block.bounds[:, 1:]
    columns = {
        "estimate": view.estimate,
        "mse": blank if view.mse is None else view.mse,
        "lower": np.clip(lower, lowest, highest),
        "upper": np.clip(upper, lowest, highest),
        "direct": block.direct(),
    }
    return BlockResult(columns, draws, out_of_range, view.flags)


def predict(request: Request, psi: Parameters, method: str, choices: Choices) -> Estimates:
    choices.check_size(len(request.indicators), len(request.areas))
    targets = request.targets
    resampler = Resampler(targets.solver, psi, method, choices.replicates, choices.seed, choices.workers)
    mse = choices.mse._prepare(resampler) if choices.mse else None
    interval = choices.interval._prepare(resampler, choices.level) if choices.interval else None
    needs_mse = bool(choices.interval and choices.interval._needs_mse)

    def solve(part: slice) -> BlockResult:
        # Overflow in a heavy tail is expected; what it spoils is flagged in the result.
        with np.errstate(over="ignore", invalid="ignore"):
            return _solve_block(targets.block(part), psi, mse, interval, needs_mse)

    results = choices.workers.map(solve, targets.partition(), "Predicting areas")
    notes = list(request.notes)
    if not psi.converged[0]:
        notes.append("The fit did not converge, so these estimates cannot be trusted.")
    if resampler.failed:
        notes.append(
            f"Of {count(resampler.attempted, 'bootstrap replicate')}, {resampler.failed:,} did not converge "
            "and were left out."
        )
    settings = {
        "method": method,
        "adjusted": resampler.was_adjusted,
        "threshold": request.threshold,
        **choices.record(),
    }
    return collect(request, results, settings, resampler.failed, notes)


def collect(request: Request, results: list[BlockResult], settings: dict, failed: int, notes: list[str]) -> Estimates:
    problems = dict.fromkeys(problem for result in results for problem in result.flags)
    estimates = label_estimates(
        areas=request.areas,
        indicators=request.indicators,
        columns={name: np.hstack([result.columns[name] for result in results]) for name in results[0].columns},
        n_sample=request.n_sample,
        n_population=request.n_population,
        draws=np.concatenate([result.draws for result in results], axis=1),
        out_of_range=np.concatenate([result.out_of_range for result in results]),
        flags={
            problem: np.hstack(
                [result.flags.get(problem, np.zeros(result.draws.shape[:2], dtype=bool)) for result in results]
            )
            for problem in problems
        },
        settings=settings,
        failed_replicates=failed,
        notes=notes,
    )
    if estimates.notes:
        warn(" ".join(estimates.notes))
    return estimates
