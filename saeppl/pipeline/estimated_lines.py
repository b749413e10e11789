"""Measure the error of the poverty lines that are estimated from the survey, and how it goes with the model's errors.

The survey's design gives a line's variance. The model, too, has an error in its view of that line, which a pass over
the population finds through a proxy that adds up. The model's estimate being the more efficient, the survey's line
differs from it by an independent error, whose variance is the difference between the two (Hausman's lemma).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from saeppl.core.arrays import CLUSTER, Array, Parameters
from saeppl.core.contract import Solver
from saeppl.core.streams import generator, stratified_scores, stream
from saeppl.data.population.records import AreaUnits, Census
from saeppl.data.survey import Survey
from saeppl.data.survey_design import Selection
from saeppl.indicators.catalogue import Indicator, unit_indicators
from saeppl.indicators.lines import Lines
from saeppl.pipeline.options import PredictOptions
from saeppl.prediction.block import Blocks, Targets
from saeppl.prediction.domains import DomainTargets
from saeppl.prediction.line_error import LineErrors, PairedBlocks
from saeppl.prediction.unit.block import UnitTargets
from saeppl.runtime.workers import Workers
from saeppl.survey.line_proxies import Proxy, best_proxy, proxies
from saeppl.survey.replicated import jackknife_notes
from saeppl.survey.replicates import replicate_factors
from saeppl.uncertainty.resampling import Resampler

_REPLICATES = 400  # these leave a line's standard error uncertain by 3.5%
_NARROWEST_STEP, _WIDEST_STEP = 0.02, 0.5  # of a line, over which an indicator's slope is measured


@dataclass(frozen=True)
class EstimatedLines:
    """The sampling error of the J lines that are estimated from the survey."""

    targets: UnitTargets
    covariance: Array  # (J, J)
    proxies: Sequence[Proxy]
    covered: float  # the share of the survey's people who live in the population's areas
    notes: Sequence[str]

    @staticmethod
    def of(lines: Lines, survey: Survey, people: Array | None, census: Census, targets: UnitTargets) -> EstimatedLines:
        """Estimate the lines again in replicates of the survey."""
        y, weights = survey.sample.y, survey.selection.weights
        counts = weights * (1 if people is None else people)
        candidates, summands = proxies(y)

        def figures(factors: Array) -> Array:
            own = counts * factors
            return np.r_[lines.replicated(y, weights, people, factors), summands @ own / own.sum()]

        full, rng, parts = figures(np.ones(len(y))), generator(stream(targets.seed, "lines")), []
        for selection, share in _stages(survey, census):
            each, scales = replicate_factors(selection, _REPLICATES, rng)
            parts.append(np.array([figures(factors) - full for factors in each]) * np.sqrt(share * scales)[:, None])
        deviations, means = np.hsplit(np.vstack(parts), [len(lines.estimated)])
        return EstimatedLines(
            targets,
            deviations.T @ deviations,
            [best_proxy(candidates, means, line) for line in deviations.T],
            counts[np.isin(survey.sample.area, census.sampled)].sum() / counts.sum(),
            jackknife_notes(survey.sampling.replicate_method, lines),
        )

    @property
    def standard_errors(self) -> Array:
        """The lines' standard errors, (J,)."""
        return np.sqrt(self.covariance.diagonal())

    def _affected(self) -> tuple[list[int], list[int], Array, Array]:
        """Return the positions of the indicators at these lines, and each one's line, its value and its step."""
        indicators = self.targets.indicators
        found = [(row, one.estimated_line) for row, one in enumerate(indicators) if one.estimated_line is not None]
        rows, lines = [row for row, _ in found], [line for _, line in found]
        values = np.array([indicators[row].line for row in rows], dtype=float)
        steps = np.clip(2 * self.standard_errors[lines], _NARROWEST_STEP * values, _WIDEST_STEP * values)
        return rows, lines, values, steps

    def with_slopes(self, targets: Targets) -> Targets:
        """Return the targets with blocks that also hold the indicators at lines either side of the estimated ones."""
        rows, _, values, steps = self._affected()
        moved = [
            self.targets.indicators[row].at(line)
            for side in (values - steps, values + steps)
            for row, line in zip(rows, side.tolist(), strict=True)
        ]
        load = partial(_paired, replace(self.targets, readers=()), moved, isinstance(targets, DomainTargets))
        return _PairedTargets(targets.solver, [partial(load, read) for read in self.targets.readers])

    def errors(self, resampler: Resampler, posterior: Parameters | None, options: PredictOptions) -> LineErrors:
        """Pass over the population, and return the lines' shifts for each of the fits and refits made so far."""
        worlds = resampler.worlds
        fits = [posterior] if posterior is not None else resampler.fits
        pairs = [(world.psi, world.refits) for world in worlds]
        mean, headcount = unit_indicators(["mean", "headcount"], weighted=True)
        indicators = [mean if proxy.below is None else headcount.at(proxy.below) for proxy in self.proxies]
        portions = replace(self.targets, indicators=indicators, predictor="best").portions
        work, label = partial(_national_sums, fits, pairs, posterior is not None), "Following the poverty line"
        if options.cluster:
            parts = options.cluster.map(partial(work, Workers(), ""), portions, label)
        else:
            parts = [work(options.workers, label, portion) for portion in portions]
        people, *sums = map(sum, zip(*(block for part in parts for block in part), strict=True))
        slopes = self.covered / people * np.array([[proxy.slope] for proxy in self.proxies])
        shifts = [np.nan_to_num(slopes * values, posinf=0, neginf=0) for values in sums]
        by_draw, by_refit = shifts[: len(fits)], shifts[len(fits) :]
        from_refits = {id(psi): np.mean(own**2, axis=1) for (psi, _), own in zip(pairs, by_refit, strict=True)}
        rows, lines, _, steps = self._affected()
        drawn = [
            (own + self._rest(own, from_refits.get(id(psi), next(iter(from_refits.values()), 0.0))))[lines]
            for psi, own in zip(fits, by_draw, strict=True)
        ]
        refitted = [(refits, own[lines]) for (_, refits), own in zip(pairs, by_refit, strict=True)]
        return LineErrors(rows, steps, list(zip(fits, drawn, strict=True)), refitted)

    def _rest(self, by_draw: Array, from_refits: Array | float) -> Array:
        """Draw the part (J, L) of the lines' errors that is independent of the model's."""
        count, sds = by_draw.shape[1], np.maximum(self.standard_errors, 1e-300)
        rng = generator(stream(self.targets.seed, "rest of the lines"))
        white = np.array([rng.permutation(stratified_scores(rng, count)) for _ in sds])
        values, vectors = np.linalg.eigh(self.covariance / sds / sds[:, None])
        noise = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ white
        return np.sqrt(np.maximum(sds**2 - by_draw.var(axis=1) - from_refits, 0))[:, None] * noise


