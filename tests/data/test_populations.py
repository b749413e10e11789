"""Each form of population, with weights and thresholds, against formulas for a lognormal unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import saeppl as sp
from tests.data.samples import fit, predict, table, unit_means, unit_sds

LINE = 9.0
ADDITIVE = ["mean", "total", "headcount", "gap"]


def in_form(form, survey, census, **options):
    if form == "linked":
        return sp.Population(census.sample(frac=1, random_state=0), unit="id", **options)
    if form == "remainder":
        return sp.Population(census.drop(survey["id"]), excludes_sample=True, **options)
    return sp.Population(census, **options)


def by_area(units, frame, weights):
    totals = units.mul(weights, axis=0).groupby(frame["area"]).sum()
    return totals.div(weights.groupby(frame["area"]).sum(), axis=0).assign(total=totals["mean"])[ADDITIVE]


def observed(y, line):
    return pd.DataFrame({"mean": y, "headcount": 1.0 * (y < line), "gap": np.maximum(1 - y / line, 0)})


@pytest.mark.parametrize("threshold", [LINE, "line"])
@pytest.mark.parametrize("weights", [None, "people"])
@pytest.mark.parametrize("form", ["census", "linked", "remainder"])
def test_additive_indicators_match_the_lognormal_formulas(survey, census, form, weights, threshold):
    survey, census = (frame.assign(line=7.0 + 2 * (frame["id"] % 3), one=1) for frame in (survey, census))
    line = "line" if threshold == "line" else "flat"
    survey, census = survey.assign(flat=LINE), census.assign(flat=LINE)
    fitted = fit(survey, transform="log")
    mu, sd = unit_means(fitted, survey.assign(y=np.log(survey["y"])), census), unit_sds(fitted, survey, census)
    mean, score = np.exp(mu + sd**2 / 2), (np.log(census[line]) - mu) / sd
    poor = stats.norm.cdf(score)
    units = pd.DataFrame(
        {"mean": mean, "headcount": poor, "gap": poor - mean * stats.norm.cdf(score - sd) / census[line]}
    )
    if form != "census":
        units.loc[survey["id"]] = observed(census["y"], census[line]).loc[survey["id"]]

    population = in_form(form, survey, census, weights=weights)
    result = table(fitted, population, indicators=ADDITIVE, threshold=threshold)
    found = result.pivot(index="area", columns="indicator")
    assert_allclose(found["estimate"][ADDITIVE], by_area(units, census, census[weights or "one"]), rtol=1e-4, atol=1e-5)
    direct = by_area(observed(survey["y"], survey[line]), survey, survey[weights or "one"]).drop(columns="total")
    assert_allclose(found["direct"].loc[direct.index, direct.columns], direct)
    assert found["direct"].loc["H", direct.columns].isna().all()
    assert (result["n_population"] == 60).all()


@pytest.mark.parametrize("form", ["census", "linked", "remainder"])
def test_own_functions_get_every_unit_with_its_weight_and_threshold(survey, census, form):
    survey, census = (frame.assign(line=7.0 + frame["id"] % 5) for frame in (survey, census))
    own = {
        "lines": lambda y, weights, threshold: weights @ threshold,
        "poor": lambda y, weights, threshold: np.average(y < threshold, weights=weights),
    }
    population = in_form(form, survey, census, weights="people")
    result = predict(
        fit(survey, transform="log"), population, indicators=["headcount", own], threshold="line", draws=400
    )
    found = result.to_frame().pivot(index="area", columns="indicator", values="estimate")
    assert_allclose(found["lines"], (census["people"] * census["line"]).groupby(census["area"]).sum())
    error = result.draws.sel(indicator="poor").std("draw").to_numpy() / np.sqrt(400)
    assert (np.abs(found["poor"] - found["headcount"]) < 4 * error).all()


def test_a_function_that_would_ignore_the_weights_is_refused(survey, census):
    with pytest.raises(sp.InputError, match="would ignore them"):
        predict(fit(survey), sp.Population(census, weights="people"), indicators={"top": lambda y: y.max()})


def test_a_fully_sampled_area_is_known_exactly(survey, census):
    census = census[(census["area"] != "A") | census["id"].isin(survey["id"])]
    population = sp.Population(census, unit="id", weights="people")
    result = table(fit(survey, transform="log"), population, indicators=["mean", "gini"], mse="auto", interval="naive")
    people = np.repeat(*survey.query("area == 'A'")[["y", "people"]].to_dict("list").values())
    truth = [people.mean(), np.abs(people[:, None] - people).mean() / (2 * people.mean())]
    for column in ("estimate", "lower", "upper"):
        assert_allclose(result.query("area == 'A'")[column], truth, rtol=1e-6)
    assert_allclose(result.query("area == 'A'")["mse"], 0, atol=1e-12)


def test_ids_need_only_be_unique_within_an_area_and_may_differ_in_type(survey, census):
    local = sp.Population(census.assign(id=census["id"] % 60), unit="id")
    found = table(fit(survey.assign(id=(survey["id"] % 60).map("{:03d}".format))), local)
    assert_frame_equal(found, table(fit(survey), sp.Population(census, unit="id")))


def test_units_that_cannot_be_linked_are_named(survey, census):
    fitted = fit(survey)
    with pytest.raises(sp.InputError, match=r"lacks 2 sampled units.*'id' 1, 61"):
        predict(fitted, sp.Population(census.drop([1, 61]), unit="id"))
    with pytest.raises(sp.InputError, match="'id' of the population repeats 1 within an area"):
        predict(fitted, sp.Population(census.replace({"id": {50: 1}}), unit="id"))
    with pytest.raises(sp.InputError, match="'id' of the survey repeats 1 within an area"):
        predict(fit(survey.replace({"id": {2: 1}})), sp.Population(census, unit="id"))
    with pytest.raises(sp.InputError, match="the survey lacks it"):
        predict(fit(survey.drop(columns="id")), sp.Population(census, unit="id"))
    with pytest.raises(sp.InputError, match="not both"):
        sp.Population(census, unit="id", excludes_sample=True)


def test_the_survey_needs_the_weights_only_if_it_supplies_units(survey, census):
    fitted = fit(survey.drop(columns="people"))
    assert table(fitted, sp.Population(census, weights="people"))["direct"].isna().all()
    with pytest.raises(sp.InputError, match="needs column 'people' too"):
        predict(fitted, in_form("remainder", survey, census, weights="people"))


def test_a_threshold_function_sees_the_surveys_responses(survey, census):
    seen = []

    def line(y):
        seen.append(np.sort(y))
        return 0.8 * np.median(y)

    fitted, options = fit(survey, transform="log"), {"indicators": "headcount", "mse": "auto"}
    result = predict(fitted, census, threshold=line, **options)
    assert_allclose(seen[0], np.sort(survey["y"]))  # later calls are for replicates, which give the line's error
    assert result.settings["threshold"] == 0.8 * survey["y"].median()
    known = table(fitted, census, threshold=0.8 * survey["y"].median(), **options)
    assert_allclose(result.to_frame()["estimate"], known["estimate"])


@pytest.mark.parametrize("threshold", [None, 0, -1, np.nan, True, [1, 2], np.sort, "nowhere"])
def test_an_unusable_threshold_is_refused(survey, census, threshold):
    with pytest.raises(sp.InputError, match=r"threshold|no column 'nowhere'"):
        predict(fit(survey), census, indicators="headcount", threshold=threshold)


def means_of(census):
    shares = {f"group[T.{level}]": census["group"] == level for level in ("mid", "top")}
    means = census[["area", "x"]].assign(**shares).groupby("area").mean()
    return means.assign(size=census.groupby("area").size()).reset_index().iloc[::-1]


@pytest.mark.parametrize("error_weights", [None, "v"])
def test_area_means_give_what_the_linked_units_give(survey, census, error_weights):
    fitted = fit(survey.assign(v=0.01), error_weights=error_weights)
    options = {"indicators": ["mean", "total"], "mse": "auto"}
    found = table(fitted, sp.AreaMeans(means_of(census), size="size"), **options)
    linked = table(fitted, sp.Population(census.assign(v=0.01), unit="id"), **options)
    assert_frame_equal(found, linked, check_dtype=False, rtol=1e-6)


def test_area_means_without_sizes_stand_for_infinite_populations(survey, census):
    fitted = fit(survey)
    found = table(fitted, sp.AreaMeans(means_of(census)))
    assert_allclose(found["estimate"], unit_means(fitted, survey, census).groupby(census["area"]).mean())


def test_what_area_means_cannot_give_is_refused(survey, census):
    means = means_of(census)
    for fitted, population, indicator, message in [
        (fit(survey), sp.AreaMeans(means), "gini", "do not determine 'gini'"),
        (fit(survey, transform="log"), sp.AreaMeans(means), "mean", "do not determine 'mean'"),
        (fit(survey, "y ~ I(x**2)"), sp.AreaMeans(means), "mean", "does not follow from the means"),
        (fit(survey), sp.AreaMeans(means), "total", "needs the population sizes"),
        (fit(survey), sp.AreaMeans(means.assign(size=11), size="size"), "mean", "below the sample size in area 'G'"),
        (fit(survey), sp.AreaMeans(pd.concat([means, means[:1]])), "mean", "repeats 'H'"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            predict(fitted, population, indicators=indicator)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 10**9}, r"areas × draws is 8,000,000,000, past the limit of 500,000,000.*128 GB"),
        ({"replicates": 10**8, "mse": "bootstrap"}, r"replicates × survey rows is .*, past the limit.* GB"),
        ({"replicates": 10**8, "mse": "auto"}, r"replicates × draws is 4,000,000,000, past the limit.* GB"),
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"replicates": 1}, "replicates must be a whole number"),
        ({"level": 95}, "level must lie between 0 and 1"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"seed": -1}, "seed must be"),
        ({"mse": "bootstrp"}, "Did you mean 'bootstrap'"),
        ({"interval": "normal"}, "cannot go with mse=None"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(survey, census, options, message):
    with pytest.raises(sp.InputError, match=message):
        predict(fit(survey), census, **options)
