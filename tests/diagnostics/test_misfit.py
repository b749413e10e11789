"""The caution that `predict` gives when the errors lack the model's shape."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import saeppl as sp
from saeppl.diagnostics.residuals import drawn_residuals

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


def cautions(model, table):
    with warnings.catch_warnings(action="ignore"):
        notes = model.fit(table).predict(table[table["area"] == 0], **QUICK).notes
    return [note for note in notes if "residuals are far" in note]


def clustered(errors, seed=0):
    """Clusters of one, two and ten units, in which predicted effects would leave residuals of unlike spreads."""
    table = survey(errors, seed=seed)
    table["psu"] = np.tile(np.repeat(np.arange(17), [1] * 12 + [2] * 4 + [10]), 40)
    effects = np.random.default_rng(seed + 100).normal(0, 0.3, (40, 17))
    return table.assign(y=table["y"] * np.exp(effects[table["area"], table["psu"]]))


def test_a_model_with_clusters_is_checked_without_false_alarms():
    model = sp.NestedError("y ~ x", area="area", transform="log", cluster="psu")
    assert cautions(model, clustered(stats.expon(scale=2)))
    for seed in range(5):
        table = clustered(stats.norm(), seed)
        assert not cautions(model, table)
        state = model.fit(table)._state
        residuals = drawn_residuals(state.solver, state.solver.response, state.psi, state.solver.sample)
        assert stats.kstest(residuals, "norm").pvalue > 1e-3
        assert residuals.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(residuals)))


def test_a_graph_of_counts_is_checked_for_overdispersion():
    @sp.model
    def counts(data):
        u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
        pm.Poisson("y", pm.math.exp(data.x @ pm.Normal("beta", dims="term") + u[data.area]), observed=data.y)

    rng, model = np.random.default_rng(0), counts("y ~ 1", area="area")
    area = np.repeat(np.arange(100), 8)
    rates = np.exp(rng.normal(1, 0.7, 100))[area]
    assert not cautions(model, pd.DataFrame({"area": area, "y": rng.poisson(rates)}))
    (note,) = cautions(model, pd.DataFrame({"area": area, "y": rng.poisson(rates * rng.gamma(3, 1 / 3, 800))}))
    assert "standard deviation 1." in note
