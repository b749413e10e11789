"""`fit.covariance` and `fit.effects`, against closed forms and R."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import saeppl as sp

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")

AREAS, SIZE = 25, 8
AREA = np.repeat(np.arange(AREAS), SIZE)


@pytest.fixture(scope="module")
def units():
    rng = np.random.default_rng(0)
    x, z = rng.normal(1, 1, (2, len(AREA)))
    log_y = 1 + x / 2 + rng.normal(0, 0.5, AREAS)[AREA] + rng.normal(0, 0.4, len(AREA))
    weight = 5 + np.exp(log_y / 3 + rng.normal(0, 0.3, len(AREA)))
    return pd.DataFrame({"area": AREA, "x": x, "z": z, "log_y": log_y, "y": np.exp(log_y), "w": weight})


@pytest.fixture(scope="module")
def areas():
    rng = np.random.default_rng(1)
    x, variance = rng.normal(1, 1, 40), rng.uniform(0.2, 0.8, 40)
    y = 1 + x + rng.normal(0, 1, 40) + rng.normal(0, variance**0.5)
    return pd.DataFrame({"area": range(40), "x": x, "y": y, "v": variance, "c": 0.05})


def design(table):
    return np.column_stack([np.ones(len(table)), table["x"]])


def inverse_information(loglik, fit):
    """Invert the curvature of a log-likelihood in the fit's own parameters, by central differences."""
    point, errors = fit.summary().to_numpy().T
    steps = np.diag(errors / 100)
    rises = [
        [loglik(point + a + b) - loglik(point + a - b) - loglik(point - a + b) + loglik(point - a - b) for a in steps]
        for b in steps
    ]
    return np.linalg.inv(-np.array(rises) / (4 * np.outer(errors, errors) / 100**2))


def assert_covariance(fit, wanted, tolerance=1e-6):
    errors = fit.summary()["std_error"]
    assert list(fit.covariance.index) == list(fit.covariance.columns) == list(errors.index)
    assert_allclose(np.diag(fit.covariance), errors**2)
    assert_allclose(fit.covariance / np.outer(errors, errors), wanted / np.outer(errors, errors), atol=tolerance)


def blup(units, fit):
    """The conditional mean and sd of u under the balanced nested-error model."""
    between, within = fit.params["sigma2_u"], fit.params["sigma2_e"]
    gain = between / (between + within / SIZE)
    residuals = (units["log_y"] - design(units) @ fit.params["beta"].to_numpy()).groupby(AREA).mean()
    return np.column_stack([gain * residuals, np.full(AREAS, np.sqrt(between * (1 - gain)))])


def test_the_nested_error_model(units):
    fit = sp.NestedError("y ~ x", area="area", transform="log").fit(units)
    parts = [(AREA[:, None] == AREA).astype(float), np.eye(len(AREA))]
    precision = np.linalg.inv(fit.params["sigma2_u"] * parts[0] + fit.params["sigma2_e"] * parts[1])
    information = np.zeros((4, 4))
    information[:2, :2] = design(units).T @ precision @ design(units)
    information[2:, 2:] = [[np.trace(precision @ a @ precision @ b) / 2 for a in parts] for b in parts]
    assert_covariance(fit, np.linalg.inv(information))
    assert list(fit.effects) == ["u"] and list(fit.effects["u"].columns) == ["mean", "sd"]
    assert_allclose(fit.effects["u"], blup(units, fit))


def test_a_graph_has_its_own_names_and_the_observed_information(units):
    @sp.model
    def non_centred(data):
        level = pm.Deterministic("level", pm.HalfNormal("sigma2_u") ** 0.5 * pm.Normal("z", dims="area"))
        mu = pm.Deterministic("mu", data.x @ pm.Normal("beta", dims="term") + level[data.area])
        pm.Normal("y", mu, pm.HalfNormal("sigma2_e") ** 0.5, observed=data.y)

    def loglik(point):
        residuals = (units["log_y"] - design(units) @ point[1:3]).to_numpy().reshape(AREAS, SIZE)
        return stats.multivariate_normal(cov=point[0] + point[3] * np.eye(SIZE)).logpdf(residuals).sum()

    fit = non_centred("log_y ~ x", area="area").fit(units)
    assert_covariance(fit, inverse_information(loglik, fit), 5e-3)
    assert list(fit.effects) == ["z", "level"]
    assert_allclose(fit.effects["level"], blup(units, fit), atol=1e-6)
    assert_allclose(fit.effects["z"], blup(units, fit) / fit.params["sigma2_u"] ** 0.5, atol=1e-6)


