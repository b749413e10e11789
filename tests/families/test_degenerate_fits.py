"""Fits at the edges: no area variance, tiny variances, nothing to estimate, and no convergence."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeppl as sp
from saeppl.solvers.nested_error.exact import NormalNestedError
from tests.data.samples import fit, predict, tables


def on_the_line():
    """Each area's errors sum to zero and are unrelated to x."""
    area, x = np.repeat(np.arange(12), 4), np.tile([0.0, 0, 1, 1], 12)
    x += area / 3
    return pd.DataFrame({"area": area, "x": x, "y": 10 + 2 * x + np.tile([1, -1, 0.5, -0.5], 12)})


# Near the boundary Sumca's correction can overshoot; it is then left out, with a warning.
@pytest.mark.filterwarnings("ignore:The bias correction made the MSE negative")
@pytest.mark.parametrize("mse", ["conditional", "bootstrap", "sumca"])
def test_areas_on_the_regression_line_are_flagged_and_keep_their_uncertainty(mse):
    survey = on_the_line()
    with pytest.warns(sp.SaepplWarning, match="on the boundary"):
        fitted = fit(survey, "y ~ x")
    assert fitted.boundary and fitted.converged
    assert fitted.params["sigma2_u"] == 0
    assert_allclose([*fitted.params["beta"], fitted.params["sigma2_e"]], [10, 2, 30 / 46])
    means = pd.DataFrame({"area": range(13), "x": np.arange(13) / 3 + 0.5})
    result = predict(fitted, sp.AreaMeans(means), mse=mse, interval="auto", draws=200, replicates=100).to_frame()
    assert_allclose(result["estimate"], 10 + 2 * means["x"])
    # Even with no area effect, the fitted line is uncertain by at least σe² / n.
    floor = fitted.params["sigma2_e"] / len(survey)
    assert (result["mse"] > floor).all()
    assert (result["upper"] - result["estimate"] > np.sqrt(floor)).all()
    assert (result["estimate"] - result["lower"] > np.sqrt(floor)).all()


def test_many_areas_with_tiny_variances_match_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    y = 0.2 + rng.normal(0, 0.01, (400, 1)) + rng.normal(0, 0.01, (400, 5))
    survey = pd.DataFrame({"area": np.repeat(np.arange(400), 5), "y": y.ravel()})
    fitted = fit(survey, "y ~ 1", method="ml")
    within = y.var(axis=1, ddof=1).mean()
    between = y.mean(axis=1).var() - within / 5
    assert_allclose([fitted.params["sigma2_u"], fitted.params["sigma2_e"]], [between, within])
    loglik = stats.multivariate_normal.logpdf(y, np.full(5, y.mean()), between + within * np.eye(5)).sum()
    assert fitted.loglik == pytest.approx(loglik, rel=1e-10)


@pytest.mark.parametrize("n_areas", [2, 3])
def test_the_adjusted_likelihood_has_a_maximum_with_very_few_areas(n_areas):
    survey = tables(areas="ABCD"[: n_areas + 1])[0]
    adjusted = fit(survey, method="adjusted-reml")
    assert adjusted.converged
    assert 0 < adjusted.params["sigma2_u"] < 10 * survey["y"].var()


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda survey: survey.assign(y=3.0), "y ~ x", "'y' is constant"),
        (lambda survey: survey.assign(y=1 + 2 * survey["x"]), "y ~ x", "does not vary within areas"),
        (lambda survey: survey.assign(y=survey["id"] // 60), "y ~ x", "does not vary within areas"),
        (lambda survey: survey.groupby("area").head(1), "y ~ x", "two or more units"),
        (lambda survey: survey, "y ~ x + C(area)", "fits each of the 7 areas exactly"),
        (lambda survey: survey.iloc[[0, 1, 10]], "y ~ x", "2 terms for 3 survey rows"),
    ],
)
def test_a_model_that_the_survey_cannot_identify_is_refused(change, formula, message):
    with pytest.raises(sp.InputError, match=message):
        fit(change(tables()[0]), formula)


def test_a_fit_that_does_not_converge_says_so_in_the_fit_and_the_estimates():
    survey, census = tables()
    # A variance ratio near 1e12 is past the end of the search.
    survey["y"] += 1e7 * np.cos(survey["id"] // 60)
    with pytest.warns(sp.SaepplWarning, match="did not converge"):
        fitted = fit(survey)
    assert not fitted.converged
    with pytest.warns(sp.SaepplWarning, match="did not converge"):
        predict(fitted, census)


def failing(monkeypatch, every):
    """Make some refits of each batch fail, with values that would spoil any result they entered."""
    estimate = NormalNestedError.estimate

    def flaky(self, observed, method, start=None):
        psi = estimate(self, observed, method, start)
        good = (np.arange(len(psi)) % every != 0) | (len(psi) == 1)
        return replace(psi.adding(sigma2_e=np.where(good, psi["sigma2_e"], np.nan)), converged=good)

    monkeypatch.setattr(NormalNestedError, "estimate", flaky)


@pytest.mark.parametrize("mse", ["conditional", "bootstrap", "sumca"])
def test_replicates_that_do_not_converge_are_left_out_and_counted(monkeypatch, mse):
    survey, census = tables()
    fitted = fit(survey)
    failing(monkeypatch, every=5)
    with pytest.warns(sp.SaepplWarning, match="Of 20 bootstrap replicates, 4 did not converge") as caught:
        result = predict(fitted, census, mse=mse, replicates=20)
    assert len(caught) == 1
    assert result.failed_replicates == 4
    assert np.isfinite(result.to_frame()["mse"]).all()


def test_too_few_converged_replicates_give_no_mse(monkeypatch):
    survey, census = tables()
    fitted = fit(survey)
    failing(monkeypatch, every=1)
    with pytest.raises(sp.InputError, match="Only 0 of 20"):
        predict(fitted, census, mse="auto", replicates=20)
