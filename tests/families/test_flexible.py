"""FlexibleNestedError, against known populations, its own PyMC graph and its invariances."""

import warnings

import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from tests.simulation import plain_indicators

AREAS, SIZE = 60, 200
AREA = np.repeat(np.arange(AREAS), SIZE)
INDICATORS = ["mean", "headcount", "gap", "median", "gini"]
MODEL = sp.FlexibleNestedError("y ~ x", area="area")
SHAPES = {
    "heaped": lambda z, rng: np.where(np.abs(z + 0.6) < 0.3, 500, np.round(1000 * np.exp(0.7 * z), -2) + 50),
    "zeros": lambda z, rng: np.maximum(np.exp(0.7 * z) - 0.65, 0),
    "bounded": lambda z, rng: np.minimum(np.round(110 / (1 + np.exp(-1.2 * z - 0.5))), 100),
    "negative": lambda z, rng: np.exp(0.6 * z) - 0.3 * np.exp(-z - 1),
}


def country(shape=lambda z, rng: np.exp(0.7 * z), cluster_sd=0.0, seed=0):
    """Areas differ in level, slope and spread, and the errors have heavy tails. Four areas have no sample."""
    rng = np.random.default_rng(seed)
    x, psu = rng.normal(size=len(AREA)), np.arange(len(AREA)) // 10
    level, slope, spread = (rng.normal(0, sd, AREAS)[AREA] for sd in (0.3, 0.1, 0.2))
    z = (0.5 + slope) * x + level + rng.normal(0, cluster_sd, psu.max() + 1)[psu]
    z += 0.6 * np.exp(spread) * rng.standard_t(8, len(AREA))
    census = pd.DataFrame({"id": np.arange(len(z)), "area": AREA, "psu": psu, "x": x, "y": shape(z, rng)})
    census = census.assign(zone=AREA % 3, people=1 + (x < 0) * 3, w=1.0)
    return census, census[(AREA < AREAS - 4) & (census["id"] % SIZE < 20)]


CENSUS, SURVEY = country()


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(SURVEY)


def predicted(fit, population=CENSUS, **options):
    return fit.predict(population, **{"seed": 1, "draws": 100} | options)


def coverage(fit, census):
    """Each indicator's share of covered areas, and its MSE over its squared error."""
    line = 0.6 * census["y"].median()
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        found = predicted(fit, sp.Population(census, unit="id"), indicators=INDICATORS, threshold=line, draws=250)
    table, truth = found.to_frame(), plain_indicators(census["y"].to_numpy().reshape(AREAS, SIZE), line)
    table["truth"] = np.column_stack([truth[name] for name in INDICATORS]).ravel()
    table["covered"] = table["truth"].between(table["lower"] - 1e-9, table["upper"] + 1e-9)
    table["error"] = (table["estimate"] - table["truth"]) ** 2
    means = table.groupby("indicator")[["covered", "mse", "error"]].mean()
    return means["covered"], means["mse"] / means["error"]


@pytest.mark.parametrize("shape", SHAPES)
def test_intervals_cover_and_are_no_wider_than_the_errors_whatever_the_distribution(shape):
    census, survey = country(SHAPES[shape])
    covered, ratio = coverage(MODEL.fit(survey), census)
    # In 60 areas a coverage of 95% has a standard error of 2.8 points, and the log of a mean square one of 0.2 or more.
    assert covered.min() > 0.95 - 4 * 0.028 and covered.mean() > 0.95 - 2 * 0.028
    # Rare, huge responses rule the squared errors of the mean and the Gini, which 60 areas cannot measure.
    assert ratio[["headcount", "gap", "median"]].between(np.exp(-0.8), np.exp(0.8)).all()


def test_a_cluster_sample_gets_its_cluster_variance_and_covers():
    census, survey = country(cluster_sd=0.5)
    fit = sp.FlexibleNestedError("y ~ x", area="area", cluster="psu").fit(survey)
    ratio = fit.params["sigma_v"] / fit.params["sigma_e"]
    assert ratio == pytest.approx(
        0.5 / (0.6 * (8 / 6) ** 0.5), abs=4 * fit.summary()["std_error"]["sigma_v"] / fit.params["sigma_e"]
    )
    assert coverage(fit, census)[0].min() > 0.95 - 4 * 0.028
    assert list(fit.effects) == ["u", "u_slope", "u_scale", "v"] and len(fit.effects["v"]) == 2 * (AREAS - 4)