@pytest.mark.parametrize("engine", ["auto", "graph"])
def test_the_gamma_gamma_model(units, engine):
    def parts(point):
        rates = np.exp(design(units) @ point[:2])
        return rates, SIZE * point[2] + point[3], np.bincount(AREA, rates * units["y"]) + point[3]

    def loglik(point):
        (shape, delta), (rates, alpha, beta) = point[2:], parts(point)
        of_units = shape * np.log(rates * units["y"]) - special.gammaln(shape)
        of_areas = delta * np.log(delta) - special.gammaln(delta) + special.gammaln(alpha) - alpha * np.log(beta)
        return of_units.sum() + of_areas.sum()

    fit = sp.GammaGamma("y ~ x", area="area").fit(units, engine=engine)
    assert_covariance(fit, inverse_information(loglik, fit), 5e-3)
    _, alpha, beta = parts(fit.summary()["estimate"].to_numpy())
    assert_allclose(fit.effects["u"], np.column_stack([alpha / beta, alpha**0.5 / beta]), rtol=1e-6)


@pytest.mark.parametrize("engine", ["auto", "graph"])
def test_an_area_level_model_gives_u_without_the_regression(areas, engine):
    fit = sp.FayHerriot("y ~ x", area="area", variance="v").fit(areas, engine=engine)
    gain = fit.params["sigma2_u"] / (fit.params["sigma2_u"] + areas["v"])
    residuals = areas["y"] - design(areas) @ fit.params["beta"].to_numpy()
    assert list(fit.effects) == ["u"]
    assert_allclose(fit.effects["u"], np.column_stack([gain * residuals, np.sqrt(gain * areas["v"])]), atol=1e-6)


def test_fay_herriot_covariances_and_nan_where_there_is_none(areas):
    fit = sp.FayHerriot("y ~ x", area="area", variance="v").fit(areas)
    weights = 1 / (fit.params["sigma2_u"] + areas["v"].to_numpy())
    information = np.diag([0, 0, (weights**2).sum() / 2])
    information[:2, :2] = (design(areas).T * weights) @ design(areas)
    assert_covariance(fit, np.linalg.inv(information))

    laplace = sp.FayHerriot("y ~ x", area="area", variance="v", effect=sp.effects.Laplace()).fit(areas, method="reml")
    assert_allclose(laplace.covariance.iloc[:2, :2], fit.covariance.iloc[:2, :2])
    assert laplace.covariance["sigma2_u"].isna().all() and laplace.covariance.loc["sigma2_u"].isna().all()
    residuals = (areas["y"] - design(areas) @ laplace.params["beta"].to_numpy()).to_numpy()
    prior = stats.laplace(scale=np.sqrt(laplace.params["sigma2_u"] / 2))
    assert_by_summation(laplace, prior, lambda u: stats.norm.logpdf(residuals - u, scale=areas["v"] ** 0.5))


def assert_by_summation(fit, prior, loglik):
    grid = np.linspace(-8, 8, 4001)[:, None]
    weights = special.softmax(prior.logpdf(grid) + loglik(grid), axis=0)
    mean = (weights * grid).sum(axis=0)
    wanted = np.column_stack([mean, np.sqrt((weights * (grid - mean) ** 2).sum(axis=0))])
    assert list(fit.effects) == ["u"]
    assert_allclose(fit.effects["u"], wanted, atol=1e-4)


def test_a_logistic_effect_on_compressed_rows(units):
    fit = sp.NestedError("y ~ x", area="area", transform="log", effect=sp.effects.Logistic()).fit(units)
    residuals = (units["log_y"] - design(units) @ fit.params["beta"].to_numpy()).groupby(AREA).mean().to_numpy()
    prior = stats.logistic(scale=np.sqrt(3 * fit.params["sigma2_u"]) / np.pi)
    assert_by_summation(fit, prior, lambda u: -SIZE * (residuals - u) ** 2 / 2 / fit.params["sigma2_e"])


def test_measurement_error_leaves_u_only_its_share_of_the_residual(areas):
    model = sp.MeasurementError("y ~ x", area="area", variance="v", covariate_variance={"x": "c"}, log_scale=False)
    fit = model.fit(areas)
    residuals = (areas["y"] - design(areas) @ fit.params["beta"].to_numpy()).to_numpy()
    noise = np.sqrt(areas["v"] + fit.params["beta"]["x"] ** 2 * areas["c"]).to_numpy()
    prior = stats.norm(scale=fit.params["sigma2_u"] ** 0.5)
    assert_by_summation(fit, prior, lambda u: stats.norm.logpdf(residuals - u, scale=noise))
    without_errors = model.fit(areas.assign(c=0.0), method="ml")
    plain = sp.FayHerriot("y ~ x", area="area", variance="v").fit(areas, method="ml")
    assert_covariance(without_errors, plain.covariance, 1e-5)


