"""Dropped rows, weights of zero, and publishers' codes among a survey's numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from tests.data.samples import tables


@pytest.fixture
def published():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": [f"a{index}" for index in range(20)], "x": rng.normal(size=20)})
    return table.assign(se=rng.uniform(1, 2, 20), y=3 * table["x"] + rng.normal(0, 3, 20), n=np.arange(1, 21))


def fay_herriot(table, variance, **options):
    return sp.FayHerriot("y ~ x", area="area", variance=variance, **options).fit(table)


@pytest.mark.parametrize("how", [{"y": np.nan}, {"w": 0.0}])
def test_dropped_rows_leave_their_clusters_in_the_design(how):
    survey = pd.DataFrame({"stratum": np.repeat([1, 2, 3], 12), "psu": np.repeat(np.arange(12), 3), "w": 10.0})
    survey["y"] = 100 * survey["stratum"] + np.random.default_rng(0).normal(0, 10, 36)
    asked = survey["psu"] % 4 < 2
    scores = (asked * (survey["y"] - survey["y"][asked].mean()) / asked.sum()).groupby(survey["psu"]).sum()
    variance = 4 * scores.to_numpy().reshape(3, 4).var(axis=1, ddof=1).sum()
    survey.loc[~asked, list(how)] = list(how.values())
    with pytest.warns(sp.SaepplWarning, match="Dropped 18 survey rows"):
        found = sp.direct(survey, "y", weights=sp.Design("w", strata="stratum", clusters="psu"), missing="drop")
    assert found.to_frame()["mse"][0] == pytest.approx(variance)


@pytest.mark.parametrize("options", [{}, {"informative": sp.Informative("w")}])
def test_rows_of_weight_zero_are_left_out_on_request(options):
    survey = tables(areas="ABCDEFGHIJ")[0]
    survey["w"] = survey["people"] - 1.0
    model, weights = sp.NestedError("y ~ x", area="area", **options), None if options else "w"
    with pytest.raises(sp.InputError, match="missing='drop'"):
        model.fit(survey, weights=weights)
    with pytest.warns(sp.SaepplWarning, match=f"{(survey['w'] == 0).sum()} survey rows whose weight 'w' is zero"):
        found = model.fit(survey, weights=weights, missing="drop")
    assert_allclose(found.params["beta"], model.fit(survey.query("w > 0"), weights=weights).params["beta"])


@pytest.mark.parametrize("variance", ["se**2", "se^2", "(se / 1.645)**2", "se * se", "np.square(se)", "se**2 + 1"])
def test_a_negative_code_is_not_squared_into_a_variance(published, variance):
    published.loc[3, "se"] = -555555555
    with pytest.raises(sp.InputError, match=r"'se'.*negative in area 'a3' \(-555555555"):
        fay_herriot(published, variance)


@pytest.mark.parametrize("variance", ["se^2", "((upper - lower) / 4)**2", "(cv * y)**2", "np.exp(log_variance)"])
def test_columns_that_may_be_negative_still_give_a_variance(published, variance):
    y, se = published["y"], published["se"]
    table = published.assign(lower=y - 2 * se, upper=y + 2 * se, cv=se / y.abs(), log_variance=2 * np.log(se))
    assert (table["lower"] < 0).any() and (y < 0).any()
    assert fay_herriot(table, variance).loglik == pytest.approx(fay_herriot(table, "se**2").loglik)


@pytest.mark.parametrize("variance", ["v", "se**2"])
def test_smoothing_fills_in_a_missing_variance(published, variance):
    exact = published.assign(v=10 / published["n"], se=(10 / published["n"]) ** 0.5)
    with_gap = exact.copy()
    with_gap.loc[0, ["v", "se"]] = np.nan
    assert fay_herriot(with_gap, variance, smooth="n").loglik == pytest.approx(fay_herriot(exact, "v").loglik)


@pytest.mark.parametrize(("column", "code"), [("y", -666666666), ("x", 999), ("x", -99), ("y", 9999998)])
def test_a_code_for_no_answer_is_pointed_out(published, column, code):
    published.loc[5, column] = code
    with pytest.warns(sp.SaepplWarning, match=f"{column!r} of the survey has {code} in 1 row"):
        fay_herriot(published, "se**2")


def test_a_real_value_of_nines_is_not(published):
    assert not fay_herriot(published.assign(x=np.linspace(18, 99, 20)), "se**2").notes


def test_too_many_direct_replicates_are_refused(survey):
    with pytest.raises(sp.InputError, match=r"replicates is 1,000,000,000, past the limit.*GB"):
        sp.direct(survey, "y", area="area", indicators="gini", replicates=10**9)
