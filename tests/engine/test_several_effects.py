"""The solver for several effects against brute force and dense normal algebra, and what it refuses."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import saeppl as sp
from models import bivariate_fay_herriot
from saeppl.core.arrays import Effects
from saeppl.engine.laplace import fitting
from saeppl.engine.laplace.refinement import normal_rule
from tests.engine.several import (
    GRID,
    binary,
    binary_by_grid,
    by_grid,
    clustered,
    normal_loglik,
    quietly,
    same,
    two_effects,
)

SMALL = clustered(40, 3, 3, sigma_u=1.0, sigma_v=1.3)
NORMAL = clustered(14, 3, 4)
PLAIN = {"mse": None, "interval": None, "seed": 0, "n_jobs": 1}


@pytest.fixture(scope="module")
def binary_fit():
    return binary("z ~ x", area="area", cluster="psu").fit(SMALL)


@sp.model(groups=["cluster"])
def two_fold(data):
    pm.Normal("y", two_effects(data), pm.HalfNormal("sigma_e"), observed=data.y)


def drawn_by_rule(fit):
    """Each area's score and its first cluster's, at the nodes of a rule over the law's own scores, with the weights."""
    solver, (nodes, weights) = fit._state.solver, normal_rule(2, 21)
    scores = Effects({"area": nodes[None, None, :, :1], "cluster": nodes[None, None, :, 1:]})
    drawn = solver.condition(fit._state.psi).select(solver.sample.areas).draw(scores)
    return drawn.terms["area"][:, 0, :, 0], drawn.terms["cluster"][::3, 0, :, 0], weights


def test_binary_data_in_small_clusters_get_the_true_maximum(binary_fit):
    point, errors = binary_fit.summary()[["estimate", "std_error"]].to_numpy().T

    def loglik(at):
        return binary_by_grid(SMALL, at[:2], *at[2:])[0]

    assert binary_fit.loglik == pytest.approx(loglik(point), abs=2e-3)
    slopes = [(loglik(point + step) - loglik(point - step)) / 0.02 for step in 0.01 * np.diag(errors)]
    assert np.abs(slopes).max() < 0.03  # so each estimate is within about that many standard errors of the top


def test_an_error_that_is_too_slow_to_remove_is_reported(binary_fit, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_NODES", 0)
    monkeypatch.setattr(fitting, "_MOST_CELLS", 0)
    with pytest.warns(sp.SaepplWarning, match="only approximately"):
        plain = binary("z ~ x", area="area", cluster="psu").fit(SMALL)
    moves = abs(plain.summary()["estimate"] - binary_fit.summary()["estimate"]) / plain.summary()["std_error"]
    assert float(plain.notes[0].split("about ")[1].split()[0]) == pytest.approx(moves.max(), rel=0.3)


def test_conditional_draws_have_the_skew_of_binary_data(binary_fit):
    beta, sigma_u, sigma_v = (np.array(binary_fit.params[name]) for name in ("beta", "sigma_u", "sigma_v"))
    joint = binary_by_grid(SMALL, beta, sigma_u, sigma_v)[1]
    u, v, weights = drawn_by_rule(binary_fit)
    for function, tolerance in [
        (lambda u, v: u + 0 * v, 2e-3),
        (lambda u, v: (u + v) ** 2, 1e-2),
        (lambda u, v: special.expit(beta[0] + sigma_u * u + sigma_v * v), 1e-3),
    ]:
        assert_allclose(function(u, v) @ weights, (joint * function(GRID[:, None], GRID)).sum((1, 2)), atol=tolerance)


def test_a_population_has_its_sampled_clusters_own_effects_and_fresh_ones_elsewhere(binary_fit):
    beta, sigma_u, sigma_v = (np.array(binary_fit.params[name]) for name in ("beta", "sigma_u", "sigma_v"))
    joint = binary_by_grid(SMALL, beta, sigma_u, sigma_v)[1][0]
    chance = special.expit(beta[0] + sigma_u * GRID[:, None] + sigma_v * GRID)
    prior = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()
    cases = [(0, 0, joint), (0, 9, np.outer(joint.sum(axis=1), prior)), (99, 0, np.outer(prior, prior))]
    for area, psu, weights in cases:
        census = pd.DataFrame({"area": np.repeat([area, 1], 50), "psu": psu, "x": 0.0})
        found = quietly(binary_fit.predict, census, draws=4000, **PLAIN).draws.sel(area=area).to_numpy()
        mean = (weights * chance).sum()
        variance = (weights * ((chance - mean) ** 2 + chance * (1 - chance) / 50)).sum()
        assert abs(np.mean(found) - mean) < 4 * np.sqrt(variance / 4000)
        assert np.var(found) == pytest.approx(variance, rel=0.15)


@pytest.mark.parametrize(
    ("declare", "law"),
    [
        (lambda: pm.StudentT("u", nu=4, sigma=pm.HalfNormal("a"), dims="area"), lambda a: stats.t(4, scale=a)),
        (lambda: pm.Gamma("u", alpha=pm.HalfNormal("a"), beta=2, dims="area"), lambda a: stats.gamma(a, scale=0.5)),
    ],
)
def test_an_effect_that_is_not_normal_is_integrated_under_its_own_distribution(declare, law):
    @sp.model(groups=["cluster"])
    def model(data):
        v = pm.Normal("v", dims="cluster")[data.groups["cluster"]]
        pm.Normal("y", data.x @ pm.Normal("beta", dims="term") + declare()[data.area] + 0.7 * v, 1, observed=data.y)

    frame = clustered(25, 3, 2, sigma_u=1.0, sigma_v=0.7)
    frame["y"] += np.random.default_rng(1).exponential(1.2, 25)[frame["area"]]
    fit = model("y ~ x", area="area", cluster="psu").fit(frame)
    beta, a = np.array(fit.params["beta"]), fit.params["a"]

    def brute(a):
        def log_density(rows, effects):
            return -(((rows["y"] - beta[0] - beta[1] * rows["x"]).to_numpy() - effects) ** 2 + np.log(2 * np.pi)) / 2

        u = law(a).ppf(special.ndtr(GRID))
        return u, *by_grid(frame, log_density, u, 0.7 * GRID)

    u, loglik, joint = brute(a)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=0.01)
    step = 0.02 * fit.summary().loc["a", "std_error"].item()
    assert abs(brute(a + step)[1] - brute(a - step)[1]) / 0.04 < 0.05
    moments, mean = fit._state.solver.effect_moments(fit._state.psi)["u"], joint.sum(axis=2) @ u
    sd = np.sqrt(joint.sum(axis=2) @ u**2 - mean**2)
    assert (np.abs(moments.mean - mean) < 0.02 * sd).all()
    assert_allclose(moments.sd, sd, rtol=0.05)


