"""Users' graphs reach the right maximum, or say that they have not."""

from itertools import cycle, product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import saeppl as sp
from saeppl.core import optimise
from tests.engine.brute import fit_graph, likelihood, survey

DATA = survey(np.arange(20) % 7 + 2)
SCALES = {
    "sd": lambda name, unit: pm.HalfNormal(name),
    "variance": lambda name, unit: pt.sqrt(pm.InverseGamma(name, 2, 1)),
    "precision": lambda name, unit: pm.Gamma(name, 1, 1) ** -0.5,
    "log sd": lambda name, unit: pt.exp(pm.Normal(name)),
    "uniform sd": lambda name, unit: pm.Uniform(name, 0, 3 * unit),
}
FORMS = {
    "centred": lambda sd, area: pm.Normal("u", 0, sd, dims="area")[area],
    "scaled, then indexed": lambda sd, area: (sd * pm.Normal("z", dims="area"))[area],
    "indexed, then scaled": lambda sd, area: sd * pm.Normal("z", dims="area")[area],
}


def nested_error(scale="sd", form="centred", unit=1, beta=lambda: pm.Normal("beta", dims="term")):
    def declare(data):
        sd_u, sd_e = (pm.Deterministic(f"sd_{part}", SCALES[scale](part * 2, unit)) for part in "ue")
        pm.Normal("y", data.x @ beta() + FORMS[form](sd_u, data.area), sd_e, observed=data.y)

    return declare


def assert_is_nested_error(declare, data, method="ml"):
    fit = fit_graph(declare, data, method=method)
    exact = sp.NestedError("y ~ x", area="area").fit(data, method=method)
    assert_allclose(fit.params["beta"], exact.params["beta"], rtol=1e-5)
    for part in "ue":
        assert fit.params[f"sd_{part}"] ** 2 == pytest.approx(exact.params[f"sigma2_{part}"], rel=1e-5, abs=0)
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("scale", "form", "y_unit", "x_unit"),
    [
        (scale, form, *units)
        for (scale, units), form in zip(product(SCALES, [(1e6, 1e-6), (1e-6, 1e6)]), cycle(FORMS), strict=False)
    ],
)
def test_any_parameterisation_in_any_units(scale, form, y_unit, x_unit):
    declare, data = nested_error(scale, form, y_unit), DATA.assign(y=DATA["y"] * y_unit, x=DATA["x"] * x_unit)
    for method in ("ml", "adjusted-ml"):
        assert_is_nested_error(declare, data, method)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_coefficients_without_dims_on_an_uncentred_covariate(unit):
    data = DATA.assign(y=DATA["y"] * unit, x=DATA["x"] + 2000)
    assert_is_nested_error(nested_error(beta=lambda: pm.Normal("beta", shape=2)), data)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_loading_leaves_its_saddle_at_zero(unit):
    def declare(data):
        u = pm.Normal("sd_u") * pm.Normal("z", dims="area")
        pm.Normal("y", data.x @ pm.Normal("beta", dims="term") + u[data.area], pm.HalfNormal("sd_e"), observed=data.y)

    assert_is_nested_error(declare, DATA.assign(y=DATA["y"] * unit))


@pytest.mark.parametrize("unit", [1, 1e6])
def test_latent_classes_that_start_alike_come_apart(unit):
    def declare(data):
        level = pm.Normal("level", shape=2)[pm.Bernoulli("k", pm.Beta("p", 1, 1), dims="area")]
        pm.Normal("y", level[data.area], pm.HalfNormal("sd"), observed=data.y)

    y = (DATA["y"] - DATA["x"]).to_numpy()

    def loss(point):
        by_class = [np.bincount(DATA["area"], stats.norm.logpdf(y, level, np.exp(point[2]))) for level in point[:2]]
        return -special.logsumexp(by_class + special.log_expit(point[3] * np.c_[[-1, 1]]), axis=0).sum()

    best = optimize.minimize(loss, [0, 2, 0, 0])
    fit = fit_graph(declare, DATA.assign(y=y * unit), "y ~ 1")
    assert fit.loglik + len(y) * np.log(unit) == pytest.approx(-best.fun, abs=1e-5)


