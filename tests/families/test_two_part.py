"""Logit and TwoPart, against brute-force quadrature, R and their own graphs."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import saeppl as sp

RNG = np.random.default_rng(0)
AREA = np.repeat(np.arange(25), 40)
CENSUS = pd.DataFrame({"id": range(1000), "area": AREA, "x": RNG.normal(size=1000), "g": RNG.integers(0, 2, 1000)})
CENSUS["yes"] = RNG.logistic(0.5 + CENSUS["x"] + RNG.normal(0, 1.5, 25)[AREA]) > 0
CENSUS["y"] = CENSUS["yes"] * RNG.lognormal(1 + CENSUS["g"] / 2 + RNG.normal(0, 0.4, 25)[AREA], 0.5)
SURVEY = CENSUS[(AREA < 24) & (CENSUS["id"] % 40 < 10)]
GRID = np.linspace(-9, 9, 1801)
ALONE = {"mse": None, "interval": None, "seed": 1}


def log_joint(rows, beta, variance):
    """The log-density of an area's answers and its standardised effect, times the grid's step."""
    logits = beta[0] + beta[1] * rows["x"].to_numpy() + variance**0.5 * GRID[:, None]
    prior = np.log(0.01 / np.sqrt(2 * np.pi)) - GRID**2 / 2
    return special.log_expit(np.where(rows["yes"], logits, -logits)).sum(axis=1) + prior


def chances(area, beta, variance):
    """The conditional chance of a yes for each of an area's units in the census."""
    weights = special.softmax(log_joint(SURVEY[SURVEY["area"] == area], beta, variance))
    return weights @ special.expit(
        beta[0] + beta[1] * CENSUS["x"].to_numpy()[area == AREA] + variance**0.5 * GRID[:, None]
    )


def test_logit_agrees_with_brute_force():
    fit, areas = sp.Logit("yes ~ x", area="area").fit(SURVEY), [rows for _, rows in SURVEY.groupby("area")]
    best = optimize.minimize(
        lambda point: -sum(special.logsumexp(log_joint(rows, point, point[2] ** 2)) for rows in areas), np.ones(3)
    )
    beta, variance = fit.params["beta"].to_numpy(), fit.params["sigma2_u"]
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose([*beta, variance**0.5], best.x, rtol=1e-4)
    found = fit.predict(CENSUS, **ALONE).to_frame()["estimate"]
    np.testing.assert_allclose(found, [chances(area, beta, variance).mean() for area in range(25)], atol=1e-4)


@pytest.mark.graph
@pytest.mark.parametrize(
    "model", [sp.Logit("yes ~ x", area="area"), sp.TwoPart("y ~ g", area="area", zero="x")], ids=["logit", "two-part"]
)
def test_the_graph_gives_the_same_fit(model):
    exact, graph = model.fit(SURVEY), model.fit(SURVEY, engine="graph")
    errors = exact.summary()["std_error"]
    assert ((graph.summary()["estimate"] - exact.summary()["estimate"])[errors.index].abs() < 0.1 * errors).all()
    np.testing.assert_allclose(graph.summary()["std_error"][errors.index], errors, rtol=0.1)
    assert graph.aic == pytest.approx(exact.aic, abs=0.3)


def test_two_part_is_a_logit_and_a_nested_error_model_and_its_mean_has_the_closed_form():
    fit = sp.TwoPart("y ~ g", area="area", zero="x").fit(SURVEY)
    logit = sp.Logit("yes ~ x", area="area").fit(SURVEY)
    positive = SURVEY[SURVEY["yes"]]
    amounts = sp.NestedError("y ~ g", area="area", transform="log").fit(positive, method="ml")
    pd.testing.assert_series_equal(fit.params["beta_positive"], logit.params["beta"], check_names=False)
    np.testing.assert_allclose(fit.summary()["estimate"][:4], amounts.summary()["estimate"], rtol=1e-5)
    assert fit.aic == pytest.approx(logit.aic + amounts.aic)

    beta, sigma2_u, sigma2_e = amounts.params.values()
    means = []
    for area in range(25):
        rows = positive[positive["area"] == area]
        variance = 1 / (1 / sigma2_u + len(rows) / sigma2_e)
        u = variance * (np.log(rows["y"]) - beta["Intercept"] - beta["g"] * rows["g"]).sum() / sigma2_e
        sizes = np.exp(beta["Intercept"] + beta["g"] * CENSUS["g"][area == AREA] + u + (variance + sigma2_e) / 2)
        means.append(np.mean(sizes * chances(area, logit.params["beta"].to_numpy(), logit.params["sigma2_u"])))
    draws = fit.predict(CENSUS, draws=4000, **ALONE).draws.squeeze()
    assert (np.abs(draws.mean("draw") - means) < 4 * draws.std("draw") / 4000**0.5).all()


