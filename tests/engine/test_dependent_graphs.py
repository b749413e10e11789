"""Users' graphs whose areas depend on each other, against dense normal algebra, and what is refused."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import saeppl as sp
from saeppl.engine.graph.digest import digest
from tests.engine import maps
from tests.engine.maps import COUNTS, INTRINSIC, NAIVE, NEIGHBOURS, N, W, assert_is_the_maximum, assert_predicts
from tests.engine.several import quietly, same

pytestmark = pytest.mark.filterwarnings("ignore:Scan return signature")  # PyMC 5 itself calls scan in the old way
AREAS, PANEL = maps.areas(), maps.panel()
APART = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))


def area_level(effect, table=AREAS, **options):
    def declare(data):
        theta = pm.Deterministic("theta", data.x @ pm.Normal("beta", dims="term") + effect(data))
        pm.Normal("y", theta, 0.1**0.5, observed=data.y)

    options = options or {"neighbours": NEIGHBOURS}
    return quietly(sp.model(declare, level="area")("y ~ x", area="area", **options).fit, table[table["seen"]])


def sd(name="s"):
    return pm.HalfNormal(name)


def bym2(data):
    share = pm.Beta("share", 0.5, 0.5)
    mixed = pt.sqrt(1 - share) * pm.Normal("z", dims="area") + pt.sqrt(share / 0.6) * pm.ICAR("phi", W=data.neighbours)
    return sd() * mixed


ON_MAP = {
    "icar": (lambda d: pm.ICAR("u", W=d.neighbours, sigma=sd(), dims="area"), lambda p: p["s"] ** 2 * INTRINSIC),
    "bym2": (bym2, lambda p: p["s"] ** 2 * ((1 - p["share"]) * np.eye(N) + p["share"] / 0.6 * INTRINSIC)),
    "car": (
        lambda d: pm.CAR("u", np.zeros(N), d.neighbours, pm.Uniform("a", -1, 1), pm.Gamma("tau", 2, 2), dims="area"),
        lambda p: np.linalg.inv(p["tau"] * (COUNTS - p["a"] * W)),
    ),
    "zero-sum": (lambda d: pm.ZeroSumNormal("u", sd(), dims="area"), lambda p: p["s"] ** 2 * (np.eye(N) - 1 / N)),
    "covariance": (
        lambda d: pm.MvNormal("u", np.zeros(N), sd() ** 2 * pt.exp(-APART / sd("reach")), dims="area"),
        lambda p: p["s"] ** 2 * np.exp(-APART / p["reach"]),
    ),
    "precision": (
        lambda d: pm.MvNormal("u", 0, tau=sd() * (np.eye(N) + pm.Uniform("a", 0, 9) * (COUNTS - W)), dims="area"),
        lambda p: np.linalg.inv(p["s"] * (np.eye(N) + p["a"] * (COUNTS - W))),
    ),
}


@pytest.mark.parametrize("name", ON_MAP)
def test_an_effect_over_a_map_with_unsampled_areas_is_dense_gls(name):
    effect, covariance = ON_MAP[name]
    fit = area_level(effect)
    assert_predicts(fit, AREAS, *assert_is_the_maximum(fit, AREAS, lambda p: (0, covariance(p)), 0.1))


@pytest.mark.parametrize("name", ["icar", "car"])
def test_fitting_leaves_the_digest_of_a_graph_on_a_map_as_it_was(name):
    graph = area_level(ON_MAP[name][0])._state.binding.graph
    assert graph.digest == digest(graph.build().model)


@pytest.mark.slow
def test_the_posterior_of_an_intrinsic_effect_predicts_unsampled_areas_as_a_sum_over_its_scale_does():
    fit = area_level(ON_MAP["icar"][0])
    posterior = quietly(fit.posterior, chains=1, tune=400, draws=800, seed=1, n_jobs=1, progress=False)
    found = quietly(fit.predict, AREAS, posterior=posterior, draws=800, seed=1, n_jobs=1).to_frame()

    # Given the scale, the standard normal coefficients are one more part of a normal field.
    x, scales = np.c_[np.ones(N), AREAS["x"]], np.linspace(0.02, 3, 150)
    given = [maps.kriged(AREAS, 0, x @ x.T + scale**2 * INTRINSIC, 0.1) for scale in scales]
    logliks, means, covariances = map(np.array, zip(*given, strict=True))
    weights = special.softmax(logliks + stats.halfnorm.logpdf(scales))
    mean = weights @ means
    variance = weights @ (covariances.diagonal(0, 1, 2) + (means - mean) ** 2)
    assert_allclose((found["estimate"] - mean) / np.sqrt(variance), 0, atol=0.25)
    assert_allclose(found["mse"], variance, rtol=0.3)


def test_regions_further_islands_and_the_bootstrap_follow_the_joint_distribution():
    fit = cloudpickle.loads(cloudpickle.dumps(area_level(bym2)))
    table = pd.concat([AREAS, AREAS.tail(1).assign(area=N, seen=False)])

    def moments(p):
        covariance = np.eye(N + 1) * p["s"] ** 2 * (1 - p["share"] + p["share"] / 0.6)
        covariance[:N, :N] = ON_MAP["bym2"][1](p)
        return 0, covariance

    mean, covariance = assert_is_the_maximum(fit, table, moments, 0.1)
    assert_predicts(fit, table, mean, covariance)
    shares = np.eye(3)[table["zone"]].T * table["size"].to_numpy()
    shares /= shares.sum(axis=1, keepdims=True)
    found = quietly(fit.predict, sp.Population(table, weights="size"), by="zone", draws=2000, **NAIVE)
    assert_allclose(found.to_frame()["estimate"], shares @ mean, atol=1e-3)
    wanted = np.diag(shares @ covariance @ shares.T)
    assert_allclose(np.asarray(found.draws)[0].var(axis=-1), wanted, rtol=0.03)
    assert np.abs(shares**2 @ np.diag(covariance) / wanted - 1).max() > 0.1  # independent draws would not pass
    mses = [
        quietly(fit.predict, table, mse=mse, interval=None, replicates=60, draws=20, seed=0)
        .to_frame()["mse"]
        .to_numpy()
        for mse in ("bootstrap", "conditional")
    ]
    assert abs(np.mean(mses[0] / mses[1]) - 1) < 0.05 + 4 * np.sqrt(2 / 60 / 20)  # the errors are correlated
    assert 1 < np.median(mses[1] / np.diag(covariance)) < 1.3


STEP = PANEL["year"].to_numpy() - 2010


def series_moments(coefficients, first_sd, step_sd, constant=0.0):
    """The rows' mean and covariance under one autoregression over the years, which starts from independent values."""
    lags, order = np.eye(8), len(coefficients)
    for lag, coefficient in enumerate(coefficients, start=1):
        lags[order:] -= coefficient * np.eye(8, k=-lag)[order:]
    is_first, inverse = np.arange(8) < order, np.linalg.inv(lags)[STEP]
    root = inverse * np.where(is_first, first_sd, step_sd)
    return inverse @ np.where(is_first, 0, constant), root @ root.T


