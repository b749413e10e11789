"""Regions and subgroups, against linear algebra and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from tests.data.samples import fit, predict, table, tables, unit_means
from tests.simulation import plain_indicators

SURVEY, CENSUS = (one.assign(region=np.where(one["area"] < "E", "West", "East")) for one in tables())


@pytest.mark.parametrize("by", ["region", "group", ["region", "group"], ["area", "group"]])
@pytest.mark.parametrize("linked", [False, True])
def test_means_are_those_of_the_units(by, linked):
    fitted = fit(SURVEY)
    y = unit_means(fitted, SURVEY, CENSUS).mask(CENSUS["id"].isin(SURVEY["id"]) & linked, CENSUS["y"])
    sums = CENSUS.assign(total=y * CENSUS["people"]).groupby(by)[["total", "people"]].sum()
    population = sp.Population(CENSUS, weights="people", unit="id" if linked else None)
    found = table(fitted, population, by=by, indicators=["mean", "total"])
    assert_allclose(found["estimate"], np.c_[sums["total"] / sums["people"], sums["total"]].ravel())
    assert list(found["n_population"][::2]) == list(CENSUS.groupby(by).size())
    assert list(found["n_sample"][::2]) == list(SURVEY.groupby(by).size().reindex(sums.index, fill_value=0))


def test_a_regions_mse_holds_the_error_that_its_areas_share():
    """Thirty unsampled areas all lean on one intercept, so its variance does not average away."""
    survey, census = tables(areas=range(60), units=70)
    survey, census = survey[survey["area"] < 30], census[census["area"] >= 29].assign(region=lambda t: t["area"] > 29)
    survey = survey.assign(y=np.log(survey["y"]))
    fitted, replicates = fit(survey, "y ~ 1"), 1000
    options = {"mse": sp.mse.Conditional("none"), "replicates": replicates}
    with pytest.warns(sp.SaepplWarning, match="lacks 29 survey areas"):
        region, areas = (table(fitted, census, by=by, **options)["mse"][1:] for by in ("region", None))
    own, shared = fitted.params["sigma2_u"] + fitted.params["sigma2_e"] / 70, fitted.summary()["std_error"].iloc[0] ** 2
    assert region.item() == pytest.approx(own / 30 + shared, abs=4 * shared * np.sqrt(2 / replicates))
    assert region.item() > 1.7 * areas.sum() / 30**2


def test_a_regions_gini_and_median_match_brute_force():
    fitted, draws, rng = fit(SURVEY, transform="log"), 2000, np.random.default_rng(0)
    found = predict(fitted, CENSUS, by="region", indicators=["gini", "median"], draws=draws)
    sigma2_u, sigma2_e = fitted.params["sigma2_u"], fitted.params["sigma2_e"]
    for region, units in CENSUS.groupby("region"):
        area, names = pd.factorize(units["area"])
        n = SURVEY["area"].value_counts().reindex(names, fill_value=0).to_numpy()
        effects = rng.normal(0, (1 / sigma2_u + n / sigma2_e) ** -0.5, (draws, len(n)))[:, area]
        centre = unit_means(fitted, SURVEY.assign(y=np.log(SURVEY["y"])), units).to_numpy()
        wanted = plain_indicators(np.exp(rng.normal(centre + effects, sigma2_e**0.5)), 1)
        for name in ("gini", "median"):
            ours, spread = found.draws.sel(area=region, indicator=name).to_numpy(), wanted[name].std()
            assert ours.mean() == pytest.approx(wanted[name].mean(), abs=4 * spread * np.sqrt(2 / draws))
            assert ours.std() == pytest.approx(spread, rel=6 / np.sqrt(draws))  # allows for a kurtosis of 5
    by_area = table(fitted, CENSUS, indicators="gini")["estimate"]
    assert found.to_frame()["estimate"][0] > 1.1 * by_area[4:].mean()


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
@pytest.mark.parametrize("mse", ["conditional", "bootstrap", "sumca"])
def test_domains_that_are_the_areas_give_the_areas_results(mse):
    fitted, options = fit(SURVEY, transform="log"), {"indicators": ["mean", "gap"], "threshold": 9, "interval": "auto"}
    pd.testing.assert_frame_equal(
        table(fitted, CENSUS.assign(copy=CENSUS["area"]), by="copy", mse=mse, **options),
        table(fitted, CENSUS, mse=mse, **options),
        check_dtype=False,
    )


def test_a_file_gives_what_the_frame_gives(tmp_path):
    CENSUS.to_csv(tmp_path / "census.csv", index=False)
    fitted, options = fit(SURVEY), {"by": ["region", "group"], "indicators": ["mean", "median"]}
    pd.testing.assert_frame_equal(
        table(fitted, tmp_path / "census.csv", **options), table(fitted, CENSUS, **options), check_dtype=False
    )


def test_an_area_level_model_averages_theta_by_size():
    milk = sp.datasets.milk().assign(size=lambda milk: 1000 + milk["area"] ** 2)
    fitted = sp.FayHerriot("expenditure ~ 1", area="area", variance="std_error**2").fit(milk)
    totals = (table(fitted, milk)["estimate"] * milk["size"]).groupby(milk["region"]).sum()
    found = table(fitted, sp.Population(milk, weights="size"), by="region", mse="auto", interval="auto", replicates=50)
    assert_allclose(found["estimate"], totals / milk.groupby("region")["size"].sum())
    assert ((found["upper"] - found["lower"]) / found["mse"] ** 0.5).between(3, 5).all()
    with pytest.raises(sp.InputError, match="needs their sizes"):
        table(fitted, milk, by="region")


def test_a_subgroup_that_the_model_ignores_is_pointed_out():
    with pytest.warns(sp.SaepplWarning, match="The formula lacks 'group'"):
        table(fit(SURVEY, "y ~ x"), CENSUS, by="group")
    with pytest.raises(sp.InputError, match="Did you mean 'region'"):
        table(fit(SURVEY), CENSUS, by="regoin")
    with pytest.raises(sp.InputError, match="missing values: 'region' in 1 row"):
        table(fit(SURVEY), CENSUS.assign(region=CENSUS["region"].mask(CENSUS["id"] == 3)), by="region")
