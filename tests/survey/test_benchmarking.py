"""Benchmarked estimates add up, and regional and benchmarked intervals cover."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeppl as sp
from saeppl.survey.benchmarking import moved_interval
from tests.data.samples import predict, table, tables

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")

SURVEY, CENSUS = (one.assign(region=np.where(one["area"] < "E", "West", "East")) for one in tables())
CENSUS = CENSUS[(CENSUS["id"] % 60 < 30) | (CENSUS["area"] > "B")]
SIZES, MODEL = CENSUS.groupby("area").size().to_numpy(), sp.NestedError("y ~ x", area="area", transform="log")
FIT = MODEL.fit(SURVEY, weights="people")


@pytest.mark.parametrize("method", ["ratio", "difference", "mse-weighted"])
def test_each_method_meets_the_figure_in_its_own_way(method):
    before = table(FIT, CENSUS, mse="auto")
    after = table(FIT, CENSUS, mse="auto", benchmark=sp.Benchmark({"mean": 12}, method=method))
    change = after["estimate"] - before["estimate"]
    assert np.average(after["estimate"], weights=SIZES) == pytest.approx(12)
    pull = {"ratio": before["estimate"], "difference": 1, "mse-weighted": SIZES * before["mse"]}[method]
    assert_allclose(change / pull, (change / pull)[0])
    assert_allclose(after["mse"], before["mse"] + change**2)


def test_regions_meet_their_direct_estimates_at_every_level():
    options = {
        "indicators": ["mean", "total", "headcount", "gini"],
        "threshold": 9,
        "benchmark": sp.Benchmark(by="region"),
    }
    areas, regions = (
        table(FIT, CENSUS, by=by, **options).pivot(index="area", columns="indicator", values="estimate")
        for by in (None, "region")
    )
    for region, own in (("West", slice(4)), ("East", slice(4, 8))):
        units = SURVEY[SURVEY["region"] == region]
        mean, poor = (np.average(values, weights=units["people"]) for values in (units["y"], units["y"] < 9))
        assert_allclose(np.average(areas[["mean", "headcount"]][own], axis=0, weights=SIZES[own]), [mean, poor])
        assert_allclose(regions.loc[region, ["mean", "headcount", "total"]], [mean, poor, mean * SIZES[own].sum()])
    assert_allclose(areas["gini"], table(FIT, CENSUS, indicators="gini")["estimate"])


def test_only_a_large_adjustment_is_reported():
    own = np.average(table(FIT, CENSUS)["estimate"], weights=SIZES)
    small, large = (predict(FIT, CENSUS, benchmark=sp.Benchmark({"mean": factor * own})) for factor in (1.04, 1.2))
    assert small.notes == () and "+20.0%" in large.notes[0]
    assert large.benchmarks["adjustment"].item() == pytest.approx(0.2)


def test_a_moved_interval_holds_a_normal_as_often_as_before():
    change, z = np.array([0, 0.1, -1, 4]), stats.norm.ppf(0.95)
    lower, upper = moved_interval(np.zeros(4), np.full(4, -z), np.full(4, z), change, 0.9)
    assert_allclose(stats.norm.cdf(upper) - stats.norm.cdf(lower), 0.9)
    assert_allclose((lower + upper) / 2, change, atol=1e-12)


def test_an_area_level_model_is_benchmarked_by_size():
    milk = sp.datasets.milk()
    fitted = sp.FayHerriot("expenditure ~ 1", area="area", variance="std_error**2").fit(milk)
    found = table(fitted, sp.Population(milk, weights="n"), benchmark="direct")
    assert found["estimate"] @ milk["n"] == pytest.approx(milk["expenditure"] @ milk["n"])
    with pytest.raises(sp.InputError, match="needs each area's size"):
        table(fitted, None, benchmark="direct")


@pytest.mark.parametrize(
    ("benchmark", "message"),
    [
        (sp.Benchmark({"gini": 0.3}), "only they can be benchmarked"),
        (sp.Benchmark({"mean": {"West": 1, "Est": 2}}, by="region"), "lacks 'East', and has 'Est'"),
        (sp.Benchmark({"mean": np.nan}), "finite numbers"),
        (sp.Benchmark({"mean": -3}), "No positive ratio"),
        (sp.Benchmark(by="group"), "must hold whole areas"),
        (sp.Benchmark({"mean": 12}, method="mse-weighted"), "needs finite, positive MSEs"),
        ("direct", "needs survey weights"),
    ],
)
def test_refusals(benchmark, message):
    with pytest.raises(sp.InputError, match=message):
        table(MODEL.fit(SURVEY), CENSUS, indicators=["mean", "gini"], benchmark=benchmark)


@pytest.mark.simulation
def test_regional_and_benchmarked_intervals_cover():
    """Six regions of four areas, with 10 of 100 units sampled in each. `pytest -s` prints the figures."""
    area, unit = np.divmod(np.arange(2400), 100)
    census = pd.DataFrame(
        {"area": area, "region": area // 4, "unit": unit, "x": np.random.default_rng(0).uniform(-1, 1, 2400)}
    )
    choices = {
        "regions": {"by": "region"},
        "areas, national ratio": {"benchmark": "direct"},
        "areas, regional difference": {"benchmark": sp.Benchmark(by="region", method="difference")},
        "areas, regional MSE-weighted": {"benchmark": sp.Benchmark(by="region", method="mse-weighted")},
        "regions, national ratio": {"by": "region", "benchmark": "direct"},
    }
    found = (
        sp.study(
            {name: (MODEL, options) for name, options in choices.items()},
            MODEL,
            params={"beta": [1, 0.5], "sigma2_u": 0.08, "sigma2_e": 0.25},
            population=sp.Population(census, unit="unit"),
            design=sp.designs.Stratified("area", 10),
            indicators=["mean", "headcount", "gini"],
            threshold=2.2,
            weights="weight",
            draws=100,
            replicates=20,
            runs=150,
            seed=1,
        )
        .to_frame(None)
        .dropna()
    )
    print(found[["procedure", "indicator", "coverage", "coverage_se", "mse_bias", "mse_bias_se"]].round(3).to_string())
    assert len(found) == 15 and (found["coverage_se"] < 0.015).all()
    assert ((found["coverage"] - 0.95).abs() < 0.005 + 3.5 * found["coverage_se"]).all()
    assert (found["mse_bias"].abs() < 0.05 + 3.5 * found["mse_bias_se"]).all()
