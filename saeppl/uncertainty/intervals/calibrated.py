"""Cho and Berg's calibrated interval."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel
from saeppl.uncertainty.method import IntervalMethod, IntervalOfBlock, View
from saeppl.uncertainty.quantiles import (
    central_interval,
    last_score,
    normal_cdf,
    probability_of,
    quantile_at,
    two_sided_score,
)
from saeppl.uncertainty.resampling import Resampler

# A Gini over millions of units varies little given the parameters, and can need a score of 30.
_LARGEST_SCORE = 256.0


@kernel
def _coverage(truth: Array, refitted: Array, sds: Array, last: float, score: float) -> float:
    """Return the mean probability that a refit's interval covers θ, whose sorted draws are `truth` (L,).

    `refitted` (B, L) holds each refit's sorted draws. `sds` holds their standard deviations, and then the truth's.
    """
    tail = normal_cdf(-score)
    covered = 0.0
    for row in range(len(refitted)):
        lower = quantile_at(refitted[row], sds[row], last, -score, tail)
        upper = quantile_at(refitted[row], sds[row], last, score, 1 - tail)
        covered += probability_of(truth, sds[-1], last, upper, True)
        covered -= probability_of(truth, sds[-1], last, lower, False)
    return covered / len(refitted)


@kernel
def _calibrate(truth: Array, refitted: Array, last: float, level: float) -> Array:
    """Find by bisection the smallest normal score (N,) whose intervals reach the level, or NaN if none does.

    `truth` is (N, L) and `refitted` is (N, B, L), for N pairs of an indicator and an area.
    """
    scores = np.full(len(truth), np.nan)
    sds = np.empty(refitted.shape[1] + 1)
    for cell in range(len(truth)):
        for row in range(refitted.shape[1]):
            sds[row] = refitted[cell, row].std()
        sds[-1] = truth[cell].std()
        low, high = 0.0, 4.0
        while high <= _LARGEST_SCORE and not _coverage(truth[cell], refitted[cell], sds, last, high) >= level:
            low, high = high, 2 * high
        if high <= _LARGEST_SCORE:
            for _ in range(14):
                middle = (low + high) / 2
                if _coverage(truth[cell], refitted[cell], sds, last, middle) >= level:
                    high = middle
                else:
                    low = middle
            scores[cell] = high
    return scores


@dataclass(frozen=True)
class Calibrated(IntervalMethod):
    """Quantiles of θ given the data, at the level that makes bootstrap intervals cover as claimed.

    No level can rescue a replicate whose area variance is zero. If there is one, the fit and all
    its refits use the adjusted likelihood.
    """

    def _prepare(self, resampler: Resampler, level: float) -> IntervalOfBlock:
        world = resampler.world_clear_of_zero()

        def of_block(view: View) -> tuple[Array, Array]:
            truth = view.centre(world.psi).sorted_draws
            refitted = view.under_refits(world, draws=True).draws
            assert refitted is not None
            count = truth.shape[-1]
            scores = _calibrate(
                truth.reshape(-1, count), refitted.reshape(-1, *refitted.shape[2:]), last_score(count), level
            ).reshape(truth.shape[:-1])
            unreached = np.isnan(scores)
            lower, upper = central_interval(truth, np.where(unreached, 0, scores))
            if unreached.any():
                view.flag("Calibration could not reach the level, so the interval pools all replicates", unreached)
                pooled = np.sort(refitted[unreached].reshape(unreached.sum(), -1))
                lower[unreached], upper[unreached] = central_interval(pooled, two_sided_score(level))
            return lower, upper

        return of_block
