import io
import re

import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from saeppl.transforms import BoxCox, Log, Power

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")

POOR = {"indicators": ["headcount"]}


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--model nested-error --transform none", {}),
        ("--transform log --shift 500", {"model": {"transform": Log(500)}}),
        ("--transform log-shift", {"model": {"transform": "log-shift"}}),
        ("--transform box-cox --power 0.3 --shift 9", {"model": {"transform": BoxCox(0.3, 9)}}),
        ("--transform power --power 0.5", {"model": {"transform": Power(0.5)}}),
        ("--error-weights size", {"model": {"error_weights": "size"}}),
        ("--effect student-t --effect-df 9", {"model": {"effect": sp.effects.StudentT(9)}}),
        ("--method adjusted-ml", {"fit": {"method": "adjusted-ml"}}),
        ("--population-weights size", {"population": {"weights": "size"}}),
        ("--unit household", {"population": {"unit": "household"}}),
        ("--excludes-sample", {"population": {"excludes_sample": True}}),
        ("--indicators gini,q25 --n-jobs 2", {"predict": {"indicators": ["gini", "q25"], "n_jobs": 1}}),
        ("--indicators headcount --threshold 6e3", {"predict": {**POOR, "threshold": 6000}}),
        ("--indicators headcount --threshold line", {"predict": {**POOR, "threshold": "line"}}),
        (
            "--indicators headcount --threshold 60%median",
            {"predict": {**POOR, "threshold": lambda y: 0.6 * np.median(y)}},
        ),
        ("--correction none", {"predict": {"mse": sp.mse.Conditional("none")}}),
        ("--mse bootstrap --interval normal", {"predict": {"mse": "bootstrap", "interval": "normal"}}),
        ("--mse none --level 0.8", {"predict": {"mse": None, "level": 0.8}}),
        ("--interval none", {"predict": {"interval": None}}),
    ],
)
def test_flags_give_what_the_library_gives(estimate, tables, flags, arguments):
    survey, census = tables
    model = sp.NestedError("income ~ age + urban", area="district", **arguments.get("model", {}))
    population = sp.Population(census, **arguments.get("population", {}))
    fit = model.fit(survey, **arguments.get("fit", {}))
    wanted = fit.predict(population, draws=40, replicates=10, seed=3, **arguments.get("predict", {}))

    assert estimate(f"{flags} --replicates 10 --out out.parquet").status == 0
    pd.testing.assert_frame_equal(
        pd.read_parquet("out.parquet").drop(columns="reliability"), wanted.to_frame(), check_dtype=False, rtol=1e-9
    )


def test_area_means_give_the_published_corn_estimates(run):
    segments, counties = sp.datasets.corn()
    segments.to_csv("segments.csv", index=False)
    counties.to_parquet("counties.parquet")
    model = ["--formula", "corn ~ corn_pixels + soybean_pixels", "--area", "county"]
    means = ["--area-means", "counties.parquet", "--size", "segments"]

    assert run("estimate", "segments.csv", *model, *means, "--out", "out.csv").status == 0
    table = pd.read_csv("out.csv")
    assert list(table["n_population"]) == list(counties["segments"])
    assert table["estimate"][0] == pytest.approx(122.58, abs=0.01)  # Cerro Gordo, as R's sae gives it


def test_printed_table_shows_the_figures_of_the_file(estimate):
    estimate("--out out.csv")
    table, printed = pd.read_csv("out.csv"), estimate().out
    for row in table.itertuples():
        cells = re.search(rf"^{row.area} .*", printed, re.MULTILINE)[0].replace(",", "").split()
        figures = [float(cells[index]) for index in (1, 2, 4, 5, 7, 8)]
        wanted = [row.estimate, row.mse**0.5, row.lower, row.upper, row.n_sample, row.n_population]
        assert figures == pytest.approx(wanted, abs=0.5)
    assert max(map(len, printed.splitlines())) <= 80


def test_a_seed_that_was_left_out_is_shown_and_repeats_the_run(run, tables):
    command = ["estimate", "survey.csv", "--formula", "income ~ age", "--area", "district", "--population=census.csv"]
    first = run(*command).out
    assert run(*command, "--seed", re.search(r"seed (\d+)", first)[1]).out == first