@pytest.mark.parametrize("model", [sp.Logit("yes ~ x", area="area"), sp.TwoPart("y ~ g", area="area", zero="x")])
def test_the_bootstrap_and_conditional_mses_agree(model):
    fit, population = model.fit(SURVEY), sp.Population(CENSUS, unit="id")
    options = {"replicates": 100, "draws": 100, "seed": 1, "interval": None}
    first, second = (
        fit.predict(population, mse=mse, **options).to_frame()["mse"][:24] for mse in ("auto", "bootstrap")
    )
    # One is conditional on this survey. Averages over 24 areas of such skewed terms have errors of about 15%.
    assert first.mean() == pytest.approx(second.mean(), rel=0.5)


def test_two_part_agrees_with_r(expected, reference_data):
    case = expected("eusilc_twopart")
    fit = sp.TwoPart(case["formula"], area=case["area"]).fit(reference_data(case["data"][0]))
    wanted = case["params"] | case["binary_quadrature"]
    for name, value in fit.params.items():
        assert (value.to_dict() if isinstance(value, pd.Series) else value) == pytest.approx(wanted[name], rel=2e-4)
    assert fit.loglik == pytest.approx(wanted["loglik_binary"] + wanted["loglik_amount"], abs=1e-4)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (sp.Logit("y ~ x", area="area"), "must be 0 or 1"),
        (sp.Logit("I(x > 9) ~ g", area="area"), "In no row"),
        (sp.Logit("I(x > 0) ~ x", area="area"), "coefficient is then infinite"),
        (sp.Logit("I(area > 9) ~ x", area="area"), "never varies within an area"),
        (sp.TwoPart("x ~ g", area="area"), "is negative"),
        (sp.TwoPart("I(y + 1) ~ g", area="area"), "has no zeros"),
        (sp.TwoPart("y ~ I(x * (y == 0))", area="area", zero="g"), "with a positive response.*aliased"),
    ],
)
def test_what_cannot_be_estimated_is_refused(model, reason):
    with pytest.raises(sp.InputError, match=reason):
        model.fit(SURVEY)


@pytest.mark.parametrize(
    ("transform", "inverse"),
    [("logit", special.expit), (sp.transforms.Log(shift=-2), lambda t: np.exp(t) + 2)],
    ids=["logit", "negative shift"],
)
def test_zeros_say_nothing_of_the_amounts_under_a_transformation_that_cannot_take_one(transform, inverse):
    survey = SURVEY.assign(yes=SURVEY["yes"] & (SURVEY["area"] > 0), t=np.log(SURVEY["y"].where(SURVEY["yes"])))
    survey["y"] = np.where(survey["yes"], inverse(survey["t"]), 0)
    fit = sp.TwoPart("y ~ g", area="area", zero="x", transform=transform).fit(survey)
    beta, positive = fit.params["beta"], survey[survey["yes"]]
    residuals = (positive["t"] - beta["Intercept"] - beta["g"] * positive["g"]).groupby(positive["area"])
    blups = residuals.sum() / (residuals.size() + fit.params["sigma2_e"] / fit.params["sigma2_u"])
    np.testing.assert_allclose(fit.effects["u"]["mean"], blups.reindex(range(24), fill_value=0), atol=1e-9)
    assert np.isfinite(fit.predict(CENSUS, **ALONE).to_frame()["estimate"]).all()
