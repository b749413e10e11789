"""The choice of covariates, against emdi, full fits and a known answer."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp

NAMES = ["a", "b", "noise", "g", "other"]
MODEL = sp.NestedError("y ~ 1", area="area", transform="log")


def country(size=1200):
    rng = np.random.default_rng(size)
    table = pd.DataFrame(rng.normal(size=(size, 4)), columns=["a", "b", "noise", "other"])
    table = table.assign(area=np.arange(size) % 30, g=rng.choice(list("xyz"), size))
    centre = 0.5 * table["a"] - 0.3 * table["b"] + 0.5 * (table["g"] == "z") + rng.normal(0, 0.3, 30)[table["area"]]
    return table.assign(y=np.exp(rng.normal(centre, 0.5)))


def terms(fit):
    return set(fit.selection.loc[fit.selection["chosen"], "formula"].item().partition("~ ")[2].split(" + "))


def test_the_steps_are_those_of_emdi(reference_data, expected):
    r = expected("eusilc_fh_step_aic")
    direct, means = (pd.read_csv(reference_data(name)) for name in r["data"])
    table = direct[["Domain", "Mean", "Var_Mean"]].merge(means, on="Domain")
    model = sp.FayHerriot(r["start"], area="Domain", variance="Var_Mean")
    fit = sp.select(model, table, criterion="aic", fit_method="ml")
    assert list(fit.selection["formula"]) == [step["formula"] for step in r["path"]]
    assert_allclose(fit.selection["criterion"], [step["criterion"] for step in r["path"]], atol=1e-4)
    assert_allclose(fit.params["beta"], list(r["params"]["beta"].values()), rtol=1e-4)


@pytest.mark.parametrize("method", ["stepwise", "lasso"])
def test_it_finds_the_best_of_all_subsets(method):
    survey = country()
    subsets = [own for count in range(1, 6) for own in combinations(NAMES, count)]
    scores = {
        own: sp.NestedError(f"y ~ {'+'.join(own)}", area="area", transform="log").fit(survey).bic for own in subsets
    }
    fit = sp.select(MODEL, survey, NAMES, method)
    assert terms(fit) == set(min(scores, key=scores.get)) == {"a", "b", "g"}
    assert fit.selection["criterion"].min() == pytest.approx(min(scores.values()), abs=1e-4)


def test_the_choice_ignores_units_and_the_order_of_rows_and_candidates():
    survey = country()
    other = survey.assign(a=1e6 * survey["a"] + 1e7, y=1e3 * survey["y"]).sample(frac=1, random_state=1)
    assert terms(sp.select(MODEL, other, NAMES[::-1], "lasso")) == terms(sp.select(MODEL, survey, NAMES, "lasso"))


def test_a_covariate_that_differs_in_the_census_or_is_absent_is_left_out_by_name():
    census = country(9000).assign(b=lambda rows: rows["b"] + 1).drop(columns=["y", "other"])
    with pytest.warns(sp.SaepplWarning, match="left out .*'b'"):
        fit = sp.select(MODEL, country(), NAMES, population=census)
    assert set(fit.selection.query("action == 'left out'")["term"]) == {"b", "other"}
    assert terms(fit) == {"a", "g"}


def test_candidates_may_come_from_a_table_of_areas():
    areas = pd.DataFrame({"area": range(30), "lights": np.linspace(-2, 2, 30), "rain": np.cos(np.arange(30.0) * 2)})
    survey = country().assign(y=lambda rows: rows["y"] * np.exp(areas["lights"].to_numpy()[rows["area"]]))
    census, candidates = country(9000), [*NAMES, "lights", "rain"]
    fit = sp.select(MODEL, survey, candidates, population=census, area_covariates=areas)
    joined = sp.select(MODEL, survey.merge(areas), candidates, population=census.merge(areas))
    assert terms(fit) == terms(joined) and "lights" in terms(fit)
    assert fit.bic == pytest.approx(joined.bic)
    # A table of which nothing is chosen is no fault.
    assert terms(sp.select(MODEL, country(), ["a", "rain"], area_covariates=areas)) == {"a"}


def test_too_many_candidates_for_the_areas_bring_a_warning():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 7))).add_prefix("x").assign(area=range(20), v=0.01)
    model = sp.FayHerriot("x0 ~ 1", area="area", variance="v")
    sp.select(model, table, list(table)[1:6])
    with pytest.warns(sp.SaepplWarning, match="6 columns that describe whole areas"):
        sp.select(model, table, list(table)[1:7])


def test_the_steps_are_saved_with_the_fit(tmp_path):
    fit = sp.select(MODEL, country(), NAMES)
    fit.save(tmp_path / "fit.saeppl")
    reopened = sp.load(tmp_path / "fit.saeppl")
    pd.testing.assert_frame_equal(reopened.selection, fit.selection)
    assert reopened.notes == fit.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "nothing to choose from"), ({"candidates": ["nois"]}, "'noise'"), ({"method": "ml"}, "fit_method")],
)
def test_refusals(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.select(MODEL, country(), **options)
