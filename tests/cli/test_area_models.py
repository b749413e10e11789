"""Area-level models on the command line."""

import numpy as np
import pandas as pd
import pytest

import saeppl as sp

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")


@pytest.fixture
def areas(tmp_path):
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=24), rng.integers(20, 60, 24)
    cases = rng.binomial(n, 1 / (1 + np.exp(1 - x / 2 + rng.normal(0, 0.6, 24))))
    table = pd.DataFrame({"area": [f"{code:03d}" for code in range(24)], "x": x, "n": n, "cases": cases, "c": 0.02})
    table = table.assign(y=(cases + 0.5) / (n + 1), se=0.4 / np.sqrt(n), v=0.16 / n)
    table[2:].to_csv(tmp_path / "areas.csv", index=False)
    table[["area", "x", "c"]].to_csv(tmp_path / "all.csv", index=False)
    return table


@pytest.mark.parametrize(
    ("flags", "name", "options", "fitting", "predicting"),
    [
        ("fay-herriot --variance se**2", "FayHerriot", {"variance": "v"}, {}, {}),
        (
            "fay-herriot --variance v --transform log --back-transform crude --method ml --interval direct --mse sumca",
            "FayHerriot",
            {"variance": "v", "transform": "log", "back_transform": "crude"},
            {"method": "ml"},
            {"interval": "direct", "mse": "sumca"},
        ),
        (
            "fay-herriot --transform arcsine --effective-size n --mse jackknife",
            "FayHerriot",
            {"transform": "arcsine", "effective_size": "n"},
            {},
            {"mse": "jackknife"},
        ),
        (
            "fay-herriot --variance v --effect logistic --method prasad-rao --predictor eblup --mse tilted",
            "FayHerriot",
            {"variance": "v", "effect": sp.effects.Logistic()},
            {"method": "prasad-rao"},
            {"predictor": "eblup", "mse": "tilted"},
        ),
        ("binomial-logit --trials n --formula cases~x", "BinomialLogit", {"trials": "n"}, {}, {}),
        ("normal-lognormal --variance v", "NormalLognormal", {"variance": "v"}, {}, {}),
        (
            "measurement-error --variance v --covariate-variance x=c --no-log-scale",
            "MeasurementError",
            {"variance": "v", "covariate_variance": {"x": "c"}, "log_scale": False},
            {},
            {},
        ),
    ],
)
def test_flags_give_what_the_library_gives(run, areas, flags, name, options, fitting, predicting):
    model = getattr(sp, name)("cases ~ x" if "cases" in flags else "y ~ x", area="area", **options)
    wanted = model.fit(areas[2:], **fitting).predict(areas, replicates=40, seed=1, **predicting).to_frame()
    common = "--formula y~x --area area --population all.csv --replicates 40 --seed 1 --out out.parquet --model"
    assert run("estimate", "areas.csv", *common.split(), *flags.split()).status == 0
    pd.testing.assert_frame_equal(
        pd.read_parquet("out.parquet").drop(columns="reliability"), wanted, check_dtype=False, rtol=1e-6
    )


def test_no_population_is_needed(run, areas):
    result = run(
        "estimate", "areas.csv", *["--model", "fay-herriot", "--formula", "y~x", "--area", "area", "--variance", "v"]
    )
    assert "22 areas; analytic MSE; bootstrap 95% intervals" in result.out
    assert "\n002 " in result.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("fay-herriot", "give --variance a column"),
        ("binomial-logit", "--model binomial-logit needs --trials"),
        ("nested-error --variance v", "--variance has no effect with --model nested-error"),
        ("fay-herriot --variance v --threshold 3", "--threshold has no effect with an area-level model"),
        ("fay-herriot --variance v --indicators gini", "no units to compute 'gini'"),
        ("measurement-error --variance v --covariate-variance c", "takes COVARIATE=COLUMN"),
        ("fay-herriot --transform arcsine --effective-size n --mse analytic", "--mse analytic does not apply"),
    ],
)
def test_bad_flags_get_a_message(run, areas, flags, message):
    result = run("estimate", "areas.csv", "--formula", "y~x", "--area", "area", "--model", *flags.split())
    assert result.status == 1 and message in result.err
