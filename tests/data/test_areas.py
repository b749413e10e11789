"""Area codes: matching them between tables, and keeping each estimate on its own area."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from tests.data.samples import estimates, fit, predict, table, unit_means


def recode(frame, codes):
    return frame.assign(area=frame["area"].map(dict(zip("ABCDEFGH", codes, strict=True))))


def test_an_area_of_the_survey_alone_helps_the_fit_and_every_refit(survey, census):
    fitted = fit(survey)
    with pytest.warns(sp.SaepplWarning, match="lacks 1 survey area \\('C'\\)") as caught:
        partial = table(fitted, census[census["area"] != "C"], mse="auto")
    assert len(caught) == 1
    assert list(partial["area"]) == list("ABDEFGH")
    assert list(partial["n_sample"]) == [6, 7, 9, 10, 11, 12, 0]
    whole = table(fitted, census, mse="auto").query("area != 'C'")
    assert_allclose(partial[["estimate", "mse"]], whole[["estimate", "mse"]], rtol=1e-9)


@pytest.mark.parametrize(
    ("in_survey", "in_census"),
    [
        ([f"0{n}" for n in range(1, 9)], list(range(1, 9))),
        ([f"North {n} " for n in range(8)], [f"north {n}" for n in range(8)]),
        ([f"{n}.0" for n in range(1, 9)], list(range(1, 9))),
    ],
)
def test_codes_spelt_differently_are_matched_with_a_warning(survey, census, in_survey, in_census):
    with pytest.warns(sp.SaepplWarning, match="Matched 7 area codes"):
        found = estimates(recode(survey, in_survey), recode(census, in_census))
    assert list(found.index) == in_census
    assert_allclose(found, estimates(survey, census))


@pytest.mark.parametrize("kind", [float, str, "category", "Int64"])
def test_the_type_of_a_code_does_not_matter(survey, census, kind):
    found = estimates(recode(survey, range(8)).astype({"area": kind}), recode(census, range(8)))
    assert found.index.dtype == np.int64
    assert_allclose(found, estimates(survey, census))


def test_a_column_that_mixes_numbers_and_their_text_has_one_area_for_both(survey, census):
    def mixed(frame):
        codes = recode(frame, range(8))["area"].astype(object)
        return frame.assign(area=codes.where(frame.index % 2 == 0, codes.map(str)))

    assert_allclose(estimates(mixed(survey), mixed(census)), estimates(survey, census))


def test_codes_that_cannot_be_paired_are_listed_for_both_tables(survey, census):
    with pytest.raises(sp.InputError, match=r"survey has '01', '1'; the population has '001'"):
        estimates(recode(survey, ["01", "1", *"CDEFGH"]), recode(census, ["001", *"BCDEFGH"]))


def test_a_misspelt_code_is_shown_beside_the_unsampled_areas(survey, census):
    with pytest.warns(sp.SaepplWarning, match=r"'Nort'.*misspelling of unsampled 'H', 'North'"):
        estimates(recode(survey, ["Nort", *"BCDEFGH"]), recode(census, ["North", *"BCDEFGH"]))


def test_no_area_in_common_shows_codes_from_each_table(survey, census):
    with pytest.raises(sp.InputError, match=r"no area in common.*'A', 'B'.*'s', 't'"):
        estimates(survey, recode(census, "stuvwxyz"))


def test_codes_in_a_csv_file_stay_as_typed(survey, census, tmp_path):
    codes = ["01001", "NA", "1.10", "1.1", "null", "1e3", "007", "true"]
    recode(survey, codes).to_csv(tmp_path / "survey.csv", index=False)
    recode(census, codes).to_csv(tmp_path / "census.csv", index=False)
    found = estimates(tmp_path / "survey.csv", tmp_path / "census.csv")
    assert_allclose(found[codes], estimates(survey, census))


def test_shuffled_rows_and_an_odd_index_keep_each_estimate_on_its_area(survey, census):
    codes = ["10", "2", "1", "30", "4", "100", "3", "20"]
    survey, census = (recode(frame, codes).sample(frac=1, random_state=0) for frame in (survey, census))
    fitted = fit(survey.set_axis(["same"] * len(survey)))
    found = table(fitted, census.set_index("people")).set_index("area")["estimate"]
    assert list(found.index) == ["1", "2", "3", "4", "10", "20", "30", "100"]
    assert_allclose(found, unit_means(fitted, survey, census).groupby(census["area"]).mean()[found.index])


def test_unused_categories_are_not_areas(survey, census):
    kind = pd.CategoricalDtype(list("ZHGFEDCBA"))
    found = estimates(survey.astype({"area": kind}), census.astype({"area": kind}))
    assert list(found.index) == list("ABCDEFGH")
    assert_allclose(found, estimates(survey, census))


def test_areas_of_one_unit_give_finite_results(survey, census):
    def lone(frame, areas):
        return frame[~(frame["area"].isin(areas) & frame["area"].duplicated())]

    fitted = fit(lone(survey, ["A", "B"]), transform="log")
    options = {"indicators": ["mean", "median", "gini"], "mse": "auto", "interval": "naive"}
    result = table(fitted, lone(census, ["A", "H"]), **options)
    assert np.isfinite(result[["estimate", "mse", "lower", "upper"]]).all(axis=None)
    assert_allclose(result.query("area in ['A', 'H'] and indicator == 'gini'")["estimate"], 0, atol=1e-12)


def test_more_sampled_than_population_units_explains_excludes_sample(survey, census):
    with pytest.raises(sp.InputError, match=r"area 'G' \(the first: 12 against 11\).*excludes_sample=True"):
        predict(fit(survey), census.groupby("area").head(11))


def test_the_population_may_name_its_area_column_differently(survey, census):
    renamed = sp.Population(census.rename(columns={"area": "domain"}), area="domain")
    assert_allclose(estimates(survey, renamed), estimates(survey, census))


def test_a_survey_of_one_area_is_refused(survey):
    with pytest.raises(sp.InputError, match="has one area"):
        fit(survey.assign(area="A"))
