"""Changes, ranks and chances, and the flags that choose covariates and explain an area."""

import html
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saeppl as sp

ASKED = "--transform log --indicators headcount,mean --threshold 6000 --replicates 10 --by all"


def test_ranks_and_chances_are_the_librarys(estimate):
    assert estimate(f"{ASKED} --out out.saeppl").status == 0
    assert estimate(f"{ASKED} --ranks --exceeds 0.2 --out out.csv").status == 0
    stored, table = sp.load("out.saeppl")[0], pd.read_csv("out.csv").query("level == 'district'")
    rates, means = (table[table["indicator"] == name] for name in ("headcount", "mean"))
    np.testing.assert_allclose(rates["chance_above"], stored.exceeds(0.2))
    np.testing.assert_array_equal(means["rank_upper"], stored.ranks("mean")["upper"])
    assert means["chance_above"].isna().all()
    assert "rank_lower" in estimate(f"{ASKED} --ranks").out


def test_the_change_between_two_saved_results(estimate, run, tables):
    assert estimate(f"{ASKED} --out earlier.saeppl").status == 0
    tables[0].assign(income=1.5 * tables[0]["income"]).to_csv("survey.csv", index=False)
    assert estimate(f"{ASKED} --out later.saeppl").status == 0
    assert run("change", "earlier.saeppl", "later.saeppl", "--exceeds", "mean=0", "--out", "change.csv").status == 0
    means = pd.read_csv("change.csv").query("level == 'district' and indicator == 'mean'")
    earlier = sp.load("earlier.saeppl")[0].to_frame().query("indicator == 'mean'")
    np.testing.assert_allclose(means["estimate"], earlier["estimate"] / 2, rtol=1e-5)
    assert (means["chance_above"] > 0.5).all()
    assert "Changes between two surveys for 7 areas" in run("change", "earlier.saeppl", "later.saeppl").out


@pytest.mark.parametrize("lines", ["60%median", "food=4000,upper=60%median"])
def test_the_change_under_a_line_that_moves_with_the_survey(estimate, run, tables, lines):
    asked = f"--transform log --indicators headcount --threshold {lines} --replicates 10"
    assert estimate(f"{asked} --out earlier.saeppl").status == 0
    tables[0].assign(income=1.5 * tables[0]["income"]).to_csv("survey.csv", index=False)
    assert estimate(f"{asked} --out later.saeppl").status == 0
    result = run("change", "earlier.saeppl", "later.saeppl")
    assert result.status == 0 and result.err.count("differs between the two results") == 1
    assert "{" not in result.out + result.err


def test_choosing_and_explaining(estimate):
    result = estimate(
        "--transform log --select lasso --candidates education,size --explain D01 --explain-out why.csv "
        "--mse none --interval none --out out.csv"
    )
    assert result.status == 0 and "add education" in result.err
    assert pd.read_csv("why.csv")["figure"].iloc[-1] == pytest.approx(pd.read_csv("out.csv")["estimate"][0])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--exceeds high", "takes one number"),
        ("--exceeds gini=0.3 --replicates 10", "'gini'"),
        ("--ranks --mse none", "no effect with --mse none"),
        ("--ranks --out out.saeppl", "keeps the draws"),
    ],
)
def test_refusals(estimate, flags, message):
    result = estimate(flags)
    assert result.status == 1 and message in result.err


def test_the_reports_command_repeats_a_run_that_had_no_seed(run, tables):
    flags = "--formula income~age --area district --population census.csv --indicators gini --replicates 10 --draws 20"
    assert run("estimate", "survey.csv", *flags.split(), "--out", "out.csv", "--report", "report.html").status == 0
    first = Path("out.csv").read_text(encoding="utf-8")
    command = html.unescape(re.search("<pre>(.*?)</pre>", Path("report.html").read_text(encoding="utf-8"))[1])
    assert run(*shlex.split(command)[1:]).status == 0 and Path("out.csv").read_text(encoding="utf-8") == first


def test_a_benchmark_file_serves_an_indicator_at_a_named_line(estimate, tables):
    tables[1].assign(region="north").to_csv("census.csv", index=False)
    pd.DataFrame({"region": ["north"], "mean": 13_000, "headcount_food": 0.05}).to_csv("figures.csv", index=False)
    result = estimate(
        "--transform log --indicators mean,headcount --threshold food=4000,upper=6000 --benchmark figures.csv "
        "--benchmark-by region --by region --mse none --interval none --out out.csv"
    )
    assert result.status == 0
    region = pd.read_csv("out.csv").query("level == 'region'").set_index("indicator")["estimate"]
    np.testing.assert_allclose(region[["mean", "headcount_food"]], [13_000, 0.05])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("district,light\n" + "".join(f"D0{at},{at}.5{'-' * (at == 2)}\n" for at in range(1, 8)), "correct the file"),
        ("", "area covariates is empty"),
    ],
)
def test_a_faulty_file_of_area_covariates_is_explained_without_flags_that_it_lacks(estimate, text, message):
    Path("areas.csv").write_text(text, encoding="utf-8")
    result = estimate("--formula income~light --area-covariates areas.csv")
    assert result.status == 1 and message in result.err and "--missing" not in result.err


def test_area_covariates_for_a_survey_without_any_area_code(estimate, tables):
    tables[0].assign(district=None).to_csv("survey.csv", index=False)
    pd.DataFrame({"district": ["D01", "D02"], "light": [1, 2]}).to_csv("areas.csv", index=False)
    result = estimate("--formula income~light --area-covariates areas.csv")
    assert result.status == 1 and "'district'" in result.err and "missing" in result.err
