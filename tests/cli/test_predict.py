"""`saeppl estimate --save-fit`, and then `saeppl predict`."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import saeppl as sp
from tests.storage.cases import SAMPLES

SAMPLE = SAMPLES / "format-1"
FLAGS = "--population census.csv --indicators mean,headcount --threshold 60%median --unit household --by urban"


def test_a_new_process_repeats_the_run_without_the_survey(estimate, monkeypatch):
    first = estimate(f"--transform log --save-fit fit.saeppl --keep household,size --out first.csv {FLAGS}", "")
    assert first.status == 0 and "Saved the fit" in first.err and "--keep" not in first.err
    Path("survey.csv").unlink()
    monkeypatch.setenv("PYTHONPATH", str(Path(sp.__file__).parents[1]))
    command = f"-m saeppl predict fit.saeppl {FLAGS} --draws 40 --seed 3 --out second.csv"
    subprocess.run([sys.executable, *command.split()], check=True, capture_output=True)
    assert Path("second.csv").read_text() == Path("first.csv").read_text()


def test_a_fit_is_saved_without_a_population_and_results_are_stored_whole(run, tables):
    fitted = run("estimate", "survey.csv", "--formula", "income ~ age", "--area", "district", "--save-fit", "f.saeppl")
    assert fitted.status == 0 and "sigma2_u" in fitted.out
    predict = [
        "predict",
        "f.saeppl",
        "--population",
        "census.csv",
        "--draws",
        20,
        "--mse",
        "none",
        "--interval",
        "none",
    ]
    assert run(*predict, "--out", "e.saeppl").status == 0
    assert len(sp.load("e.saeppl").to_frame()) == 7
    assert sp.load("e.saeppl").settings["command"].startswith("saeppl predict f.saeppl")
    assert "--keep household" in run(*predict, "--unit", "household").err
    assert "would change the input" in run(*predict, "--out", "f.saeppl").err
    assert "holds estimates and not a fit" in run("predict", "e.saeppl").err
    assert "No such option" in run(*predict, "--transform", "log").err


@pytest.mark.parametrize(
    ("flags", "population", "message"),
    [
        ("--keep size", "--population census.csv", "--keep has no effect without --save-fit"),
        ("--save-fit f.pkl", "--population census.csv", "must end in .saeppl"),
        ("--save-fit f.saeppl --out f.saeppl", "--population census.csv", "the same file"),
        ("--save-fit f.saeppl --keep sise", "--population census.csv", "Did you mean 'size'"),
        ("--save-fit f.saeppl", "", "--draws and --seed have no effect without --population"),
    ],
)
def test_flags_that_cannot_work_are_refused(estimate, flags, population, message):
    result = estimate(flags, population)
    assert result.status == 1 and message in result.err
    assert not Path("f.saeppl").exists()


def test_a_column_that_the_run_used_and_the_fit_lacks_is_named(estimate):
    result = estimate("--save-fit f.saeppl --unit household --mse none --interval none")
    assert result.status == 0 and "lacks the survey's 'household'" in result.err


@pytest.mark.parametrize("lines", ["line", "low=4000,own=line"])
def test_a_column_of_poverty_lines_that_the_fit_lacks_is_named(estimate, lines):
    result = estimate(f"--save-fit f.saeppl --indicators headcount --threshold {lines} --mse none --interval none")
    assert result.status == 0 and "lacks the survey's 'line'" in result.err


def test_a_change_over_time_comes_from_a_saved_fit(run):
    assert run("predict", SAMPLE / "space-time.saeppl", "--change", 2019, 2021, "--out", "c.csv").status == 0
    assert len(pd.read_csv("c.csv")) == 12
    assert "the saved model has none" in run("predict", SAMPLE / "fay-herriot.saeppl", "--change", 1, 2).err


def test_your_own_model_is_named_by_its_file(run):
    Path("mine.py").write_text("from tests.storage.cases import own_areas as mine\n")
    predict = ["predict", SAMPLE / "own-areas.saeppl", "--mse", "none", "--interval", "none"]
    assert "Give it as --model FILE.py:NAME" in run(*predict).err
    assert "theta" in run(*predict, "--model", "mine.py:mine").out
    assert "only for your own model" in run(*predict, "--model", "fay-herriot").err
