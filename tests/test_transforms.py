"""Response transformations against their textbook formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import saeppl as sp
from saeppl.transforms import Arcsine, BoxCox, Log, Power, as_transform
from tests.data.samples import fit, predict, table, tables, unit_means, unit_sds

Y = np.array([0.02, 0.1, 0.35, 0.6, 0.97])
CURVES = [
    (None, lambda y: y),
    ("log", np.log),
    (Log(shift=3), lambda y: np.log(y + 3)),
    (BoxCox(0), np.log),
    (BoxCox(1e-9), lambda y: special.boxcox(y, 1e-9)),
    (BoxCox(0.4, shift=2), lambda y: special.boxcox(y + 2, 0.4)),
    (BoxCox(-0.7), lambda y: special.boxcox(y, -0.7)),
    (Power(0.2), lambda y: y**0.2),
    (Power(2), lambda y: y**2),
    (Arcsine(), lambda y: np.arcsin(np.sqrt(y))),
]


@pytest.mark.parametrize(("transform", "curve"), CURVES)
def test_curve_slope_and_round_trip(transform, curve):
    scale = as_transform(transform)._scale(Y, "y")
    assert_allclose(scale.forward(Y), curve(Y), rtol=1e-12)
    assert_allclose(scale.inverse(curve(Y)), Y, rtol=1e-11)
    assert_allclose(np.exp(scale.log_slope(Y)), (curve(Y + 1e-6) - curve(Y - 1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(("transform", "curve"), CURVES)
def test_the_threshold_is_on_the_original_scale(transform, curve, recwarn):
    survey, census = tables()
    survey["y"] /= 40
    fitted = fit(survey, transform=transform)
    mu = unit_means(fitted, survey.assign(y=curve(survey["y"])), census)
    poor = census.assign(poor=stats.norm.cdf(curve(0.25), mu, unit_sds(fitted, survey, census)))
    found = table(fitted, census, indicators="headcount", threshold=0.25)
    assert_allclose(found["estimate"], poor.groupby("area")["poor"].mean(), atol=1e-5)
    assert all("outside the transformation's range" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize(
    ("transform", "unit"), [(BoxCox(-1), 1e15), (BoxCox(2), 1e-9), (Power(2), 1e-9), (BoxCox(1, shift=1e-17), 1e-15)]
)
def test_extreme_units_lose_no_digits(transform, unit):
    scale = transform._scale(Y * unit, "y")
    assert_allclose(scale.inverse(scale.forward(Y * unit)), Y * unit, rtol=1e-10)


@pytest.mark.parametrize("power", [1, -1])
def test_draws_outside_the_box_cox_range_are_moved_to_its_edge_and_counted(power):
    survey, census = tables(units=250)
    survey["y"] = (survey["y"] / 10) ** (2 * power)
    fitted = fit(survey, transform=BoxCox(power))
    extremes = {"lowest": np.min, "highest": np.max}
    with pytest.warns(sp.SaepplWarning, match="outside the transformation's range"):
        result = predict(fitted, census, indicators=extremes, draws=256)
    edge = 0 if power > 0 else 100 * survey["y"].max()
    assert float(result.draws.min() if power > 0 else result.draws.max()) == pytest.approx(edge)

    mu = unit_means(fitted, survey.assign(y=special.boxcox(survey["y"], power)), census)
    beyond = stats.norm.cdf(power * (special.boxcox(edge, power) - mu) / unit_sds(fitted, survey, census))
    expected = census.assign(beyond=beyond).groupby("area")["beyond"].mean()
    # The count rests on 64 stratified effects for each of the 250 units.
    error = np.sqrt(expected * (1 - expected) / (64 * 250))
    assert (np.abs(result.out_of_range - expected) < 4 * error).all()


def test_the_log_has_no_draws_out_of_range():
    survey, census = tables()
    assert (predict(fit(survey, transform="log"), census).out_of_range == 0).all()


@pytest.mark.parametrize("transform", ["log", "box-cox", Log(shift=1), BoxCox(0.5)])
def test_incomes_that_are_not_positive_are_counted_and_point_to_log_shift(transform):
    survey = tables()[0]
    survey.loc[[0, 9, 30], "y"] = [-1, -1, -4]
    with pytest.raises(sp.InputError, match=r"'y' is zero or negative.* in 3 rows.*'log-shift'.*shift above 4"):
        fit(survey, transform=transform)


def test_log_shift_takes_negative_incomes_and_moves_with_them():
    survey, census = tables()
    plain, lowered = fit(survey, transform="log-shift"), fit(survey.assign(y=survey["y"] - 12), transform="log-shift")
    assert lowered.params["shift"] == pytest.approx(plain.params["shift"] + 12, abs=1e-4)
    assert_allclose(table(lowered, census)["estimate"] + 12, table(plain, census)["estimate"], rtol=1e-5)


def test_zeros_suit_a_power_but_not_the_log():
    survey = tables()[0]
    survey.loc[0, "y"] = 0
    with pytest.raises(sp.InputError, match="zero or negative in 1 row"):
        fit(survey, transform="log")
    by_hand = fit(survey.assign(y=np.sqrt(survey["y"])))
    assert_allclose(fit(survey, transform=Power(0.5)).summary(), by_hand.summary())


def test_a_shift_at_the_edge_of_its_range_is_reported():
    survey = tables()[0]
    with pytest.warns(sp.SaepplWarning, match="shift lies at the edge"):
        fit(survey.assign(y=-survey["y"]), transform="log-shift")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda survey: fit(survey, transform="arcsine"), r"outside \[0, 1\] in 63 rows"),
        (lambda survey: fit(survey.assign(y=-survey["y"]), transform=Power(0.5)), "negative in 63 rows"),
        (lambda survey: fit(survey, transform="boxcox"), "Did you mean 'box-cox'"),
        (lambda survey: fit(survey, "y ~ x - 1", transform="box-cox"), "needs an intercept"),
        (lambda survey: Power(0), "positive power"),
        (lambda survey: Log(shift=np.nan), "finite number"),
        (lambda survey: BoxCox("0.5"), "finite number"),
    ],
)
def test_an_unusable_transformation_is_refused(attempt, message):
    with pytest.raises(sp.InputError, match=message):
        attempt(tables()[0])
