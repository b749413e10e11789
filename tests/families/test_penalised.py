"""The penalised likelihood, against dense matrices and SciPy's densities."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import saeppl as sp
from saeppl.api.fitting import fit_quietly

METHOD = "penalised-ml"
RNG = np.random.default_rng(0)
UNITS = pd.DataFrame({"area": np.arange(48) // 6, "psu": np.arange(48) // 3, "x": RNG.normal(size=48)})
UNITS["y"] = 1 + UNITS["x"] + RNG.normal(size=48)
UNITS["y"] -= 0.8 * (UNITS["y"] - UNITS["x"] - 1).groupby(UNITS["area"]).transform("mean")  # so ML gives no variance
X = np.c_[np.ones(48), UNITS["x"]]
SAME = {name: np.equal.outer(*[UNITS[name].to_numpy()] * 2) for name in ("area", "psu")}
FAY_HERRIOT = sp.FayHerriot("y ~ x", area="area", variance="v")
AREAS = UNITS[:10].assign(area=range(10), v=2.0)


def mode(y, x, covariance, log_prior, n_scales):
    """Return the coefficients and standard deviations at the mode, which is sought over the logs of the latter."""

    def loss(point):
        beta, sds = point[:2], np.exp(point[2:])
        return (
            -stats.multivariate_normal.logpdf(y, x @ beta, covariance(*sds**2)) - log_prior(beta, sds) - sum(point[2:])
        )

    best = optimize.minimize(loss, np.zeros(2 + n_scales)).x
    return np.r_[best[:2], np.exp(best[2:])]


def weak_prior(y, x):
    """The built-in priors as the manual states them."""
    centre, width = np.linalg.lstsq(x, y)[0], 10 * np.std(y) * np.sqrt(len(y) * np.diag(np.linalg.inv(x.T @ x)))
    return lambda beta, sds: (
        stats.norm.logpdf(beta, centre, width).sum() + stats.halfnorm.logpdf(sds, 0, 2.5 * np.std(y)).sum()
    )


def nested(u, e):
    return u * SAME["area"] + e * np.eye(48)


def two_fold(u, v, e):
    return nested(u, e) + v * SAME["psu"]


def test_fay_herriot_takes_each_survey_s_own_priors_when_a_study_reuses_its_graph():
    compiled = {}
    for table in (AREAS, AREAS.assign(y=3 * AREAS["y"][::-1].to_numpy())):
        psi, y = fit_quietly(FAY_HERRIOT, table, method=METHOD, compiled=compiled).psi, table["y"]
        wanted = mode(y, X[:10], lambda u: (u + 2) * np.eye(10), weak_prior(y, X[:10]), 1)
        assert_allclose(np.r_[psi["beta"][0], psi["sigma2_u"] ** 0.5], wanted, atol=0.02)


def test_results_scale_with_the_units_and_there_is_no_analytic_mse():
    fits = [FAY_HERRIOT.fit(AREAS.assign(y=AREAS["y"] * by, v=2 * by**2), method=METHOD) for by in (1, 1e6)]
    small, large = (fit.predict(seed=1, replicates=20, interval=None).to_frame()["mse"] for fit in fits)
    assert_allclose(large, small * 1e12, rtol=1e-3)
    with pytest.raises(sp.InputError, match="analytic"):
        fits[0].predict(mse="analytic")


@pytest.mark.parametrize(("cluster", "covariance", "names"), [(None, nested, "ue"), ("psu", two_fold, "uve")])
def test_a_variance_that_ml_puts_at_zero_is_at_the_mode(cluster, covariance, names):
    model = sp.NestedError("y ~ x", area="area", cluster=cluster)
    assert fit_quietly(model, UNITS, method="ml").psi.boundary[0]
    fit = model.fit(UNITS, method=METHOD)
    found = np.r_[fit.params["beta"], [fit.params[f"sigma2_{name}"] ** 0.5 for name in names]]
    assert_allclose(found, mode(UNITS["y"], X, covariance, weak_prior(UNITS["y"], X), len(names)), atol=1e-3)


def users(extra):
    @sp.model
    def graph(data):
        beta = pm.Normal("beta", 0, 0.2, dims="term")
        u = pm.Normal("u", 0, pm.Exponential("sd_u", 3), dims="area")
        pm.Normal("y", data.x @ beta + u[data.area] + extra(beta), pm.LogNormal("sd_e", 1, 0.5), observed=data.y)

    return graph("y ~ x", area="area")


def test_a_user_s_priors_and_potentials_act_on_the_fit_and_its_refits():
    def potential(beta):
        pm.Potential("close", -20 * (beta[0] - beta[1]) ** 2)
        return 0

    def log_prior(beta, sds):
        own = stats.expon.logpdf(sds[0], scale=1 / 3) + stats.lognorm.logpdf(sds[1], 0.5, scale=np.e)
        return stats.norm.logpdf(beta, 0, 0.2).sum() + own - 20 * (beta[0] - beta[1]) ** 2

    state = users(potential).fit(UNITS, method=METHOD)._state
    other = state.solver.simulate(state.psi, 1, np.random.default_rng(0)).observed
    sample = state.solver.sample  # its rows are in another order than the table's
    for psi, y in ((state.psi, sample.y), (state.solver.estimate(other, METHOD, state.psi), other["y"][0])):
        wanted = mode(y, sample.rows.x, nested, log_prior, 2)
        assert_allclose(np.r_[psi["beta"][0], psi["sd_u"], psi["sd_e"]], wanted, atol=5e-3)


def test_an_undetermined_fit_suggests_it_and_it_then_says_what_rests_on_the_priors():
    model = users(lambda beta: pm.Normal("second_intercept"))
    with pytest.warns(sp.SaepplWarning, match="do not determine.*Try method='penalised-ml'"):
        model.fit(UNITS)
    with pytest.warns(sp.SaepplWarning, match="Without the priors, the data do not determine.*second_intercept"):
        assert model.fit(UNITS, method=METHOD).converged


def test_what_it_cannot_serve_is_refused_by_name():
    with pytest.raises(sp.ModelError, match="priors depend on 'tau'"):
        users(lambda beta: pm.Normal("c", 0, pm.HalfNormal("tau")) * beta[0]).fit(UNITS, method=METHOD)


def test_areas_that_depend_on_each_other_are_at_the_mode():
    line = pd.DataFrame({"from": range(9), "to": range(1, 10)})
    links = np.eye(10, k=1) + np.eye(10, k=-1)
    intrinsic, y = np.linalg.pinv(np.diag(links.sum(axis=1)) - links), AREAS["y"]
    fit = sp.FayHerriot("y ~ x", area="area", variance="v", effect=sp.effects.ICAR(line)).fit(AREAS, method=METHOD)
    wanted = mode(y, X[:10], lambda u: u * intrinsic + 2 * np.eye(10), weak_prior(y, X[:10]), 1)
    assert_allclose(np.r_[fit.params["beta"], fit.params["sigma2_u"] ** 0.5], wanted, atol=0.02)
    wider = pd.concat([AREAS, AREAS.tail(1).assign(area=10)])
    spatial = sp.FayHerriot(
        "y ~ x", area="area", variance="v", effect=sp.effects.SAR(pd.concat([line, line.tail(1) + 1]))
    )
    fit = spatial.fit(AREAS, method=METHOD)
    assert abs(fit.params["rho"]) < 0.9 and not fit.boundary
    assert (fit.predict(wider, replicates=40, interval=None, seed=1).to_frame()["mse"] > 0).all()
