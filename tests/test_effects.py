"""Each effect's likelihood and conditional moments, against SciPy's densities and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeppl as sp
from saeppl import effects
from saeppl.engine.quadrature.integrand import Integrand
from saeppl.engine.quadrature.peaks import locate
from saeppl.engine.quadrature.rules import integrate
from saeppl.engine.quadrature.solver import _PRECISE
from saeppl.solvers.wrappers.named_effect import TermSolver
from tests.engine.brute import graph_solver, law_moments, parameters, quad_moments, survey

SD = 0.7
SIZES = [5, 5, 5, 500, 1, 1]
TRUE_EFFECTS = SD * np.array([0.3, 8, -8, 1, -0.5, 8])

CASES = [
    (effects.Normal(), {}, stats.norm()),
    (effects.StudentT(3), {}, stats.t(3)),
    (effects.StudentT(), {"effect_df": 2.5}, stats.t(2.5)),
    (effects.SkewNormal(5), {}, stats.skewnorm(5)),
    (effects.SkewNormal(), {"effect_shape": -15}, stats.skewnorm(-15)),
    (effects.Gamma(0.5), {}, stats.gamma(0.5)),
    (effects.Gamma(), {"effect_shape": 40}, stats.gamma(40)),
    (effects.ShiftedExponential(), {}, stats.expon()),
    (effects.Laplace(), {}, stats.laplace()),
    (effects.Logistic(), {}, stats.logistic()),
    (effects.ExponentialPower(0.6), {}, stats.gennorm(0.6)),
    (effects.ExponentialPower(), {"effect_shape": 6}, stats.gennorm(6)),
    (effects.Custom(pm.Gumbel, mu=3, beta=2), {}, stats.gumbel_r()),
    (effects.Custom(pm.LogNormal, 0, 0.5), {}, stats.lognorm(0.5)),
    (effects.Custom(pm.Beta, alpha=2, beta=5), {}, stats.beta(2, 5)),
    (effects.Custom(pm.Triangular, lower=0, c=0.2, upper=1), {}, stats.triang(0.2)),
]


@pytest.fixture(scope="module")
def data():
    table = survey(SIZES)
    return table.assign(y=table["x"] + TRUE_EFFECTS[table["area"]] + np.random.default_rng(1).normal(size=len(table)))


def by_quad(distribution, residuals):
    mean, stretch = distribution.mean(), distribution.std() / SD
    lowest, highest = (np.array(distribution.support()) - mean) / stretch
    centre, width = residuals.mean(), len(residuals) ** -0.5
    constant = stats.norm.logpdf(residuals - centre).sum() + np.log(stretch)

    def log_density(u):
        return distribution.logpdf(mean + stretch * u) + constant - 0.5 * ((u - centre) / width) ** 2

    kink = (0.2 - mean) / stretch if distribution.dist.name == "triang" else 0
    cuts = [kink, centre - 6 * width, centre, centre + 6 * width, lowest + 0.1, highest - 0.1, highest]
    return quad_moments(log_density, [cut for cut in cuts if np.isfinite(cut)], lowest)


@pytest.mark.parametrize(("effect", "shape", "distribution"), CASES, ids=[repr(case[0]) for case in CASES])
def test_likelihood_and_moments_match_quad(data, effect, shape, distribution):
    solver = graph_solver(sp.NestedError("y ~ x", area="area", effect=effect), data, "u")
    psi = parameters(beta=[0, 1], sigma2_u=SD**2, sigma2_e=1, **shape)
    residuals = (data["y"] - data["x"]).groupby(data["area"])
    loglik, mean, variance = np.transpose([by_quad(distribution, part.to_numpy()) for _, part in residuals])

    integrand = Integrand(solver._functions, psi.values, solver.sample)
    rule, _ = integrate(integrand, locate(integrand), _PRECISE)
    assert_allclose(rule.log_integrals(len(SIZES)), loglik, rtol=0, atol=1e-6)

    with_unsampled = solver.sample.select(np.r_[: len(SIZES), -1])
    found_mean, found_variance = law_moments(*TermSolver(solver, "u").law_given(psi, with_unsampled).nodes())
    assert_allclose(found_mean[:, 0], [*mean, 0], rtol=0, atol=1e-6)
    assert_allclose(found_variance[:, 0], [*variance, SD**2], rtol=1e-6)


@pytest.mark.parametrize(
    ("effect", "shape", "distribution"),
    [CASES[index] for index in (1, 3, 5, 8, 10)],
    ids=lambda value: type(value).__name__,
)
def test_quantiles_of_an_unsampled_area(data, effect, shape, distribution):
    solver = graph_solver(sp.NestedError("y ~ x", area="area", effect=effect), data, "u")
    psi = parameters(beta=[0, 1], sigma2_u=SD**2, sigma2_e=1, **shape)
    scores = np.linspace(-4, 4, 41)
    u = TermSolver(solver, "u").law_given(psi, solver.sample.select(np.array([-1]))).quantile(scores[None, None])[0, 0]
    reached = stats.norm.ppf(distribution.cdf(distribution.mean() + distribution.std() * u / SD))
    assert_allclose(reached, scores, rtol=0, atol=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: effects.StudentT(2), "above 2"),
        (lambda: effects.Gamma(0), "above 0"),
        (lambda: effects.SkewNormal(np.nan), "finite number"),
        (lambda: effects.Custom(pm.Cauchy, 0, 1), "no finite variance"),
        (lambda: effects.Custom(pm.StudentT, nu=2), "no finite variance"),
        (lambda: effects.Custom(pm.Poisson, 3), "scalar and continuous"),
        (lambda: effects.Custom(pm.Normal, [0, 1]), "scalar and continuous"),
        (lambda: effects.Custom(pm.Normal, 0, -1), "no density"),
        (lambda: effects.Custom(pm.Flat), "no density"),
        (lambda: effects.Custom(pm.VonMises, 0, 1), "no density"),
        (lambda: effects.Custom(pm.Normal.dist()), "and then its parameters"),
        (lambda: sp.NestedError("y ~ x", area="area", effect="t"), "saeppl.effects"),
    ],
)
def test_unusable_effects_are_refused(make, message):
    with pytest.raises(sp.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "effect",
    [sp.effects.ShiftedExponential(), sp.effects.Gamma(2), sp.effects.SkewNormal(4), sp.effects.Laplace()],
    ids=repr,
)
def test_a_variance_at_zero_is_seen_and_adjusted_under_any_effect(effect):
    rng = np.random.default_rng(1)
    errors = rng.normal(size=(30, 6))
    y = errors - 0.7 * errors.mean(axis=1, keepdims=True)
    model = sp.NestedError("y ~ 1", area="area", effect=effect)
    with pytest.warns(sp.SaepplWarning, match="on the boundary"):
        fit = model.fit(pd.DataFrame({"area": np.arange(30).repeat(6), "y": y.ravel()}))
    estimates = fit.predict(sp.AreaMeans(pd.DataFrame({"area": range(31)})), replicates=20, draws=50, seed=1)
    assert estimates.settings["adjusted"] and (estimates.to_frame()["mse"] > 0.005).all()