def test_a_variance_at_zero_is_flagged_and_the_adjusted_fit_leaves_it():
    noise = NORMAL["y"] - NORMAL["eta"]
    noise -= noise.groupby([NORMAL["area"], NORMAL["psu"]]).transform("mean")
    frame = NORMAL.assign(y=noise + np.cos(NORMAL["area"]))
    model = two_fold("y ~ 1", area="area", cluster="psu")
    fit = quietly(model.fit, frame)
    assert fit.converged and {name: own[0] for name, own in fit._state.psi.at_zero.items()} == {
        "sigma_u": False,
        "sigma_v": True,
    }
    assert fit.loglik == pytest.approx(sp.NestedError("y ~ 1", area="area").fit(frame, method="ml").loglik, abs=1e-4)
    assert model.fit(frame, method="adjusted-ml").params["sigma_v"] > 0.05
    estimates = quietly(fit.predict, frame.head(24), replicates=20, draws=100, seed=0)
    assert not estimates.failed_replicates and (estimates.to_frame()["mse"] > 0).all()


def test_the_units_of_the_response_do_not_matter():
    model = two_fold("y ~ x", area="area", cluster="psu")
    exact = sp.NestedError("y ~ x", area="area", cluster="psu").fit(NORMAL, method="ml")
    for unit in (1e-5, 1e6):
        fit = model.fit(NORMAL.assign(y=(NORMAL["y"] + 50) * unit))
        assert fit.converged and (fit.params["sigma_v"] / unit) ** 2 == pytest.approx(
            exact.params["sigma2_v"], rel=1e-3
        )


