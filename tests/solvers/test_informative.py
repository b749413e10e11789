"""The models for the weights, their jackknife, and predictions from them, against brute force."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import saeppl as sp
from tests.designs import gamma_design, normal_design

pytestmark = pytest.mark.filterwarnings("ignore:The population lacks")
ALONE = {"mse": None, "interval": None, "seed": 1}


def normal(**options):
    return sp.NestedError("y ~ x", area="area", transform="log", informative=sp.Informative("w", **options))


@pytest.fixture(scope="module")
def tables():
    census, survey = normal_design(np.random.default_rng(1))
    sampled = survey["area"].unique()
    return census[census["area"].isin([*sampled[:2], np.setdiff1d(range(150), sampled)[0]])], survey


@pytest.fixture(scope="module")
def fit(tables):
    return normal(area_weights="aw").fit(tables[1])


@pytest.mark.parametrize("interaction", [False, True])
def test_the_weight_model_is_least_squares_with_a_factor_for_each_area(tables, interaction):
    survey = tables[1].query("area >= 100")
    params, (area, labels), y = (
        normal(interaction=interaction).fit(survey).params,
        pd.factorize(survey["area"]),
        np.log(survey["y"]),
    )
    features = np.column_stack([survey["x"], y - 5, survey["x"] * (y - 5)][: 2 + interaction])
    start = np.r_[np.full(len(labels), 2.0), np.zeros(features.shape[1])]
    best = optimize.least_squares(
        lambda p: survey["w"] - np.exp(p[area] + features @ p[len(labels) :]), start, xtol=1e-14, ftol=1e-14
    ).x[len(labels) :]
    cross = params["weight_xy"]["x"] if interaction else 0
    found = [params["weight_x"]["x"] + 5 * cross, params["weight_y"], cross]
    np.testing.assert_allclose(found[: len(best)], best, atol=1e-5)


def effects(fit, survey):
    beta, sigma2_u, sigma2_e = (fit.params[name] for name in ("beta", "sigma2_u", "sigma2_e"))
    residuals = (np.log(survey["y"]) - beta["Intercept"] - beta["x"] * survey["x"]).groupby(survey["area"])
    variance = 1 / (1 / sigma2_u + residuals.size() / sigma2_e)
    return variance * residuals.sum() / sigma2_e, variance


def test_the_area_weights_model_is_maximum_likelihood(tables):
    noise = np.exp(np.random.default_rng(0).normal(0.3, 0.08, 150))
    survey = tables[1].assign(aw=lambda rows: rows["aw"] * noise[rows["area"]])
    fit = normal(area_weights="aw").fit(survey)
    (mean, variance), logs = effects(fit, survey), np.log(survey.groupby("area")["aw"].first())

    def loss(p):
        return -stats.norm.logpdf(logs, p[0] + p[1] * mean, np.sqrt(np.exp(p[2]) + p[1] ** 2 * variance)).sum()

    best = optimize.minimize(loss, [0.5, 0.3, -5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}).x
    found = [fit.params[f"area_weight_{name}"] for name in ("intercept", "slope", "variance")]
    np.testing.assert_allclose(found, [*best[:2], np.exp(best[2])], rtol=1e-4)


def test_means_follow_equations_5_and_7(tables, fit):
    (census, survey), p = tables, fit.params
    found = fit.predict(sp.Population(census, unit="unit"), draws=4000, **ALONE)
    mean, variance = effects(fit, survey)
    z = np.linspace(-7, 7, 141)
    for area, rows in census.groupby("area"):
        seen = survey[survey["area"] == area]
        x = rows.loc[~rows["unit"].isin(seen["unit"]), "x"].to_numpy()[:, None, None]
        u = mean[area] + variance[area] ** 0.5 * z if len(seen) else p["sigma2_u"] ** 0.5 * z
        y = p["beta"]["Intercept"] + p["beta"]["x"] * x + u[:, None] + p["sigma2_e"] ** 0.5 * z
        tilt, of_u = np.exp(p["weight_x"]["x"] * x + p["weight_y"] * y), stats.norm.pdf(z)
        if len(seen):
            shape = np.exp(p["weight_x"]["x"] * seen["x"] + p["weight_y"] * np.log(seen["y"]))
            tilt = np.maximum(tilt * (shape @ seen["w"]) / (shape @ shape) - 1, 0)
        else:
            of_u *= np.maximum(
                np.expm1(p["area_weight_intercept"] + p["area_weight_slope"] * u + p["area_weight_variance"] / 2), 0
            )
        given_u = (np.exp(y) * tilt) @ stats.norm.pdf(z) / (tilt @ stats.norm.pdf(z))
        wanted = (seen["y"].sum() + given_u.sum(axis=0) @ of_u / of_u.sum()) / len(rows)
        draws = found.draws.sel(area=area).to_numpy()
        assert abs(draws.mean() - wanted) < 4 * draws.std() / 4000**0.5
        # The effects are stratified, so only the units' noise is left in the estimate.
        estimate = found.to_frame().set_index("area")["estimate"][area]
        assert abs(estimate - wanted) < 4 * 0.35 * wanted / (100 * 4000) ** 0.5


@pytest.mark.parametrize("family", ["normal", "gamma"])
def test_the_jackknife_refits_without_each_area(tables, family):
    survey = tables[1].query("area >= 125")
    model = normal() if family == "normal" else sp.GammaGamma("y ~ x", area="area", informative=sp.Informative("w"))
    fit = model.fit(survey)
    refits = pd.DataFrame(
        [model.fit(survey[survey["area"] != area]).summary()["estimate"] for area in set(survey["area"])]
    )
    spread, coefficients = ("sigma2_u", "beta") if family == "normal" else ("delta", "gamma")
    errors = np.sqrt(len(refits) - 1) * refits.assign(**{spread: np.log(refits[spread])}).std(ddof=0)
    assert fit.summary().loc["weight_y", "std_error"] == pytest.approx(errors["weight_y"], rel=1e-3)
    draws = fit._state.binding.solver.parameter_draws(fit._state.psi, fit.method, 20_000, np.random.default_rng(1))
    found = [np.log(draws[spread]).std(), draws[coefficients][:, 1].std(), draws["weight_y"].std()]
    np.testing.assert_allclose(found, errors[[spread, f"{coefficients}[x]", "weight_y"]], rtol=4 / 40_000**0.5)


def test_the_design_test_has_power(fit):
    check = fit.diagnostics().informative
    assert check.p_value < 1e-10 and check.area_p_value < 1e-6
    assert "Sampling of units: informative" in repr(fit.diagnostics())


@pytest.mark.simulation
def test_the_design_test_keeps_its_size():
    model, surveys = (
        normal(area_weights="aw"),
        (normal_design(np.random.default_rng(run), strength=0)[1] for run in range(40)),
    )
    checks = [model.fit(survey).diagnostics().informative for survey in surveys]
    assert stats.kstest([check.p_value for check in checks], "uniform").pvalue > 1e-3
    assert stats.kstest([check.area_p_value for check in checks], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("slope", [0, -0.1])
def test_the_design_test_reads_weights_that_have_no_noise(slope, seed):
    survey = gamma_design(np.random.default_rng(seed), b=0, shape=2.5, areas=20)[1]
    survey["w"] = (1000 + survey["area"]) * np.exp(0.3 * survey["x"] + slope * survey["y"])
    fit = sp.GammaGamma("y ~ x", area="area", informative=sp.Informative("w")).fit(survey)
    assert fit.diagnostics().informative.p_value == pytest.approx(0 if slope else 1, abs=1e-10)


def test_a_users_graph_agrees_with_the_exact_sampler():
    @sp.model
    def gamma_gamma(data):
        rate = pm.math.exp(data.x @ pm.Normal("gamma", dims="term"))
        delta = pm.HalfNormal("delta", 5)
        u = pm.Gamma("u", delta, delta, dims="area")
        pm.Gamma("y", alpha=pm.HalfNormal("shape", 5), beta=rate * u[data.area], observed=data.y)

    census, survey = gamma_design(np.random.default_rng(2), b=0.5, shape=2.5, areas=30)
    population, options = (
        sp.Population(census.query("area < 3"), unit="unit"),
        {"replicates": 40, "draws": 200, "seed": 1},
    )
    plain, exact, general = (
        model("y ~ x", area="area", informative=informative).fit(survey).predict(population, **options).to_frame()
        for model, informative in (
            (sp.GammaGamma, None),
            (sp.GammaGamma, sp.Informative("w")),
            (gamma_gamma, sp.Informative("w")),
        )
    )
    assert (abs(general["estimate"] - exact["estimate"]) < 0.25 * abs(plain["estimate"] - exact["estimate"])).all()
    np.testing.assert_allclose(general["mse"], exact["mse"], rtol=0.3)


@pytest.mark.parametrize("interaction", [False, True])
def test_the_populations_closed_form_matches_its_sampler(tables, interaction):
    census, survey = (table.assign(one=1.0) for table in tables)
    informative = sp.Informative("w", interaction=interaction)
    closed, sampled = (
        sp.NestedError("y ~ x", area="area", transform="log", informative=informative, error_weights=name)
        .fit(survey)
        .predict(census, draws=2000, **ALONE)
        .to_frame()["estimate"]
        for name in (None, "one")
    )
    np.testing.assert_allclose(sampled, closed, rtol=4 * 0.35 / (100 * 2000) ** 0.5)


def test_with_equal_weights_nothing_changes(tables):
    survey = tables[1].assign(w=20.0, aw=2.0)
    fit, plain = (
        normal(area_weights="aw").fit(survey),
        sp.NestedError("y ~ x", area="area", transform="log").fit(survey),
    )
    first, second = (one.predict(tables[0], seed=1).to_frame() for one in (fit, plain))
    np.testing.assert_allclose(first["estimate"], second["estimate"], rtol=1e-6)
    np.testing.assert_allclose(first["mse"], second["mse"], rtol=0.1)
    assert fit.diagnostics().informative.p_value > 0.05


def test_results_scale_and_ignore_row_order(tables):
    model, population = (
        sp.GammaGamma("y ~ x", area="area", informative=sp.Informative("w")),
        sp.Population(tables[0], unit="unit"),
    )
    with pytest.warns(sp.SaepplWarning, match="weights rise so fast"):
        model.fit(tables[1].assign(w=np.exp(tables[1]["y"] / 30)))
    first, second = (
        normal()
        .fit(survey)
        .predict(population, replicates=30, draws=100, seed=1)
        .to_frame()[["estimate", "lower", "upper"]]
        for survey in (tables[1], tables[1].assign(y=1000 * tables[1]["y"])[::-1])
    )
    np.testing.assert_allclose(second, 1000 * first, rtol=1e-4)


def test_a_term_that_rests_on_one_area_is_reported(tables):
    survey = tables[1].assign(rare=tables[1]["area"] == tables[1]["area"].iloc[0])
    with pytest.warns(sp.SaepplWarning, match="rests on a single area"):
        sp.NestedError("y ~ x + rare", area="area", transform="log", informative=sp.Informative("w")).fit(survey)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda survey, fit, census: normal().fit(survey.assign(w=survey["w"] / survey["w"].mean())), "is below 1 in"),
        (lambda survey, fit, census: normal(area_weights="w").fit(survey), "one value in each area"),
        (lambda survey, fit, census: normal().fit(survey[:25]), "at least 8 areas"),
        (lambda survey, fit, census: normal().fit(survey.drop(columns="w")), "no column 'w'"),
        (lambda survey, fit, census: sp.GammaGamma("y ~ x", area="area", informative="w"), r"sp.Informative\("),
        (lambda *_: sp.GammaGamma("y ~ x", area="a", informative=sp.Informative("w", "aw")), "only under NestedError"),
        (lambda survey, fit, census: fit.predict(census, mse="bootstrap"), "needs simulated surveys.*'conditional'"),
        (lambda survey, fit, census: fit.posterior(), "has no posterior"),
    ],
)
def test_refusals(tables, fit, act, message):
    with pytest.raises(sp.InputError, match=message):
        act(tables[1], fit, tables[0])


@pytest.mark.graph
def test_the_notes_on_a_user_s_graph_survive_the_correction(tables):
    @sp.model
    def pooled(data):
        tau = pm.HalfNormal("tau")
        line = pm.Normal("level", 0, tau) + pm.Normal("slope", 0, tau) * data.x[:, 1]
        u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
        pm.LogNormal("y", line + u[data.area], pm.HalfNormal("sigma_e"), observed=data.y)

    with pytest.warns(sp.SaepplWarning, match="no pooling"):
        pooled("y ~ x", area="area", informative=sp.Informative("w")).fit(tables[1].query("area >= 100"))