def test_standard_errors_match_a_numerical_hessian():
    fit = fit_graph(nested_error("precision"), DATA)
    same_area = np.equal.outer(*[DATA["area"].to_numpy()] * 2)

    def loglik(point):
        covariance = point[2] ** 2 * same_area + point[3] ** 2 * np.eye(len(DATA))
        return stats.multivariate_normal.logpdf(DATA["y"], point[0] + point[1] * DATA["x"], covariance)

    best, steps = np.r_[fit.params["beta"], fit.params["sd_u"], fit.params["sd_e"]], 1e-3 * np.eye(4)
    hessian = [
        [sum(s * t * loglik(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6 for a in steps]
        for b in steps
    ]
    errors = fit._state.assessment.standard_errors
    found = np.r_[errors["beta"], errors["sd_u"], errors["sd_e"]]
    assert_allclose(found, np.sqrt(np.diag(-np.linalg.inv(hessian))), rtol=2e-3)


def test_standard_errors_under_a_kinked_response():
    def declare(data):
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), dims="area")
        pm.Laplace("y", data.x @ pm.Normal("beta", dims="term") + u[data.area], pm.HalfNormal("b"), observed=data.y)

    fit = fit_graph(declare, survey(), "y ~ x + I(area == 3)")
    point, steps = fit._state.psi["_point"][0], 0.05 * fit._state.psi["_basis"][0].T
    # Each column of the basis is one standard error long, so the log-likelihood must bend by one along it.
    above, below = np.split(likelihood(fit._state.binding.solver).values(point + np.vstack([steps, -steps])), 2)
    assert_allclose((2 * fit.loglik - above - below) / 0.05**2, 1, atol=0.05)


def test_binomial_logit_normal_matches_lme4(reference_data, expected):
    @sp.model(level="area")
    def logit_normal(data):
        u = pm.Normal("u", 0, pt.sqrt(pm.HalfNormal("sigma2_u")), dims="area")
        theta = pm.Deterministic("theta", pm.math.sigmoid(data.x @ pm.Normal("beta", dims="term") + u))
        pm.Binomial("y", data["size"], theta, observed=data.y)

    reference = expected("cbpp_binomial")
    fit, truth = logit_normal("incidence ~ 1", area="herd").fit(reference_data("cbpp_herd.csv")), reference["params"]
    assert fit.loglik == pytest.approx(truth["loglik"], abs=1e-6)
    assert fit.params["sigma2_u"] == pytest.approx(truth["sigma2_u"], rel=1e-5)
    assert fit.params["beta"]["Intercept"] == pytest.approx(truth["beta"]["Intercept"], rel=1e-5)
    assert fit._state.assessment.standard_errors["beta"][0] == pytest.approx(truth["beta_se"]["Intercept"], rel=1e-3)
    areas, estimates = pd.DataFrame(reference["per_area"]), fit.predict(mse=None, interval=None).to_frame()
    assert_allclose(estimates["estimate"], areas["p_posterior_mean"], rtol=1e-5)


def two_intercepts(data):
    nested_error(beta=lambda: pm.Normal("beta", dims="term") + pm.Normal("alpha") * np.array([1, 0]))(data)


def logistic(data):
    u = pm.Normal("u", 0, pm.HalfNormal("sd"), dims="area")
    pm.Bernoulli("y", logit_p=data.x @ pm.Normal("beta", dims="term") + u[data.area], observed=data.y)


def stepped(data):
    """The slope of the joint density misses the jump, so the search stops in the wrong place."""
    u = pm.HalfNormal("sd") * pm.Normal("z", dims="area")
    mu = data.x @ pm.Normal("beta", dims="term") + (u + (u > 0.5))[data.area]
    pm.Normal("y", mu, pm.HalfNormal("sd_e"), observed=data.y)


DOUBTFUL = {
    "two intercepts": (two_intercepts, DATA),
    "one unit in each area": (nested_error(), DATA.assign(area=np.arange(len(DATA)))),
    "a prior's bound binds": (nested_error("uniform sd", unit=0.2), DATA),
    "separation": (logistic, DATA.assign(y=1 * (DATA["x"] > 0))),
    "no events": (logistic, DATA.assign(y=0)),
    "no noise": (nested_error(), DATA.assign(y=DATA["x"] + DATA["area"] % 3).head(14)),
    "a jump": (stepped, DATA),
}


@pytest.mark.parametrize(
    "name", [pytest.param(one, marks=[pytest.mark.slow] * (one == "no noise")) for one in DOUBTFUL]
)
def test_a_doubtful_fit_says_so(name):
    with pytest.warns(sp.SaepplWarning, match="did not converge|do not determine"):
        fit_graph(*DOUBTFUL[name])


def test_a_coefficient_for_a_single_area_is_determined():
    data = DATA.assign(capital=1.0 * (DATA["area"] == 6))
    fit = fit_graph(nested_error(), data, "y ~ x + capital")
    exact = sp.NestedError("y ~ x + capital", area="area").fit(data, method="ml")
    assert not fit.notes
    assert_allclose(fit.params["beta"], exact.params["beta"], rtol=1e-5)


def test_running_out_of_steps_is_reported(monkeypatch):
    monkeypatch.setattr(optimise, "_MOST_NEWTON_STEPS", 1)
    with pytest.warns(sp.SaepplWarning, match="did not converge"):
        fit = fit_graph(nested_error(), DATA)
    assert not fit.converged and np.isnan(fit.aic)
