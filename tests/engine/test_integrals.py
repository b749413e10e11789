"""Likelihoods, gradients, conditional laws and simulation of users' graphs, against plain calculations."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import saeppl as sp
from saeppl.solvers.wrappers.named_effect import TermSolver
from tests.engine.brute import fit_graph, graph_solver, law_moments, likelihood, parameters, quad_moments, survey

DATA = survey([4, 1, 6, 3, 5, 2, 4, 5])
GROUPS = [group for _, group in DATA.groupby("area")]


def solver_of(declare, formula="y ~ x"):
    return graph_solver(sp.model(declare)(formula, area="area"), DATA)


def linear(data):
    return data.x @ pm.Normal("beta", dims="term")


def laplace_errors(data):
    u = pm.Normal("u", 0, pm.HalfNormal("sd"), dims="area")
    pm.Laplace("y", linear(data) + u[data.area], pm.HalfNormal("b"), observed=data.y)


def uniform_effect(data):
    half = pm.HalfNormal("sd")
    u = pm.Uniform("u", -half, half, dims="area")
    pm.Normal("y", linear(data) + u[data.area], pm.HalfNormal("b"), observed=data.y)


def mixed_effect(data):
    gap = pm.HalfNormal("sd")
    u = pm.NormalMixture("u", w=[0.5, 0.5], mu=pt.stack([-gap, gap]), sigma=0.2, dims="area")
    pm.Normal("y", linear(data) + u[data.area], pm.HalfNormal("b"), observed=data.y)


def squared_effect(data):
    u = pm.Normal("u", 0.1, pm.HalfNormal("sd"), dims="area")
    pm.Normal("y", linear(data) + u[data.area] ** 2, pm.HalfNormal("b"), observed=data.y)


def poisson_gamma(data):
    delta = pm.HalfNormal("delta")
    u = pm.Gamma("u", delta, delta, dims="area")
    pm.Poisson("y", data["w"] * pt.exp(linear(data)) * u[data.area], observed=data.y)


def counted_effect(data):
    k = pm.Poisson("k", pm.HalfNormal("rate"), dims="area")
    pm.Normal("y", linear(data) + 0.3 * k[data.area], pm.HalfNormal("b"), observed=data.y)


def laplace_density(u, r, sd, b):
    return stats.norm.logpdf(u, 0, sd) - np.abs(r - u).sum() / b - len(r) * np.log(2 * b)


def normal_errors(residuals, b):
    return -0.5 * ((residuals / b) ** 2).sum() - len(residuals) * np.log(b * np.sqrt(2 * np.pi))


@pytest.mark.parametrize(
    ("declare", "log_density"),
    [
        (laplace_errors, laplace_density),
        (uniform_effect, lambda u, r, sd, b: normal_errors(r - u, b) - np.log(2 * sd) if abs(u) <= sd else -np.inf),
        (mixed_effect, lambda u, r, sd, b: np.log(stats.norm.pdf(u, [-sd, sd], 0.2).mean()) + normal_errors(r - u, b)),
        (squared_effect, lambda u, r, sd, b: stats.norm.logpdf(u, 0.1, sd) + normal_errors(r - u**2, b)),
    ],
)
def test_kinks_edges_and_mirrored_modes(declare, log_density):
    solver = solver_of(declare)
    point = solver._start + 0.05
    if declare is squared_effect:
        point[0] -= 3  # a line well below the data puts the two modes far apart
    values = {name: value[0] for name, value in solver.coordinates.parameters(point[None]).items()}
    (intercept, slope), sd, b = values["beta"], values["sd"], values["b"]
    truth = 0
    for group in GROUPS:
        r = (group["y"] - intercept - slope * group["x"]).to_numpy()
        cuts = [*r, -sd, sd, *(np.sqrt(abs(r.mean())) * np.array([-1, 0, 1]))]
        truth += quad_moments(lambda u, r=r: log_density(u, r, sd, b), cuts)[0]
    assert likelihood(solver).values(point[None])[0] == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: solver_of(laplace_errors),
        lambda: solver_of(uniform_effect),
        lambda: solver_of(counted_effect),
        lambda: solver_of(poisson_gamma, "count ~ x"),
        *(
            lambda effect=effect: graph_solver(sp.NestedError("y ~ x", area="area", effect=effect()), DATA)
            for effect in (sp.effects.StudentT, sp.effects.SkewNormal, sp.effects.Gamma, sp.effects.ExponentialPower)
        ),
    ],
)
def test_gradient_matches_finite_differences(make):
    solver = make()
    point = solver._start + 0.1
    scales = np.maximum(np.abs(point), 1)
    steps = 1e-4 * np.diag(scales)
    differences = (likelihood(solver).values(point + steps) - likelihood(solver).values(point - steps)) / 2e-4
    gradient = likelihood(solver)(point[None], np.zeros(1, dtype=int)).gradient[0]
    assert_allclose(gradient * scales, differences, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("residual", "sd"), [(5.5, 0.1), (9, 2e-5)])
def test_an_outlying_area_has_two_modes(residual, sd):
    data = DATA.assign(y=np.where(DATA["area"] == 1, residual, DATA["y"]))
    solver = graph_solver(sp.NestedError("y ~ 1", area="area", effect=sp.effects.StudentT(3)), data, "u")
    psi = parameters(beta=[0], sigma2_u=sd**2, sigma2_e=1)
    law = TermSolver(solver, "u").law_given(psi, solver.sample.select(np.array([1])))

    def log_density(u):
        return stats.t.logpdf(u, 3, scale=sd / 3**0.5) - (u - residual) ** 2 / 2

    cuts = [-1, -1000 * sd, -30 * sd, 0, 30 * sd, 1000 * sd, 1, residual, residual + 5]
    log_total, mean, variance = quad_moments(log_density, cuts)
    assert_allclose(np.ravel(law_moments(*law.nodes())), [mean, variance], rtol=1e-6)
    assert 0.1 < np.exp(quad_moments(log_density, cuts, lowest=residual / 3)[0] - log_total) < 0.9
    scores = np.array([-2, -0.5, 0.5, 2])
    above = [quad_moments(log_density, cuts, lowest=u)[0] for u in law.quantile(scores[None, None])[0, 0]]
    assert_allclose(np.exp(above - log_total), stats.norm.sf(scores), atol=1e-3)


def test_a_discrete_effect_is_summed():
    solver, k = solver_of(counted_effect), np.arange(300)
    point = solver._start + 0.1
    values = {name: value[0] for name, value in solver.coordinates.parameters(point[None]).items()}
    residuals = [(group["y"] - values["beta"][0] - values["beta"][1] * group["x"]).to_numpy() for group in GROUPS]
    joint = stats.poisson.logpmf(k, values["rate"]) + [
        stats.norm.logpdf(r[:, None], 0.3 * k, values["b"]).sum(axis=0) for r in residuals
    ]
    assert likelihood(solver).values(point[None])[0] == pytest.approx(special.logsumexp(joint, axis=1).sum(), abs=1e-9)
    law, weights = solver.law_given(parameters(**values), solver.sample), special.softmax(joint, axis=1)
    assert_allclose(np.squeeze(law_moments(*law.nodes())), law_moments(k, weights), atol=1e-9)
    scores = np.linspace(-3, 3, 13)
    quantiles = [np.searchsorted(row.cumsum(), stats.norm.cdf(scores)) for row in weights]
    assert_allclose(law.quantile(scores[None, None])[:, 0], quantiles)


def test_poisson_gamma_matches_its_closed_form():
    y, area = DATA["count"].to_numpy(), DATA["area"]
    totals = np.bincount(area, y)

    def loss(point):
        mean, delta = DATA["w"] * np.exp(point[0] + point[1] * DATA["x"]), np.exp(point[2])
        expected = np.bincount(area, mean)
        shares = y @ np.log(mean / expected[area]) + special.gammaln(totals + 1).sum() - special.gammaln(y + 1).sum()
        return -shares - stats.nbinom.logpmf(totals, delta, delta / (delta + expected)).sum()

    for method, power in (("ml", 0), ("adjusted-ml", 1)):  # the effect's variance is 1 / delta
        fit = fit_graph(poisson_gamma, DATA, "count ~ x", method=method)
        best = optimize.minimize(lambda point, power=power: loss(point) + power * point[2], np.zeros(3)).x
        assert_allclose([*fit.params["beta"], np.log(fit.params["delta"])], best, atol=1e-4)
        assert fit.loglik == pytest.approx(-loss(best), abs=1e-4 if power else 1e-7)
    solver, delta = fit._state.binding.solver, fit.params["delta"]
    rates = delta + np.bincount(area, DATA["w"] * np.exp(np.polyval(fit.params["beta"].to_numpy()[::-1], DATA["x"])))
    log_u, weights = solver.law_given(fit._state.psi, solver.sample).nodes()
    found = np.squeeze(law_moments(np.exp(log_u), weights))
    assert_allclose(found, stats.gamma.stats(delta + totals, scale=1 / rates), rtol=1e-6)


def test_simulated_data_follow_the_model():
    solver = solver_of(poisson_gamma, "count ~ x")
    simulated = solver.simulate(parameters(beta=[1, 0.5], delta=0.7), 4000, np.random.default_rng(0))
    u, rng = np.exp(simulated.scalar_effects), np.random.default_rng(1)
    assert stats.kstest(u.ravel(), stats.gamma(0.7, scale=1 / 0.7).cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef(simulated.scalar_effects.T)[np.triu_indices(8, 1)]).max() < 4 / np.sqrt(len(u))
    y, rows = simulated.observed["y"], solver.sample.rows
    law = stats.poisson(rows.columns["w"] * np.exp(rows.x @ [1, 0.5]) * u[:, solver.sample.area])
    uniform = law.cdf(y) - rng.random(y.shape) * law.pmf(y)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3
