"""Graphs that the solver cannot serve are refused by name, and their near misses are fitted."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import saeppl as sp
from tests.engine.brute import fit_graph, survey

DATA = survey()
AREAS = DATA.groupby("area", as_index=False).mean()
A, N = len(AREAS), len(DATA)
BY_AREA, BY_ROW = AREAS["w"].to_numpy(), DATA["w"].to_numpy()
RING = np.roll(np.eye(A, dtype=int), 1, axis=0) + np.roll(np.eye(A, dtype=int), -1, axis=0)


def normal_effect():
    return pm.HalfNormal("sigma_u") * pm.Normal("z", dims="area")


def normal_response(data, mu):
    pm.Normal("y", mu, pm.HalfNormal("sigma_e"), observed=data.y)


def graph(effect=normal_effect, extra=lambda data: 0, response=normal_response):
    """The nested-error model, with one part changed."""

    def declare(data):
        response(data, data.x @ pm.Normal("beta", dims="term") + effect()[data.area] + extra(data))

    return declare


def centred_by_mean():
    u = normal_effect()
    return u - u.mean()


def with_neighbour():
    u = normal_effect()
    return u + pm.Normal("rho") * pt.roll(u, 1)


def potential_on_effect():
    u = normal_effect()
    pm.Potential("soft_zero_sum", -(u.sum() ** 2))
    return u


def shifted_exponential(shift, size):
    return shift + pm.Exponential.dist(1, size=size)


EFFECTS = {
    "no dims": (lambda: pm.Normal("u", shape=A), "no area effect"),
    "two, one discrete": (lambda: normal_effect() + pm.Bernoulli("v", 0.5, dims="area"), "'v' is discrete"),
    "second without dims": (lambda: normal_effect() + pm.Normal("v", shape=A), "'v' has a value for each area"),
    "centred by the mean": (centred_by_mean, "depend on each"),
    "neighbour": (with_neighbour, "depend on each"),
    "smoothed": (lambda: pt.dot(RING, normal_effect()), "depend on each"),
    "potential": (potential_on_effect, "'soft_zero_sum'"),
    "baked scale": (lambda: pm.Normal("u", 0, pm.HalfNormal("s") * BY_AREA, dims="area"), "each area of the survey"),
    "flat": (lambda: pm.Flat("u", dims="area"), "'u' does not integrate to one"),
    "circular": (lambda: pm.VonMises("u", 0, pm.HalfNormal("s"), dims="area"), "'u' does not integrate to one"),
    "moving edge": (
        lambda: pm.CustomDist("u", -pm.HalfNormal("s"), dist=shifted_exponential, dims="area"),
        "range of 'u' depends on 's'",
    ),
}
EXTRAS = {
    "second grouping": (lambda d: pm.Normal("v", shape=3)[d["group"].astype(int)], "second effect"),
    "unit effect": (lambda d: pm.Normal("v", dims="unit"), "for each unit"),
    "unit effect without dims": (lambda d: pm.Normal("v", shape=N), "for each row"),
    "unnamed noise": (lambda d: pm.Normal.dist(), "no name"),
    "discrete parameter": (lambda d: pm.Bernoulli("on", 0.5) * d["w"], "'on' is discrete"),
    "baked rows": (lambda d: pm.Normal("g") * BY_ROW, "each row of the survey"),
    "baked areas": (lambda d: pm.Normal("g") * pt.constant(BY_AREA)[d.area], "each area of the survey"),
    "pm.Data rows": (lambda d: pm.Normal("g") * pm.Data("w", BY_ROW, dims="unit"), "'w' with a value for each row"),
    "pm.Data areas": (lambda d: pm.Data("w", BY_AREA, dims="area")[d.area], "'w' with a value for each area"),
    "mean of x": (lambda d: pm.Normal("g") * (d.x[:, 1] - d.x[:, 1].mean()) ** 2, "mixes rows"),
    "standardised": (lambda d: pm.Normal("g") * (d["w"] - d["w"].mean()) / d["w"].std(), "mixes rows"),
    "lag": (lambda d: pm.Normal("g") * pt.roll(d["w"], 1), "mixes rows"),
    "area as a number": (lambda d: pm.Normal("g") * d.area, "mixes rows"),
    "response as a covariate": (lambda d: 0.1 * d.y.mean(), "cannot be simulated"),
}
RESPONSES = {
    "logged": (lambda d, mu: pm.Normal("y", mu, observed=pt.log(d.y)), "as it is"),
    "baked": (lambda d, mu: pm.Normal("y", mu, observed=DATA["y"].to_numpy()), "as it is"),
    "rounded": (lambda d, mu: pm.Normal("y", mu, observed=d.y.astype("int64")), "as it is"),
    "twice": (lambda d, mu: [pm.Normal(name, mu, observed=d.y) for name in "ab"], "observed twice"),
    "potential": (lambda d, mu: pm.Potential("y", -((d.y - mu) ** 2)), "observed=data.y"),
    "unused effect": (lambda d, mu: pm.Normal("y", pm.Normal("m"), observed=d.y), "no influence"),
    "joint": (lambda d, mu: pm.MvNormal("y", mu, np.eye(N), observed=d.y), "joint distribution"),
    "uniform": (lambda d, mu: pm.Uniform("y", mu - 50, mu + 50, observed=d.y), "range of 'y' depends on"),
    "pareto": (lambda d, mu: pm.Pareto("y", 2, pt.exp(mu), observed=d.y), "range of 'y' depends on"),
    "frontier": (lambda d, mu: pm.CustomDist("y", mu, dist=shifted_exponential, observed=d.y), "range of 'y'"),
    "estimated truncation": (
        lambda d, mu: pm.TruncatedNormal("y", mu, 1, lower=pm.Normal("edge", -9), observed=d.y),
        "range of 'y' depends on 'edge'",
    ),
}
UNSUPPORTED = {
    f"{part}: {name}": (graph(**{part: change}), message)
    for part, cases in (("effect", EFFECTS), ("extra", EXTRAS), ("response", RESPONSES))
    for name, (change, message) in cases.items()
}


@pytest.mark.parametrize("name", UNSUPPORTED)
def test_unit_level_refusals(name):
    declare, message = UNSUPPORTED[name]
    with pytest.raises(sp.ModelError, match=message):
        fit_graph(declare, DATA)


@pytest.mark.parametrize("name", ["effect: centred by the mean", "effect: neighbour", "extra: pm.Data rows"])
def test_large_units_do_not_hide_a_mistake(name):
    declare, message = UNSUPPORTED[name]
    with pytest.raises(sp.ModelError, match=message):
        fit_graph(declare, DATA.assign(y=DATA["y"] * 1e9))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda d, mu: None, "no variable 'theta'"),
        (lambda d, mu: pm.Deterministic("theta", mu.sum()), "one value for each area"),
        (lambda d, mu: pm.Deterministic("theta", mu / mu.sum()), "depend on each other"),
        (lambda d, mu: pm.Deterministic("theta", mu * BY_AREA), "fixed array"),
        (lambda d, mu: pm.Deterministic("theta", mu + pm.Normal("bias")), "'bias'"),
        (lambda d, mu: pm.Deterministic("theta", (mu + d.y) / 2), "observed data"),
    ],
)
def test_area_level_refusals(target, message):
    def declare(data):
        mu = data.x @ pm.Normal("beta", dims="term") + normal_effect()
        target(data, mu)
        pm.Normal("y", mu, 0.4, observed=data.y)

    with pytest.raises(sp.ModelError, match=message):
        fit_graph(declare, AREAS, level="area")


@pytest.mark.parametrize(
    ("response", "formula", "message"),
    [
        (lambda d, mu: pm.Poisson("y", pt.exp(mu), observed=d.y), "positive ~ x", "not whole numbers"),
        (lambda d, mu: pm.Binomial("y", 200 * d["w"], logit_p=mu, observed=d.y), "count ~ x", "trials"),
        (lambda d, mu: pm.Bernoulli("y", logit_p=mu, observed=d.y), "count ~ x", "range"),
        (lambda d, mu: pm.LogNormal("y", mu, observed=d.y), "count ~ x", "range"),
        (lambda d, mu: pm.Gamma("y", 2, pt.exp(-mu), observed=d.y), "y ~ x", "range"),
    ],
)
def test_impossible_responses(response, formula, message):
    with pytest.raises(sp.InputError, match=message):
        fit_graph(graph(response=response), DATA, formula)


def penalised(data, mu):
    sigma = pm.HalfFlat("sigma_e")
    pm.Potential("jeffreys", -pt.log(sigma))
    pm.Normal("y", mu, sigma, observed=data.y)


@pytest.mark.parametrize(
    "response",
    [
        penalised,
        lambda d, mu: pm.Normal("y", mu, pm.HalfNormal("s"), observed=d.y, dims="unit"),
        lambda d, mu: pm.Normal("y", mu, pm.HalfNormal("s"), observed=d.y, shape=mu.shape),
        lambda d, mu: pm.Normal("y", mu + pm.Data("offset", 2.0), pm.HalfNormal("s"), observed=d.y),
        lambda d, mu: normal_response(d, mu + pt.constant([3.0, 3.0, 3.0])[d["group"].astype(int)]),
        lambda d, mu: pm.Normal("y", mu, pm.HalfNormal("s", pm.HalfNormal("hyperprior")), observed=d.y),
        lambda d, mu: pm.TruncatedNormal("y", mu, pm.HalfNormal("s"), lower=-30, observed=d.y),
        lambda d, mu: pm.Censored("y", pm.Normal.dist(mu, pm.HalfNormal("s")), lower=-30, upper=None, observed=d.y),
        lambda d, mu: pm.CustomDist(
            "y", mu, pm.HalfNormal("s"), dist=lambda m, s, size: m + s * pm.Normal.dist(size=size), observed=d.y
        ),
    ],
)
def test_near_misses_are_the_nested_error_model(response):
    exact, fit = sp.NestedError("y ~ x", area="area").fit(DATA, method="ml"), fit_graph(graph(response=response), DATA)
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-6)
    census, draws = survey((30,) * 22, seed=1), 200
    truth, found = (one.predict(census, mse=None, interval=None, draws=draws, seed=1) for one in (exact, fit))
    error = np.sqrt(truth.draws.var("draw").to_numpy().ravel() / draws)
    assert (np.abs(found.to_frame()["estimate"] - truth.to_frame()["estimate"]) < 4 * error).all()
