"""Cho and Berg's calibrated interval."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import inner, kernel
from saeppl.uncertainty.method import IntervalMethod, IntervalOfBlock, View
from saeppl.uncertainty.quantiles import (
    central_interval,
    last_score,
    normal_cdf,
    probability_of,
    quantile_at,
    sd_of,
    two_sided_score,
)
from saeppl.uncertainty.resampling import Resampler

# A Gini over millions of units varies little given the parameters, and can need a score of 30.
_LARGEST_SCORE = 256.0
_TOLERANCE = 2.5e-4  # the score found is at most this far above the smallest that would do
_SECANT_STEPS = 8  # tied draws make the coverage jump, and then bisection takes over


@inner
def _straightened(coverage: float) -> float:
    """Return roughly the normal score that has this coverage, by Pólya's formula. It is nearly linear in the score."""
    return math.sqrt(-math.pi / 2 * math.log(1 + 1e-12 - coverage * coverage))


@kernel
def _search(truth: Array, refitted: Array, last: float, level: float, sds: Array, scores: Array) -> None:
    """Fill `scores` by secant steps within a bracket. `sds` (B,) is room for the refits' standard deviations.

    The coverage is the mean probability, under the truth's draws, that θ lies in a refit's interval.
    """
    wanted = _straightened(level)
    for cell in range(len(truth)):
        own = truth[cell]
        sd, has_sds = sd_of(own), False
        low, high = 0.0, math.inf
        score, previous, at_previous, steps = wanted, 0.0, 0.0, 0
        while high - low > _TOLERANCE and low < _LARGEST_SCORE:
            coverage = 0.0
            for sign in range(-1, 2, 2):
                probability = normal_cdf(sign * score)
                for row in range(len(sds)):
                    draws = refitted[cell, row]
                    if score >= last and not has_sds:  # only now must every draw be read
                        sds[row] = sd_of(draws)
                    limit = quantile_at(draws, sds[row], last, sign * score, probability)
                    coverage += sign * probability_of(own, sd, last, limit, sign > 0)
                has_sds |= score >= last
            coverage /= len(sds)
            is_enough = coverage >= level
            low, high = (low, score) if is_enough else (score, high)
            at_score = _straightened(coverage)
            step = (wanted - at_score) * (score - previous) / (at_score - at_previous)
            previous, at_previous, steps = score, at_score, steps + 1
            # Going a little past the root closes the bracket from the other side.
            score += step + (-0.4 if is_enough else 0.4) * _TOLERANCE
            if steps > _SECANT_STEPS or not low < score < high:
                score = (low + high) / 2 if high < math.inf else 2 * low + 1
            score = score if score < _LARGEST_SCORE else _LARGEST_SCORE
        scores[cell] = high if high < math.inf else math.nan


def _calibrate(truth: Array, refitted: Array, last: float, level: float) -> Array:
    """Find the smallest normal score (N,) whose intervals reach the level, or NaN if none does.

    `truth` is (N, L) and `refitted` is (N, B, L), for N pairs of an indicator and an area.
    """
    scores = np.empty(len(truth))
    _search(
        np.ascontiguousarray(truth), np.ascontiguousarray(refitted), last, level, np.zeros(refitted.shape[1]), scores
    )
    return scores


@dataclass(frozen=True)
class Calibrated(IntervalMethod):
    """Quantiles of θ given the data, at the level that makes bootstrap intervals cover as claimed.

    No level can rescue a replicate whose area variance is zero. If there is one, the fit and all
    its refits use the adjusted likelihood.
    """

    _needs = ("conditional_law",)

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
