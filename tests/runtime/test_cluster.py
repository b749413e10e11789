"""Prediction on a real Dask cluster, whose workers are separate processes on loopback."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import saeppl as sp
from saeppl.cli import main
from saeppl.data.tables import File

pytestmark = pytest.mark.slow

SURVEY, CENSUS = sp.datasets.income()
CENSUS = (
    pd.concat([CENSUS.groupby("district").head(100), SURVEY])
    .drop_duplicates("household")
    .sample(frac=1, random_state=1)
)
FORMULA, OPTIONS = "income ~ age + education", {"threshold": 6000, "draws": 30, "replicates": 10, "seed": 1}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def fit():
    return sp.NestedError(FORMULA, area="district", transform="log").fit(SURVEY)


@pytest.fixture
def files(tmp_path):
    CENSUS.to_parquet(tmp_path / "census.parquet", row_group_size=500)
    CENSUS.to_csv(tmp_path / "census.csv", index=False)
    return tmp_path


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), rtol=1e-10, atol=0)
    np.testing.assert_allclose(first.draws, second.draws, rtol=1e-10)


@pytest.mark.parametrize("name", ["census.parquet", "census.csv"])
def test_workers_read_the_file_and_give_the_local_numbers(client, fit, files, name, monkeypatch):
    population = sp.Population(files / name, weights="size", unit="household")
    options = {"indicators": ["mean", "headcount", "gini"], "mse": "bootstrap", **OPTIONS}
    local = fit.predict(population, **options)
    monkeypatch.setattr(File, "chunks", lambda *_, **__: pytest.fail("this process read the census"))
    assert_same(fit.predict(population, client=client, **options), local)


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")  # the formula leaves out a covariate
def test_the_flexible_model_with_clusters(client, tmp_path):
    survey, census = (table.assign(psu=table["household"] % 3) for table in (SURVEY, CENSUS))
    census.to_parquet(tmp_path / "census.parquet", row_group_size=500)
    fit = sp.FlexibleNestedError(FORMULA, area="district", cluster="psu").fit(survey)
    options = {"population": tmp_path / "census.parquet", "indicators": ["mean", "gini"], **OPTIONS}
    assert_same(fit.predict(client=client, **options), fit.predict(**options))


def test_a_users_own_model_and_indicator(client):
    import pymc as pm

    @sp.model
    def gamma(data):
        u = pm.Normal("u", 0, pm.HalfNormal("sigma"), dims="area")
        mean, shape = pm.math.exp(data.x @ pm.Normal("beta", dims="term") + u[data.area]), pm.HalfNormal("shape")
        pm.Gamma("y", alpha=shape, beta=shape / mean, observed=data.y)

    fit, options = (
        gamma(FORMULA, area="district").fit(SURVEY),
        {"indicators": {"spread": lambda y: np.log(y).std()}, **OPTIONS},
    )
    assert_same(fit.predict(CENSUS, client=client, **options), fit.predict(CENSUS, **options))


def test_an_area_level_model(client):
    fit = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2").fit(sp.datasets.milk())
    assert_same(fit.predict(seed=1, client=client), fit.predict(seed=1))


def test_a_worker_that_is_killed_part_way(client, fit, files):
    here, calls, marker = os.getpid(), [], files / "killed"

    def fatal(y):
        calls.append(1)
        if os.getpid() != here and len(calls) == 500 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return y.max()

    options = {"indicators": {"highest": fatal}, **OPTIONS}
    found = fit.predict(files / "census.parquet", client=client, **options)
    assert marker.exists()
    assert_same(found, fit.predict(files / "census.parquet", **options))


def test_a_fault_that_a_worker_finds_is_an_input_error(client, fit, files):
    CENSUS.assign(education=CENSUS["education"].replace("primary", "none")).to_parquet(files / "bad.parquet")
    with pytest.raises(sp.InputError, match="categories that the survey lacks: 'none'"):
        fit.predict(files / "bad.parquet", client=client, **OPTIONS)
    with pytest.raises(sp.InputError, match=r"must be a dask\.distributed\.Client"):
        fit.predict(CENSUS, client="tcp://127.0.0.1:1")


def test_the_scheduler_flag(client, fit, files, monkeypatch):
    monkeypatch.chdir(files)
    SURVEY.to_csv("survey.csv", index=False)
    flags = "--area district --transform log --population census.parquet --draws 30 --replicates 10 --seed 1"
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "estimate",
                "survey.csv",
                "--formula",
                FORMULA,
                *flags.split(),
                "--scheduler",
                client.scheduler.address,
                "--out",
                "out.parquet",
            ]
        )
    pd.testing.assert_frame_equal(
        pd.read_parquet("out.parquet").drop(columns="reliability"),
        fit.predict(CENSUS, **OPTIONS).to_frame(),
        check_dtype=False,
    )


def test_a_study_gives_the_local_numbers(client, fit):
    options = {"population": CENSUS, "design": sp.designs.SimpleRandom(300), "areas": ["D01"], "runs": 6, **OPTIONS}
    there, here = (sp.study(fit, fit, **options, **where) for where in ({"client": client}, {"n_jobs": 1}))
    pd.testing.assert_frame_equal(there.results, here.results, rtol=1e-10)


def test_a_cluster_without_workers_is_reported_and_a_closed_one_refused(fit, monkeypatch):
    monkeypatch.setattr("saeppl.runtime.cluster._PATIENCE_SECONDS", 0.2)
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster, set_as_default=False) as idle,
        pytest.raises(sp.SaepplWarning, match="has no workers"),  # the tests turn a warning into an error
    ):
        fit.predict(CENSUS, client=idle, **OPTIONS)
    with pytest.raises(sp.InputError, match="client is closed"):
        fit.predict(CENSUS, client=idle, **OPTIONS)
