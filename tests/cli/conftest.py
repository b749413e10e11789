from types import SimpleNamespace

import pytest

import saeppl as sp
from saeppl.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return run


@pytest.fixture
def tables(tmp_path):
    """A survey of six districts and a census of seven, also saved as survey.csv and census.csv."""
    _, census = sp.datasets.income(1)
    census = census[census["district"] <= "D07"].groupby("district").head(80)
    census = census.assign(line=5000 + 2000 * census["urban"])
    survey = census[census["district"] != "D07"].groupby("district").head(25)
    census = census.drop(columns="income")
    survey.to_csv(tmp_path / "survey.csv", index=False)
    census.to_csv(tmp_path / "census.csv", index=False)
    return survey, census


@pytest.fixture
def estimate(run, tables):
    """`saeppl estimate` on those tables. A flag that is given again replaces the one here."""
    common = ["--formula", "income ~ age + urban", "--area", "district", "--draws", 40, "--seed", 3]

    def estimate(flags="", population="--population census.csv"):
        return run("estimate", "survey.csv", *common, *population.split(), *flags.split())

    return estimate
