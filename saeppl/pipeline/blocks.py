"""Run prediction and the uncertainty methods over all blocks, and join the results."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from saeppl.core.arrays import Array, Parameters
from saeppl.data.population.records import AreaUnits
from saeppl.diagnostics.cluster_checks import found_cluster_notes
from saeppl.diagnostics.covariate_checks import FAR_OUTSIDE, CellSummary
from saeppl.errors import count
from saeppl.pipeline.options import PredictOptions
from saeppl.pipeline.outcome import BlockResult, Outcome
from saeppl.pipeline.request import PredictionPlan
from saeppl.prediction.area.kernel import kernel_estimates
from saeppl.prediction.block import Block, Blocks, PosteriorDraws, Summary
from saeppl.prediction.domains import DomainDistribution
from saeppl.prediction.line_error import LineDistribution
from saeppl.runtime.workers import Workers
from saeppl.uncertainty.intervals.plain import PosteriorInterval
from saeppl.uncertainty.joint_errors import errors_on_demand
from saeppl.uncertainty.known_lines import replaying_known_lines
from saeppl.uncertainty.method import View
from saeppl.uncertainty.mse.jackknife import Jackknife
from saeppl.uncertainty.mse.posterior import PosteriorVariance
from saeppl.uncertainty.mse.wild_refits import WILD
from saeppl.uncertainty.replicates import advice, usual_source
from saeppl.uncertainty.resampling import Resampler

_NOTABLE_OUT_OF_RANGE = 0.01
_SECONDS_PER_CELL = 0.003  # about what the interpreter spends on a cell's units, which threads cannot share
_MANY_FAILED = 0.1  # as a share of the refits
_Solve = Callable[[Block], list[BlockResult]]


class _BlockWork:
    """The estimates of one block, to which an MSE and an interval are added."""

    def __init__(self, block: Block, psi: Parameters, posterior: Parameters | None = None) -> None:
        self.view = view = View(block, psi)
        centre = view.centre(psi)
        self._psi = psi
        self.summary: Summary = centre if posterior is None else PosteriorDraws(block, posterior)
        view.posterior = None if posterior is None else self.summary
        self._reach = cache(centre.reach)
        self._finite_moments = centre.finite_moments()
        self._direct = block.direct()
        self._out_of_range = block.out_of_range(psi)
        view.estimate = self.summary.estimate
        if (self._finite_moments == 0).any():
            view.estimate = np.where(
                self._finite_moments == 0, np.median(self.summary.sorted_draws, axis=-1), view.estimate
            )
        self.limits = np.full((2, *view.estimate.shape), np.nan)
        self._approximation_error = np.zeros(view.estimate.shape)
        view.flag(
            "The model gives no finite mean, so the estimate is the median of the draws", self._finite_moments == 0
        )
        view.flag("The model gives no finite variance, so the MSE is infinite", self._finite_moments == 1)
        for problem, where in centre.problems().items():
            view.flag(problem, where)

    def copy(self) -> _BlockWork:
        """Return a copy that has its own MSE, interval and flags, but shares the view's cached results."""
        other = copy.copy(self)
        other.view = copy.copy(self.view)
        other.view.flags = dict(self.view.flags)
        return other

    def approximate(self, by_survey_area: Array) -> None:
        """Replace the conditional means by the kernel's estimates. The squared difference is added to the MSE."""
        view = self.view
        sampled = self.view.area_block.sampled
        kernel = by_survey_area[:, sampled]
        uses_kernel = (sampled >= 0) & (self._finite_moments > 0)
        view.flag(
            "Too few simulated responses came near the real one for the kernel, so the best predictor was used",
            uses_kernel & np.isnan(kernel),
        )
        estimate = np.where(uses_kernel & ~np.isnan(kernel), kernel, view.estimate)
        view.estimate, self._approximation_error = estimate, estimate - view.estimate

    def set_mse(self, mse: Array) -> None:
        self.view.mse = np.where(self._finite_moments < 2, np.inf, mse + self._approximation_error**2)

    def set_interval(self, limits: tuple[Array, Array]) -> None:
        self.limits = np.clip(limits, *self._reach())

    def result(self, errors: Callable[[], Array] | None) -> BlockResult:
        view = self.view
        undefined = ~np.isfinite(self.summary.variance if view.mse is None else self.summary.variance + view.mse)
        view.flag("Some draws of the indicator are undefined or infinite", undefined & (self._finite_moments == 2))
        out_of_range = self._out_of_range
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
            "direct": self._direct,
        }
        centre = view.centre(self._psi)
        block = view.block
        centre = centre.known if isinstance(centre, LineDistribution) else centre
        cells = view.estimate
        if isinstance(centre, DomainDistribution):
            cells = centre.cell_estimates() if view.posterior is None else centre.posterior_cell_estimates()
        draws = self.summary.draws_on_demand()
        return BlockResult(
            columns, draws, out_of_range, view.flags, block.observations(), block.sizes, cells, errors or draws
        )