def in_each_area(mean, covariance):
    return mean, covariance * same(PANEL["area"])


def twice_summed(p):
    root = (np.tri(8) @ np.tri(8))[STEP]
    return 0, p["s"] ** 2 * root @ root.T


OVER_TIME = {
    "walk with drift": (
        lambda d: pm.GaussianRandomWalk("w", pm.Normal("m"), sd(), init_dist=pm.Normal.dist(0, 2), dims="time")[d.time],
        lambda p: series_moments([1], 2, p["s"], p["m"]),
    ),
    "sum in each area": (
        lambda d: pm.Normal("z", 0, sd(), dims=("area", "time")).cumsum(axis=1)[d.area, d.time],
        lambda p: in_each_area(*series_moments([1], p["s"], p["s"])),
    ),
    "sum of a sum": (lambda d: pt.cumsum(pt.cumsum(sd() * pm.Normal("z", dims="time")))[d.time], twice_summed),
    "second order": (
        lambda d: pm.AR("w", pm.Normal("r", shape=2), sd(), init_dist=pm.Normal.dist(0, 0.5), dims=("area", "time"))[
            d.area, d.time
        ],
        lambda p: in_each_area(*series_moments(p["r"], 0.5, p["s"])),
    ),
}


@pytest.mark.parametrize("name", OVER_TIME)
def test_a_series_with_a_gap_a_new_area_and_a_forecast_is_dense_gls(name):
    effect, moments = OVER_TIME[name]
    fit = area_level(lambda d: pm.Normal("u", 0, sd("su"), dims="area")[d.area] + effect(d), PANEL, time="year")

    def with_areas(p):
        mean, covariance = moments(p)
        return mean, covariance + p["su"] ** 2 * same(PANEL["area"])

    assert_predicts(fit, PANEL, *assert_is_the_maximum(fit, PANEL, with_areas, 0.1))
    assert list(fit.effects["u"].index) == list(range(11))


