"""Run prediction and the uncertainty methods over all blocks, and label the results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from saeppl.arrays import Array, Parameters
from saeppl.errors import count, warn
from saeppl.front.choices import Choices
from saeppl.front.targets import Request
from saeppl.prediction.block import Block, Blocks, Summary
from saeppl.prediction.kernel import kernel_estimates
from saeppl.prediction.posterior_block import PosteriorDraws
from saeppl.results.estimates import Estimates, label_estimates
from saeppl.uncertainty.jackknife import Jackknife
from saeppl.uncertainty.method import View
from saeppl.uncertainty.quantiles import central_interval, two_sided_score
from saeppl.uncertainty.resampling import Resampler
from saeppl.workers import Workers

_NOTABLE_OUT_OF_RANGE = 0.01


@dataclass(frozen=True)
class BlockResult:
    columns: dict[str, Array]  # each (K, A)
    draws: Callable[[], Array]  # (K, A, L)
    out_of_range: Array  # (A,)
    flags: dict[str, Array]  # each (K, A)


class _BlockWork:
    """The estimates of one block, to which an MSE and an interval are added."""

    def __init__(self, block: Block, psi: Parameters, posterior: Parameters | None = None) -> None:
        self.view = view = View(block, psi)
        centre, self._psi = view.centre(psi), psi
        self.summary: Summary = centre if posterior is None else PosteriorDraws(block, posterior)
        self._reach, self._moments = centre.reach, centre.finite_moments()
        view.estimate = self.summary.estimate
        if (self._moments == 0).any():
            view.estimate = np.where(self._moments == 0, np.median(self.summary.sorted_draws, axis=-1), view.estimate)
        self.limits = np.full((2, *view.estimate.shape), np.nan)
        self._approximation_error = np.zeros(view.estimate.shape)
        view.flag("The model gives no finite mean, so the estimate is the median of the draws", self._moments == 0)
        view.flag("The model gives no finite variance, so the MSE is infinite", self._moments == 1)
        for problem, where in centre.problems().items():
            view.flag(problem, where)

    def approximate(self, by_survey_area: Array) -> None:
        """Put the kernel's estimates in place of the conditional means, which they miss by a known amount."""
        view, sampled = self.view, self.view.area_block.sampled
        kernel, wanted = by_survey_area[:, sampled], (sampled >= 0) & (self._moments > 0)
        view.flag(
            "Too few simulated responses came near the real one for the kernel, so the best predictor was used",
            wanted & np.isnan(kernel),
        )
        estimate = np.where(wanted & ~np.isnan(kernel), kernel, view.estimate)
        view.estimate, self._approximation_error = estimate, estimate - view.estimate

    def set_mse(self, mse: Array) -> None:
        self.view.mse = np.where(self._moments < 2, np.inf, mse + self._approximation_error**2)

    def set_interval(self, limits: tuple[Array, Array]) -> None:
        self.limits = np.clip(limits, *self._reach())

    def result(self) -> BlockResult:
        view = self.view
        undefined = ~np.isfinite(self.summary.variance if view.mse is None else self.summary.variance + view.mse)
        view.flag("Some draws of the indicator are undefined or infinite", undefined & (self._moments == 2))
        out_of_range = view.block.out_of_range(self._psi)
        view.flag(
            f"Over {_NOTABLE_OUT_OF_RANGE:.0%} of simulated responses fell outside the transformation's range "
            "and were moved to its edge",
            np.broadcast_to(out_of_range > _NOTABLE_OUT_OF_RANGE, undefined.shape),
        )
        columns = {
            "estimate": view.estimate,
            "mse": np.full(undefined.shape, np.nan) if view.mse is None else view.mse,
            "lower": self.limits[0],
            "upper": self.limits[1],
            "direct": view.block.direct(),
        }
        return BlockResult(columns, self.summary.draws_on_demand(), out_of_range, view.flags)