def test_draws_keep_to_a_bounded_response_and_its_heaps():
    census, survey = country(SHAPES["bounded"])
    extremes = {"lowest": np.min, "highest": np.max, "full": lambda y: np.mean(y == 100)}
    draws = predicted(MODEL.fit(survey), census, indicators=extremes).draws
    assert draws.sel(indicator="lowest").min() >= survey["y"].min() and draws.sel(indicator="highest").max() == 100
    share = (survey["y"] == 100).mean()
    assert draws.sel(indicator="full").mean() == pytest.approx(share, abs=3 * (share / len(survey)) ** 0.5)


def test_units_of_measurement_row_order_and_threads_change_nothing(fit):
    options = {"indicators": ["mean", "gini"]}
    first = predicted(fit, n_jobs=1, **options).to_frame()
    changed = MODEL.fit(SURVEY.assign(y=SURVEY["y"] * 1e6).sample(frac=1, random_state=0))
    second = predicted(changed, n_jobs=2, **options).to_frame()
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(second[column] / np.tile([1e6, 1], AREAS), first[column], rtol=1e-9)


def test_relabelled_areas_differ_only_by_monte_carlo_error(fit):
    first = predicted(fit, draws=400).to_frame()
    second = predicted(MODEL.fit(SURVEY.assign(area=99 - SURVEY["area"])), CENSUS.assign(area=99 - AREA), draws=400)
    gaps = second.to_frame()["estimate"].to_numpy()[::-1] - first["estimate"]
    assert (gaps.abs() < 5 * (2 * first["mse"] / 200) ** 0.5).all()  # 400 draws are worth at least 200


def test_the_size_of_an_area_in_the_census_informs_an_unsampled_one():
    rng = np.random.default_rng(0)
    sizes = np.r_[rng.integers(40, 400, 40), 50, 350]
    area = np.repeat(np.arange(42), sizes)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=len(area))})
    census["y"] = 20 + census["x"] + np.log(sizes)[area] + rng.normal(size=len(area))
    fit = MODEL.fit(census[area < 40].groupby("area").head(20))
    small, large = predicted(fit, census).to_frame()["estimate"][-2:]
    assert large - small == pytest.approx(np.log(7), abs=0.6)
    with pytest.warns(sp.SaepplWarning, match="lacks 39 survey areas"):
        alone = predicted(fit, census[area >= 39])
    assert np.ptp(alone.to_frame()["estimate"][1:]) < 0.6 and "too few of the surveyed areas" in " ".join(alone.notes)


def test_regions_carry_the_error_that_their_areas_share_and_benchmarks_add_up(fit):
    areas, zones = predicted(fit), predicted(fit, by="zone", indicators=["mean", "gini"])
    summed = areas.draws.to_numpy().reshape(-1, 3, 100).mean(axis=0)
    np.testing.assert_allclose(zones.draws.sel(indicator="mean"), summed)
    # No survey of this size can know the overall mean much better than its own standard error.
    assert summed.mean(axis=0).std() > 0.6 * SURVEY["y"].sem()
    figure = 1.02 * CENSUS["y"].mean()
    for by in (None, "zone"):
        found = predicted(fit, by=by, benchmark=sp.Benchmark({"mean": figure})).to_frame()
        assert found["estimate"].mean() == pytest.approx(figure)


def test_a_streamed_census_and_one_without_the_sample_agree_with_the_whole(fit, tmp_path, monkeypatch):
    whole = predicted(fit, sp.Population(CENSUS, unit="id", weights="people")).to_frame()
    rest = sp.Population(CENSUS.drop(SURVEY.index), excludes_sample=True, weights="people")
    np.testing.assert_allclose(predicted(fit, rest).to_frame()["estimate"], whole["estimate"], rtol=1e-6)
    CENSUS.to_parquet(tmp_path / "census.parquet")
    monkeypatch.setattr("saeppl.data.census.PORTION_CELLS", 20_000)
    streamed = predicted(fit, sp.Population(tmp_path / "census.parquet", unit="id", weights="people"))
    pd.testing.assert_frame_equal(streamed.to_frame(), whole)
    truth = np.average(CENSUS["y"], weights=CENSUS["people"])
    assert abs(whole["estimate"].mean() - truth) < 4 * SURVEY["y"].sem() < CENSUS["y"].mean() - truth