def test_units_with_a_spatial_effect_clusters_and_crossed_levels_are_dense_gls():
    @sp.model(groups=["cluster", "job"])
    def model(data):
        u = sd() * pm.ICAR("u", W=data.neighbours, dims="area")
        v, w = pm.Normal("v", 0, sd("sv"), dims="cluster"), pm.ZeroSumNormal("w", sd("sw"), dims="job")
        both = pm.Normal("both", 0, sd("sb"), dims=("area", "job"))[data.area, data.groups["job"]]
        effects = u[data.area] + v[data.groups["cluster"]] + w[data.groups["job"]] + both
        pm.Normal("y", data.x @ pm.Normal("beta", dims="term") + effects, 0.5, observed=data.y)

    rng, (area, psu, job) = np.random.default_rng(0), np.indices((N, 3, 5)).reshape(3, -1)
    table = AREAS.iloc[area].assign(psu=psu, job=job, x=rng.normal(size=len(area)))
    table["y"] += rng.normal(0, 0.5, (N, 3))[area, psu] + rng.normal(0, 0.5, (N, 5))[area, job] + np.cos(2 * job)
    table["y"] += rng.normal(0, 0.5, len(area))
    table["seen"] &= (psu < 2) & (job != 2)  # so the population has a new cluster in each area, and a new job in all
    fit = model("y ~ x", area="area", cluster="psu", job="job", neighbours=NEIGHBOURS).fit(table[table["seen"]])

    def moments(p):
        of_jobs = same(job) - np.outer(job != 2, job != 2) / 4
        within = p["sv"] ** 2 * same(area, psu) + p["sb"] ** 2 * same(area, job)
        return 0, p["s"] ** 2 * INTRINSIC[np.ix_(area, area)] + p["sw"] ** 2 * of_jobs + within

    mean, covariance = assert_is_the_maximum(fit, table, moments, 0.25)
    assert abs(fit.effects["w"]["mean"].sum()) < 1e-6 and fit.effects["both"].index.names == ["area", "job"]
    chosen = area < 8
    for by, groups in ((None, area), ("job", job)):
        found = quietly(fit.predict, table[chosen], by=by, draws=400, **NAIVE)
        shares = np.eye(N)[groups].T[: groups[chosen].max() + 1] * chosen
        shares /= shares.sum(axis=1, keepdims=True)
        variance = np.diag(shares @ (covariance + 0.25 * np.eye(len(area))) @ shares.T)
        assert (np.abs(found.to_frame()["estimate"] - shares @ mean) < 4 * np.sqrt(variance / 400)).all()
        assert_allclose(np.asarray(found.draws)[0].var(axis=-1), variance, rtol=4 * np.sqrt(2 / 400))


