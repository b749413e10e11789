"""Graphs with several effects agree with lme4, glmmTMB and metafor, and with the exact solver."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from models.correlated_slope import correlated_slope
from tests.engine.several import binary, two_effects


@sp.model(groups=["cluster"])
def nested_counts(data):
    pm.Poisson("y", data["expected"] * pm.math.exp(two_effects(data)), observed=data.y)


@sp.model(groups=["species"])
def crossed_counts(data):
    pm.Poisson("y", pm.math.exp(two_effects(data, "species")), observed=data.y)


@sp.model(groups=["school"])
def crossed_binary(data):
    pm.Bernoulli("y", logit_p=two_effects(data, "school"), observed=data.y)


@sp.model
def hurdle(data):
    u_zero = pm.Normal("u_zero", 0, pm.HalfNormal("sigma_u_zero"), dims="area")
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    zero = data.x[:, :2] @ pm.Normal("beta_zero", shape=2) + u_zero[data.area]
    rate = pm.math.exp(data.x @ pm.Normal("beta", dims="term") + u[data.area])
    pm.HurdlePoisson("y", psi=pm.math.sigmoid(-zero), mu=rate, observed=data.y)


@pytest.fixture
def load(expected, reference_data):
    def load(name):
        reference = expected(name)
        frame = pd.read_csv(reference_data(reference["data"][0]))
        return reference, frame.query(reference["query"]) if "query" in reference else frame

    return load


def flat(values):
    return np.array(list(values.values())) if isinstance(values, dict) else values


def assert_parameters(params, wanted, tolerance):
    """Compare with R, which gives variances where these graphs may have standard deviations."""
    found = {
        name.replace("sigma_", "sigma2_"): np.array(own) ** (1 + ("sigma_" in name)) for name, own in params.items()
    }
    for name in wanted.keys() - {"beta_se", "loglik", "cov"}:
        assert_allclose(found[name], flat(wanted[name]), rtol=tolerance, atol=tolerance / 10, err_msg=name)


@pytest.mark.filterwarnings("ignore:Scan return signature")  # PyMC 5 itself calls scan in the old way
@pytest.mark.parametrize(
    ("name", "model", "columns", "laplace_error"),
    [
        ("api_binomial_nested", binary, {"cluster": "district"}, 1.0),
        ("melanoma_poisson_nested", nested_counts, {"cluster": "region"}, 0.05),
        ("salamanders_hurdle", hurdle, {}, 0.1),
    ],
)
def test_laplaces_approximation_is_glmmtmbs_and_the_fit_is_near_it(load, name, model, columns, laplace_error):
    reference, frame = load(name)
    fit = model(reference["formula"], area=reference["area"], **columns).fit(frame)
    solver, wanted = fit._state.solver, reference["params"]
    best = replace(solver._fitter, rung=0).finish("ml", solver._near)
    plain = {name: own[0] for name, own in solver.coordinates.parameters(best.point[None]).items()}
    assert_parameters(plain, wanted, 1e-3)
    assert best.converged and best.value == pytest.approx(wanted["loglik"], abs=1e-3)
    assert fit.converged and not fit.notes
    for parameter, error in fit._state.assessment.standard_errors.items():
        assert (np.abs(np.array(fit.params[parameter]) - plain[parameter]) < laplace_error * error).all()


@pytest.mark.parametrize(
    ("name", "model", "columns"),
    [
        ("salamanders_poisson_crossed", crossed_counts, {"species": "spp"}),
        ("scotssec_binomial_crossed", crossed_binary, {"school": "second"}),
    ],
)
def test_crossed_effects_agree_with_glmmtmb(load, name, model, columns):
    reference, frame = load(name)
    fit = model(reference["formula"], area=reference["area"], **columns).fit(frame)
    assert_parameters(fit.params, reference["params"], 1e-3)
    assert fit.loglik == pytest.approx(reference["params"]["loglik"], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("api_twofold_ml", {"cluster": "district"}),
        ("exam_slope_ml", {"slopes": "standLRT"}),
        ("api_hetero", {"error_variance": "C(stype) + I(meals / 100)"}),
    ],
)
def test_nested_errors_own_graph_agrees_with_r_and_the_exact_solver(load, name, options):
    reference, frame = load(name)
    model = sp.NestedError(reference["formula"], area=reference["area"], **options)
    graph, exact = model.fit(frame, engine="graph"), model.fit(frame, method="ml")
    assert_parameters(graph.params, reference["params"], 1e-4)
    assert graph.loglik == pytest.approx(reference["params"]["loglik"], abs=1e-4)
    assert set(graph.params) == set(exact.params)
    # The exact solver's standard errors leave out the small covariance of coefficients and variances.
    assert_allclose(graph.summary().loc[exact.summary().index], exact.summary(), rtol=0.05)
    ours, theirs = (fit._state.solver.effect_moments(fit._state.psi) for fit in (graph, exact))
    for effect, wanted in theirs.items() if name != "api_hetero" else ():
        assert ours[effect].term == wanted.term
        assert_allclose(ours[effect].mean, wanted.mean, atol=1e-3 * wanted.sd.min())
        assert_allclose(ours[effect].sd, wanted.sd, rtol=1e-3)


def test_a_correlated_slope_written_with_lkj_agrees_with_lme4(load):
    reference, frame = load("exam_slope_ml")
    fit = correlated_slope(reference["formula"], area="school").fit(frame.assign(intake=frame["standLRT"]))
    variances = dict(zip(["sigma2_u", "sigma2_slope"], np.array(fit.params["sds"]) ** 2, strict=True))
    assert_parameters({**fit.params, **variances}, reference["params"], 1e-4)
    effects, wanted = fit._state.solver.effect_moments(fit._state.psi)["u"], reference["per_area"]
    assert effects.entries == ["level", "slope"]
    assert_allclose(effects.mean.T, [wanted["u"], wanted["u_slope"]], atol=1e-4)
    assert_allclose(effects.sd.T**2, [wanted["u_var"], wanted["u_slope_var"]], rtol=1e-3)


def test_a_bivariate_fay_herriot_agrees_with_metafor(load):
    reference, frame = load("income_mfh_ml")

    @sp.model(level="area")
    def bivariate(data):
        pm.modelcontext(None).add_coord("rate", ["poor", "unemployed"])
        lines = [data.x @ pm.Normal("poor", dims="term"), data.x[:, :2] @ pm.Normal("unemployed", shape=2)]
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(10))
        pm.Deterministic("Sigma_u", chol @ chol.T)
        theta = pm.MvNormal("theta", pm.math.stack(lines, axis=1), chol=chol, dims=("area", "rate"))
        first = pm.Normal("first", theta[:, 0], data["var_poor"] ** 0.5, observed=data.y)
        slope = data["cov"] / data["var_poor"]
        sd = (data["var_unemployed"] - slope * data["cov"]) ** 0.5
        pm.Normal("second", theta[:, 1] + slope * (first - theta[:, 0]), sd, observed=data["unemployed"])

    fit, wanted = bivariate("poor ~ educ3 + labor1", area="prov").fit(frame), reference["params"]
    assert_parameters(fit.params, {**wanted["beta"], "Sigma_u": wanted["Sigma_u"]}, 1e-4)
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-4)
    table = fit.predict(mse=None, interval="naive", level=0.9).to_frame().set_index(["indicator", "area"])
    for name, eblup in reference["per_area"]["eblup"].items():
        own, g1 = table.loc[f"theta_{name}"].loc[reference["per_area"]["area"]], reference["per_area"]["g1"][name]
        assert_allclose(own["estimate"], eblup, rtol=1e-4)
        assert_allclose(own["upper"] - own["lower"], 2 * 1.6449 * np.sqrt(g1), rtol=0.01)
