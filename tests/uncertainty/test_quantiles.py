"""Order statistics, their continuation beyond the last draw, and calibration on given draws."""

import numpy as np
import pytest
from scipy import optimize, stats

from saeppl.uncertainty.intervals.calibrated import _calibrate
from saeppl.uncertainty.quantiles import central_interval, last_score, probability_of, two_sided_score


def normal_grid(count):
    return stats.norm.ppf(np.arange(1, count + 1) / (count + 1))


def test_limits_are_the_order_statistics_at_p_times_l_plus_one():
    draws = np.sort(np.random.default_rng(1).gamma(2, size=(3, 200)))
    expected = np.quantile(draws, [0.025, 0.975], axis=1, method="weibull")
    np.testing.assert_allclose(central_interval(draws, two_sided_score(0.95)), expected)


@pytest.mark.parametrize("count", [20, 39, 200])
def test_few_draws_cost_no_coverage(count):
    # With 20 draws the limits lie beyond the extremes, and the continuation errs on the long side.
    draws = np.sort(np.random.default_rng(1).normal(size=(20_000, count)))
    lower, upper = central_interval(draws, two_sided_score(0.95))
    covered = stats.norm.cdf(upper) - stats.norm.cdf(lower)
    assert covered.mean() == pytest.approx(0.95, abs=4 * stats.sem(covered) + 0.01 * (count < 39))


@pytest.mark.parametrize("score", [1.0, 2.8, 4.0, 30.0])
def test_normal_tails_are_continued_and_inverted(score):
    draws = normal_grid(500)
    lower, upper = central_interval(draws[None], score)
    assert (-lower[0], upper[0]) == pytest.approx((score, score), rel=0.015)
    below = probability_of(draws, draws.std(), last_score(500), lower[0], False)
    assert below == pytest.approx(stats.norm.cdf(-score), rel=1e-6, abs=0)


def test_tied_draws_count_as_inside_a_closed_interval():
    draws = np.r_[np.zeros(60), np.ones(39)]
    arguments = draws, draws.std(), last_score(99)
    assert probability_of(*arguments, 0.0, False) == 0
    assert probability_of(*arguments, 0.0, True) == pytest.approx(0.6)
    assert probability_of(*arguments, 1.0, True) == 1


def test_calibration_solves_the_papers_equation():
    rng = np.random.default_rng(1)
    truth = stats.gamma(3).ppf(stats.norm.cdf(normal_grid(2000)))
    refitted = truth * rng.lognormal(0, 0.1, (30, 1)) + rng.normal(0, 0.2, (30, 1))
    tail = stats.norm.cdf(-_calibrate(truth[None], refitted[None], last_score(2000), 0.9)[0])
    lower, upper = np.quantile(refitted, [tail, 1 - tail], axis=1, method="weibull", keepdims=True)
    assert ((lower <= truth) & (truth <= upper)).mean() == pytest.approx(0.9, abs=2 / 2000)


@pytest.mark.parametrize("spread", [0.5, 15.0])
def test_calibration_reaches_scores_far_beyond_the_draws(spread):
    truth, shifts = normal_grid(500), spread * normal_grid(200)

    def shortfall(score):
        return (stats.norm.cdf(shifts + score) - stats.norm.cdf(shifts - score)).mean() - 0.95

    score = _calibrate(truth[None], (truth + shifts[:, None])[None], last_score(500), 0.95)
    width = central_interval(truth[None], score)[1]
    assert width[0] == pytest.approx(optimize.brentq(shortfall, 0, 100), rel=0.005)


def test_calibration_says_when_no_level_will_do():
    truth = normal_grid(100)
    refitted = np.tile(truth, (10, 1))
    refitted[0] = 0  # one interval in ten has no width, whatever the level
    assert np.isnan(_calibrate(truth[None], refitted[None], last_score(100), 0.95)[0])


@pytest.mark.parametrize("rounding", [8, 0], ids=["smooth", "tied"])
@pytest.mark.parametrize("spread", [0.0, 0.3, 3.0])
def test_calibration_finds_the_smallest_score_that_covers(rounding, spread):
    rng, last = np.random.default_rng(2), last_score(60)
    truth = np.sort(rng.gamma(3, size=(8, 60)))
    refitted = (truth[:, None] * rng.lognormal(0, 0.1, (8, 15, 1)) + rng.normal(0, spread, (8, 15, 1))).round(rounding)
    truth = truth.round(rounding)

    def coverage(cell, score):
        law = truth[cell], truth[cell].std(), last
        limits = zip(*central_interval(refitted[cell], score), strict=True)
        return np.mean([probability_of(*law, high, True) - probability_of(*law, low, False) for low, high in limits])

    for cell, score in enumerate(_calibrate(truth, refitted, last, 0.9)):
        assert coverage(cell, score - 2.6e-4) < 0.9 <= coverage(cell, score) + 1e-12