def test_a_penalised_spline_is_dense_gls():
    knots = np.linspace(-1.5, 1.5, 6)

    def effect(data):
        basis = pt.maximum(data.x[:, 1:] - knots, 0)
        return pm.Normal("u", 0, sd(), dims="area") + basis @ (sd("smooth") * pm.Normal("z", shape=len(knots)))

    table = AREAS.assign(y=AREAS["y"] + 2 * np.abs(AREAS["x"]))
    fit, basis = area_level(effect, table, neighbours=None), np.maximum(table[["x"]].to_numpy() - knots, 0)

    def moments(p):
        return 0, p["s"] ** 2 * np.eye(N) + p["smooth"] ** 2 * basis @ basis.T

    assert_predicts(fit, table, *assert_is_the_maximum(fit, table, moments, 0.1))


def test_the_pymc_model_has_the_normalised_density_observes_only_the_sample_and_can_draw():
    model, seen = area_level(ON_MAP["icar"][0]).pymc_model, AREAS[AREAS["seen"]]
    drawn = np.array([model["u"].owner.op.precision.draw(0.0, scores) for scores in np.eye(N)])
    assert_allclose(drawn.T @ drawn, INTRINSIC, atol=1e-9)
    transform, u = model.rvs_to_transforms[model["u"]], drawn.sum(axis=0)
    point = {
        "beta": np.array([1.0, 0.5]),
        "s_log__": np.log(0.7),
        "u_zerosums__": transform.forward(u).eval(mode="FAST_COMPILE"),
    }
    found = model.compile_logp([model["u"], model["y"]], sum=False, mode="FAST_COMPILE")(point)
    assert found[0] == pytest.approx(stats.multivariate_normal(cov=0.49 * INTRINSIC, allow_singular=True).logpdf(u))
    assert_allclose(found[1], stats.norm(1 + 0.5 * seen["x"] + u[seen["area"]], 0.1**0.5).logpdf(seen["y"]))


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        (lambda d: pm.ICAR("u", W=W[:5, :5], dims="area"), "W of 'u' has 5 rows"),
        (lambda d: pm.MvStudentT("u", 4, mu=0, scale=np.eye(N), dims="area"), "'u' has a joint distribution"),
        (lambda d: pm.MvNormal("u", 0, tau=sd() * (COUNTS - W), dims="area"), "positive definite"),
        (lambda d: d.neighbours @ pm.Normal("u", 0, sd(), dims="area"), "mixes rows or levels"),
        (lambda d: pm.AR("u", [0.5], init_dist=pm.Laplace.dist(0, 1), dims="area"), "'u' must have a pm.Normal start"),
        (
            lambda d: pm.AR(
                "u", [0.5], pt.exp(pm.Normal("z", dims="area")[0]), init_dist=pm.Normal.dist(), dims="area"
            ),
            "'u' depends on the effect 'z'",
        ),
    ],
)
def test_a_graph_that_is_no_normal_field_is_refused_by_name(effect, message):
    with pytest.raises(sp.ModelError, match=message):
        area_level(effect)


def test_what_the_graph_reads_must_be_given_and_a_level_without_a_place_is_refused():
    with pytest.raises(sp.InputError, match="give the model neighbours="):
        area_level(ON_MAP["icar"][0], neighbours=None)
    with pytest.raises(sp.InputError, match="with time="):
        area_level(OVER_TIME["sum of a sum"][0])
    fit = area_level(lambda d: pm.MvNormal("u", 0, sd() * 0.5**APART, dims="area"))
    with pytest.raises(sp.ModelError, match="'u' has no place for them"):
        quietly(fit.predict, pd.concat([AREAS, AREAS.tail(1).assign(area=N)]), **NAIVE)
