"""The pivot, double bootstrap, synthetic and direct intervals of area-level models."""

import dataclasses
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saeppl as sp
from saeppl.interval import Bootstrap, DoubleBootstrap, Synthetic
from saeppl.solvers.fay_herriot.exact import NormalFayHerriot

SAMPLING = np.repeat([4.0, 0.6, 0.5, 0.4, 0.2], 3)  # of Chen, Hirose and Lahiri's hardest design
pytestmark = pytest.mark.filterwarnings("ignore:The area variance is estimated at zero")

SCORES = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(15) + 0.5) / 15))
T9 = sp.effects.StudentT(df=9)


def fitted(y, variance, method=None, **options):
    table = pd.DataFrame({"area": range(len(y)), "y": y, "v": variance})
    return sp.FayHerriot("y ~ 1", area="area", variance="v", **options).fit(table, method=method)


def limits(fit, interval, areas=None, **options):
    population = None if areas is None else pd.DataFrame({"area": areas})
    estimates = fit.predict(population, interval=interval, **{"mse": None, "seed": 1, "n_jobs": 1} | options)
    found = estimates.to_frame()[["lower", "upper"]].to_numpy()
    assert np.isfinite(found).all() and (np.diff(found) > 0).all()
    return found


def assert_tails(probabilities, tail, replicates):
    np.testing.assert_allclose(probabilities, [tail, 1 - tail], atol=4 * (tail * (1 - tail) / replicates) ** 0.5)


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
@pytest.mark.parametrize(
    ("interval", "worth"),
    [(Bootstrap(), 1), (Bootstrap(adjusted=False), 1), (Synthetic(), 1), (DoubleBootstrap(inner=59), 1 / 4)],
)
def test_without_sampling_error_a_new_area_gets_students_prediction_interval(interval, worth):
    """A second stage doubles the Monte Carlo error, so its replicates are worth a quarter."""
    y, replicates = SCORES[:5], 3000
    found = limits(fitted(y, 1e-8), interval, [99], replicates=replicates, level=0.9)[-1]
    assert_tails(stats.t(4, y.mean(), y.std(ddof=1) * 1.2**0.5).cdf(found), 0.05, replicates * worth)


def test_the_synthetic_interval_of_a_sampled_area_follows_thompsons_law():
    y = SCORES[:5]
    studentised = (limits(fitted(y, 1e-8), "synthetic", replicates=4000)[0] - y.mean()) / y.std(ddof=1)
    assert_tails(stats.beta(1.5, 1.5).cdf((1 + studentised * 5**0.5 / 4) / 2), 0.025, 4000)


def test_both_bootstraps_match_the_papers_steps_written_out():
    """With equal sampling variances of 1, the moment estimator is the sample variance less 1."""
    rng, areas, floor, tail = np.random.default_rng(2), 4, 0.01, 0.1

    def replicate(variance):
        theta = np.sqrt(variance) * rng.standard_normal((*variance.shape[:-1], areas))
        y = theta + rng.standard_normal(theta.shape)
        refit = np.maximum(y.var(axis=-1, ddof=1, keepdims=True) - 1, floor)
        centre = y + (y.mean(axis=-1, keepdims=True) - y) / (1 + refit)
        return (theta - centre) / np.sqrt(refit / (1 + refit)), refit

    first, refits = replicate(np.full((8000, 1), 3.0))
    ranks = ((replicate(np.tile(refits, (99, 1, 1)))[0] <= first).sum(axis=0) + 0.5) / 100
    calibrated = (np.quantile(ranks, tail) + 1 - np.quantile(ranks, 1 - tail)) / 2
    y = stats.zscore(SCORES[:areas], ddof=1) * 2

    def share_beyond(interval):
        found = limits(fitted(y, 1.0, "fay-herriot"), interval, level=1 - 2 * tail, replicates=4000)
        pivots = (found - 0.75 * y[:, None]) / 0.75**0.5
        return np.mean([(first < lower).mean() + (first > upper).mean() for lower, upper in pivots]) / 2

    # The areas of a replicate are dependent, so each replicate counts once, for the two tails together.
    error = (2 * tail * (1 - 2 * tail) / 4000) ** 0.5 / 2
    assert abs(calibrated - tail) > 8 * error
    assert share_beyond(Bootstrap(adjusted=False, floor=floor)) == pytest.approx(tail, abs=4 * error)
    double = DoubleBootstrap(adjusted=False, floor=floor)
    assert share_beyond(double) == pytest.approx(calibrated, abs=4 * 2**0.5 * error)  # it has two such errors


