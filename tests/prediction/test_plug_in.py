"""The plug-in and marginal predictors, and generalised residuals, against their definitions."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import saeppl as sp
from tests.designs import gamma_design

pytestmark = pytest.mark.filterwarnings("ignore:The population lacks")
CENSUS, SURVEY = gamma_design(np.random.default_rng(3), b=0, shape=2.5, areas=30)
ROWS, SEEN = CENSUS.query("area == 0"), SURVEY.query("area == 0")


def unit_law(fit, x):
    """A unit's distribution at the median of area 0's effect."""
    if "delta" in fit.params:
        gamma, shape, delta = (fit.params[name] for name in ("gamma", "shape", "delta"))
        total = np.exp(gamma["Intercept"] + gamma["x"] * SEEN["x"]) @ SEEN["y"]
        u = stats.gamma(len(SEEN) * shape + delta, scale=1 / (total + delta)).median()
        return stats.gamma(shape, scale=np.exp(-gamma["Intercept"] - gamma["x"] * x) / u)
    beta, sigma2_u, sigma2_e = fit.params.values()
    u = (np.log(SEEN["y"]) - beta["Intercept"] - beta["x"] * SEEN["x"]).sum() / (len(SEEN) + sigma2_e / sigma2_u)
    return stats.lognorm(sigma2_e**0.5, scale=np.exp(beta["Intercept"] + beta["x"] * x + u))


@pytest.fixture(scope="module", params=["gamma", "graph", "log-normal"])
def fit(request):
    if request.param == "log-normal":
        return sp.NestedError("y ~ x", area="area", transform="log").fit(SURVEY)
    return sp.GammaGamma("y ~ x", area="area").fit(SURVEY, engine="graph" if request.param == "graph" else "auto")


def predict(fit, predictor, indicators, **options):
    options = {"mse": None, "interval": None, **options}
    return fit.predict(ROWS, indicators=indicators, threshold=0.4, predictor=predictor, seed=1, **options).to_frame()


def test_the_plug_in_gives_each_unit_its_mean(fit):
    means = unit_law(fit, ROWS["x"].to_numpy()).mean()
    found = predict(fit, "plug-in", ["mean", "q25"])["estimate"]
    # A graph's means are averages of 1,000 draws.
    np.testing.assert_allclose(
        found, [means.mean(), np.quantile(means, 0.25)], rtol=1e-6 if fit.engine == "exact" else 0.025
    )


def test_the_marginal_predictor_averages_over_the_units_errors(fit):
    law = unit_law(fit, ROWS["x"].to_numpy())
    y = law.rvs((4000, 100), random_state=1)
    values = np.array([(y < 0.4).mean(axis=1), np.median(y, axis=1)])
    found = predict(fit, "marginal", ["headcount", "median"], draws=2000)["estimate"]
    assert (abs(found - values.mean(axis=1)) < 4 * values.std(axis=1) * (1 / 4000 + 1 / 2000) ** 0.5).all()


def test_the_mse_of_a_biased_predictor_includes_its_bias():
    fit = sp.GammaGamma("y ~ x", area="area").fit(SURVEY)
    best, plug_in, replayed = (
        predict(fit, predictor, "gini", mse=mse).iloc[0]
        for predictor, mse in (("best", "auto"), ("plug-in", "auto"), ("plug-in", "bootstrap"))
    )
    assert plug_in["mse"] > 20 * best["mse"]
    assert plug_in["mse"] == pytest.approx(best["mse"] + (plug_in["estimate"] - best["estimate"]) ** 2, rel=0.1)
    assert replayed["mse"] == pytest.approx(plug_in["mse"], rel=0.1)


def test_residuals_are_normal_scores_in_the_tables_order(fit):
    residuals = fit.diagnostics().residuals
    assert residuals.index.equals(SURVEY.index)
    wanted, found = unit_law(fit, SEEN["x"].to_numpy()).cdf(SEEN["y"]), stats.norm.cdf(residuals[SEEN.index])
    np.testing.assert_allclose(found, wanted, atol=1e-8 if fit.engine == "exact" else 4 * 0.5 / 2000**0.5)


def test_residuals_of_counts_are_normal_only_under_the_right_model():
    @sp.model
    def poisson(data):
        u = pm.Normal("u", 0, pm.HalfNormal("sigma"), dims="area")
        pm.Poisson("y", pm.math.exp(data.x @ pm.Normal("beta", dims="term") + u[data.area]), observed=data.y)

    rng, rows = np.random.default_rng(1), CENSUS.query("unit < 40")
    mean = np.exp(rows["x"] / 2 + rng.normal(0, 0.4, 30)[rows["area"]])
    right, wrong = (
        stats.kstest(
            poisson("y ~ x", area="area").fit(rows.assign(y=rng.poisson(rate))).diagnostics().residuals, "norm"
        )
        for rate in (mean, mean * rng.exponential(size=len(mean)))
    )
    assert right.pvalue > 1e-3 and wrong.pvalue < 1e-6
