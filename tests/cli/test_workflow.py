"""From an office's own files to a workbook and a report."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saeppl as sp

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")


@pytest.mark.slow
def test_austria_from_a_windows_file_to_a_benchmarked_workbook(run, reference_data):
    clean, census = reference_data("eusilcA_smp.csv"), reference_data("eusilcA_pop.csv.gz")
    survey = pd.read_csv(clean)
    survey.to_csv("Stichprobe.csv", sep=";", decimal=",", encoding="cp1252", lineterminator="\r\n", index=False)
    assert b"\xf6" in Path("Stichprobe.csv").read_bytes()
    flags = ["--formula", "eqIncome ~ gender + eqsize + cash + self_empl + age_ben", "--population", census]
    flags += shlex.split("--area district --transform log --weights weight --indicators mean,headcount --seed 1")
    flags += shlex.split("--threshold 60%median --by state --benchmark direct --draws 40 --replicates 10")

    assert run("estimate", "Stichprobe.csv", *flags, "--out", "out.xlsx", "--report", "report.html").status == 0
    assert run("estimate", clean, *flags, "--out", "clean.xlsx").status == 0
    sheets, wanted = (pd.read_excel(name, None, engine="openpyxl") for name in ("out.xlsx", "clean.xlsx"))
    national = np.average(survey["eqIncome"], weights=survey["weight"])
    for level, areas in (("district", 94), ("state", 9)):
        pd.testing.assert_frame_equal(sheets[level], wanted[level], check_exact=True)
        means = sheets[level].query("indicator == 'mean'")
        assert len(means) == areas and (means["lower"] < means["estimate"]).all()
        assert np.average(means["estimate"], weights=means["n_population"]) == pytest.approx(national)
    report = Path("report.html").read_text(encoding="utf-8")
    for part in (
        "Estimates by district",
        "Estimates by state",
        "Benchmarks",
        "Mödling",
        "saeppl estimate Stichprobe.csv",
    ):
        assert part in report


def test_direct_estimates_feed_an_area_level_model(run, tables):
    survey, census = tables
    census.groupby("district", as_index=False)["urban"].mean().to_csv("areas.csv", index=False)
    flags = "--response income --area district --weights size --areas areas.csv --out direct.csv"
    assert run("direct", "survey.csv", *flags.split()).status == 0
    wanted = sp.direct(survey, "income", area="district", weights="size").to_frame()
    np.testing.assert_allclose(pd.read_csv("direct.csv")[["estimate", "mse"]], wanted[["estimate", "mse"]])
    result = run(
        "estimate",
        "direct.csv",
        *shlex.split("--model fay-herriot --formula estimate~urban --area area --variance mse"),
    )
    assert result.status == 0 and len(re.findall(r"^D0\d ", result.out, re.MULTILINE)) == 6


def test_the_check_lists_its_findings(run, tables):
    tables[1].assign(age=tables[1]["age"] + 100).to_csv("census.csv", index=False)
    result = run("check", "survey.csv", *shlex.split("--formula income~age --area district --population census.csv"))
    assert "6 matched, 1 unsampled" in result.out and "The distribution of 'age' differs" in result.out


def test_regional_figures_come_from_a_file(estimate, tables):
    tables[1].assign(state=np.where(tables[1]["district"] < "D04", "01", "02")).to_csv("census.csv", index=False)
    Path("figures.csv").write_text("state;mean\n01;11000,5\n02;12000\n")
    flags = "--by state --benchmark figures.csv --benchmark-by state --benchmark-method difference --replicates 10"
    assert estimate(f"{flags} --cv-bands 1%,2% --out out.parquet").status == 0
    states = pd.read_parquet("out.parquet").query("level == 'state'")
    assert dict(zip(states["area"], states["estimate"], strict=True)) == pytest.approx({"01": 11000.5, "02": 12000})
    assert set(states["reliability"]) == {"unreliable"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--benchmark direct", "Fit with --weights"),
        ("--benchmark 19000", "--benchmark takes direct"),
        ("--benchmark-by urban", "no effect without --benchmark"),
        ("--by state", "no column 'state'"),
        ("--cv-bands 16.5,33.3 --out out.csv", "two increasing CVs"),
        ("--report report.pdf", "must end in .html"),
        ("--shapes map.geojson", "no effect without --report"),
    ],
)
def test_refusals(estimate, flags, message):
    result = estimate(flags)
    assert result.status == 1 and message in result.err