@dataclass(frozen=True)
class _PairedTargets:
    solver: Solver
    portions: Sequence[Callable[[Workers], Blocks]]
    area_by_area = None


def _stages(survey: Survey, census: Census) -> list[tuple[Selection, float]]:
    """Return designs to resample, each with its share of a line's variance.

    Where no design is declared, the model's clusters are taken as the sampling units. If some areas are unsampled, the
    others are taken as a sample of areas, which has a finite population correction.
    """
    selection, area = survey.selection, survey.sample.area
    if survey.sampling.clusters or survey.sampling.strata or survey.sampling.replicates:
        return [(selection, 1.0)]
    if CLUSTER in survey.sample.rows.groups:
        cluster, counts = survey.sample.levels_in_order(CLUSTER)
        selection = _clustered(selection, cluster)
        if counts.min() > 1:
            selection = replace(selection, stratum=area, stratum_size=counts[area])
    unsampled = float(np.mean(census.sampled < 0))
    return [(selection, 1 - unsampled)] + [(_clustered(selection, area), unsampled)] * (unsampled > 0)


def _clustered(selection: Selection, cluster: Array) -> Selection:
    """Return the selection as one stratum of these clusters, which are numbered from zero."""
    return Selection(selection.weights, np.zeros_like(cluster), cluster, np.full(len(cluster), cluster.max() + 1))


def _paired(
    targets: UnitTargets,
    moved: Sequence[Indicator],
    by_domain: bool,
    read: Callable[[Workers], Sequence[AreaUnits]],
    workers: Workers,
) -> PairedBlocks:
    cells = read(workers)

    def blocks(indicators: Sequence[Indicator]) -> Blocks:
        own = replace(targets, readers=[lambda workers: cells], indicators=indicators)
        return (DomainTargets.of_units(own) if by_domain else own).portions[0](workers)

    return PairedBlocks(blocks(targets.indicators), blocks(moved))


def _national_sums(
    fits: Sequence[Parameters],
    worlds: Sequence[tuple[Parameters, Parameters]],
    is_posterior: bool,
    workers: Workers,
    label: str,
    portion: Callable[[Workers], Blocks],
) -> list[list[Any]]:
    """Return each block's people, and the deviations of its proxies' totals over each fit's draws and each refit."""
    blocks = portion(workers)

    def of_block(part: slice) -> list[Any]:
        block = blocks.block(part)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            centres = {} if is_posterior else {id(psi): block.centre(psi) for psi in fits}
            found = [block.draw_each(psi) if is_posterior else centres[id(psi)].draws_on_demand()() for psi in fits]
            found = [draws - draws.mean(axis=-1, keepdims=True) for draws in found]
            found += [centres[id(psi)].vary(refits).mean - centres[id(psi)].mean[..., None] for psi, refits in worlds]
            return [block.sizes.sum(), *(block.sizes @ values for values in found)]

    return workers.map(of_block, blocks.partition(0), label)