def test_survey_weights_undo_a_sample_that_favours_the_rich():
    chance = np.where(CENSUS["y"] > 1, 0.24, 0.08)
    survey = CENSUS.assign(w=1 / chance)[np.random.default_rng(0).random(len(CENSUS)) < chance]
    options = {"indicators": "headcount", "threshold": 1}
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        plain, weighted = (predicted(MODEL.fit(survey, weights=name), **options) for name in (None, "w"))
    truth = (CENSUS["y"] < 1).mean()
    assert plain.to_frame()["estimate"].mean() < truth - 0.15
    assert weighted.to_frame()["estimate"].mean() == pytest.approx(truth, abs=4 * 0.013)


def test_diagnostics_and_studies_work(fit):
    checks = fit.diagnostics()
    assert abs(checks.residuals.mean()) < 0.1 and 0.85 < checks.residuals.std() < 1.05
    found = sp.study(
        MODEL, fit, population=CENSUS, design=sp.designs.SimpleRandom(600), runs=2, draws=100, seed=1, n_jobs=1
    )
    assert found.to_frame()["coverage"].max() > 0.95 - 4 * 0.02


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"mse": "bootstrap"}, "predicts from their posterior. These do: 'posterior'"),
        ({"interval": "calibrated"}, "These do: 'normal' and 'posterior'|These do: 'normal', 'posterior'"),
        ({"predictor": "plug-in"}, "best"),
        ({"population": sp.AreaMeans(CENSUS.groupby("area", as_index=False)["x"].mean())}, "table of units"),
    ],
)
def test_what_it_cannot_predict_is_refused(fit, options, reason):
    with pytest.raises(sp.InputError, match=reason):
        predicted(fit, **options)


@pytest.mark.parametrize(
    ("formula", "rows", "reason"),
    [("I(y > 1) ~ x", 500, "use Logit"), ("y ~ x", 45, "at least 50"), ("y ~ 0 + x", 500, "needs an intercept")],
)
def test_what_it_cannot_fit_is_refused(formula, rows, reason):
    with pytest.raises(sp.InputError, match=reason):
        sp.FlexibleNestedError(formula, area="area").fit(SURVEY[:rows])


def test_a_formula_without_covariates_works():
    found = predicted(sp.FlexibleNestedError("y ~ 1", area="area").fit(SURVEY)).to_frame()
    assert found["estimate"].corr(CENSUS.groupby("area")["y"].mean()) > 0.5


@pytest.mark.slow
def test_the_sampler_agrees_with_nuts_on_the_graph():
    census, survey = country(cluster_sd=0.4)
    survey, census = survey[survey["area"] < 9], census[census["area"] < 10]  # too few areas to have a context
    fit = sp.FlexibleNestedError("y ~ x", area="area", cluster="psu").fit(survey)
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        trace = fit.posterior(draws=600, tune=200, target_accept=0.8, chains=1, seed=1, progress=False)
        tables = [
            predicted(fit, census, indicators=["mean", "gini"], draws=600, posterior=one).to_frame()
            for one in (None, trace)
        ]
    own = fit._state.solver.posterior_draws(None, 2000, 1)
    # Each chain is worth at least 150 independent draws.
    for name in [*fit.params, "u", "u_slope", "u_scale", "v"]:
        ours, theirs = own[name if name in fit.params else f"_drawn_{name}"], trace["posterior"][name].to_numpy()[0]
        assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4 * (2 / 150) ** 0.5 * theirs.std(axis=0)).all(), name
        np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.4, err_msg=name)
    assert ((tables[0]["estimate"] - tables[1]["estimate"]).abs() < 4 * (2 * tables[1]["mse"] / 150) ** 0.5).all()
