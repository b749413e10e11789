"""The tilted MSE against the paper's formulas worked by hand, and against repeated sampling."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import saeppl as sp
from saeppl.core.arrays import Parameters
from saeppl.uncertainty.mse.expected_leading import condensed
from saeppl.uncertainty.mse.tilt import Space, Surface
from saeppl.uncertainty.resampling import Resampler
from tests.families.linked import BINOMIAL, NORMAL, Z, case, parameters_of

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")

SAMPLING = np.repeat([0.7, 0.5, 0.3], 5)  # the paper's Model I
FAY_HERRIOT = sp.FayHerriot("y ~ 1", area="area", variance="v")


@sp.model(level="area")
def own_graph(data):
    u = pm.Normal("u", 0, pm.HalfNormal("sigma"), dims="area")
    theta = pm.Deterministic("theta", pm.Normal("mu") + u, dims="area")
    pm.Normal("y", theta, data["v"] ** 0.5, observed=data.y, dims="area")


def model_one(rng=None, unit=1.0):
    """Without a generator, evenly spread scores put the fit near the true variance of one."""
    scores = rng.normal(size=15) if rng else special.ndtri((np.arange(15) * 4 % 15 + 0.5) / 15)
    y = scores * np.sqrt(1 + SAMPLING)
    return pd.DataFrame({"area": range(15), "y": y * unit, "v": SAMPLING * unit**2})


def mse(fit, *population, method="tilted", **options):
    return fit.predict(*population, mse=method, interval=None, **{"seed": 1} | options).to_frame()["mse"].to_numpy()


@pytest.fixture
def worlds(monkeypatch):
    """The bootstraps that were run, so that a calculation by hand can start from the same refits."""
    seen, original = [], Resampler.world

    def world(*arguments, **options):
        seen.append(original(*arguments, **options))
        return seen[-1]

    monkeypatch.setattr(Resampler, "world", world)
    return seen


@pytest.mark.parametrize("all_directions", [False, True])
@pytest.mark.parametrize(("method", "shrink"), [("ml", 1), ("reml", 1), ("ml", 0.6)])
def test_lm1_is_the_closed_form(method, shrink, all_directions):
    fit = FAY_HERRIOT.fit(model_one().assign(y=lambda table: shrink * table["y"]), method=method)
    a, d = fit.params["sigma2_u"], SAMPLING
    total, variance = a + d, 2 / ((a + d) ** -2).sum()
    bias = -1 / (1 / total).sum() * (method == "ml")
    tilted = a - bias + variance / total
    wanted = tilted * d / (tilted + d) + (d / total) ** 2 * (1 / (1 / total).sum() + variance / total)
    got = mse(fit, pd.DataFrame({"area": [99]}), method=sp.mse.Tilted(analytic=True, all_directions=all_directions))
    assert_allclose(got[:15], wanted, rtol=1e-4)
    assert_allclose(got[15], a - bias + 1 / (1 / total).sum())


def by_hand(leading, psi, refits, n_areas, all_directions):
    """The paper's (4.9) to (4.13), with exact values of M1 and small steps. Gives M1 at the tilted parameters."""
    errors, eye = refits.std(axis=0), np.eye(len(psi))
    scores, h = (refits - psi) / errors, 1e-2

    def at(move):
        return leading(psi + errors * move)

    slopes = np.array([(at(h * e) - at(-h * e)) / (2 * h) for e in eye])
    bends = [[at(h * (e + f)) - at(h * (e - f)) - at(h * (f - e)) + at(-h * (e + f)) for e in eye] for f in eye]
    bias = scores.mean(axis=0) @ slopes + np.einsum("jr,jra", np.cov(scores.T, bias=True), bends) / (8 * h**2)
    values = at(0)
    for area, slope in enumerate(slopes.T):
        used = values[area] / np.abs(slope * n_areas**0.5 + 1e-300) <= (1 + np.log(n_areas)) ** 2
        used &= all_directions | (np.abs(slope) == np.abs(slope).max())
        move = np.zeros(len(psi))
        move[used] = -bias[area] / slope[used] / used.sum()
        if (move >= scores.min(axis=0)).all() and (move <= scores.max(axis=0)).all():
            values[area] = at(move)[area]
    return values