def test_survey_weights_and_informative_sampling(units):
    plain = sp.NestedError("y ~ x", area="area", transform="log")
    assert_covariance(plain.fit(units.assign(w=3.0), weights="w"), plain.fit(units).covariance)
    weighted = plain.fit(units, weights="w")
    assert_allclose(np.diag(weighted.covariance), weighted.summary()["std_error"] ** 2)

    fit = sp.NestedError("y ~ x", area="area", transform="log", informative=sp.Informative("w")).fit(units)
    assert_allclose(fit.effects["u"], blup(units, fit))
    assert_allclose(fit.covariance.iloc[:4, :4], plain.fit(units).covariance)
    assert_allclose(np.diag(fit.covariance), fit.summary()["std_error"] ** 2)
    assert fit.covariance.iloc[4:, 4:].notna().all(axis=None) and fit.covariance.iloc[:4, 4:].isna().all(axis=None)


def test_several_slopes_get_a_column_each(units):
    fit = sp.NestedError("log_y ~ x + z", area="area", slopes=["x", "z"]).fit(units, method="adjusted-reml")
    assert list(fit.effects["u_slope"].columns) == [("mean", "x"), ("mean", "z"), ("sd", "x"), ("sd", "z")]
    sds = np.sqrt([fit.params["sigma2_u"], *fit.params["sigma2_slope"]])
    a, b, c = fit.params["corr"]
    between = np.outer(sds, sds) * [[1, a, b], [a, 1, c], [b, c, 1]]
    x = np.column_stack([design(units), units["z"]])[:SIZE]
    gain = between @ x.T @ np.linalg.inv(x @ between @ x.T + fit.params["sigma2_e"] * np.eye(SIZE))
    mean = gain @ (units["log_y"][:SIZE] - x @ fit.params["beta"].to_numpy())
    sd = np.sqrt(np.diag(between - gain @ x @ between))
    assert_allclose(fit.effects["u_slope"].iloc[0], [*mean[1:], *sd[1:]], rtol=1e-6)
    assert_allclose(np.diag(fit.covariance), fit.summary()["std_error"] ** 2)


def assert_as_in_r(table, reference, name, key):
    wanted = pd.DataFrame(reference).set_index(key).loc[table.index]
    assert_allclose(table["mean"], wanted[name], atol=1e-4 * wanted[name].std())
    assert_allclose(table["sd"] ** 2, wanted[f"{name}_var"], rtol=1e-4)


def test_two_fold_effects_match_lme4(expected, reference_data):
    r = expected("api_twofold_reml")
    survey = pd.read_csv(reference_data("api_schools.csv")).query(r["query"])
    effects = sp.NestedError(r["formula"], area=r["area"], cluster=r["cluster"]).fit(survey).effects
    assert list(effects) == ["u", "v"] and effects["v"].index.names == ["area", "cluster"]
    assert_as_in_r(effects["u"], r["per_area"], "u", "area")
    assert_as_in_r(effects["v"].droplevel("area"), r["per_cluster"], "v", "cluster")


def test_random_slopes_match_lme4(expected, reference_data):
    r = expected("exam_slope_reml")
    survey = pd.read_csv(reference_data("exam.csv"))
    effects = sp.NestedError(r["formula"], area=r["area"], slopes=r["slope"]).fit(survey).effects
    assert_as_in_r(effects["u"], r["per_area"], "u", "area")
    assert_as_in_r(effects["u_slope"], r["per_area"], "u_slope", "area")


def test_binomial_effects_match_summation_at_the_fit_of_lme4(expected, reference_data):
    r, herds = expected("cbpp_binomial"), pd.read_csv(reference_data("cbpp_herd.csv"))
    fit = sp.BinomialLogit(r["formula"], area="herd", trials="size").fit(herds)
    prior, line = stats.norm(scale=r["params"]["sigma2_u"] ** 0.5), r["params"]["beta"]["Intercept"]
    assert_by_summation(
        fit, prior, lambda u: stats.binom.logpmf(herds["incidence"], herds["size"], special.expit(line + u))
    )
