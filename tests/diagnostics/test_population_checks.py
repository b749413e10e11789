"""The check of a survey against its population."""

import numpy as np
import pytest

import saeppl as sp

SURVEY, CENSUS = sp.datasets.income()
FIT = sp.NestedError("income ~ age + education", area="district").fit(SURVEY)


def test_a_random_sample_passes(tmp_path):
    fit = sp.NestedError("income ~ age + education", area="district").fit(CENSUS.sample(900, random_state=0))
    CENSUS.to_parquet(tmp_path / "census.parquet", row_group_size=7000)
    found = fit.check_population(tmp_path / "census.parquet")
    assert found.problems == () and "No problem found." in repr(found)
    shares = CENSUS["education"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(found.covariates["population"], [CENSUS["age"].mean(), *shares])
    assert list(found.areas["n_population"]) == list(CENSUS.groupby("district").size())


def test_every_fault_is_listed_at_once():
    lost, respelt = SURVEY["district"].unique()[:2]
    census = CENSUS[CENSUS["district"] != lost].replace({respelt: respelt.lower(), "tertiary": "university"})
    census = census.assign(age=12 * census["age"].mask(np.arange(len(census)) < 3))
    found = FIT.check_population(census)
    problems = " ".join(found.problems)
    for part in (
        "'age' is missing in 3 rows",
        f"survey alone: '{lost}'",
        f"ignored: '{respelt.lower()}'",
        "'university' in",
        "lacks the survey's 'tertiary'",
        "distribution of 'age'",
    ):
        assert part in problems
    assert found.areas["status"].value_counts().to_dict() == {
        "matched": 23,
        "unsampled": 5,
        "respelt": 1,
        "survey only": 1,
    }
    assert "Did you mean 'Age'" in FIT.check_population(CENSUS.rename(columns={"age": "Age"})).problems[0]


def test_weights_explain_a_gap_that_the_design_made():
    chance = np.where(CENSUS["age"] > 50, 0.06, 0.01)
    survey = CENSUS.assign(w=1 / chance)[np.random.default_rng(0).random(len(CENSUS)) < chance]
    model = sp.NestedError("income ~ age", area="district")
    assert "its design may be the cause" in model.fit(survey).check_population(CENSUS).problems[0]
    assert model.fit(survey, weights="w").check_population(CENSUS).problems == ()
    with pytest.raises(sp.InputError, match="needs a table of units"):
        FIT.check_population(sp.AreaMeans(CENSUS))