@pytest.mark.parametrize("model", ["exact", "graph", "own"])
def test_lm2_under_fay_herriot(model, worlds):
    table, d = model_one(), SAMPLING
    if model == "own":
        fit = own_graph("y ~ 1", area="area").fit(table)
    else:
        fit = FAY_HERRIOT.fit(table, method="ml", engine="graph" if model == "graph" else "auto")
    got, world = mse(fit, replicates=100), worlds[-1]
    names, power = (("mu", "sigma"), 2) if model == "own" else (("beta", "sigma2_u"), 1)
    psi, refits = (np.column_stack([one[name] for name in names]) for one in (world.psi, world.refits))

    def best(rows):
        return rows[:, :1] + (world.simulated.observed["y"] - rows[:, :1]) / (1 + d / rows[:, 1:] ** power)

    with np.errstate(divide="ignore"):
        second = ((best(refits) - best(psi)) ** 2).mean(axis=0)
    first = by_hand(lambda point: d / (1 + d / point[1] ** power), psi[0], refits, 15, False)
    assert (first > 1.03 * d / (1 + d / psi[0, 1] ** power)).all()  # so the tilt is far beyond the tolerance
    assert_allclose(got, first + second, rtol=5e-3)


@pytest.mark.parametrize("all_directions", [False, True])
def test_lm2_under_the_binomial_model(all_directions, worlds):
    """M1 is summed over every count. The package's simulated M1 is held to four of its standard errors."""
    table = BINOMIAL.survey(np.random.default_rng(0), (-2, 0, 1), np.resize([12, 8, 20], 30))
    fit = sp.BinomialLogit("y ~ 1", area="area", trials="known").fit(table)
    n, counts = table["known"].to_numpy(), np.arange(21)

    def given_counts(point, trials):
        theta = special.expit(point[0] + point[1] ** 0.5 * Z)
        mass = NORMAL * stats.binom.pmf(counts[: trials + 1, None], trials, theta)
        chance = mass.sum(axis=1)
        return chance, mass @ theta / chance, mass @ theta**2 / chance - (mass @ theta / chance) ** 2

    def leading(point, power=1):
        return np.resize([(parts := given_counts(point, trials))[0] @ parts[2] ** power for trials in n[:3]], 30)

    def best(point, y):
        means = [given_counts(point, trials)[1] for trials in n[:3]]
        return np.array([means[area % 3][int(count)] for area, count in enumerate(y)])

    got = mse(fit, method=sp.mse.Tilted(all_directions=all_directions), replicates=60)
    world, psi = worlds[-1], parameters_of(fit)
    refits = np.column_stack([world.refits["beta"], world.refits["sigma2_u"]])
    changes = [best(refit, y) - best(psi, y) for refit, y in zip(refits, world.simulated.observed["y"], strict=True)]
    wanted = by_hand(leading, psi, refits, 30, all_directions) + np.mean(np.square(changes), axis=0)
    error = np.sqrt((leading(psi, 2) - leading(psi) ** 2) / 10_000)
    # The differences add noise of their own, so the areas' spread gives the standard error of the mean.
    gaps = got / wanted - 1
    assert gaps.std() < 3 * (error / wanted).mean()
    assert abs(gaps.mean()) < 4 * stats.sem(gaps)


@pytest.mark.parametrize("all_directions", [False, True])
def test_the_tilt_of_a_known_surface(all_directions):
    """Correlated parameters, and areas that depend on one, on both, and on neither."""
    rng, point = np.random.default_rng(0), np.array([1.0, 200.0])
    refits = rng.multivariate_normal([1.02, 197], [[0.02, 1.5], [1.5, 400]], 300)

    def leading(point):
        return np.exp(np.array([2 * point[0], point[0] + point[1] / 100, -point[1] / 80, 0]))

    def batch(rows):
        return Parameters({"a": rows[:, 0], "b": rows[:, 1:]}, np.ones(len(rows), bool))

    space = Space.from_refits(batch(point[None]), batch(refits))
    surface = Surface(space, lambda psi: leading([psi["a"][0], psi["b"][0, 0]])[None], leading(point)[None])
    got = surface.after(surface.tilts(0.01, 20, all_directions)[0])[0]
    assert_allclose(got, by_hand(leading, point, refits, 20, all_directions), rtol=3e-4)


