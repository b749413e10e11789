"""The graphs of the built-in models with a spatial effect or time, against their closed forms and against R."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special

import saeppl as sp
from tests.engine import maps
from tests.engine.maps import INTRINSIC, NAIVE, NEIGHBOURS, N
from tests.engine.several import quietly, same, two_effects

pytestmark = pytest.mark.filterwarnings("ignore:Scan return signature")  # PyMC 5 itself calls scan in the old way
RNG = np.random.default_rng(0)
AREAS = maps.areas().assign(variance=0.1, trials=30)
AREAS = AREAS.assign(cases=RNG.poisson(3 * np.exp(AREAS["y"])), yes=RNG.binomial(30, special.expit(AREAS["y"] - 1)))
PANEL = maps.panel().assign(variance=0.1)
UNITS = AREAS.iloc[np.arange(N).repeat(12)].assign(x=RNG.normal(size=N * 12), psu=np.arange(N * 12) % 3)
UNITS["y"] += (
    RNG.normal(0, 0.6, (N, 3))[UNITS["area"], UNITS["psu"]] + RNG.normal(0, 0.5, N)[UNITS["area"]] * UNITS["x"]
)
UNITS = UNITS.assign(y=UNITS["y"] + RNG.normal(0, 0.5, N * 12), yes=RNG.binomial(1, special.expit(UNITS["y"] - 1)))
SAR, ICAR, CAR, BYM2 = (getattr(sp.effects, name)(NEIGHBOURS) for name in ("SAR", "ICAR", "CAR", "BYM2"))


def fitted(model, table, **options):
    return quietly(model.fit, table[table["seen"]], **options)


@pytest.mark.parametrize(
    ("model", "table", "method"),
    [
        (sp.FayHerriot("y ~ x", area="area", variance="variance", effect=SAR), AREAS, "ml"),
        (sp.PoissonLog("cases ~ x", area="area", effect=BYM2), AREAS, "adjusted-ml"),
        (sp.FayHerriot("y ~ x", area="area", variance="variance", time="year"), PANEL, "adjusted-ml"),
        (sp.Logit("yes ~ x", area="area", effect=CAR), UNITS, "ml"),
    ],
    ids=["SAR", "BYM2", "time", "CAR"],
)
def test_the_graph_agrees_with_the_closed_form(model, table, method):
    ours, theirs = (fitted(model, table, method=method, engine=engine) for engine in ("graph", "auto"))
    assert ours.converged and ours.loglik == pytest.approx(theirs.loglik, abs=2e-3)
    found, wanted = (fit.summary().sort_index() for fit in (ours, theirs))
    assert (abs(found["estimate"] - wanted["estimate"]) < 0.01 * wanted["std_error"]).all()
    for name, wanted in theirs.effects.items():
        pd.testing.assert_frame_equal(ours.effects[name], wanted, atol=5e-3)
    if table is not UNITS:
        found, wanted = (quietly(fit.predict, table, **NAIVE).to_frame() for fit in (ours, theirs))
        assert_allclose(*(one[["estimate", "lower", "upper"]] for one in (found, wanted)), rtol=3e-3, atol=3e-3)


def test_random_slopes_beside_a_spatial_effect_are_dense_gls():
    fit = fitted(sp.NestedError("y ~ x", area="area", slopes="x", effect=ICAR), UNITS)
    area, x = UNITS["area"].to_numpy(), UNITS["x"].to_numpy()

    def moments(p):
        loading = p["sigma2_u"] ** 0.5 + p["corr"] * p["sigma2_slope"] ** 0.5 * x
        rest = (1 - p["corr"] ** 2) * p["sigma2_slope"] * np.outer(x, x) * same(area)
        return 0, np.outer(loading, loading) * INTRINSIC[np.ix_(area, area)] + rest + p["sigma2_e"] * np.eye(len(x))

    maps.assert_is_the_maximum(fit, UNITS, moments, 0)


def test_a_log_link_on_nearly_exact_estimates_gives_the_fit_to_their_logs():
    table = PANEL.assign(level=np.exp(PANEL["y"]), variance=1e-4, spread=1e-4 * np.exp(2 * PANEL["y"]))
    ours = fitted(sp.NormalLognormal("level ~ x", area="area", variance="spread", time="year"), table)
    theirs = fitted(sp.FayHerriot("y ~ x", area="area", variance="variance", time="year"), table, method="ml")
    for name in ("sigma2_v", "rho_time"):
        assert ours.params[name] == pytest.approx(theirs.params[name], rel=0.01)


@pytest.mark.parametrize(
    "model",
    [sp.Logit("yes ~ x", area="area", cluster="psu", effect=ICAR), sp.GammaGLMM("level ~ x", area="area", effect=ICAR)],
    ids=["Logit", "GammaGLMM"],
)
def test_an_unsampled_area_borrows_from_its_neighbours_without_a_closed_form(model):
    table = UNITS.assign(level=np.exp(UNITS["y"]))
    fit = fitted(model, table)
    found = quietly(fit.predict, table.assign(x=0.0), draws=200, **NAIVE).to_frame()["estimate"].to_numpy()
    around = maps.W @ fit.effects["u"]["mean"].reindex(range(N)).fillna(0) / np.diag(maps.COUNTS)
    # In a small group of areas the zero sum outweighs the neighbours, so only the large group is looked at.
    chosen = ~AREAS["seen"] & (AREAS["area"] < 36)
    assert fit.converged and np.corrcoef(np.log(found[chosen]), around[chosen])[0, 1] > 0.8


def test_informative_sampling_is_refused_beside_a_spatial_effect():
    with pytest.raises(sp.InputError, match="cannot go with a spatial effect"):
        sp.GammaGLMM("y ~ x", area="area", effect=ICAR, informative=sp.Informative("w"))


def lip_cancer(effect):
    @sp.model(level="area")
    def model(data):
        theta = pm.math.exp(data.x @ pm.Normal("beta", dims="term") + effect(data.neighbours, pm.HalfNormal("sigma_u")))
        pm.Poisson("y", data["expected"] * pm.Deterministic("theta", theta, dims="area"), observed=data.y)

    return model


@sp.model(groups=["second"])
def pupils(data):
    pm.Bernoulli("y", logit_p=two_effects(data, "second"), observed=data.y)


@sp.model(groups=["spp"])
def salamanders(data):
    pm.Poisson("y", pm.math.exp(two_effects(data, "spp")), observed=data.y)


USERS = {
    "scotlip_icar": lip_cancer(lambda w, sd: pm.ICAR("u", W=w, sigma=sd)),
    "scotlip_car": lip_cancer(lambda w, sd: pm.CAR("u", np.zeros(56), w, pm.Uniform("rho"), sd**-2, dims="area")),
    "scotlip_bym": lip_cancer(
        lambda w, sd: sd * pm.ICAR("u", W=w) + pm.Normal("v", 0, pm.HalfNormal("sigma_v"), dims="area")
    ),
    "scotssec_binomial_crossed": pupils,
    "salamanders_poisson_crossed": salamanders,
}


@pytest.mark.parametrize("name", USERS)
def test_a_users_graph_agrees_with_glmmtmb(name, expected, reference_data):
    reference = expected(name)
    survey, *edges = map(reference_data, reference["data"])
    options = {"neighbours": edges[0]} if edges else dict.fromkeys([term := reference["second_effect"]], term)
    fit = quietly(USERS[name](reference["formula"], area=reference["area"], **options).fit, survey)
    wanted = reference["params"]
    assert fit.converged and fit.loglik == pytest.approx(wanted["loglik"], abs=1e-3)
    assert_allclose(fit.params["beta"], list(wanted["beta"].values()), atol=1e-3)
    for parameter in fit.params.keys() - {"beta"}:
        value = fit.params[parameter] ** (1 if parameter == "rho" else 2)
        assert value == pytest.approx(wanted[parameter.replace("sigma", "sigma2")], abs=1e-3)
