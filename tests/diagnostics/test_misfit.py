"""The caution that `predict` gives when the errors lack the model's shape."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saeppl as sp

QUICK = {"mse": None, "interval": None, "draws": 20, "seed": 1, "threshold": 20}
LOG = sp.NestedError("y ~ x", area="area", transform="log")


def survey(errors, sizes=(30,) * 40, spread=0.3, seed=0):
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x, effects = rng.normal(size=len(area)), rng.normal(0, spread, len(sizes))
    logs = 3 + x / 4 + effects[area] + errors.rvs(len(area), random_state=rng) / 4
    return pd.DataFrame({"area": area, "x": x, "log_y": logs, "y": np.exp(logs)})


@pytest.mark.parametrize("errors", [stats.t(3), stats.gamma(4)], ids=["heavy", "skewed"])
def test_errors_of_another_shape_are_named_with_the_indicators_that_rest_on_it(errors):
    table = survey(errors)
    fit = LOG.fit(table)
    with pytest.warns(sp.SaepplWarning, match="residuals are far from.*'mean'.*'headcount'"):
        estimates = fit.predict(table, indicators=["mean", "headcount"], **QUICK)
    shape = fit.diagnostics().normality.loc["Residuals"]
    assert f"skewness {shape['skewness']:.1f} and excess kurtosis {shape['kurtosis']:.1f}" in estimates.notes[0]


def test_a_linear_mean_does_not_rest_on_the_shape():
    table = survey(stats.t(3))
    fit = sp.NestedError("log_y ~ x", area="area").fit(table)
    assert not fit.predict(table, indicators=["mean", "total"], **QUICK).notes
    with pytest.warns(sp.SaepplWarning, match="Estimates of 'median' rest on"):
        fit.predict(table, indicators=["mean", "median"], **QUICK)


@pytest.mark.parametrize("sizes", [(6,) * 8, (30,) * 40, (1,) * 1500 + (20,) * 30], ids=["small", "even", "singles"])
def test_the_right_model_brings_no_caution(sizes):
    for seed in range(10):
        table = survey(stats.norm(), sizes, spread=1.5, seed=seed)
        fit = LOG.fit(table)
        with pytest.warns(sp.SaepplWarning, match="population lacks"):  # one area is enough to predict
            notes = fit.predict(table[table["area"] == len(sizes) - 1], **QUICK).notes
        assert len(notes) == 1