def test_probabilities_keep_their_sum_and_their_range():
    shares = np.random.default_rng(0).dirichlet([2, 3, 9], 201)
    batch = Parameters({"shares": shares}, np.ones(201, bool))
    space = Space.from_refits(batch.one(0), batch.take(slice(1, None)))
    moved = space.at(np.vstack([np.diag(space.lowest), np.diag(space.highest)]))["shares"]
    assert_allclose(moved.sum(axis=1), 1)
    assert moved.shape == (4, 3) and (moved > 0).all()


def test_condensed_draws_keep_averages():
    rng = np.random.default_rng(0)
    draws = np.array([rng.normal(size=10_000), rng.lognormal(size=10_000), rng.binomial(9, 0.2, 10_000)])
    knots, weights = condensed(draws, 65)
    assert_allclose(np.vecdot(knots, weights), draws.mean(axis=1))
    assert_allclose(np.vecdot(special.expit(knots), weights), special.expit(draws).mean(axis=1), rtol=1e-3)


@pytest.mark.parametrize("method", [sp.mse.Tilted(analytic=True), sp.mse.Tilted(all_directions=True)])
def test_units(method):
    plain, large, small = (mse(FAY_HERRIOT.fit(model_one(unit=unit)), method=method) for unit in (1, 1e3, 1e-3))
    assert_allclose([large / 1e6, small * 1e6], [plain, plain], rtol=1e-6)


@pytest.mark.parametrize("analytic", [False, True])
def test_positive_as_the_area_variance_falls_to_zero(analytic):
    table = model_one()
    for shrink in np.linspace(0.3, 0.8, 26):
        got = mse(FAY_HERRIOT.fit(table.assign(y=shrink * table["y"])), method=sp.mse.Tilted(analytic=analytic))
        assert (got > 0.5 / (1 / SAMPLING).sum()).all() and (got < 1.5 * SAMPLING).all()


def test_other_areas_and_threads_change_nothing():
    brute, table = case("lognormal", 12)
    fit = brute.model().fit(table[1:])
    assert_allclose(mse(fit, table, replicates=20, n_jobs=2)[1:], mse(fit, replicates=20, n_jobs=1), rtol=1e-9)


def test_refusals_name_what_applies():
    fit = sp.FayHerriot("y ~ 1", area="area", variance="v", effect=sp.effects.Logistic()).fit(model_one())
    with pytest.raises(sp.InputError, match=r"no formulas for its analytic form. These do: 'conditional'.*'tilted'"):
        mse(fit, method=sp.mse.Tilted(analytic=True))
    segments, _ = sp.datasets.corn()
    with pytest.raises(sp.InputError, match=r"only area-level models, area by area. These do: 'conditional'"):
        mse(sp.NestedError("corn ~ corn_pixels", area="county").fit(segments), segments)
    with pytest.raises(sp.InputError, match="all_directions must be True or False"):
        sp.mse.Tilted(all_directions="yes")


@pytest.mark.simulation
@pytest.mark.parametrize("analytic", [False, True])
def test_model_one_is_as_honest_as_in_the_paper(analytic):
    """Their Table 2 has relative biases of up to 3% in size."""

    def tilted(run):
        fit, weight = run.fit(FAY_HERRIOT, method="ml"), 1 / (1 + SAMPLING)
        got = fit.predict(
            mse=sp.mse.Tilted(analytic=analytic), interval=None, seed=int(run.rng.integers(2**32)), n_jobs=1
        )
        # Two truths a standard deviation either side of the best predictor have the right mean loss.
        truths = (weight * run.survey["y"].to_numpy() + sign * np.sqrt(weight * SAMPLING) for sign in (-1, 1))
        return pd.concat([got.to_frame().assign(truth=truth) for truth in truths])

    truth = {"population": model_one(), "params": {"beta": [0], "sigma2_u": 1}}
    figures = sp.study({"tilted": tilted}, FAY_HERRIOT, **truth, runs=300, seed=2).to_frame().iloc[0]
    assert abs(figures["mse_bias"]) < 0.03 + 3 * figures["mse_bias_se"]


def test_a_heavy_tail_that_dominates_the_average_is_reported():
    table = model_one().assign(y=lambda table: np.exp(2 * table["y"]), v=lambda table: table["y"] ** 2 / 4)
    model = sp.FayHerriot("y ~ 1", area="area", variance="v", transform="log", effect=sp.effects.StudentT(df=4))
    with pytest.warns(sp.SaepplWarning, match="A few simulated surveys dominate"):
        mse(model.fit(table), replicates=20)