def test_two_groupings_within_the_areas_agree_with_dense_algebra():
    @sp.model(groups=["cluster", "household"])
    def three_fold(data):
        w = pm.HalfNormal("sigma_w") * pm.Normal("w", dims="household")
        pm.Normal("y", two_effects(data) + w[data.groups["household"]], 1, observed=data.y)

    frame = NORMAL.assign(home=np.arange(len(NORMAL)) // 2)
    frame["y"] += np.random.default_rng(1).normal(size=len(frame))[frame["home"]]
    fit = three_fold("y ~ x", area="area", cluster="psu", household="home").fit(frame)
    parts = {"sigma_u": ["area"], "sigma_v": ["area", "psu"], "sigma_w": ["home"]}
    between = sum(fit.params[name] ** 2 * same(*frame[columns].to_numpy().T) for name, columns in parts.items())
    assert_predicts_as_normal(fit, frame, between, np.c_[np.ones(len(frame)), frame["x"]] @ fit.params["beta"])


def assert_predicts_as_normal(fit, frame, between, line):
    """The likelihood and the first area's prediction are those of a normal response with errors of variance one."""
    total, residuals = between + np.eye(len(frame)), frame["y"].to_numpy() - line
    assert fit.loglik == pytest.approx(normal_loglik(residuals, total), abs=1e-5)
    share = (frame["area"] == 0).to_numpy() / (frame["area"] == 0).sum()
    mean = share @ (line + between @ np.linalg.solve(total, residuals))
    variance = share @ (total - between @ np.linalg.solve(total, between)) @ share
    found = quietly(fit.predict, frame.query("area == 0"), draws=1000, **PLAIN | {"interval": "naive", "level": 0.6827})
    estimate, lower, upper = found.to_frame().loc[0, ["estimate", "lower", "upper"]]
    assert abs(estimate - mean) < 4 * np.sqrt(variance / 1000)
    assert (upper - lower) / 2 == pytest.approx(np.sqrt(variance), rel=4 / np.sqrt(1000))


@pytest.mark.parametrize("is_centred", [True, False])
def test_pooled_coefficients_are_integrated_out_and_reported_as_conditional_means(is_centred):
    @sp.model
    def pooled(data):
        tau = pm.HalfNormal("tau")
        if is_centred:
            beta = pm.Normal("beta", 0, tau, dims="term")
        else:
            beta = pm.Deterministic("beta", tau * pm.Normal("z", dims="term"), dims="term")
        u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
        pm.Normal("y", data.x @ beta + u[data.area], 1, observed=data.y)

    frame = NORMAL.assign(kind=np.arange(len(NORMAL)) % 5)
    frame["y"] += np.cos(2 * frame["kind"])
    fit = pooled("y ~ 0 + C(kind)", area="area").fit(frame)
    x, tau = np.eye(5)[frame["kind"]], fit.params["tau"]
    between = tau**2 * x @ x.T + fit.params["sigma_u"] ** 2 * same(frame["area"])
    assert_allclose(fit.params["beta"], tau**2 * x.T @ np.linalg.solve(between + np.eye(len(x)), frame["y"]), atol=1e-5)
    assert_allclose(fit.effects["beta"]["mean"].loc[fit.params["beta"].index], fit.params["beta"])
    assert_predicts_as_normal(fit, frame, between, np.zeros(len(x)))
    census = frame.head(24).assign(area=np.repeat([0, 99], 12))
    estimates = quietly(fit.predict, census, mse="bootstrap", replicates=5, draws=20, seed=0)
    assert not estimates.failed_replicates and estimates.to_frame()["mse"].notna().all()
    kinds = quietly(fit.predict, frame, by="kind", draws=100, **PLAIN)
    wanted = between @ np.linalg.solve(between + np.eye(len(x)), frame["y"]) @ x / x.sum(axis=0)
    # The draws of β and u lose some of their cancellation, so the error is bounded by that of both parts.
    error = np.hypot(kinds.draws.std("draw")[0].to_numpy(), fit.effects["beta"]["sd"].to_numpy()) / 10
    assert (np.abs(kinds.to_frame()["estimate"] - wanted) < 4 * error).all()


def test_two_effects_that_do_the_same_job_are_not_determined():
    second = beside_u(lambda data, u: pm.Normal("w", 0, pm.HalfNormal("sigma_w"), dims="area")[data.area])
    with pytest.warns(sp.SaepplWarning, match="do not determine 'sigma_u'.*'sigma_w'"):
        sp.model(second)("y ~ x", area="area").fit(NORMAL)


def test_a_variable_named_as_an_effect_is_integrated_out():
    def declare(data):
        u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
        pm.Normal("y", data.x @ pm.Normal("beta", 0, 2, dims="term") + u[data.area], 1, observed=data.y)

    fit = sp.model(effects=["beta"])(declare)("y ~ x", area="area").fit(NORMAL)
    x = np.c_[np.ones(len(NORMAL)), NORMAL["x"]]
    covariance = 4 * x @ x.T + fit.params["sigma_u"] ** 2 * same(NORMAL["area"]) + np.eye(len(x))
    assert fit.loglik == pytest.approx(normal_loglik(NORMAL["y"].to_numpy(), covariance), abs=1e-5)
    with pytest.raises(sp.ModelError, match="effects= names 'gamma'"):
        sp.model(effects=["gamma"])(declare)("y ~ x", area="area").fit(NORMAL)


def test_a_crossed_grouping_is_dense_gls():
    @sp.model(groups=["wave"])
    def crossed(data):
        pm.Normal("y", two_effects(data, "wave"), 1, observed=data.y)

    frame = NORMAL.assign(y=NORMAL["y"] + NORMAL["psu"])
    fit = crossed("y ~ 1", area="area", wave="psu").fit(frame)
    of_wave = fit.params["sigma_v"] ** 2 * same(frame["psu"])
    total = of_wave + fit.params["sigma_u"] ** 2 * same(frame["area"]) + np.eye(len(frame))
    residuals = frame["y"].to_numpy() - fit.params["beta"].item()
    moments = fit._state.solver.effect_moments(fit._state.psi)["v"]
    assert_allclose(moments.mean, (of_wave @ np.linalg.solve(total, residuals))[:12:4], atol=1e-5)
    assert_allclose(moments.sd**2, np.diag(of_wave - of_wave @ np.linalg.solve(total, of_wave))[:12:4], rtol=1e-4)


def test_regions_diagnostics_pickling_and_reuse_on_another_survey_work():
    model, census = two_fold("y ~ x", area="area", cluster="psu"), NORMAL.assign(zone=NORMAL["area"] % 2)
    fit, exact = model.fit(NORMAL), sp.NestedError("y ~ x", area="area", cluster="psu").fit(NORMAL, method="ml")
    ours, theirs = (np.array(one.predict(census, by="zone", draws=500, **PLAIN).draws)[0] for one in (fit, exact))
    assert (abs(ours.mean(axis=1) - theirs.mean(axis=1)) < 4 * np.sqrt(2 * theirs.var(axis=1) / 500)).all()
    assert_allclose(ours.var(axis=1), theirs.var(axis=1), rtol=4 * np.sqrt(4 / 500))
    assert "converged" in str(fit.diagnostics())
    solver, other = cloudpickle.loads(cloudpickle.dumps(fit._state.solver)), clustered(20, 2, 3, seed=1)
    wanted = model.fit(other)._state
    moved = solver.on(wanted.solver.sample, wanted.binding.graph.build)
    psi = moved.estimate(moved.sample.observed, "ml")
    assert_allclose(psi["sigma_v"], wanted.psi["sigma_v"], rtol=0.01)
    assert_allclose(
        moved.assess(psi, "ml").standard_errors["beta"], wanted.assessment.standard_errors["beta"], rtol=0.01
    )


def test_the_entries_of_theta_are_drawn_together_and_can_be_predicted_alone():
    survey, districts = bivariate_fay_herriot.simulate(np.random.default_rng(0), 60)
    fit = bivariate_fay_herriot.MODEL.fit(survey)
    both = fit.predict(districts, draws=2000, **PLAIN)
    _, across, own = fit.params["chol"]
    # The first district has no sample, so its effects have their prior correlation.
    assert np.corrcoef(np.asarray(both.draws)[:, 0])[0, 1] == pytest.approx(
        across / np.hypot(across, own), abs=4 / 2000**0.5
    )
    alone = fit.predict(districts, indicators="theta_jobless", **PLAIN | {"mse": "jackknife"}).to_frame()
    together = both.to_frame().query("indicator == 'theta_jobless'")
    assert_allclose(alone["estimate"], together["estimate"])
    assert_allclose(alone["direct"].dropna(), survey["jobless"])
    assert 1 < alone["mse"].sum() / np.asarray(both.draws)[1].var(axis=1).sum() < 1.5
    with pytest.raises(sp.InputError, match="reports 'theta_poor'"):
        fit.predict(districts, indicators={"log": np.log})


def test_the_bootstrap_of_a_vector_theta_agrees_with_the_conditional_mse():
    survey, districts = bivariate_fay_herriot.simulate(np.random.default_rng(0), 100)
    fit = bivariate_fay_herriot.MODEL.fit(survey)
    tables = [
        fit.predict(districts, mse=mse, interval=None, replicates=40, seed=0).to_frame()
        for mse in ("bootstrap", "conditional")
    ]
    found, wanted = (table.groupby([table["direct"].isna(), "indicator"])["mse"].mean() for table in tables)
    assert_allclose(found, wanted, rtol=4 * np.sqrt(2 / 400))  # the 10 unsampled areas have 400 squared errors


def test_a_covariance_matrix_and_a_mean_of_the_effects_give_the_random_slope_model():
    @sp.model
    def lines(data):
        sd, rho = pm.HalfNormal("sd", shape=2), pm.Uniform("rho", -1, 1)
        cov = sd[:, None] * sd * (np.eye(2) + rho * (1 - np.eye(2)))
        line = pm.MvNormal("line", pm.Normal("beta", dims="term"), cov=cov, dims=("area", "term"))
        pm.Normal("y", (line[data.area] * data.x).sum(axis=1), pm.HalfNormal("sigma_e"), observed=data.y)

    frame = NORMAL.assign(y=NORMAL["y"] + NORMAL["x"] * np.cos(NORMAL["area"]))
    fit, exact = (
        lines("y ~ x", area="area").fit(frame),
        sp.NestedError("y ~ x", area="area", slopes="x").fit(frame, method="ml"),
    )
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-5)
    assert fit.params["rho"] == pytest.approx(exact.params["corr"], abs=1e-3)


