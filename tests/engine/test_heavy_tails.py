"""Predictions under non-normal effects: which moments exist, and their values where they do."""

from contextlib import ExitStack
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import saeppl as sp
from saeppl import effects
from saeppl.data.population.portions import Placement
from saeppl.pipeline.options import predict_options
from saeppl.pipeline.request import PredictRequest
from saeppl.pipeline.unit_plan import unit_level_plan
from saeppl.runtime.workers import Workers
from saeppl.solvers.binding import Engine, FitState
from tests.engine.brute import parameters, survey

DATA = survey()
UNSAMPLED, UNITS = 99, 200
CENSUS = pd.DataFrame({"area": np.repeat([0, UNSAMPLED], UNITS)})


@cache
def bound(effect, transform, engine):
    model = sp.NestedError("positive ~ 1", area="area", effect=effect, transform=transform)
    table = model._read(DATA, "raise", sp.Design())
    return model, table, model._bind(table, "ml", Engine(engine))


def centre_at(effect, sd_u, sd_e, indicators, transform="log", engine="auto", draws=400):
    """θ in a sampled and an unsampled area, at known parameters with an intercept of 1."""
    psi = parameters(beta=[1], sigma2_u=sd_u**2, sigma2_e=sd_e**2)
    threshold = 2.0 if "headcount" in indicators else None
    here = Placement(ExitStack(), Workers())
    request = unit_level_plan(
        FitState(*bound(effect, transform, engine), psi, "ml", Engine(engine)),
        PredictRequest(CENSUS, indicators, threshold, None, None, here),
        predict_options(None, None, 0.95, draws, None, 1, 1, False, None),
    )
    with np.errstate(over="ignore", invalid="ignore"):
        centre = request.targets.portions[0](Workers()).block(slice(0, 2)).centre(psi)
        return centre, centre.finite_moments()


# E exp(k u) is finite while k σ is below √2 (Laplace), 1 (exponential), √shape (gamma) or π / √3 (logistic).
@pytest.mark.parametrize(
    ("effect", "limit"),
    [
        (effects.Laplace(), 2**0.5),
        (effects.ShiftedExponential(), 1),
        (effects.Gamma(4), 2),
        (effects.Logistic(), np.pi / 3**0.5),
    ],
    ids=repr,
)
def test_exponential_tails_have_moments_up_to_a_limit(effect, limit):
    for share, moments in ((0.4, 2), (0.52, 1), (0.8, 1), (1.02, 0)):
        assert centre_at(effect, share * limit, 0.5, ["mean"], draws=20)[1].tolist() == [[2, moments]]


@pytest.mark.parametrize(
    "effect",
    [effects.StudentT(3), effects.StudentT(200), effects.ExponentialPower(0.8), effects.Custom(pm.LogNormal, 0, 0.25)],
    ids=repr,
)
@pytest.mark.parametrize("sd", [0.1, 1])
def test_heavier_tails_leave_an_unsampled_area_no_mean(effect, sd):
    # The area's median income is exp(u) times a constant, so it has no expectation either.
    moments = centre_at(effect, sd, 0.5, ["mean", "median", "headcount", "gini"], draws=20)[1]
    assert moments.T.tolist() == [[2, 2, 2, 2], [0, 0, 2, 2]]


def test_a_missing_mean_is_flagged_and_replaced_by_a_median():
    fit = sp.NestedError("positive ~ 1", area="area", effect=effects.StudentT(3), transform="log").fit(DATA)
    with pytest.warns(sp.SaepplWarning, match="no finite mean"):
        estimates = fit.predict(CENSUS, replicates=20, interval="naive", seed=1)
    sampled, unsampled = estimates.to_frame().itertuples()
    assert np.isfinite([sampled.mse, unsampled.lower, unsampled.upper]).all() and unsampled.mse == np.inf
    median = np.exp(fit.params["beta"].iloc[0] + fit.params["sigma2_e"] / 2)
    density = stats.t.pdf(0, 3, scale=np.sqrt(fit.params["sigma2_u"] / 3))
    error = 0.5 / density / np.sqrt(estimates.settings["draws"])  # of a median of draws, on the log scale
    assert np.log(unsampled.estimate / median) == pytest.approx(0, abs=3 * error)


@pytest.mark.parametrize("df", [2.1, 3])
def test_a_linear_mean_keeps_the_variance_in_the_far_tails(df):
    centre, moments = centre_at(effects.StudentT(df), 2, 0.5, ["mean"], transform=None)
    assert moments.tolist() == [[2, 2]]
    assert centre.mean[0, 1] == pytest.approx(1, abs=1e-6)
    assert centre.variance[0, 1] == pytest.approx(4 + 0.25 / UNITS, rel=1e-3)


def test_a_lognormal_mean_under_a_laplace_effect_near_its_limit():
    sd_u, sd_e = 0.6, 0.15
    centre, _ = centre_at(effects.Laplace(), sd_u, sd_e, ["mean"])
    first, second = (np.exp(k + k * sd_e**2 / 2) / (1 - (k * sd_u) ** 2 / 2) for k in (1, 2))
    assert centre.mean[0, 1] == pytest.approx(first, rel=1e-5)
    assert centre.variance[0, 1] == pytest.approx(second * (1 + np.expm1(sd_e**2) / UNITS) - first**2, rel=1e-3)


@pytest.mark.parametrize(
    ("effect", "prior"),
    [(effects.StudentT(3), stats.t(3, scale=0.8 / 3**0.5)), (effects.ShiftedExponential(), stats.expon(-0.8, 0.8))],
    ids=["t", "exponential"],
)
def test_both_engines_match_quad(effect, prior):
    draws, residuals = 2000, np.log(DATA.loc[DATA["area"] == 0, "positive"].to_numpy()) - 1

    def expectation(function, sampled):
        def weight(u):
            return prior.pdf(u) * np.exp(-0.5 * sampled * ((residuals - u) ** 2).sum())

        limits = (max(prior.support()[0], -10), 10) if sampled else prior.support()
        return integrate.quad(lambda u: function(u) * weight(u), *limits)[0] / integrate.quad(weight, *limits)[0]

    def headcount(u):
        return stats.norm.cdf(np.log(2) - 1 - u)

    # The median of the errors is nearly normal, with variance π / (2 UNITS).
    truth = {
        (0, 0): expectation(lambda u: np.exp(1.5 + u), True),
        (1, 0): expectation(headcount, True),
        (1, 1): expectation(headcount, False),
        (2, 0): expectation(lambda u: np.exp(1 + u + np.pi / 4 / UNITS), True),
    }
    auto, graph = (
        centre_at(effect, 0.8, 1, ["mean", "headcount", "median"], engine=engine, draws=draws)[0]
        for engine in ("auto", "graph")
    )
    for at, value in truth.items():
        error = np.sqrt(auto.variance[at] / draws)
        assert auto.mean[at] == pytest.approx(value, abs=4 * error if at[0] == 2 else 2e-5 * max(value, 1))
        assert graph.mean[at] == pytest.approx(value, abs=4 * error)
        squares = (graph.sorted_draws[at] - value) ** 2
        assert graph.variance[at] == pytest.approx(auto.variance[at], abs=4 * squares.std() * np.sqrt(2 / draws))
