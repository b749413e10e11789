"""Anchors and normal noise against the plain algorithm, which simulates every unit in every draw."""

import numpy as np
import pytest
from scipy import stats

import saeppl as sp
from saeppl.prediction.unit import convolution
from saeppl.prediction.unit import one_area as unit_area
from saeppl.prediction.unit.anchors import extend
from saeppl.prediction.unit.simulation import AreaSimulation
from tests.prediction.cases import LINE, SAMPLED, UNSAMPLED, census, few_areas, fitted, survey

pytestmark = few_areas


def test_extension_is_exact_when_replicates_shift_and_stretch_the_centre():
    centre = np.random.default_rng(1).gamma(2, size=200)
    replicates = np.array([[0.0], [-1.0], [3.0]]) + np.array([[1.0], [0.7], [1.4]]) * centre
    np.testing.assert_allclose(extend(centre, centre, replicates[:, :10]), np.sort(replicates), atol=1e-12)


def test_extension_stays_sorted_and_tame_when_the_centres_anchors_are_tied():
    centre = np.r_[np.zeros(190), np.arange(1, 11) / 100]
    extended = extend(centre, np.arange(200.0), np.r_[np.zeros(9), 0.01][None])
    assert (np.diff(extended) >= 0).all()
    assert extended.max() < 2 * centre.max()


def redo_every_draw(monkeypatch):
    """Make replicates redo all the centre's draws, with the same random numbers as before."""
    original = AreaSimulation.__init__

    def init(self, *arguments):
        original(self, *arguments)
        chunks = [*self._chunks(0, self.anchors), *self._chunks(self.anchors, len(self.scores))]
        self.anchors = len(self.scores)
        self._chunks = lambda start, stop: chunks if start == 0 else []

    monkeypatch.setattr(AreaSimulation, "__init__", init)


@pytest.mark.parametrize(
    ("units", "weights", "draws"),
    [
        (50, "people", 500),
        (250, None, 500),
        (1000, None, 200),
        pytest.param(20_000, None, 100, marks=pytest.mark.simulation),
    ],
)
def test_anchors_keep_mses_and_widths_within_the_stated_bounds(units, weights, draws, monkeypatch):
    monkeypatch.setattr(convolution, "FEWEST_UNITS", np.inf)
    population = sp.Population(census(units), weights=weights, excludes_sample=True)
    indicators = ["headcount", "gini", "median", "q10", "quintile_share"]
    options = {"indicators": indicators, "threshold": LINE, "draws": draws, "replicates": 100, "seed": 1}
    quick = fitted().predict(population, **options).to_frame()
    redo_every_draw(monkeypatch)
    plain = fitted().predict(population, **options).to_frame()
    np.testing.assert_array_equal(quick["estimate"], plain["estimate"])
    assert not quick["mse"].equals(plain["mse"])
    np.testing.assert_allclose(quick["mse"], plain["mse"], rtol=0.05)
    np.testing.assert_allclose(quick["upper"] - quick["lower"], plain["upper"] - plain["lower"], rtol=0.1)


@pytest.mark.parametrize(("units", "area", "weights"), [(400, UNSAMPLED, "people"), (1000, SAMPLED, None)])
def test_normal_noise_gives_intervals_that_cover_the_simulated_draws(units, area, weights, monkeypatch):
    population = sp.Population(census(units, sorted({SAMPLED, area})), weights=weights)
    options = {"indicators": ["mean", "headcount", "gap"], "threshold": 3.5, "mse": None, "interval": "naive"}
    quick = fitted().predict(population, draws=10_000, seed=1, **options)
    monkeypatch.setattr(unit_area.AreaPredictor, "noise_is_normal", lambda *_: False)
    plain = fitted().predict(population, draws=10_000, seed=1, **options).draws.sel(area=area).to_numpy()
    assert not np.array_equal(quick.draws.sel(area=area), plain)
    table = quick.to_frame().query("area == @area")
    for missed in (plain < table[["lower"]].to_numpy(), plain > table[["upper"]].to_numpy()):
        np.testing.assert_allclose(missed.mean(axis=1), 0.025, atol=4 * np.sqrt(2 * 0.025 * 0.975 / 10_000))


def test_an_area_that_may_have_no_poor_keeps_that_chance():
    fit, table = fitted(sigma2_u=0.25), census(250)
    estimates = fit.predict(
        table, indicators="headcount", threshold=1.3, mse=None, interval="naive", draws=5000, seed=1
    )
    params, x = fit.params, table.query("area == @UNSAMPLED")["x"].to_numpy()
    effects = np.sqrt(params["sigma2_u"]) * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    centres = params["beta"].iloc[0] + params["beta"].iloc[1] * x + effects[:, None]
    chance = stats.norm.sf(np.log(1.3), centres, np.sqrt(params["sigma2_e"])).prod(axis=1).mean()
    share = float((estimates.draws.sel(area=UNSAMPLED) == 0).mean())
    assert chance > 0.025
    assert share == pytest.approx(chance, abs=4 * np.sqrt(chance / 5000))
    assert estimates.to_frame()["lower"].iloc[-1] == 0


@pytest.mark.parametrize("method", ["bootstrap", "sumca"])
def test_methods_that_replay_the_survey_agree_whether_simulated_or_integrated(method):
    # A user's function is always simulated, and the built-in mean never.
    population = sp.Population(census(100), weights="people", excludes_sample=True)
    indicators = ["mean", {"simulated": lambda y, weights: y @ weights / weights.sum()}]
    table = (
        fitted().predict(population, indicators=indicators, mse=method, interval=None, draws=1000, seed=1).to_frame()
    )
    np.testing.assert_allclose(table["mse"][1::2], table["mse"][::2], rtol=4 * np.sqrt(2 / 1000))


def test_normal_noise_suits_ten_thousand_units_even_with_no_area_effect(monkeypatch):
    sample = survey()
    level = sample["income"] / np.exp(np.log(sample["income"]).groupby(sample["area"]).transform("mean"))
    with pytest.warns(sp.SaepplWarning, match="boundary"):
        fit = sp.NestedError("income ~ 1", area="area", transform="log").fit(sample.assign(income=level))
    table = census(unit_area.MANY_UNITS, [SAMPLED])
    options = {"indicators": ["mean", "headcount", "gap"], "threshold": 0.5, "mse": None, "interval": None}
    quick = fit.predict(table, draws=4000, seed=1, **options).draws[:, 0].to_numpy()
    monkeypatch.setattr(unit_area.AreaPredictor, "noise_is_normal", lambda *_: False)
    plain = fit.predict(table, draws=4000, seed=1, **options).draws[:, 0].to_numpy()
    assert not np.array_equal(quick, plain)
    assert (stats.ks_2samp(quick, plain, axis=1).pvalue > 1e-4).all()
