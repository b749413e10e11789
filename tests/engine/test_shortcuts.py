"""A user's graph takes a shortcut only where its structure allows one, and the shortcut agrees with the graph."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import saeppl as sp
from saeppl.core.arrays import Effects, Rows
from saeppl.core.contract import PlacingResponse
from saeppl.engine.graph.additive import Form, forms
from saeppl.engine.shortcuts.error_table import LocationErrors
from saeppl.engine.shortcuts.family import LocationFamily

RNG = np.random.default_rng(0)
AREA = np.repeat(np.arange(12), 12)
X, CLUSTER = RNG.normal(size=len(AREA)), np.arange(len(AREA)) % 3
ETA = 1 + 0.3 * X + RNG.normal(0, 0.4, 12)[AREA] + RNG.normal(0, 0.3, (12, 3))[AREA, CLUSTER]
DATA = pd.DataFrame(
    {"area": AREA, "x": X, "cluster": CLUSTER, "w": RNG.uniform(1, 2, len(X))}
    | {"y": np.exp(RNG.normal(ETA, 0.4)), "count": RNG.poisson(np.exp(ETA))}
)


def eta(data):
    return data.x @ pm.Normal("beta", dims="term") + (pm.HalfNormal("sigma_u") * pm.Normal("z", dims="area"))[data.area]


def log_normal(data):
    pm.LogNormal("y", eta(data), pm.HalfNormal("s"), observed=data.y)


def gamma(data):
    shape = pm.HalfNormal("s")
    pm.Gamma("y", shape, shape / pt.exp(eta(data)), observed=data.y)


def poisson(data):
    pm.Poisson("y", pt.exp(eta(data)), observed=data.y)


def capped(data):
    pm.LogNormal("y", pt.minimum(eta(data), 10), pm.HalfNormal("s") * data["w"], observed=data.y)


def two_fold(data):
    v = pm.Normal("v", 0, pm.HalfNormal("sigma_v"), dims="cluster")
    pm.LogNormal("y", eta(data) + v[data.groups["cluster"]], pm.HalfNormal("s"), observed=data.y)


@cache
def fitted(declare):
    groups = {"cluster": "cluster"} if declare is two_fold else {}
    formula = "count ~ x" if declare is poisson else "y ~ x"
    state = sp.model(declare, groups=list(groups))(formula, area="area", **groups).fit(DATA)._state
    return state.solver, state.psi


def drawn(response, psi, rows, effects):
    return response.draw(psi, rows, effects, response.noise(rows, effects.draws, np.random.SeedSequence(1)))


@pytest.mark.parametrize(
    ("build", "is_linear"),
    [
        (lambda x, b, u: 2 + (x @ b - pt.exp(u)) / b[0], True),
        (lambda x, b, u: (x * b).sum(axis=1) + b[0] * x[:, 1] + u, True),
        (lambda x, b, u: pt.log(pt.exp(x @ b) * u / 3), True),
        (lambda x, b, u: x @ b + u * x[:, 1], False),
        (lambda x, b, u: x @ b + u + 1e-12 * x[:, 1] * x[:, 0], False),
        (lambda x, b, u: pt.maximum(x @ b + u, -1e9), False),
        (lambda x, b, u: pt.log(pt.exp(x @ b) + u), False),
        (lambda x, b, u: 1 / (x @ b) + u, False),
        (lambda x, b, u: (x @ b).astype("int64") + u, False),
    ],
)
def test_linearity_is_read_from_the_operations(build, is_linear):
    x, b, u = pt.matrix(), pt.vector(), pt.vector()
    centre = build(x, b, u)
    assert (forms([centre], {x: Form.SUM, u: Form.FREE})[centre] is Form.SUM) == is_linear


def test_a_location_is_found_only_in_a_location_family():
    assert LocationFamily.of(pm.TruncatedNormal.dist(0.5, 1.5, lower=-1e9), [0]) is None
    assert LocationFamily.of(pm.Beta.dist(2.0, 3.0), [0, 1]) is None
    assert LocationFamily.of(pm.Gamma.dist(2.0, 3.0), [0]) is None


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_table_of_a_t_error_has_its_moments_or_is_unsound(scale):
    family = LocationFamily.of(pm.StudentT.dist(4.0, mu=0.5, sigma=2.0), [1])
    errors, heavy = (LocationErrors(family, np.array([[nu], [0], [scale]])) for nu in (5, 2))
    assert errors.is_sound and not heavy.is_sound
    (mean, variance), (headcount, _), (gap, _) = errors.moments(
        np.array([[3 * scale]]), ["y", "headcount", "gap"], 2 * scale
    )[0, :, :, 0]
    exact_gap = stats.t(5, 3).expect(lambda y: 1 - y / 2, ub=2)
    assert [mean / scale, variance / scale**2, headcount, gap] == pytest.approx(
        [3, 5 / 3, stats.t(5).cdf(-1), exact_gap], rel=2e-4
    )


@pytest.mark.parametrize("declare", [log_normal, gamma, poisson])
def test_a_linear_response_has_the_moments_of_the_graphs_own_draws(declare):
    solver, psi = fitted(declare)
    response, rows, own = solver.response, Rows(np.array([[1.0, -4], [1, 0], [1, 3]])), np.full(20_000, 0.8)
    terms = solver.term(psi, own[None, None])[0, 0]
    centres = response.coefficients(psi) @ rows.x.T + terms[0]
    moments = response.errors(psi).moments(centres, ["y", "headcount", "severity"], 4.0)[0]
    for one, effects in ((solver.inner.response, own), (response, terms)):
        y = drawn(one, psi, rows, Effects.of_one_area(effects))
        for values, (mean, variance) in zip([y, y < 4, np.maximum(1 - y / 4, 0) ** 2], moments, strict=True):
            assert (np.abs(values.mean(axis=0) - mean) < 4.5 * np.sqrt(variance / len(y))).all()
            squares = (values - mean) ** 2
            assert abs(squares[:, 1].mean() - variance[1]) < 4.5 * squares[:, 1].std() / np.sqrt(len(y))


@pytest.mark.parametrize("method", ["ml", "adjusted-ml"])
def test_refits_on_sufficient_statistics_are_those_of_quadrature(method, monkeypatch):
    solver, psi = fitted(log_normal)
    observed = solver.simulate(psi, 4, np.random.default_rng(0)).observed
    plain = solver.inner.estimate(observed, method, psi)
    monkeypatch.setattr("saeppl.engine.quadrature.likelihood.MarginalLikelihood.__call__", None)
    quick = solver.estimate(observed, method, psi)
    for name in ("beta", "sigma_u", "s"):
        assert quick[name] == pytest.approx(plain[name], abs=3e-3)


@pytest.mark.parametrize("declare", [capped, two_fold])
def test_the_places_of_other_graphs_describe_their_draws(declare):
    solver, psi = fitted(declare)
    response, rng, terms = solver.response, np.random.default_rng(0), solver.capabilities.terms
    assert isinstance(response, PlacingResponse) and not response.is_linear
    x = np.column_stack([np.ones(6), [-1, 0, 1, 2, 3, 100]])  # the last row is far beyond the cap
    rows = Rows(x, {"w": np.arange(1.0, 7)}, {"cluster": np.arange(6) % 2} if declare is two_fold else {})
    effects = Effects({term: rng.standard_normal((1 if term == "area" else 2, 1, 500, 1)) for term in terms})
    places, latent = response.place(psi, rows, effects, {}), response.latent(psi)
    errors = np.log(drawn(response, psi, rows, effects)) - places.centres[0]
    errors /= latent.width * (1 if places.spreads is None else places.spreads[0])
    assert all(stats.kstest(one, lambda points: latent.below(points)[0]).pvalue > 1e-5 for one in errors.T)
    assert latent.below(np.array([1.0]))[0] == pytest.approx(special.ndtr(1), abs=1e-4)
