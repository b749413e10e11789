"""Convolved areas against the plain algorithm, which simulates every unit, and against closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saeppl as sp
from saeppl.prediction.unit import binned, convolution
from saeppl.prediction.unit.simulation import AreaSimulation
from tests.prediction.cases import few_areas

pytestmark = [few_areas, pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")]

INDICATORS = ["mean", "headcount", "gini", "median", "q10", "quintile_share"]
FORMULA, LINE = "y ~ x + d", 6000.0
ALONE = {"mse": None, "interval": None, "seed": 1}
BIAS, SPREAD, CORRELATION = 0.05, 0.03, 0.05  # the stated errors, beyond Monte Carlo error


def rows(area, cluster, rng):
    size = len(area)
    columns = {"x": rng.normal(size=size), "d": rng.binomial(1, 0.4, size), "people": 1 + rng.poisson(2, size)}
    return pd.DataFrame({"area": area, "psu": cluster, **columns})


@cache
def survey(sd=0.55, is_heaped=False):
    rng = np.random.default_rng(1)
    table = rows(np.repeat(np.arange(40), 30), np.tile(np.arange(30) // 6, 40), rng)
    errors = rng.normal(0, sd, len(table))
    effects = rng.normal(0, 0.2, 40)[table.area] + rng.normal(0, 0.2, 200)[5 * table.area + table.psu]
    y = np.exp(9 + (0.3 + rng.normal(0, 0.08, 40)[table.area]) * table.x + 0.3 * table.d + effects + errors)
    weights = 30 * np.exp(-0.3 * errors + 0.1 * table.x + rng.normal(0, 0.1, len(table)))
    return table.assign(y=y.round(-3) + 500 if is_heaped else y, w=weights)


def census(units, areas=(0, 99)):
    table = rows(np.repeat(areas, units), np.tile(np.arange(units) // 50, len(areas)), np.random.default_rng(2))
    return table.assign(region="all")


def nested(**options):
    return sp.NestedError(FORMULA, area="area", **{"transform": "log"} | options)


@sp.model(level="unit")
def log_normal(data):
    import pymc as pm

    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    line = data.x @ pm.Normal("beta", 0, 10, dims="term") + u[data.area]
    pm.LogNormal("y", line, pm.HalfNormal("sigma_e"), observed=data.y)


@pytest.fixture
def simulated(monkeypatch):
    """The keys of the areas whose units were simulated."""
    keys, original = set(), AreaSimulation._evaluate

    def evaluate(self, *arguments):
        keys.add(self.area.key)
        return original(self, *arguments)

    monkeypatch.setattr(AreaSimulation, "_evaluate", evaluate)
    return keys


def plainly(monkeypatch):
    monkeypatch.setattr(convolution, "FEWEST_UNITS", np.inf)
    monkeypatch.setattr(binned, "FEWEST_UNITS", np.inf)


KEPT, INFORMATIVE = {"excludes_sample": True}, {"informative": sp.Informative(weights="w")}
FLEXIBLE = sp.FlexibleNestedError(FORMULA, area="area")
CASES = {
    "log": (nested(), {}, {}),
    "kept and weighted": (nested(), KEPT | {"weights": "people"}, {}),
    "region": (nested(), KEPT, {"by": "region"}),
    "box-cox": (nested(transform="box-cox"), {}, {}),
    "gamma": (sp.GammaGamma(FORMULA, area="area"), {}, {}),
    "two-fold": (nested(cluster="psu"), {}, {}),
    "slopes": (nested(slopes="x"), {}, {}),
    "error variance": (nested(error_variance="x + d"), {}, {}),
    "informative": (nested(**INFORMATIVE), KEPT, {}),
    "informative gamma": (sp.GammaGamma(FORMULA, area="area", **INFORMATIVE), KEPT, {}),
    "flexible, heaped": (FLEXIBLE, {}, {}),
    "flexible clusters": (sp.FlexibleNestedError(FORMULA, area="area", cluster="psu"), KEPT, {}),
    "graph": (log_normal(FORMULA, area="area"), {}, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_draws_have_the_joint_distribution_of_simulated_units(name, simulated, monkeypatch):
    model, described, options = CASES[name]
    fit, is_flexible = model.fit(survey(is_heaped="heaped" in name)), "flexible" in name
    draws = 700 if is_flexible else 3000
    population = sp.Population(census(1000, (0, 1) if is_flexible else (0, 99)), **described)
    options = {"indicators": INDICATORS, "threshold": LINE, "draws": draws, **ALONE, **options}
    quick = fit.predict(population, **options).draws.values
    assert not simulated or name == "region"  # a region's cells may simulate their sums
    assert not any("\0" in key for key in simulated)
    plainly(monkeypatch)
    # As users' functions, the sums are simulated too.
    own = {"mean": lambda y, weights: y @ weights / weights.sum()}
    own["headcount"] = lambda y, weights: (y < LINE) @ weights / weights.sum()
    plain = fit.predict(population, **options | {"indicators": [own, *INDICATORS[2:]]}).draws.values
    error = 4 * np.sqrt(2 / draws)  # four standard errors of a difference of two means, in standard deviations
    np.testing.assert_array_less(abs(quick.mean(-1) - plain.mean(-1)) / plain.std(-1), BIAS + error)
    kurtosis = stats.kurtosis(plain, axis=-1, fisher=False)
    np.testing.assert_array_less(abs(quick.std(-1) / plain.std(-1) - 1), SPREAD + error * np.sqrt(kurtosis - 1) / 2)
    # A region's sums are drawn apart from the other indicators.
    joint = slice(2, None) if name == "region" else slice(None)
    for area in range(quick.shape[1]):
        expected = np.corrcoef(plain[joint, area])
        np.testing.assert_array_less(
            abs(np.corrcoef(quick[joint, area]) - expected), CORRELATION + error * (1 - expected**2)
        )


def test_identical_units_have_the_log_normals_own_indicators():
    fit, units = nested().fit(survey()), 200_000
    population = pd.DataFrame({"area": np.full(units, 0), "x": 0.0, "d": 0})
    indicators = ["gini", "quintile_share", "median", "q90"]
    result = fit.predict(population, indicators=indicators, draws=2000, **ALONE)
    gini, ratio, median, upper = result.to_frame()["estimate"]
    sd, cut = fit.params["sigma2_e"] ** 0.5, stats.norm.ppf(0.8)
    assert gini == pytest.approx(2 * stats.norm.cdf(sd / 2**0.5) - 1, rel=1e-4)
    assert ratio == pytest.approx(stats.norm.cdf(sd - cut) / stats.norm.cdf(-sd - cut), rel=3e-4)
    assert upper / median == pytest.approx(np.exp(sd * stats.norm.ppf(0.9)), rel=3e-4)
    # The noise of a log quantile is its binomial error over the density. Two quantiles' errors are correlated.
    logs = np.log(result.draws.values[:, 0])
    scales = sd / stats.norm.pdf(stats.norm.ppf([0.5, 0.9])) * [-1, 1]
    expected = np.sqrt(scales @ np.array([[0.25, 0.05], [0.05, 0.09]]) @ scales / units)
    assert (logs[3] - logs[2]).std() == pytest.approx(expected, rel=4 / np.sqrt(2 * 2000))


def test_noise_is_taken_within_each_unit_and_not_over_the_mixture(monkeypatch):
    """Here the covariates explain most of the variance, so the pooled mixture would give twice the noise."""
    fit, population = nested().fit(survey(sd=0.1)), census(1000, [0])
    options = {"indicators": "gini", "draws": 3000, **ALONE}
    quick = fit.predict(population.assign(x=1.5 * population.x), **options).draws.values
    plainly(monkeypatch)
    plain = fit.predict(population.assign(x=1.5 * population.x), **options).draws.values
    assert quick.std() == pytest.approx(plain.std(), rel=SPREAD + 4 / np.sqrt(3000))


@pytest.mark.parametrize(
    ("sd", "units", "indicators"),
    [(0.55, 400, "gini"), (1.6, 3000, "gini"), (0.55, 600, "q0.2"), (0.55, 2000, ["gini", {"top": np.max}])],
    ids=["small area", "heavy tail", "far percentile", "user's function"],
)
def test_units_are_simulated_where_convolving_is_not_accurate(sd, units, indicators, monkeypatch):
    fit, options = nested().fit(survey(sd)), {"indicators": indicators, "draws": 50, **ALONE}
    usual = fit.predict(census(units), **options).draws.values
    plainly(monkeypatch)
    np.testing.assert_array_equal(usual, fit.predict(census(units), **options).draws.values)


def with_a_giant():
    table = census(3000, [0]).assign(people=1)
    table.loc[0, ["people", "x"]] = 100, 3
    return sp.Population(table, weights="people")


@pytest.mark.parametrize(
    ("model", "population", "indicator"),
    [
        (nested(), with_a_giant(), "q95"),
        (nested(), sp.Population(census(500, [0]), **KEPT), "median"),
        (nested(transform=sp.transforms.Log(3000)), census(1000), "quintile_share"),
    ],
    ids=["one giant weight", "a large sample", "a divisor near zero in a few draws"],
)
def test_units_are_simulated_where_a_few_units_or_draws_rule(model, population, indicator, simulated):
    table = survey()
    table = table.assign(area=table.area.where(table.area > 2, 0))  # area 0 has 90 sampled units
    model.fit(table).predict(population, indicators=indicator, draws=2000, **ALONE)
    assert simulated


def test_the_gini_is_unbiased_where_the_covariates_explain_nearly_everything(simulated, monkeypatch):
    fit, population = nested().fit(survey(sd=0.03)), census(500, [0]).assign(x=0.0, d=np.arange(500) % 2 * 5)
    options = {"indicators": "gini", "draws": 20_000, **ALONE}
    quick = fit.predict(population, **options).draws.values
    assert not simulated
    plainly(monkeypatch)
    plain = fit.predict(population, **options).draws.values
    assert abs(quick.mean() - plain.mean()) < BIAS * plain.std()


@pytest.mark.parametrize("name", ["kept and weighted", "box-cox", "two-fold", "informative"])
def test_replicates_give_the_mses_and_widths_of_simulated_units(name, simulated, monkeypatch):
    model, described, _ = CASES[name]
    fit, population = model.fit(survey()), sp.Population(census(1000), **described)
    draws = 2000
    options = {"indicators": INDICATORS, "threshold": LINE, "draws": draws, "replicates": 30, "seed": 1}
    quick = fit.predict(population, **options).to_frame()
    assert not simulated
    plainly(monkeypatch)
    plain = fit.predict(population, **options).to_frame()
    # Anchors put up to 5% on the plain MSE and 10% on its width. Both runs share their refits.
    np.testing.assert_allclose(quick["mse"], plain["mse"], rtol=0.05 + 4 * np.sqrt(2 / draws))
    np.testing.assert_allclose(
        quick["upper"] - quick["lower"], plain["upper"] - plain["lower"], rtol=0.1 + 4 / draws**0.5
    )


def test_bins_keep_the_mses_of_sums(monkeypatch):
    fit, population = nested().fit(survey()), sp.Population(census(3000), weights="people")
    options = {"indicators": ["mean", "headcount", "gap"], "threshold": LINE, "replicates": 30, "seed": 1}
    quick = fit.predict(population, **options).to_frame()
    plainly(monkeypatch)
    plain = fit.predict(population, **options).to_frame()
    assert not quick["mse"].equals(plain["mse"])
    np.testing.assert_allclose(quick[["mse", "lower", "upper"]], plain[["mse", "lower", "upper"]], rtol=1e-3)


def test_a_replicate_that_cannot_be_convolved_is_simulated(simulated, monkeypatch):
    fit, options = nested().fit(survey()), {"indicators": "median", "draws": 2000, "replicates": 30, "seed": 1}
    usual, original = fit.predict(census(1000), **options).to_frame(), convolution.Convolution.evaluate

    def fit_alone(self, indicators, psi, *arguments, **keywords):
        return original(self, indicators, psi, *arguments, **keywords) if len(psi) == 1 else None

    monkeypatch.setattr(convolution.Convolution, "evaluate", fit_alone)
    mixed = fit.predict(census(1000), **options).to_frame()
    assert simulated
    np.testing.assert_array_equal(mixed["estimate"], usual["estimate"])
    np.testing.assert_allclose(mixed["mse"], usual["mse"], rtol=0.05)


def test_row_order_and_currency_change_nothing():
    options = {"indicators": ["gini", "median", "quintile_share"], "replicates": 10, "draws": 100, "seed": 1}
    columns, population = ["estimate", "lower", "upper"], census(1000)
    usual = nested().fit(survey()).predict(population, **options).to_frame()
    scaled = nested().fit(survey().assign(y=survey().y * 1e6))
    other = scaled.predict(population.sample(frac=1, random_state=1), **options).to_frame()
    factor = np.where(usual["indicator"] == "median", 1e6, 1.0)[:, None]
    np.testing.assert_allclose(other[columns], usual[columns] * factor, rtol=1e-5)


def test_asking_for_the_gini_leaves_the_other_results_as_they_were():
    fit, options = nested().fit(survey()), {"threshold": LINE, "replicates": 10, "seed": 1}
    alone = fit.predict(census(1000), indicators=["mean", "headcount"], **options).to_frame()
    both = fit.predict(census(1000), indicators=["mean", "headcount", "gini"], **options).to_frame()
    pd.testing.assert_frame_equal(both.query("indicator != 'gini'").reset_index(drop=True), alone)
