import errno
from pathlib import Path

import pytest

import saeppl as sp


def assert_refused(result, message):
    assert result.status == 1
    assert result.out == ""
    assert result.err.splitlines()[-1].startswith("Error: ")
    assert message in result.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--shift 1", "--shift has no effect without --transform"),
        ("--transform log-shift --shift 1", "--shift has no effect with --transform log-shift"),
        ("--transform log --power 0", "--power has no effect with --transform log"),
        ("--transform power", "--transform power needs --power"),
        ("--effect-df 9", "--effect-df has no effect without --effect"),
        ("--effect laplace --effect-shape 2", "--effect-shape has no effect with --effect laplace"),
        ("--size size", "--size has no effect without --area-means"),
        ("--area-means census.csv", "--population or --area-means, but not both"),
        ("--threshold 5000", "--threshold has no effect unless"),
        ("--mse bootstrap --correction additive", "--correction has no effect with --mse bootstrap"),
        ("--interval none --level 0.95", "--level has no effect with --interval none"),
        ("--mse none --interval naive --replicates 50", "--replicates has no effect"),
        ("--mse none --interval normal", "--interval normal is built from the MSE, so it cannot go with --mse none"),
        ("--unit household --excludes-sample", "Give --unit if the table includes the sampled units, or --excludes-"),
        ("--model nested", "--model nested is not available here. Did you mean 'nested-error'?"),
        ("--engine fast", "--engine fast is not available"),
        ("--indicators gin", "Did you mean 'gini'?"),
        ("--indicators ,", "at least one indicator"),
        ("--indicators gap", "such as 60%median"),
        ("--indicators gap --threshold 60%", "Did you mean 60%median?"),
        ("--indicators gap --threshold nan", "one positive number"),
        ("--level 95", "--level must lie between 0 and 1"),
        ("--n-jobs 0", "--n-jobs must be a whole number"),
        ("--area distrct", "Did you mean 'district'?"),
        ("--area [/red]", "no column '[/red]'"),
        ("--population-area region", "The population has no column 'region'"),
        ("--population absent.csv", "'absent.csv' does not exist"),
        ("--draws 1000000000", "past the limit"),
    ],
)
def test_bad_flags_get_a_message(estimate, flags, message):
    assert_refused(estimate(flags), message)


@pytest.mark.parametrize(
    ("population", "message"),
    [
        ("", "give --population or --area-means"),
        ("--population-area district", "--population-area has no effect without"),
        ("--area-means census.csv --unit household", "--unit has no effect without --population"),
        ("--area-means census.csv --excludes-sample --population-weights size", "--excludes-sample have no effect"),
    ],
)
def test_flags_of_another_kind_of_population_get_a_message(estimate, population, message):
    assert_refused(estimate(population=population), message)


@pytest.mark.parametrize(
    ("rewrite", "message"),
    [
        (lambda text: b"", "is empty"),
        (lambda text: text.splitlines()[0].encode(), "has no rows"),
        (lambda text: text.replace(",", " ").encode(), "commas, semicolons, tabs or bars"),
        (lambda text: f"{text}17,D0".encode(), "line 152 does not fit the header"),
        (lambda text: b"PK\3\4\0\0\1" * 9, "it is not text"),
    ],
)
def test_other_shapes_of_csv_get_a_message_that_names_the_cause(estimate, rewrite, message):
    survey = Path("survey.csv")
    survey.write_bytes(rewrite(survey.read_text()))
    assert_refused(estimate(), message)


def test_a_broken_workbook_gets_a_message(estimate):
    Path("census.xlsx").write_bytes(b"PK")
    assert_refused(estimate("--population census.xlsx"), "'census.xlsx' cannot be read")


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("out.xls", "must end in .csv or .parquet or .xlsx"),
        ("absent/out.csv", "there is no folder"),
        ("survey.csv", "would change the input"),
        ("./census.csv", "would change the input"),
    ],
)
def test_a_bad_destination_is_refused_before_the_fit(estimate, monkeypatch, out, message):
    monkeypatch.setattr(sp.NestedError, "fit", lambda *_, **__: pytest.fail("the fit started"))
    assert_refused(estimate(f"--out {out}"), message)


def test_a_full_disk_gets_a_message_and_keeps_the_old_file(estimate, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("out.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    assert_refused(estimate("--out out.csv"), "No space left on device: 'out.csv'")
    assert Path("out.csv").read_text() == "old"