def test_the_default_is_the_same_whatever_fitted_the_estimates():
    found = [limits(fitted(SCORES * 1.4, SAMPLING, method, effect=T9), "auto") for method in (None, "reml")]
    np.testing.assert_array_equal(*found)


def test_an_outlying_areas_interval_holds_its_estimate():
    table = pd.DataFrame({"y": np.r_[np.tile(SCORES, 4), 12.0], "v": 0.5})
    frame = fitted(table["y"], table["v"], effect=sp.effects.StudentT(df=3)).predict(mse=None, seed=1).to_frame()
    assert frame["estimate"].iloc[-1] > 11.5
    assert frame["estimate"].between(frame["lower"], frame["upper"]).all()


@pytest.mark.parametrize("kind", [Bootstrap, Synthetic, DoubleBootstrap])
@pytest.mark.parametrize(
    ("method", "effect", "adjusted"),
    [("reml", sp.effects.Normal(), True), ("prasad-rao", sp.effects.Normal(), False), ("fay-herriot", T9, False)],
)
def test_a_fit_at_zero_gives_real_intervals_that_scale_and_ignore_n_jobs(kind, method, effect, adjusted):
    interval = kind(adjusted=adjusted, **{"inner": 9} if kind is DoubleBootstrap else {})
    options = {"areas": [*range(15), 99], "replicates": 60, "level": 0.8}
    fits = {unit: fitted((SCORES / 9 - 5) * unit, SAMPLING * unit**2, method, effect=effect) for unit in (1, 1e3, 1e-3)}
    found = limits(fits[1], interval, **options)
    assert fits[1].boundary and np.isfinite(found).all() and (np.diff(found) > 0.1).all()
    np.testing.assert_array_equal(limits(fits[1], interval, n_jobs=3, **options), found)
    for unit in (1e3, 1e-3):
        np.testing.assert_allclose(limits(fits[unit], interval, **options) / unit, found, rtol=1e-6)


def test_a_fit_at_zero_does_not_take_theta_for_a_proportion():
    below, between = (limits(fitted(SCORES / 9 + line, SAMPLING), "auto") - line for line in (-5, 0.5))
    np.testing.assert_allclose(between, below, atol=1e-6)


def test_the_relative_floor_is_the_papers_on_its_design():
    fit = fitted(SCORES / 9 - 5, SAMPLING, "fay-herriot")
    relative, paper, other = (limits(fit, Bootstrap(adjusted=False, floor=floor)) for floor in (None, 0.01, 1))
    np.testing.assert_allclose(relative, paper)
    assert not np.allclose(relative, other, rtol=0.01)


def test_a_fit_without_a_floor_turns_to_the_adjusted_likelihood():
    fit = fitted(SCORES - 5, SAMPLING, "ml", effect=T9)
    estimates = fit.predict(mse=None, interval=Bootstrap(adjusted=False), replicates=40, seed=1)
    assert estimates.settings["adjusted"] and not fit.boundary
    with pytest.raises(sp.InputError, match="take no floor"):
        fit.predict(interval=Bootstrap(adjusted=False, floor=0.01))


