"""The main results of Cho and Berg's two papers on informative sampling. `pytest -s` prints the figures."""

import pandas as pd
import pytest

import saeppl as sp
from tests.designs import gamma_design, normal_design
from tests.simulation import plain_indicators, simulate, summarise

pytestmark = pytest.mark.simulation


def runs_of(design, models, indicators, every=1, **options):
    def one_run(rng):
        census, survey = design(rng)
        census = census[census["area"] % every == 0]
        truth = pd.DataFrame(plain_indicators(census["y"].to_numpy().reshape(-1, 100), 155), census["area"].unique())
        truth = truth.rename_axis("area").reset_index().melt("area", var_name="indicator", value_name="truth")
        population, seed = sp.Population(census, unit="unit"), int(rng.integers(2**32))
        return pd.concat(
            model.fit(survey)
            .predict(population, indicators=indicators, threshold=155, seed=seed, n_jobs=1, **options)
            .to_frame()
            .merge(truth)
            .assign(model=name)
            for name, model in models.items()
        )

    return one_run


def biases(table):
    by_run = table.assign(error=table["estimate"] - table["truth"], sampled=table["n_sample"] > 0)
    by_run = (
        by_run.groupby(["model", "indicator", "sampled", "run"])[["error", "truth"]].mean().groupby(level=[0, 1, 2])
    )
    return 100 * pd.DataFrame({"bias": by_run["error"].mean(), "se": by_run["error"].sem()}).div(
        by_run["truth"].mean(), axis=0
    )


def pair(family, informative, **options):
    return {
        name: family("y ~ x", area="area", informative=one, **options)
        for name, one in (("plain", None), ("informative", informative))
    }


@pytest.mark.parametrize("shape", [1, 5])
def test_the_gamma_design(shape):
    models = pair(sp.GammaGamma, sp.Informative("w"))
    one_run = runs_of(lambda rng: gamma_design(rng, shape=shape), models, "mean", mse=None, interval=None, draws=50)
    found = biases(simulate(one_run, 60, seed=1)).droplevel([1, 2])
    print(found.round(2))
    assert found.loc["plain", "bias"] == pytest.approx({1: 10.84, 5: 9.97}[shape], abs=4 * found.loc["plain", "se"])
    assert abs(found.loc["informative", "bias"]) < 1


def test_the_two_stage_normal_design():
    models = pair(sp.NestedError, sp.Informative("w", "aw"), transform="log")
    one_run = runs_of(
        normal_design,
        {"informative": models["informative"]},
        ["mean", "gap", "median", "gini"],
        5,
        replicates=50,
        draws=200,
    )
    table = simulate(one_run, 200, seed=1)
    print(biases(table).round(2), summarise(table).round(4), sep="\n")