def predict(request: Request, psi: Parameters, method: str, choices: Choices) -> Estimates:
    resampler = Resampler(request.targets, psi, method, choices.replicates, choices.seed, choices.workers)
    mse = choices.mse._prepare(resampler) if choices.mse else None
    interval = choices.interval._prepare(resampler, choices.level) if choices.interval else None
    needs_mse = bool(choices.interval and choices.interval._needs_mse)
    kernel = kernel_estimates(resampler.area_targets, psi) if request.settings["predictor"] == "kernel" else None

    def solve(block: Block) -> BlockResult:
        work = _BlockWork(block, psi)
        if kernel is not None:
            work.approximate(kernel)
        if interval and not needs_mse:
            work.set_interval(interval(work.view))  # first, since the MSE can reuse its work but not the reverse
        if mse:
            work.set_mse(mse(work.view))
        if interval and needs_mse:
            work.set_interval(interval(work.view))
        return work.result()

    results = _over_blocks(request, solve, choices, resampler.largest_batch)
    notes = list(request.notes)
    if not psi.converged[0]:
        notes.append("The fit did not converge, so these estimates cannot be trusted.")
    if resampler.failed:
        kind = "refit" if isinstance(choices.mse, Jackknife) else "bootstrap replicate"
        notes.append(f"Of {count(resampler.attempted, kind)}, {resampler.failed:,} did not converge and were left out.")
    settings = {"method": method, "adjusted": resampler.was_adjusted, **request.settings}
    return _collect(request, results, settings | choices.record(), resampler.failed, notes)


def predict_from_posterior(
    request: Request, psi: Parameters, posterior: Parameters, choices: Choices, notes: Sequence[str]
) -> Estimates:
    """The posterior mean, variance and central interval. `psi` serves only to judge the tails."""

    wants_variance, wants_interval, score = bool(choices.mse), bool(choices.interval), two_sided_score(choices.level)

    def solve(block: Block) -> BlockResult:
        work = _BlockWork(block, psi, posterior)
        if wants_variance:
            work.set_mse(work.summary.variance)
        if wants_interval:
            work.set_interval(central_interval(work.summary.sorted_draws, score))
        return work.result()

    settings = {"method": "posterior", "adjusted": False, **request.settings} | choices.record()
    settings |= {name: "posterior" for name in ("mse", "interval") if settings[name]}
    settings |= {"mse_options": {}, "replicates": 0}
    return _collect(request, _over_blocks(request, solve, choices, 100), settings, 0, [*request.notes, *notes])


def _over_blocks(
    request: Request, solve: Callable[[Block], BlockResult], choices: Choices, replicates: int
) -> list[BlockResult]:
    portions, work = request.targets.portions, partial(_solve_portion, solve, replicates)
    if choices.cluster:
        results = choices.cluster.map(partial(work, Workers(), ""), portions, "Predicting areas")
    else:
        parts = [f", part {number} of {len(portions)}" * (len(portions) > 1) for number in range(1, len(portions) + 1)]
        results = list(map(partial(work, choices.workers), [f"Predicting areas{part}" for part in parts], portions))
    return [result for portion in results for result in portion]


def _solve_portion(
    solve: Callable[[Block], BlockResult],
    replicates: int,
    workers: Workers,
    label: str,
    portion: Callable[[Workers], Blocks],
) -> list[BlockResult]:
    blocks = portion(workers)

    def run(part: slice) -> BlockResult:
        # Overflow in a heavy tail is expected; what it spoils is flagged in the result.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return solve(blocks.block(part))

    return workers.map(run, blocks.partition(replicates), label)


def _joined(parts: Sequence[Callable[[], Array]]) -> Array:
    return np.concatenate([part() for part in parts], axis=1)


def _collect(request: Request, results: list[BlockResult], settings: dict, failed: int, notes: list[str]) -> Estimates:
    problems = dict.fromkeys(problem for result in results for problem in result.flags)
    estimates = label_estimates(
        areas=request.areas,
        indicators=request.indicators,
        columns={name: np.hstack([result.columns[name] for result in results]) for name in results[0].columns},
        n_sample=request.n_sample,
        n_population=request.n_population,
        draws=partial(_joined, [result.draws for result in results]),
        out_of_range=np.concatenate([result.out_of_range for result in results]),
        flags={
            problem: np.hstack(
                [result.flags.get(problem, np.zeros_like(result.columns["mse"], dtype=bool)) for result in results]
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