def predict(plan: PredictionPlan, psi: Parameters, method: str, each: Sequence[PredictOptions]) -> list[Outcome]:
    """Predict every target, and return one outcome for each set of options.

    The sets may differ in their MSE, interval and level. All share one bootstrap.
    """
    first = each[0]
    posterior = plan.posterior  # `solve` may travel to a worker, and must not hold the whole plan
    source = usual_source(plan.targets.solver, first.replicates, first.seed, first.workers)
    resampler = Resampler(plan.targets, psi, method, first.replicates, first.seed, first.workers, source)
    steps = [_uncertainty(options, resampler) for options in each]
    kernel = kernel_estimates(resampler.area_targets, psi) if plan.settings["predictor"] == "kernel" else None

    def solve(block: Block) -> list[BlockResult]:
        work = _BlockWork(block if line_errors is None else line_errors.around(block), psi, posterior)
        if kernel is not None:
            work.approximate(kernel)
        return [step(work.copy()) for step in steps]

    line_errors = None
    if plan.estimated_lines is not None:  # this comes last, since it needs every bootstrap that has been asked for
        line_errors = plan.estimated_lines.errors(resampler, posterior, first)
        plan = replace(plan, targets=plan.estimated_lines.with_slopes(plan.targets))
    found, cautions = _over_blocks(plan, solve, first, resampler.largest_batch if plan.posterior is None else 100)
    notes = [*plan.notes, *cautions]
    if not psi.converged[0]:
        notes.append("The fit did not converge, so these estimates cannot be trusted.")
    if resampler.failed:
        kind = "refit" if isinstance(first.mse, Jackknife) else "bootstrap replicate"
        notes.append(f"Of {count(resampler.attempted, kind)}, {resampler.failed:,} did not converge and were left out.")
    is_shaky = not psi.converged[0] or resampler.failed > _MANY_FAILED * resampler.attempted
    if (is_shaky or any(WILD in own.flags for own in found)) and (remedy := advice(resampler.solver, method)):
        notes.append(f"The data may barely determine the fit.{remedy}")
    without_replicates = {} if plan.posterior is None else {"replicates": 0}
    settings = {"method": method, "adjusted": resampler.was_adjusted, **plan.settings}
    return [
        Outcome(plan, own, settings | options.record() | without_replicates, resampler.failed, notes)
        for own, options in zip(found, each, strict=True)
    ]


