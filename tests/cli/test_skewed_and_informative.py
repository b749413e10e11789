import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from tests.designs import normal_design

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
COMMON = "--formula y~x --area area --population census.parquet --draws 40 --replicates 10 --seed 3 --out out.parquet"


@pytest.fixture
def command(run, tmp_path):
    census, survey = normal_design(np.random.default_rng(1))
    survey.to_parquet(tmp_path / "survey.parquet")
    census.query("area < 4").to_parquet(tmp_path / "census.parquet")
    return lambda flags: run("estimate", "survey.parquet", *COMMON.split(), *flags.split())


@pytest.mark.parametrize(
    ("flags", "family", "model", "options"),
    [
        ("--model gamma-gamma --predictor plug-in", sp.GammaGamma, {}, {"predictor": "plug-in"}),
        ("--model gamma-glmm --effect logistic", sp.GammaGLMM, {"effect": sp.effects.Logistic()}, {}),
        (
            "--mse double-bootstrap --correction additive",
            sp.NestedError,
            {},
            {"mse": sp.mse.DoubleBootstrap("additive")},
        ),
        ("--model gamma-gamma --informative w", sp.GammaGamma, {"informative": sp.Informative("w")}, {}),
        (
            "--informative w --area-weights aw --interaction",
            sp.NestedError,
            {"informative": sp.Informative("w", "aw", interaction=True)},
            {},
        ),
    ],
)
def test_flags_give_what_the_library_gives(command, flags, family, model, options):
    assert command(flags).status == 0
    fit = family("y ~ x", area="area", **model).fit("survey.parquet")
    wanted = fit.predict("census.parquet", draws=40, replicates=10, seed=3, **options)
    pd.testing.assert_frame_equal(
        pd.read_parquet("out.parquet").drop(columns="reliability"), wanted.to_frame(), check_dtype=False
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--area-weights aw", "--area-weights has no effect without --informative"),
        ("--model gamma-gamma --transform log", "--transform has no effect with --model gamma-gamma"),
        ("--informative w --mse sumca", "--mse sumca does not apply here"),
    ],
)
def test_refusals(command, flags, message):
    result = command(flags)
    assert result.status == 1 and message in result.err
