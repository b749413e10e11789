"""Changes to the input that must leave the results alone, or scale them exactly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saeppl as sp
from tests.data.samples import fit, predict, table, tables

# A level that few replicates cannot reach is reported, which is not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")

FULL = {"indicators": ["mean", "headcount", "gini", "median"], "threshold": 9.0, "mse": "auto", "interval": "auto"}
ADDITIVE = {"indicators": ["mean", "gap"], "threshold": 9.0, "mse": "auto"}
FIGURES = ["estimate", "mse", "lower", "upper"]


@pytest.mark.parametrize("mse", ["conditional", "bootstrap", "sumca"])
def test_the_same_seed_gives_the_same_table_for_any_n_jobs(mse):
    survey, census = tables(areas=range(18), units=30)
    fitted, options = fit(survey, transform="log"), FULL | {"mse": mse, "replicates": 60, "draws": 20}
    one = table(fitted, census, n_jobs=1, **options)
    assert one[FIGURES].notna().all(axis=None)
    assert_frame_equal(table(fitted, census, n_jobs=3, **options), one, check_exact=True)


def test_a_seed_that_was_left_out_is_recorded_and_another_gives_other_draws():
    survey, census = tables()
    fitted = fit(survey, transform="log")
    first = predict(fitted, census, indicators="gini", seed=None)
    seed = first.settings["seed"]
    assert_frame_equal(table(fitted, census, indicators="gini", seed=seed), first.to_frame(), check_exact=True)
    assert (table(fitted, census, indicators="gini", seed=seed + 1)["estimate"] != first.to_frame()["estimate"]).all()


@pytest.mark.parametrize("transform", [None, "log", "log-shift", "box-cox", sp.transforms.Power(0.5)])
def test_results_scale_with_the_response(transform):
    survey, census = tables()
    plain = table(fit(survey, transform=transform), census, **FULL)
    for unit in (1e6, 1e-6):
        fitted = fit(survey.assign(y=survey["y"] * unit), transform=transform)
        scaled = table(fitted, census, **FULL | {"threshold": 9 * unit})
        factor = np.where(plain["indicator"].isin(["mean", "median"]), unit, 1)[:, None] ** [1, 2, 1, 1]
        # Additive indicators are interpolated on a grid that does not move with the units.
        errors = np.abs(scaled[FIGURES] / factor - plain[FIGURES]).to_numpy()
        # Rounding can also tip the last step of the calibration's bisection, which is 2.4e-4 of a normal score.
        step = 2.4e-4 * np.outer(plain["upper"] - plain["lower"], [0, 0, 1, 1])
        assert (errors <= 1e-4 * np.abs(plain[FIGURES].to_numpy()) + 1e-5 + step).all()


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e9), (0, -1e-9), (1e9, 100)])
def test_the_units_of_a_covariate_do_not_matter(origin, unit):
    survey, census = tables(seed=1)
    plain = fit(survey, transform="log")
    moved = fit(survey.assign(x=origin + unit * survey["x"]), transform="log")
    assert moved.params["beta"]["x"] * unit == pytest.approx(plain.params["beta"]["x"], rel=1e-6)
    found = table(moved, census.assign(x=origin + unit * census["x"]), **FULL)
    assert_allclose(found[FIGURES], table(plain, census, **FULL)[FIGURES], rtol=1e-5)


def test_the_units_of_weights_do_not_matter():
    def run(unit):
        survey, census = (frame.assign(people=unit * frame["people"]) for frame in tables(seed=2))
        fitted = fit(survey, transform="log", error_weights="people")
        return table(fitted, sp.Population(census, weights="people"), **ADDITIVE)

    assert_frame_equal(run(1e3), run(1), rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_surveys_rows_changes_nothing(seed):
    survey, census = tables(seed)
    population = sp.Population(census, unit="id", weights="people")
    shuffled = survey.sample(frac=1, random_state=seed)
    found, expected = (table(fit(rows, transform="log"), population, **FULL) for rows in (shuffled, survey))
    assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_censuss_rows_changes_only_the_simulation_noise(seed):
    survey, census = tables(seed)
    fitted, shuffled = fit(survey, transform="log"), census.sample(frac=1, random_state=seed)
    assert_frame_equal(table(fitted, shuffled, **ADDITIVE), table(fitted, census, **ADDITIVE), rtol=1e-9)
    one, other = (predict(fitted, rows, indicators="gini", draws=400).draws for rows in (census, shuffled))
    error = np.sqrt((one.var("draw") + other.var("draw")) / 400)
    assert (np.abs(one.mean("draw") - other.mean("draw")) < 4 * error).all()


@pytest.mark.parametrize("seed", range(3))
def test_relabelled_areas_keep_their_estimates(seed):
    survey, census = tables(seed)
    labels = dict(zip("ABCDEFGH", np.random.default_rng(seed).permutation(8) * 7, strict=True))
    options = ADDITIVE | {"mse": None}
    expected = table(fit(survey, transform="log"), census, **options)
    survey, census, expected = (frame.assign(area=frame["area"].map(labels)) for frame in (survey, census, expected))
    found = table(fit(survey, transform="log"), census, **options)
    assert_frame_equal(found, expected.sort_values("area", kind="stable", ignore_index=True), rtol=1e-8)


@pytest.mark.parametrize("mse", ["conditional", "bootstrap"])
@pytest.mark.parametrize("areas", ["HGFEDCBA", "HCF"])
def test_an_areas_results_do_not_depend_on_the_other_areas_of_the_population(areas, mse):
    survey, census = tables()
    fitted, options = fit(survey, transform="log"), FULL | {"mse": mse}
    found = table(fitted, census.set_index("area").loc[list(areas)].reset_index(), **options)
    whole = table(fitted, census, **options)
    assert_frame_equal(found, whole[whole["area"].isin(list(areas))].reset_index(drop=True), rtol=1e-9)
