from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import saeppl as sp
from tests.data.samples import fit, predict, tables, unit_means

TABLE = pd.DataFrame({"area": list("hgfedcba"), "y": [0.1, 2, -1, 3, -2.5, 0.4, 1, -0.3], "v": np.geomspace(0.2, 4, 8)})


def fitted(effect, table=TABLE):
    return sp.FayHerriot("y ~ 1", area="area", variance="v", effect=effect).fit(table, method="reml")


@pytest.mark.parametrize(
    ("effect", "law"),
    [
        (sp.effects.Normal(), stats.norm()),
        (sp.effects.StudentT(df=9), stats.t(9)),
        (sp.effects.ShiftedExponential(), stats.expon()),
        (sp.effects.ExponentialPower(shape=4), stats.gennorm(4)),
    ],
)
def test_the_fourth_moment_is_that_of_the_linear_predictors_error(effect, law):
    fit = fitted(effect)
    check, variance, sampling = fit.diagnostics().pivot, fit.params["sigma2_u"], TABLE.set_index("area")["v"]
    shrinkage, kurtosis = sampling / (variance + sampling), float(law.stats("k"))
    # The error is B u − (1 − B) e, a sum of independent terms with these variances.
    of_u, of_e = shrinkage**2 * variance, (1 - shrinkage) ** 2 * sampling
    expected = ((3 + kurtosis) * of_u**2 + 6 * of_u * of_e + 3 * of_e**2) / (of_u + of_e) ** 2
    np.testing.assert_allclose(check.fourth_moment[expected.index], expected, rtol=1e-5)
    assert check.ruled_out == (kurtosis != 0) == ("Pivot: none" in repr(fit.diagnostics()))


def test_heavy_tails_have_no_fourth_moment():
    for effect in (sp.effects.StudentT(df=4), sp.effects.Custom(pm.StudentT, nu=3.5)):
        assert np.isposinf(fitted(effect).diagnostics().pivot.fourth_moment).all()


def test_a_fit_at_zero_is_reported():
    with pytest.warns(sp.SaepplWarning):
        diagnostics = fitted(sp.effects.ShiftedExponential(), TABLE.assign(v=100)).diagnostics()
    assert diagnostics.boundary and "on the boundary" in repr(diagnostics)
    np.testing.assert_allclose(diagnostics.pivot.fourth_moment, 9, rtol=1e-5)


def test_a_normal_model_gives_the_textbook_figures():
    survey, _ = tables()
    fitted = fit(survey)
    found, (sigma2_u, sigma2_e) = fitted.diagnostics(), (fitted.params[name] for name in ("sigma2_u", "sigma2_e"))
    line = unit_means(fitted, survey, survey.assign(area="none"))
    residuals = (survey["y"] - line).groupby(survey["area"])
    gamma = sigma2_u / (sigma2_u + sigma2_e / residuals.size())
    np.testing.assert_allclose(found.areas["shrinkage"], gamma, atol=1e-4)
    np.testing.assert_allclose(found.areas["effect"], residuals.mean() * np.sqrt(gamma / sigma2_u), atol=1e-3)
    np.testing.assert_allclose(found.residuals, (survey["y"] - unit_means(fitted, survey, survey)) / sigma2_e**0.5)
    explained = np.array([line.var(ddof=0), line.var(ddof=0) + sigma2_u])
    np.testing.assert_allclose(found.r_squared, explained / (explained[1] + sigma2_e))
    assert found.normality.loc["Residuals", "skewness"] == pytest.approx(stats.skew(found.residuals, bias=False))
    assert found.normality.loc["Residuals", "kurtosis"] == pytest.approx(stats.kurtosis(found.residuals, bias=False))
    assert found.pivot is None and found.direct is None


def test_influence_is_the_move_on_leaving_an_area_out():
    survey, _ = tables(areas=range(20))
    survey.loc[survey["area"] == 4, "y"] *= 12
    fitted = fit(survey, transform="log")
    found, whole = fitted.diagnostics(), fitted.summary()
    without = fit(survey[survey["area"] != 4], transform="log").summary()
    moves = (without["estimate"] - whole["estimate"]).abs() / whole["std_error"]
    assert found.areas["influence"].idxmax() == 4
    assert tuple(found.areas.loc[4, ["influence", "parameter"]]) == (pytest.approx(moves.max(), 1e-4), moves.idxmax())
    assert "Areas that move a parameter" in repr(found)


@pytest.mark.filterwarnings("ignore:.*lies far outside")
def test_browns_test_follows_its_formula_and_sees_a_biased_model():
    milk = sp.datasets.milk()
    fitted = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2").fit(milk)
    table, found = fitted.predict(interval=None).to_frame(), fitted.diagnostics().direct.loc["theta"]
    scores = (milk["expenditure"] - table["estimate"]) / np.sqrt(milk["std_error"] ** 2 + table["mse"])
    wanted = [scores @ scores, stats.chi2.sf(scores @ scores, 43), (scores.abs() < 1.96).mean()]
    assert list(found[["statistic", "p_value", "coverage"]]) == pytest.approx(wanted)

    survey, census = sp.datasets.income()
    fitted = sp.NestedError("income ~ age", area="district", transform="log").fit(survey)
    sound, aged = (
        fitted.diagnostics(predict(fitted, one, mse="auto")).direct.loc["mean", "p_value"]
        for one in (census, census.assign(age=census["age"] + 100))
    )
    assert sound > 0.05 and aged < 1e-3


@pytest.mark.parametrize("family", [sp.GammaGamma, partial(sp.NestedError, transform="box-cox")])
def test_every_check_is_finite_under_other_models(family):
    found = family("y ~ x", area="area").fit(tables(areas=range(20))[0]).diagnostics()
    assert found.areas["shrinkage"].between(0.3, 1).all() and found.areas["influence"].notna().all()
    assert 0 < found.r_squared["marginal"] < found.r_squared["conditional"] < 1
    assert 0.5 < found.areas["effect"].std() < 1.5
