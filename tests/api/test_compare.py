"""AIC, BIC and compare."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import saeppl as sp


@pytest.fixture(scope="module")
def survey():
    """Log-normal incomes whose area effects are exponential."""
    rng = np.random.default_rng(0)
    area, x = np.repeat(np.arange(120), 8), rng.normal(size=960)
    y = np.exp(2 + x / 2 + 0.6 * rng.exponential(size=120)[area] + rng.normal(0, 0.3, 960))
    return pd.DataFrame({"area": area, "x": x, "y": y, "count": np.round(y)})


def fitted(survey, formula="y ~ x", method=None, **options):
    return sp.NestedError(formula, area="area", **options).fit(survey, method=method)


@sp.model(level="unit")
def log_normal(data):
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    mu = data.x @ pm.Normal("beta", dims="term") + u[data.area]
    pm.LogNormal("y", mu, pm.HalfNormal("sigma_e"), observed=data.y)


@sp.model(level="unit")
def poisson(data):
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    pm.Poisson("y", pm.math.exp(data.x @ pm.Normal("beta", dims="term") + u[data.area]), observed=data.y)


def test_criteria_use_the_likelihood_of_the_untransformed_response(survey):
    fit = fitted(survey, transform="log", method="ml")
    beta, covariance = fit.params["beta"], fit.params["sigma2_u"] + fit.params["sigma2_e"] * np.eye(8)
    residuals = (np.log(survey["y"]) - beta["Intercept"] - beta["x"] * survey["x"]).to_numpy().reshape(120, 8)
    loglik = stats.multivariate_normal(cov=covariance).logpdf(residuals).sum() - np.log(survey["y"]).sum()
    assert fit.aic == pytest.approx(2 * 4 - 2 * loglik)
    assert fit.bic == pytest.approx(np.log(960) * 4 - 2 * loglik)


def test_the_same_model_has_the_same_aic_however_it_is_written_or_fitted(survey):
    aic = fitted(survey, transform="log", method="ml").aic
    assert fitted(survey, transform="log", method="reml").aic == pytest.approx(aic)
    assert fitted(survey, transform=sp.transforms.BoxCox(0)).aic == pytest.approx(aic)
    assert log_normal("y ~ x", area="area").fit(survey).aic == pytest.approx(aic, abs=1e-5)
    assert fitted(survey, transform=sp.transforms.Power(1)).aic == pytest.approx(fitted(survey).aic)


def test_the_true_model_ranks_first(survey):
    fits = {
        "plain": fitted(survey),
        "log": fitted(survey, transform="log"),
        "box-cox": fitted(survey, transform="box-cox"),
        "skewed": fitted(survey, transform="log", effect=sp.effects.ShiftedExponential()),
    }
    table = sp.compare(fits)
    assert (table.index[0], table.index[-1]) == ("skewed", "plain")
    assert table["n_parameters"].to_dict() == {"plain": 4, "log": 4, "box-cox": 5, "skewed": 4}
    assert table["delta_aic"].iloc[0] == 0
    assert table["weight"].iloc[0] > 0.99 and table["weight"].sum() == pytest.approx(1)
    assert "ShiftedExponential" in sp.compare(list(fits.values())).index[0]


def test_likelihoods_of_different_things_are_not_compared(survey):
    with pytest.raises(sp.InputError, match="different responses or rows"):
        sp.compare([fitted(survey), fitted(survey[1:])])
    with pytest.raises(sp.InputError, match=r"a probability of the response.*a density"):
        sp.compare([fitted(survey, "count ~ x"), poisson("count ~ x", area="area").fit(survey)])
    with pytest.raises(sp.InputError, match="list of fits"):
        sp.compare([sp.NestedError("y ~ x", area="area")])


def test_a_fit_without_a_likelihood_on_the_original_scale_comes_last(survey):
    survey = survey.assign(y=np.maximum(survey["y"] - 5, 0))
    with pytest.warns(sp.SaepplWarning, match="'root' cannot be ranked"):
        table = sp.compare({"root": fitted(survey, transform=sp.transforms.Power(0.5)), "plain": fitted(survey)})
    assert list(table.index) == ["plain", "root"]
    assert np.isnan(table["aic"]["root"])
