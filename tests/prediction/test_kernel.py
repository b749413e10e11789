"""The kernel and discrete approximations, against the conditional means that they approximate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeppl as sp
from tests.families.linked import case, parameters_of

SURVEYS = 50_000
ALONE = {"predictor": "kernel", "mse": None, "interval": None, "seed": 1}
MODEL = sp.FayHerriot("y ~ 1", area="area", variance="v")


def areas(count=40):
    v = np.resize([0.7, 0.5, 0.3], count)
    return pd.DataFrame({"area": range(count), "v": v, "y": np.random.default_rng(0).normal(5, np.sqrt(1 + v))})


def assert_standard_normal(scores):
    assert np.abs(scores).max() < 4.5
    assert 1e-4 < stats.chi2.cdf((scores**2).sum(), len(scores)) < 1 - 1e-4


def test_a_normal_kernel_adds_its_variance_to_the_sampling_variance():
    table = areas(200)
    fit = MODEL.fit(table)
    mean, between = parameters_of(fit)
    total, residual = between + table["v"], table["y"] - mean
    bandwidth = np.sqrt(total) * SURVEYS**-0.2
    weight = between / (total + bandwidth**2)
    neighbours = SURVEYS * stats.norm.pdf(residual, scale=np.sqrt(total)) * bandwidth * 2 * np.sqrt(np.pi)
    got = fit.predict(**ALONE).to_frame()["estimate"]
    assert_standard_normal((got - mean - weight * residual) / np.sqrt(between * (1 - weight) / neighbours))


def test_counts_are_matched_exactly_for_any_function_of_theta():
    brute, table = case("binomial", 40)
    fit = brute.model().fit(table)
    mean, variance = brute.moments(parameters_of(fit), table, np.sqrt)
    matches = SURVEYS * brute.joint(parameters_of(fit), table)[1].sum(axis=1)
    got = fit.predict(indicators={"root": np.sqrt}, **ALONE).to_frame()["estimate"]
    assert_standard_normal((got - mean) / np.sqrt(variance / matches))


def test_the_unmatched_model_is_close_to_its_best_predictor():
    brute, table = case("lognormal")
    fit = brute.model().fit(table)
    mean, variance = brute.moments(parameters_of(fit), table)
    got = fit.predict(**ALONE).to_frame()["estimate"]
    assert 0 < ((got - mean) ** 2 / variance).mean() < 0.01  # the paper's Table 1 allows up to 2% of the MSE


def test_the_mse_counts_the_error_of_the_approximation():
    table = areas()
    fit = MODEL.fit(table[1:])
    best, kernel = (fit.predict(table, predictor=name, seed=1).to_frame() for name in ("best", "kernel"))
    gap = kernel["estimate"] - best["estimate"]
    assert gap[0] == 0 and (gap[1:] != 0).all()  # an unsampled area has nothing to match
    assert_allclose(kernel["mse"], best["mse"] + gap**2)


def test_an_area_beyond_the_simulated_responses_takes_the_best_predictor():
    table = areas(200)
    table.loc[3, "y"] = 14
    fit = MODEL.fit(table)
    with pytest.warns(sp.SaepplWarning, match=r"Too few simulated responses.*1 area \(3\)"):
        got = fit.predict(**ALONE).to_frame()
    assert got["estimate"][3] == fit.predict(mse=None, interval=None).to_frame()["estimate"][3]
