"""One distribution of each kind from the benchmark's sweep, and shapes that run to a limit."""

import numpy as np
import pymc as pm
import pytest

import saeppl as sp
from tests.engine import brute
from tests.engine.catalogue import CASES, compare, fitted, survey

DATA = brute.survey((8,) * 25)


@pytest.mark.parametrize(
    "name",
    [
        "response BetaBinomial",
        "response Censored Gamma",
        "response Truncated Gumbel",
        pytest.param("response ZeroInflatedPoisson", marks=pytest.mark.slow),
        "response OrderedLogistic",
        "effect DiscreteWeibull",
        "effect NormalMixture",
        "effect Truncated Exponential",
        "effect Truncated Geometric",
    ],
)
def test_density_gradient_and_draws_are_pymcs(name):
    fit = fitted(CASES[name], survey(CASES[name]))
    assert fit.converged
    assert compare(fit) == []


def fit_response(response, table):
    def declare(data):
        u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
        response(data.x @ pm.Normal("beta", 0, 5, dims="term") + u[data.area], data.y)

    return brute.fit_graph(declare, table)


def test_degrees_of_freedom_reach_one_maximum_however_they_are_written():
    table = DATA.assign(y=DATA["x"] + np.sin(DATA["area"]) + np.random.default_rng(0).standard_t(4, len(DATA)))

    def fit(nu):
        return fit_response(lambda mu, y: pm.StudentT("y", nu(), mu=mu, sigma=pm.HalfNormal("s"), observed=y), table)

    bounded = fit(lambda: pm.Uniform("nu", 1, 100))
    for free in (fit(lambda: pm.Gamma("nu", 2, 0.1)), fit(lambda: pm.math.exp(pm.Normal("log_nu", 2)))):
        assert free.converged
        assert free.loglik == pytest.approx(bounded.loglik, abs=1e-5)


def test_a_dispersion_that_the_data_do_not_need_gives_the_poisson_fit():
    table = DATA.assign(y=np.round(np.exp(1 + 0.3 * DATA["x"] + np.sin(DATA["area"]))))
    poisson = fit_response(lambda mu, y: pm.Poisson("y", pm.math.exp(mu), observed=y), table)
    with pytest.warns(sp.SaepplWarning, match="do not determine 'alpha'"):
        fit = fit_response(
            lambda mu, y: pm.NegativeBinomial("y", pm.math.exp(mu), pm.HalfNormal("alpha", 10), observed=y), table
        )
    assert fit.loglik == pytest.approx(poisson.loglik, abs=1e-3)