def test_a_response_with_a_kink_is_refused():
    kinked = sp.model(groups=["cluster"])(lambda data: pm.Laplace("y", two_effects(data), 1, observed=data.y))
    with pytest.raises(sp.ModelError, match="'y' has a kink"):
        kinked("y ~ x", area="area", cluster="psu").fit(NORMAL)


def test_the_quantiles_of_a_theta_that_is_no_function_of_one_sum_are_right():
    from saeppl.engine.laplace.theta import ThetaLaw

    scores = np.array([-1.96, 0, 1.96])
    ratio = ThetaLaw(lambda z: np.exp(z @ [0.3, 0.4]), 2).quantile(scores[None, None])
    assert_allclose(ratio[0, 0], np.exp(0.5 * scores), rtol=1e-6)
    squares = ThetaLaw(lambda z: ((z + 1) ** 2).sum(axis=-1), 2).quantile(scores[None, None])
    assert_allclose(stats.ncx2.cdf(squares[0, 0], 2, 2), special.ndtr(scores), atol=0.01)


def beside_u(second):
    def declare(data):
        u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
        pm.Normal("y", data.x @ pm.Normal("beta", dims="term") + u[data.area] + second(data, u), 1, observed=data.y)

    return declare


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda d, u: pm.Bernoulli("k", 0.5, dims="area")[d.area], "'k' is discrete"),
        (lambda d, u: pm.Dirichlet("w", [1, 1], dims=("area", "term"))[d.area, 0], "'w' have a joint distribution"),
        (lambda d, u: pm.Laplace("w", u, 1, dims="area")[d.area], "'w' is not normal.*depends on 'u'"),
        (lambda d, u: pm.Flat("w", dims="area")[d.area], "'w' does not integrate to one"),
        (lambda d, u: pm.Normal("w", dims=("term", "area"))[0, d.area], "'w' must have 'area' as its first"),
        (lambda d, u: pm.Normal("w", dims="area")[d.area] - u.mean(), "own levels of 'u'.*mixes rows or levels"),
    ],
)
def test_a_second_effect_that_cannot_be_integrated_out_is_named(second, message):
    with pytest.raises(sp.ModelError, match=message):
        sp.model(beside_u(second))("y ~ x", area="area").fit(NORMAL)