def test_warnings_are_plain_notes_on_standard_error(estimate, tables):
    survey, _ = tables
    survey.assign(age=survey["age"].mask(np.arange(len(survey)) < 2)).to_csv("survey.csv", index=False)
    assert "drop those rows with --missing drop" in estimate().err

    result = estimate("--missing drop")
    assert result.status == 0
    assert result.err.startswith("Note: Dropped 2 survey rows")
    assert "Warning" not in result.err
    assert "Dropped" not in result.out


def test_progress_goes_to_standard_error_when_asked_for(estimate):
    shown, quiet = estimate("--progress"), estimate("--no-progress")
    assert "100%" in shown.err
    assert "100%" not in quiet.err
    assert shown.out == quiet.out


def _rename_districts(tables, names):
    for table, path in zip(tables, ("survey.csv", "census.csv"), strict=True):
        codes = {f"D{number:02d}": name for number, name in enumerate(names, start=1)}
        table.assign(district=table["district"].map(codes)).to_csv(path, index=False)


@pytest.mark.parametrize(
    "codes",
    [
        ["01001", "01002", "1.10", "1.1", "-9", "1e3", "007"],
        ["NA", "null", "[bold]x[/bold]", "<b>", "[/]", "Zürich, Süd", ":smile:"],
    ],
)
def test_area_codes_stay_as_typed(estimate, tables, codes):
    _rename_districts(tables, codes)
    estimate("--out out.csv")
    estimate("--out out.parquet")
    assert sorted(pd.read_csv("out.csv", dtype=str, keep_default_na=False)["area"]) == sorted(codes)
    assert sorted(pd.read_parquet("out.parquet")["area"]) == sorted(codes)
    assert {line.split("  ")[0] for line in estimate().out.splitlines()} >= set(codes)


def test_area_names_run_in_neither_a_spreadsheet_nor_a_terminal(estimate, tables):
    _rename_districts(tables, ["=SUM(A1)", "\x1b[2J", *"cdefg"])
    assert "apostrophe" in estimate("--out out.csv").err
    assert "'=SUM(A1)" in set(pd.read_csv("out.csv")["area"])
    printed = estimate().out
    assert "\n=SUM(A1) " in printed
    assert "\n\\x1b[2J " in printed


def test_a_terminal_without_accents_still_gets_the_table(estimate, tables, monkeypatch):
    _rename_districts(tables, ["Zürich", *"bcdefg"])
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", terminal)
        assert estimate().status == 0
    assert b"Z\\xfcrich" in terminal.buffer.getvalue()


def test_poverty_map_of_the_spanish_provinces_matches_r(run, reference_data, expected):
    reference = expected("income_ebp_log")
    result = run(
        *("estimate", reference_data("incomedata.csv"), "--formula", reference["formula"], "--area", "prov"),
        *("--transform", "log", "--shift", reference["shift"], "--threshold", reference["threshold"]),
        *("--population", reference_data("Xoutsamp.csv.gz"), "--population-area", "domain", "--excludes-sample"),
        *("--indicators", "headcount,gap,mean,gini", "--draws", 100, "--replicates", 20, "--seed", 1),
        *("--out", "map.csv"),
    )
    assert result.status == 0
    assert "calibrated 95% intervals" in result.err
    assert "The population lacks 47 survey areas" in result.err

    table, by_area = pd.read_csv("map.csv"), reference["per_area"]
    assert len(table) == 20
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    # A 95% interval is about four root MSEs wide, which ties the two computations together.
    assert ((table["upper"] - table["lower"]) / table["mse"] ** 0.5).between(2.5, 6).all()
    rows = {name: group.set_index("area").loc[by_area["area"]] for name, group in table.groupby("indicator")}
    for ours, theirs in (("headcount", "poverty_incidence"), ("gap", "poverty_gap"), ("mean", "mean")):
        np.testing.assert_allclose(rows[ours]["estimate"], by_area[f"{theirs}_exact"], rtol=2e-4)
    assert list(rows["mean"]["n_sample"]) == by_area["n"]
    assert list(rows["mean"]["n_population"]) == by_area["N"]
    assert rows["gini"]["estimate"].between(0.3, 0.37).all()
