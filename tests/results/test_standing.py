"""Changes between surveys, ranks and the chance of exceeding a value."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saeppl as sp
from benchmarks.uncertainty.comparisons import one_run

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
MILK = sp.datasets.milk()
MODEL = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2")


@pytest.fixture(scope="module")
def milk():
    return MODEL.fit(MILK).predict(draws=2000, seed=1)


def test_a_shared_seed_does_not_leak_into_a_change(milk):
    dearer = MODEL.fit(MILK.assign(expenditure=MILK["expenditure"] + 0.1).iloc[::-1]).predict(draws=2000, seed=1)
    change, level = sp.change(milk, dearer), milk.to_frame()
    table = change.to_frame()
    np.testing.assert_allclose(table["estimate"], 0.1)
    np.testing.assert_allclose(table["mse"], 2 * level["mse"])
    np.testing.assert_allclose(table["upper"] - table["lower"], 2**0.5 * (level["upper"] - level["lower"]), rtol=0.02)
    np.testing.assert_allclose(change.draws.var("draw"), 2 * milk.draws.var("draw"), rtol=4.5 / 2000**0.5)
    # A share of 2,000 draws has a standard error of at most 0.011.
    np.testing.assert_allclose(change.exceeds(0), stats.norm.cdf(0.1 / table["mse"] ** 0.5), atol=0.045)
    assert table["cv"].isna().all()


def test_the_chance_includes_the_error_of_the_parameters(milk):
    table = milk.to_frame()
    np.testing.assert_allclose(milk.exceeds(1), stats.norm.sf(1, table["estimate"], table["mse"] ** 0.5), atol=0.045)
    assert milk.exceeds(1).equals(pickle.loads(pickle.dumps(milk)).exceeds(1))


def test_the_error_that_areas_share_does_not_blur_their_ranks():
    """Far from the survey's covariates the slope's error is large, but it moves such areas together."""
    rng = np.random.default_rng(0)
    survey = pd.DataFrame({"area": range(30), "x": rng.normal(size=30), "v": 0.5})
    fit = sp.FayHerriot("y ~ x", area="area", variance="v").fit(
        survey.assign(y=3 * survey["x"] + rng.normal(0, 1.4, 30))
    )
    far = pd.DataFrame({"area": [30, 31, 32], "x": [200.0, 210.0, 220.0], "v": 0.5})
    for mse in ("analytic", "conditional"):
        estimates = fit.predict(far, mse=mse, seed=1)
        assert (estimates.to_frame()["mse"].tail(3) > 30**2).all()
        assert estimates.ranks().tail(3)[["lower", "upper"]].to_numpy().tolist() == [[31, 31], [32, 32], [33, 33]]


def test_the_ranks_of_direct_estimates_are_those_of_plain_simulation():
    rng = np.random.default_rng(0)
    survey = pd.DataFrame({"area": np.arange(20).repeat(15)})
    direct = sp.direct(survey.assign(y=rng.normal(survey["area"] / 10)), "y", area="area")
    table, ranks = direct.to_frame(), direct.ranks()
    simulated = stats.rankdata(rng.normal(table["estimate"], table["mse"] ** 0.5, (20_000, 20)), axis=1)
    np.testing.assert_allclose(ranks[["lower", "upper"]].T, np.quantile(simulated, [0.025, 0.975], axis=0), atol=1)
    assert list(ranks["rank"]) == list(table["estimate"].rank())
    assert list(direct.ranks(ascending=False)["lower"]) == list(21 - ranks["upper"])


def test_a_change_pairs_areas_and_indicators_by_name():
    survey, _ = sp.datasets.income()
    earlier = sp.direct(survey, "income", area="district", indicators=["mean", "median"], replicates=20)
    kept = survey[survey["district"] != survey["district"].iloc[0]]
    later = sp.direct(
        kept.assign(income=kept["income"] + 7), "income", area="district", indicators=["gini", "median"], replicates=20
    )
    change = sp.change(earlier, later)
    assert set(change.to_frame()["indicator"]) == {"median"} and "only one result has" in change.notes[0]
    np.testing.assert_allclose(change.to_frame()["estimate"], 7)


def test_what_cannot_be_compared_is_refused(milk):
    fit = MODEL.fit(MILK)
    for call, reason in (
        (lambda: sp.change(milk, fit), "two results of predict or direct"),
        (lambda: sp.change(milk, fit.predict(level=0.9, seed=1)), "different levels"),
        (lambda: sp.change(milk, replace(milk, settings={**milk.settings, "change": True})), "two separate surveys"),
        (lambda: fit.predict(mse=None, interval=None).ranks(), "have no MSE"),
        (lambda: milk.exceeds("theta", 1), "indicator=1 is not available"),
        (lambda: milk.exceeds(np.nan), "must be a number"),
    ):
        with pytest.raises(sp.InputError, match=reason):
            call()


@pytest.mark.parametrize(
    ("name", "runs"), [("Fay-Herriot", 40), pytest.param("headcount", 60, marks=pytest.mark.simulation)]
)
def test_changes_and_ranks_cover_and_chances_come_true(name, runs):
    coverages, chances = zip(*(one_run(name, seed) for seed in range(runs)), strict=True)
    coverage = pd.DataFrame(coverages)
    assert abs(coverage["change"].mean() - 0.95) < 3.5 * coverage["change"].sem()
    # Ranks are whole numbers, so their intervals can only cover more than is claimed.
    assert 0.95 - 3.5 * coverage["rank"].sem() < coverage["rank"].mean() < 0.985
    for is_likely in (True, False):
        surprise = pd.Series(
            [((own["happened"] - own["chance"]) * ((own["chance"] > 0.5) == is_likely)).sum() for own in chances]
        )
        assert abs(surprise.mean()) < 3.5 * surprise.sem()


def test_a_change_repeats_its_results_cautions_and_notices_a_single_survey():
    model = sp.FayHerriot("expenditure ~ 1", area="area", variance="std_error**2")
    result = model.fit(sp.datasets.milk()).predict(interval="normal", seed=1)
    with pytest.warns(sp.SaepplWarning, match="from one survey.*In the later result: It did not converge"):
        sp.change(result, replace(result, notes=("It did not converge.",)))