def test_an_area_keeps_its_double_bootstrap_whichever_others_are_asked_for():
    fit, interval = fitted(SCORES * 1.4, SAMPLING), DoubleBootstrap(inner=39)
    everyone = limits(fit, interval, [*range(15), *range(100, 600)], replicates=40)
    np.testing.assert_allclose(limits(fit, interval, [599], replicates=40), everyone[[*range(15), -1]])


def test_the_second_stage_keeps_no_replicates():
    fit = fitted(np.tile(SCORES, 4), 0.3)
    limits(fit, "bootstrap", replicates=40)
    tracemalloc.start()
    limits(fit, DoubleBootstrap(inner=10_000), replicates=4, level=0.5, draws=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * 60 * 8 / 2


def test_failed_inner_refits_are_counted(monkeypatch):
    fit, estimate = fitted(SCORES * 1.4, SAMPLING), NormalFayHerriot.estimate

    def failing(self, observed, method, start=None):
        psi = estimate(self, observed, method, start)
        return dataclasses.replace(psi, converged=np.arange(39) >= failures) if len(psi) == 39 else psi

    monkeypatch.setattr(NormalFayHerriot, "estimate", failing)
    failures = 2
    with pytest.warns(sp.SaepplWarning, match="Of 1,600 bootstrap replicates, 80 did not converge"):
        assert np.isfinite(limits(fit, DoubleBootstrap(inner=39), replicates=40)).all()
    failures = 20
    with pytest.raises(sp.InputError, match="Most second-stage replicates"):
        limits(fit, DoubleBootstrap(inner=39), replicates=40)


def test_the_direct_interval_and_an_unsampled_area():
    y = np.exp(SCORES)
    fit = fitted(y, (0.2 * y) ** 2, transform="log")
    with pytest.warns(sp.SaepplWarning, match="no direct interval"):
        estimates = fit.predict(
            pd.DataFrame({"area": [99]}), indicators=["theta", {"inverse": np.reciprocal}], interval="direct", mse=None
        )
    found, expected = estimates.to_frame()[["lower", "upper"]].to_numpy(), stats.lognorm(0.2, scale=y[0]).interval(0.95)
    np.testing.assert_allclose(found[:2], [expected, 1 / np.array(expected[::-1])])
    assert np.isnan(found[-2:]).all() and np.isfinite(found[:-2]).all() and set(estimates.flags["area"]) == {99}


def test_the_naive_interval_is_coxs():
    y = stats.zscore(SCORES, ddof=1) * 2 - 50  # so the area variance is 3, and a quarter of y − mean is shrunk away
    expected = np.transpose(stats.norm(y - (y + 50) / 4, 0.75**0.5).interval(0.95))
    np.testing.assert_allclose(limits(fitted(y, 1.0), "naive"), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Bootstrap(adjusted="no"), "True or False"),
        (lambda: Bootstrap(floor=0.01), "together with adjusted=False"),
        (lambda: Synthetic(adjusted=False, floor=0), "positive number"),
        (lambda: DoubleBootstrap(adjusted=False, floor=np.nan), "positive number"),
        (lambda: DoubleBootstrap(inner=50.0), "whole number"),
        (lambda: limits(fitted(SCORES, 0.1), "synthetic", replicates=38), "at least 39 replicates"),
        (lambda: limits(fitted(SCORES, 0.1), "double-bootstrap", level=0.99), "at least 199 inner"),
        (lambda: limits(fitted(SCORES, 0.1), "double-bootstrap", range(3000), replicates=40_000), "GB of memory"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(sp.InputError, match=message):
        make()


@pytest.mark.parametrize("interval", ["double-bootstrap", "synthetic", "direct"])
def test_a_unit_level_model_is_told_what_applies(interval):
    segments, _ = sp.datasets.corn()
    fit = sp.NestedError("corn ~ corn_pixels", area="county").fit(segments)
    with pytest.raises(sp.InputError, match=r"only area-level models.*'calibrated'"):
        fit.predict(segments, interval=interval)
