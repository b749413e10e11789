"""A formula means what a user of R or Stata meant, or the message gives the right spelling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from tests.data.samples import estimates, fit


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(x^2)", lambda t: t.x**2),
        ("I(x^2 + 2*people)", lambda t: t.x**2 + 2 * t.people),
        ("{x^3}", lambda t: t.x**3),
        ("sqrt(people)", lambda t: t.people**0.5),
        ("ln(people)", lambda t: np.log(t.people)),
        ("ifelse(x > 1, people, 0)", lambda t: t.people.where(t.x > 1, 0)),
        ("pmin(people, 3)", lambda t: t.people.clip(upper=3)),
        ("I((x > 1) + (people > 2))", lambda t: 1 * (t.x > 1) + 1 * (t.people > 2)),
        ("I((x > 1) ^ (people > 2))", lambda t: (t.x > 1) != (t.people > 2)),
        ("I(!(group == 'top'))", lambda t: t.group != "top"),
        ("np.isin(people, c(1, 4))", lambda t: t.people.isin([1, 4])),
        ("factor(people)", lambda t: "size " + t.people.astype(str)),
        ("as.factor(people)", lambda t: "size " + t.people.astype(str)),
        ("poly(x, 1, raw=TRUE)", lambda t: t.x),
    ],
)
def test_a_term_as_r_spells_it_equals_the_column_computed_by_hand(survey, census, term, column):
    by_hand = estimates(survey.assign(z=column(survey)), census.assign(z=column(census)), "y ~ z")
    assert_allclose(estimates(survey, census, f"y ~ {term}"), by_hand)


@pytest.mark.parametrize("power", ["x^2", "x ** 2"])
def test_a_power_of_one_column_is_fitted_with_a_note(survey, power):
    with pytest.warns(sp.SaepplWarning, match=r"fitted as I\(x \*\* 2\)"):
        found = fit(survey, f"y ~ x + {power}")
    assert found.params["beta"].equals(fit(survey, "y ~ x + I(x**2)").params["beta"])


def test_a_power_of_a_sum_still_crosses_its_terms(survey):
    assert list(fit(survey, "y ~ (x + people)^2").params["beta"].index) == ["Intercept", "x", "people", "x:people"]


@pytest.mark.parametrize(("left", "column"), [("y/people", "y / people"), ("y^2", "y ** 2"), ("100 * y", "100 * y")])
def test_the_left_side_is_arithmetic(survey, left, column):
    by_hand = fit(survey.assign(y=survey.eval(column)), "y ~ x")
    assert_allclose(fit(survey, f"{left} ~ x").params["beta"], by_hand.params["beta"])


@pytest.mark.parametrize("name", ["class", "size (m²)", "hh.size", "a~b", "µg", "2nd", "it's"])
def test_any_name_works_inside_a_call(survey, census, name):
    renamed = [table.rename(columns={"people": name}) for table in (survey, census)]
    for call in ("np.log({})", "C({})", "x:center({})"):
        found = estimates(*renamed, "y ~ " + call.format(f"`{name}`"))
        assert_allclose(found, estimates(survey, census, "y ~ " + call.format("people")))
    assert fit(renamed[0], f"y ~ np.log(`{name}`)").params["beta"].index[1] == f"np.log(`{name}`)"


def test_names_with_dots_need_no_backticks_and_similar_names_stay_apart(survey, census):
    names = {"x": "age<15", "people": "age>15", "group": "hh.type"}
    renamed = [table.rename(columns=names) for table in (survey, census)]
    found = estimates(*renamed, "y ~ I(`age<15` - 2 * `age>15`) + C(hh.type)")
    assert_allclose(found, estimates(survey, census, "y ~ I(x - 2 * people) + group"))


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("y x people", "'y ~ x + people'"),
        ("y ~ x + i.group", "C(group)"),
        ("y ~ ib2.people", "C(people, contr.treatment(2))"),
        ("y ~ c.x##c.x", "I(x**2)"),
        ("y ~ x * x", "I(x**2)"),
        ("y ~ x + x:x", "I(x**2)"),
        ("y ~ (x - 1)^2", "I((age - 40)**2)"),
        ("y ~ x / 10", "inside I()"),
        ("y ~ x > 1", "I(x > 1)"),
        ("y ~ I(x > 1 & people < 3)", "(age > 60) & (urban == 1)"),
        ("y ~ .", "List the covariates"),
        ("y ~ ns(x, 3)", "cr(x, df=4"),
        ("y ~ splines::bs(x, 4)", "'splines::'"),
        ("y ~ relevel(group, ref='top')", "contr.treatment"),
        ("y ~ x + (1 | area)", "area="),
        ("y ~ x + offset(people)", "no offset"),
        ("y ~ centre(x)", "Did you mean 'center'"),
        ("y + x ~ 1", "I(y + x)"),
    ],
)
def test_any_other_habit_gets_the_right_spelling(survey, formula, spelling):
    with pytest.raises(sp.InputError) as refusal:
        fit(survey, formula)
    assert spelling in str(refusal.value)


@pytest.mark.parametrize("operator", ["/", " - "])
def test_an_operator_that_looks_like_arithmetic_brings_a_note(survey, operator):
    with pytest.warns(sp.SaepplWarning, match=rf"write I\(x{operator}people\)"):
        fit(survey, f"y ~ x{operator}people")


def test_nesting_in_a_category_and_removing_a_real_term_bring_no_note(survey):
    assert not fit(survey, "y ~ group/x").notes
    assert not fit(survey, "y ~ x * people - people").notes


@pytest.mark.parametrize(
    "terms",
    [
        " * ".join(f"v{index}" for index in range(40)),
        "(" + " + ".join(f"v{index}" for index in range(40)) + ")^12",
        "C(id // 1):C(id % 47)",
        "poly(x, 10**7)",
        "bs(x, df=10**9)",
        "poly(x, 40):bs(people, df=40)",
    ],
)
def test_an_absurd_number_of_terms_is_refused_before_they_are_made(survey, terms):
    with pytest.raises(sp.InputError, match="past the limit of 1,000"):
        fit(survey, f"y ~ {terms}")
