"""The flags that say how files are read, and what is checked before the run."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import saeppl as sp

QUICK = "--mse none --interval none --out out.csv"


def saved():
    return pd.read_csv("out.csv")["estimate"]


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
def test_the_readmes_command_on_a_labelled_stata_survey_and_a_coded_census(run, tables):
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    command = shlex.split(re.search(r"^saeppl (estimate .*\\\n.*)", readme, re.MULTILINE)[1].replace("\\\n", ""))
    schools = dict(enumerate(sorted(tables[1]["education"].unique()), start=1))
    codes = {label: code for code, label in schools.items()}
    survey, census = (
        table.assign(
            district=table["district"].str[1:].astype(int), education=table["education"].astype(str).map(codes)
        )
        for table in tables
    )
    books = {"district": {code: f"Town {code}" for code in range(1, 8)}, "education": schools}
    pyreadstat.write_dta(survey, "survey.dta", variable_value_labels=books)
    census.to_csv("census.csv", index=False)
    assert run(*command, "--seed", 1).status == 0
    found = pd.read_excel("estimates.xlsx", engine="calamine")
    fit = sp.FlexibleNestedError("income ~ age + C(education)", area="district").fit(survey)
    wanted = fit.predict(census, indicators=["mean", "headcount", "gini"], threshold=6000, seed=1)
    assert found["area"].unique().tolist() == list(books["district"].values())
    assert_allclose(found["estimate"], wanted.to_frame()["estimate"], rtol=1e-6, equal_nan=False)
    assert "Town 7" in Path("report.html").read_text(encoding="utf-8")


def test_each_file_has_its_own_flags_and_a_message_names_them(estimate, tables):
    survey, census = (table.assign(age=table["age"] * 100 + 1000) for table in tables)
    survey.to_csv("survey.csv", index=False)
    census.to_csv("census.csv", index=False)
    estimate(QUICK)
    wanted = saved()
    census.assign(age=[f"{age:,}" for age in census["age"]]).to_csv("census.csv", index=False)
    pd.concat([survey, survey[:1].assign(age=-99)]).to_csv("survey.csv", index=False)
    flags = f"{QUICK} --missing-values age=-99 --missing drop"
    assert "give --population-thousands ',' or --population-decimal ','" in estimate(flags).err
    assert "which was read as" in estimate(f"{flags} --population-thousands ,").err
    assert_allclose(saved(), wanted, equal_nan=False)


def test_commas_join_the_columns_of_an_area_code(estimate, tables):
    estimate(QUICK)
    wanted = saved()
    for table, name in zip(tables, ["survey.csv", "census.csv"], strict=True):
        number = table["district"].str[1:].astype(int)
        table.assign(province=number // 4, district=number % 4).to_csv(name, index=False)
    assert estimate(f"{QUICK} --area province,district").status == 0
    assert_allclose(saved(), wanted, equal_nan=False)


@pytest.mark.parametrize("flags", ["--progress --no-progress", "--seed 1 --seed 2"])
def test_a_flag_given_twice_is_never_dropped_in_silence(estimate, flags):
    result = estimate(f"--mse none --interval none {flags}")
    assert re.search(f"{flags.split()[0]} was given [23] times", result.err)
    assert result.status == 0


def test_two_poverty_lines_need_names(estimate):
    asked = "--mse none --interval none --indicators headcount"
    result = estimate(f"{asked} --threshold 5000 --threshold=6000")
    assert result.status == 1 and "name" in result.err
    named = estimate(f"{asked} --threshold food=5000 --threshold upper=60%median").out
    assert "headcount_food" in named and "headcount_upper" in named


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--by stat", "no column 'stat'"),
        ("--by urban --predictor plug-in", "--predictor plug-in is not available"),
        ("--report r.html --shapes b.geojson --shapes-area cod", "no column 'cod'"),
        ("--report r.html --shapes b.geojson", "No column of the boundaries"),
    ],
)
def test_what_could_fail_late_fails_before_the_run(estimate, monkeypatch, flags, message):
    if "shapes" in flags:
        geopandas = pytest.importorskip("geopandas")
        geopandas.GeoDataFrame({"code": ["x"]}, geometry=geopandas.points_from_xy([0], [0]), crs=4326).to_file(
            "b.geojson"
        )
    monkeypatch.setattr(sp.Fit, "predict", lambda *_, **__: pytest.fail("the run began"))
    assert message in estimate(flags).err