def test_groupings_must_be_declared_named_and_used():
    with pytest.raises(sp.InputError, match="name its column with cluster="):
        two_fold("y ~ x", area="area")
    with pytest.raises(sp.InputError, match="no option 'stratum'"):
        two_fold("y ~ x", area="area", cluster="psu", stratum="x")
    with pytest.raises(sp.InputError, match="cannot be called 'term'"):
        sp.model(groups=["term"])
    with pytest.raises(sp.InputError, match="for unit-level models"):
        sp.model(level="area", groups=["cluster"])
    with pytest.raises(sp.ModelError, match="'cluster' has no effect"):
        sp.model(groups=["cluster"])(beside_u(lambda d, u: 0))("y ~ x", area="area", cluster="psu").fit(NORMAL)


def test_a_heavy_tailed_area_effect_leaves_an_unsampled_area_without_a_mean():
    table = NORMAL.assign(y=np.exp(NORMAL["y"] / 3))
    model = sp.NestedError("y ~ x", area="area", cluster="psu", transform="log", effect=sp.effects.StudentT(5))
    fit = model.fit(table[table["area"] < 13], method="adjusted-ml")
    with pytest.warns(sp.SaepplWarning, match="no finite mean"):
        flags = fit.predict(table, indicators=["mean", "gini"], draws=50, **PLAIN).flags
    assert flags[["area", "indicator"]].to_numpy().tolist() == [[13, "mean"]]
