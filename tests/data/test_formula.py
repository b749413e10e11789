"""Formulas: the population must be coded exactly as the survey was."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from tests.data.samples import estimates, fit

NUMBERS = {"low": 1, "mid": 2, "top": 10}


@pytest.mark.parametrize("formula", ["y ~ group", "y ~ C(group)", "y ~ x:group", "y ~ C(group, contr.sum)"])
def test_a_category_that_the_survey_lacks_is_an_error(survey, census, formula):
    census.loc[[1, 100, 200], "group"] = "new"
    with pytest.raises(sp.InputError, match=r"'group' of the population.*'new' in 3 rows"):
        estimates(survey, census, formula)


def test_an_unused_level_of_the_survey_counts_as_lacking(survey, census):
    survey = survey.astype({"group": "category"}).query("group != 'top'")
    with pytest.raises(sp.InputError, match=f"'top' in {(census['group'] == 'top').sum()} rows"):
        estimates(survey, census)


def test_a_computed_category_that_the_survey_lacks_is_an_error(survey, census):
    census.loc[0, "people"] = 40
    with pytest.raises(sp.InputError, match=r"population.*categories.*20"):
        estimates(survey, census, "y ~ C(people // 2)")


def test_order_and_unused_levels_do_not_matter(survey, census):
    one, other = pd.CategoricalDtype(["spare", "top", "low", "mid"]), pd.CategoricalDtype(["mid", "x", "top", "low"])
    found = estimates(survey.astype({"group": one}), census.astype({"group": other}))
    assert_allclose(found, estimates(survey, census))


@pytest.mark.filterwarnings("ignore:In the sampled areas")
def test_a_census_without_the_baseline_level_keeps_the_surveys_coding(survey, census):
    fitted, others = fit(survey), census.assign(group="top")
    beta = fitted.params["beta"]
    expected = beta["Intercept"] + beta["group[T.top]"] + beta["x"] * others.query("area == 'H'")["x"].mean()
    assert estimates(survey, others)["H"] == pytest.approx(expected)


@pytest.mark.parametrize("in_survey", [int, str, "mixed"])
@pytest.mark.parametrize("in_census", [float, str, "category", "mixed"])
def test_the_types_of_a_category_may_differ_between_and_within_tables(survey, census, in_survey, in_census):
    def typed(frame, kind):
        codes = frame["group"].map(NUMBERS)
        if kind == "mixed":
            return frame.assign(group=codes.astype(object).where(frame.index % 2 == 0, codes.map(str)))
        return frame.assign(group=codes.astype(kind))

    found = estimates(typed(survey, in_survey), typed(census, in_census), "y ~ x + C(group)")
    assert_allclose(found, estimates(survey, census))


def test_a_boolean_covariate_may_be_a_number_in_the_other_table(survey, census):
    found = estimates(survey.assign(z=survey["x"] > 1), census.assign(z=(census["x"] > 1).astype(int)), "y ~ z")
    assert_allclose(found, estimates(survey, census, "y ~ I(x > 1)"))


@pytest.mark.parametrize(
    ("stateful", "plain"),
    [
        ("center(x)", "x"),
        ("scale(x)", "x"),
        ("poly(x, 2)", "x + I(x**2)"),
        ("bs(x, df=3)", "x + I(x**2) + I(x**3)"),  # with no inner knots, a cubic
    ],
)
def test_stateful_terms_keep_the_surveys_state(survey, census, stateful, plain):
    census = census[census["x"].between(survey["x"].quantile(0.2), survey["x"].max())]
    assert_allclose(estimates(survey, census, f"y ~ {stateful}"), estimates(survey, census, f"y ~ {plain}"))


def test_a_spline_continues_its_last_piece_beyond_the_surveys_range(survey, census):
    assert census["x"].max() > survey["x"].max()
    cubic = estimates(survey, census, "y ~ x + I(x**2) + I(x**3)")
    assert_allclose(estimates(survey, census, "y ~ bs(x, df=3)"), cubic)
    with pytest.raises(sp.InputError, match=r"population.*bounds"):
        estimates(survey, census, "y ~ bs(x, df=4, extrapolation='raise')")


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(x / np.max(x))", "I(x - x.min())", "C(x > x.median())", "I(people / people.std())"]
)
def test_a_term_that_depends_on_other_rows_is_refused(survey, term):
    with pytest.raises(sp.InputError, match="depends on the other rows"):
        fit(survey, f"y ~ {term}")


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (lambda frame: frame["x"], "'z' is aliased: it repeats what 'x'"),
        (lambda frame: 1e9 * frame["x"] + 5e9, "'z' is aliased: it repeats what 'Intercept', 'x'"),
        (lambda frame: frame["group"] == "top", r"'z' is aliased: it repeats what 'group\[T.top\]'"),
        (7.0, "'z' is aliased: it is constant"),
        (0.0, "'z' is aliased: it is constant"),
        ("same", "'z' of the survey is constant"),
    ],
)
def test_an_aliased_column_is_named(survey, column, cause):
    with pytest.raises(sp.InputError, match=cause):
        fit(survey.assign(z=column), "y ~ x + group + z")


def test_a_term_that_is_not_finite_is_named(survey, census):
    census.loc[[0, 1], "people"] = 0
    with pytest.raises(sp.InputError, match=r"'np.log\(people\)' is not finite in 2 rows of the population"):
        estimates(survey, census, "y ~ np.log(people)")


@pytest.mark.parametrize(
    "formula",
    ["y", "~ x", "1 ~ x", "y + x ~ 1", "y ~ 0", "y ~ x + (1 | area)", "y ~ x +", "y ~ my x", "C(people) ~ x", None],
)
def test_a_formula_that_cannot_be_used_is_an_input_error(survey, formula):
    with pytest.raises(sp.InputError, match=r"formula|response"):
        fit(survey, formula)


def test_the_response_may_be_an_expression(survey, census):
    per_head = survey.assign(y=survey["y"] / survey["people"])
    assert_allclose(estimates(survey, census, "I(y / people) ~ x"), estimates(per_head, census, "y ~ x"))


def test_a_log_in_the_formula_warns_that_results_stay_on_that_scale(survey, census):
    with pytest.warns(sp.SaepplWarning, match=r"on the scale of 'np.log\(y\)'.*transform="):
        found = estimates(survey, census, "np.log(y) ~ x")
    assert_allclose(found, estimates(survey.assign(y=np.log(survey["y"])), census, "y ~ x"))


def test_too_many_terms_are_refused_before_the_matrix_is_built():
    index = np.arange(20_000)
    survey = pd.DataFrame({"area": index % 7, "a": index % 900, "b": index % 901, "c": index, "y": np.sin(index)})
    with pytest.raises(sp.InputError, match=r"809,101 terms, past the limit of 1,000.*129,456 MB"):
        fit(survey, "y ~ C(a):C(b)")
    with pytest.raises(sp.InputError, match="20,000 categories; the limit is 1,000"):
        fit(survey, "y ~ C(c)")


@pytest.mark.parametrize("misspelt", ["TOP", " top "])
def test_a_misspelt_survey_category_is_not_a_level_of_its_own(survey, misspelt):
    survey.loc[0, "group"] = misspelt
    with pytest.raises(sp.InputError, match=f"'group' of the survey.*differ only in case.*{misspelt}"):
        fit(survey)
