"""Every prediction compares the population and its own overall figure with the survey."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from saeppl.diagnostics.covariate_checks import FAR_OUTSIDE

QUICK = {"mse": None, "interval": None, "seed": 1, "draws": 100}


def tables(seed=0, areas=12, units=200, sampled=25):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), units)
    census = pd.DataFrame({"area": area, "age": rng.normal(40 + area, 10), "male": rng.integers(0, 2, len(area))})
    census = census.assign(
        kind=rng.choice(["own", "rent"], len(area), p=[0.8, 0.2]), size=rng.integers(1, 7, len(area))
    )
    line = 7 + 0.03 * census["age"] + 0.1 * census["male"] - 0.1 * census["size"] + rng.normal(0, 0.3, areas)[area]
    survey = census.assign(y=np.exp(line + rng.normal(0, 0.4, len(area))), w=units / sampled)
    return survey.groupby("area").head(sampled).reset_index(drop=True), census


def fit(survey, formula="y ~ age + male + kind", transform="log"):
    return sp.NestedError(formula, area="area", transform=transform).fit(survey, weights="w")


def noted(fitted, population, **options):
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        return fitted.predict(population, **QUICK | options)


@pytest.mark.parametrize("by", [None, "kind"])
@pytest.mark.parametrize(
    ("name", "recoded"),
    [
        ("male", lambda census: census["male"] + 1),
        ("age", lambda census: census["age"] / 10),
        ("age", lambda census: 45.5 + (census["age"] - 45.5) / 10),
        ("age", lambda census: census["age"] * 12),
        ("kind", lambda census: census["kind"].map({"own": "rent", "rent": "own"})),
    ],
)
def test_a_covariate_that_is_coded_differently_is_named(name, recoded, by):
    survey, census = tables()
    notes = " ".join(noted(fit(survey), census.assign(**{name: recoded(census)}), by=by).notes)
    assert [one for one in ("age", "male", "kind") if repr(one) in notes] == [name]


def test_the_figures_in_the_note_are_the_two_means():
    survey, census = tables()
    expected = f"'male' has mean {survey['male'].mean():.4g} in the survey and {census['male'].mean() + 1:.4g} in the"
    assert expected in " ".join(noted(fit(survey), census.assign(male=census["male"] + 1)).notes)


def test_honest_tables_bring_no_note_even_for_a_few_areas():
    for seed in range(25):
        survey, census = tables(seed, sampled=5 + seed)
        fitted = fit(survey, "y ~ age + I(age**2) + male * kind + size")
        for population in (census, census.query("area < 3")):
            notes = noted(fitted, population, indicators=["mean", "total", "headcount", "gap"], threshold=2000).notes
            assert not [note for note in notes if "lacks" not in note]


@pytest.mark.parametrize("transform", ["log", None])
def test_a_cell_that_wrecks_an_area_is_named_and_flagged(transform):
    survey, census = tables()
    census.loc[450, "age"] = 9999 if transform is None else 999
    fitted = fit(survey, transform=transform)
    found = noted(fitted, census)
    assert "In 1 row of the population, 'age' lies far outside the survey's range" in " ".join(found.notes)
    assert found.flags.set_index("area")["problem"].to_dict() == {2: FAR_OUTSIDE}
    assert "'age' lies far outside" in " ".join(fitted.check_population(census).problems)


def test_a_far_cell_that_moves_nothing_is_let_be():
    survey, census = tables()
    census.loc[450, "age"] = 200
    assert not fit(survey, transform=None).predict(census, **QUICK).notes


def test_an_unsampled_area_far_outside_the_range_is_flagged():
    milk = sp.datasets.milk().assign(x=lambda table: np.sin(np.arange(len(table))))
    fitted = sp.FayHerriot("expenditure ~ x", area="area", variance="std_error**2").fit(milk)
    found = noted(fitted, pd.DataFrame({"area": [100, 101], "x": [0.5, -999], "std_error": 1.0}))
    assert found.flags["area"].tolist() == [101] and "out to -999" in " ".join(found.notes)


@pytest.mark.filterwarnings("ignore:The area variance")
def test_an_overall_figure_far_from_the_direct_one_is_reported():
    survey, census = tables()
    survey.loc[::4, "y"] = 0
    notes = " ".join(noted(fit(survey, transform=sp.transforms.Log(shift=1)), census).notes)
    assert f"and {survey['y'].mean():.4g} in the survey" in notes


def test_a_shift_is_not_fitted_to_a_heap_of_zeros():
    survey, _ = tables()
    survey.loc[::2, "y"] = 0
    with pytest.raises(sp.InputError, match="'y' is zero in 150 of 300 rows"):
        fit(survey, transform="log-shift")
    with pytest.raises(sp.InputError, match="too many for transform='log-shift'"):
        fit(survey)


@pytest.mark.parametrize("line", [lambda y: 0.6 * np.mean(y), lambda y, weights: 0.6 * np.average(y, weights=weights)])
@pytest.mark.parametrize("scale", [1, 0.7])
def test_a_relative_line_counts_people_when_the_population_does(line, scale):
    survey, census = (table.assign(size=table["size"] * scale) for table in tables())
    options = {"indicators": "headcount", "threshold": line}
    found = noted(fit(survey), sp.Population(census, weights="size"), **options)
    assert found.settings["threshold"] == pytest.approx(0.6 * np.average(survey["y"], weights=survey["size"]), rel=1e-4)
    without = noted(fit(survey.drop(columns="size")), sp.Population(census, weights="size"), **options)
    assert "not of its people" in " ".join(without.notes)


@pytest.mark.parametrize("by", [None, "kind"])
@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_draws_move_with_a_benchmark(method, by):
    survey, census = tables()
    fitted = fit(survey)
    before = noted(fitted, census, by=by)
    after = noted(fitted, census, by=by, benchmark=sp.Benchmark({"mean": 1.3 * survey["y"].mean()}, method=method))
    old, new = (result.to_frame()["estimate"].to_numpy()[:, None] for result in (before, after))
    assert (new > 1.1 * old).all()
    assert_allclose(after.draws[0], before.draws[0] * new / old if method == "ratio" else before.draws[0] + new - old)