def _uncertainty(options: PredictOptions, resampler: Resampler) -> Callable[[_BlockWork], BlockResult]:
    """Prepare the MSE and interval methods, and return a function that applies them to one block."""
    mse = options.mse._prepare(resampler) if options.mse else None
    if mse and options.mse and options.mse._keeps_surveys:
        mse = replaying_known_lines(mse, resampler)
    interval = options.interval._prepare(resampler, options.level) if options.interval else None
    spare = resampler.bootstrap if resampler.targets.area_by_area else None
    needs_mse = bool(options.interval and options.interval._needs_mse)

    def add(work: _BlockWork) -> BlockResult:
        if interval and not needs_mse:
            work.set_interval(interval(work.view))  # first, since the MSE can reuse its work but not the reverse
        if mse:
            work.set_mse(mse(work.view))
        if interval and needs_mse:
            work.set_interval(interval(work.view))
        return work.result(errors_on_demand(work.view, spare))

    return add


def predict_from_posterior(
    plan: PredictionPlan, psi: Parameters, posterior: Parameters, options: PredictOptions, notes: Sequence[str]
) -> Outcome:
    """Return the posterior mean, variance and central interval of every target.

    The point estimate `psi` serves only for checks, such as whether the moments are finite.
    """
    plan = replace(plan, posterior=plan.posterior or posterior, notes=[*plan.notes, *notes])
    methods = replace(
        options, mse=options.mse and PosteriorVariance(), interval=options.interval and PosteriorInterval()
    )
    return predict(plan, psi, "posterior", [methods])[0]


def _over_blocks(
    plan: PredictionPlan, solve: _Solve, options: PredictOptions, replicates: int
) -> tuple[list[BlockResult], list[str]]:
    """Return the results for each set of options, and the notes from comparing the population with the survey."""
    check = plan.covariate_check
    portions = plan.targets.portions
    work = partial(_solve_portion, solve, check.summarise if check else None, replicates)
    if options.cluster:
        results = options.cluster.map(partial(work, Workers(), ""), portions, "Predicting areas")
    else:
        parts = [f", part {number} of {len(portions)}" * (len(portions) > 1) for number in range(1, len(portions) + 1)]
        results = list(map(partial(work, options.workers), [f"Predicting areas{part}" for part in parts], portions))
    found = [BlockResult.join(own) for own in zip(*(block for blocks, _ in results for block in blocks), strict=True)]
    if check is None:
        return found, []
    summaries = [cell for _, cells in results for cell in cells]
    notes, is_far = check.conclude([summary for summary, _ in summaries])
    excludes_sample = plan.settings.get("population_options", {}).get("excludes_sample", False)
    clusters = [(summary.sampled, own) for summary, own in summaries]
    notes = [*notes, *found_cluster_notes(plan.targets.solver.sample, clusters, excludes_sample)]
    if is_far.any():
        where = np.tile(np.bincount(plan.cell_domains, is_far) > 0, (len(plan.indicators), 1))
        found = [replace(one, flags={**one.flags, FAR_OUTSIDE: where}) for one in found]
    return found, notes


def _solve_portion(
    solve: _Solve,
    summarise: Callable[[AreaUnits], CellSummary] | None,
    replicates: int,
    workers: Workers,
    label: str,
    portion: Callable[[Workers], Blocks],
) -> tuple[list[list[BlockResult]], list[tuple[CellSummary, Array | None]]]:
    """Load one portion of the areas. Return its blocks' results and a summary of each cell's covariates."""
    blocks = portion(workers)
    summaries: list[tuple[CellSummary, Array | None]] = []
    if summarise:
        size = len(blocks.cells) // (4 * workers.n_jobs) + 1  # a task for each cell would cost more than it saves
        runs = [blocks.cells[start : start + size] for start in range(0, len(blocks.cells), size)]
        found = replace(workers, progress=False).map(
            lambda cells: [(summarise(cell), cell.clusters_found) for cell in cells], runs, ""
        )
        summaries = [summary for own in found for summary in own]

    def run(part: slice) -> list[BlockResult]:
        # Overflow in a heavy tail is expected; what it spoils is flagged in the result.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return solve(blocks.block(part))

    parts = blocks.partition(replicates)
    return workers.map(run, parts, label, _SECONDS_PER_CELL * len(blocks.cells) / max(len(parts), 1)), summaries
