"""The main results of Cho and Berg's two papers on informative sampling. `pytest -s` prints the figures."""

from functools import partial

import pytest

import saeppl as sp
from benchmarks.replications import cho_berg_gamma as gamma
from benchmarks.replications import cho_berg_mse as normal

pytestmark = pytest.mark.simulation

POINT = {"mse": None, "interval": None, "draws": 20, "seed": 1}
NORMAL = {
    name: sp.NestedError("z ~ x", area="area", transform="log", informative=informative)
    for name, informative in (("plain", None), ("informative", normal.INFORMATIVE))
}


@pytest.mark.parametrize("shape", [1, 5])
def test_the_gamma_design(shape):
    models, truth = (
        {"plain": gamma.GAMMA, "informative": gamma.INFORMATIVE},
        partial(gamma.population, shape=shape, b=0.2),
    )
    found = sp.study(models, truth, design=gamma.BY_SIZE, runs=60, **POINT)
    print(found)
    bias, error = 100 * found.to_frame()[["relative_bias", "relative_bias_se"]].to_numpy().T
    assert bias[0] == pytest.approx({1: 10.84, 5: 9.97}[shape], abs=4 * error[0])
    assert abs(bias[1]) < 1


def test_the_two_stage_normal_design():
    found = sp.study(
        {"informative": NORMAL["informative"], "plain": (NORMAL["plain"], {"mse": None, "interval": None})},
        normal.population,
        design=normal.TWO_STAGE,
        indicators=["mean", "gap"],
        threshold=155,
        areas=range(0, 150, 5),
        draws=100,
        replicates=20,
        runs=150,
        seed=1,
    )
    print(found)
    ours, plain = (found.to_frame().query(f"procedure == '{name}'") for name in ("informative", "plain"))
    assert len(ours) == 4 and (ours["relative_bias"].abs() < 0.01 + 3 * ours["relative_bias_se"]).all()
    assert (plain["relative_bias"].abs() > 0.04).all()
    # benchmarks/replications has the runs to place each figure within 93.5% to 96.5%.
    assert (ours["coverage_se"] < 0.01).all() and ((ours["coverage"] - 0.95).abs() < 3.5 * ours["coverage_se"]).all()


def test_with_weights_unrelated_to_y_both_routes_agree():
    truth = partial(normal.population, strength=0)
    results = sp.study(NORMAL, truth, design=normal.TWO_STAGE, areas=range(0, 150, 5), runs=40, **POINT).results
    plain, informative = (results[results["procedure"] == name].reset_index() for name in NORMAL)
    gaps = informative["estimate"] - plain["estimate"]
    assert abs(gaps.mean()) < 3.5 * gaps.groupby(plain["run"]).mean().sem()
    assert (gaps**2).mean() < 0.05 * ((plain["estimate"] - plain["truth"]) ** 2).mean()
