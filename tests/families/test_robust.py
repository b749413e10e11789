"""Robust fits, the wild bootstrap and the logit Fay-Herriot, against known answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import saeppl as sp

POINTS = {"mse": None, "interval": None, "seed": 1}
MODEL = sp.NestedError("y ~ x", area="area")
pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")


def units(areas=40, size=10, error_sd=lambda x: 1):
    rng = np.random.default_rng(0)
    area = np.arange(areas).repeat(size)
    x = rng.normal(np.linspace(-2, 2, areas)[area], 0.2)
    return pd.DataFrame(
        {"area": area, "x": x, "y": 5 + 2 * x + rng.normal(0, 0.5, areas)[area] + rng.normal(0, error_sd(x), len(x))}
    )


def test_an_outlier_has_a_bounded_influence():
    table = units()
    far, further = (table.assign(y=table["y"] + size * (table.index == 3)) for size in (1e3, 1e5))
    first, second = (MODEL.fit(one, method="robust").params for one in (far, further))
    assert_allclose(first["beta"], second["beta"], rtol=1e-6)
    assert first["sigma2_e"] < 1.5 < 1000 < MODEL.fit(far).params["sigma2_e"]


def test_a_robust_fit_follows_the_scale_and_ignores_the_order_of_rows():
    table = units()
    fit, other = (
        MODEL.fit(one, method="robust")
        for one in (table, table.assign(y=1e4 * table["y"]).sample(frac=1, random_state=1))
    )
    assert_allclose(other.params["beta"], 1e4 * fit.params["beta"], rtol=1e-6)
    assert other.params["sigma2_u"] == pytest.approx(1e8 * fit.params["sigma2_u"], rel=1e-6)


@pytest.mark.parametrize("options", [{"mse": "conditional"}, {"interval": "calibrated"}, {"mse": "sumca"}])
def test_methods_that_need_a_likelihood_refuse_a_robust_fit(options):
    with pytest.raises(sp.InputError, match=next(iter(options.values()))):
        MODEL.fit(units(), method="robust").predict(units(), **options)


def test_the_wild_bootstrap_follows_an_error_variance_that_the_model_lacks():
    table = units(size=30, error_sd=lambda x: np.exp(x / 2))
    table = table.assign(y=table["y"] - table.groupby("area")["y"].transform("mean") / 2)
    fit, census = MODEL.fit(table), pd.concat([table] * 10)
    wild, plain = (
        fit.predict(census, mse=mse, interval=None, replicates=100, draws=20, seed=1).to_frame()["mse"]
        for mse in ("wild-bootstrap", "bootstrap")
    )
    # The errors' variance grows 25-fold from the first quarter of the areas to the last.
    assert wild[-10:].mean() > 4 * wild[:10].mean() and plain[-10:].mean() < 1.5 * plain[:10].mean()


def test_the_wild_bootstrap_agrees_with_the_parametric_one_under_the_model():
    table = units(size=30)
    wild, plain = (
        MODEL.fit(table).predict(pd.concat([table] * 10), mse=mse, interval=None, draws=20, seed=1).to_frame()["mse"]
        for mse in ("wild-bootstrap", "bootstrap")
    )
    # Each mean is of 200 × 40 squared errors, and the residuals' variance rests on 1,200 units.
    assert wild.mean() / plain.mean() == pytest.approx(1, abs=4 * np.sqrt(2 * 2 / 8000 + 2 / 1200))


def rates():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(30), "x": np.linspace(-1, 1, 30), "n": 200})
    return table.assign(
        y=rng.binomial(200, special.expit(1.5 + 1.5 * table["x"] + rng.normal(0, 0.4, 30))).clip(1, 199) / 200
    )


def test_a_logit_fay_herriot_is_the_plain_one_on_that_scale_with_its_mean_mapped_back():
    table = rates().assign(v=lambda rows: rows["y"] * (1 - rows["y"]) / 200)
    fit = sp.FayHerriot("y ~ x", area="area", variance="v", transform="logit").fit(table)
    logits = table.assign(y=special.logit(table["y"]), v=table["v"] / (table["y"] * (1 - table["y"])) ** 2)
    plain = sp.FayHerriot("y ~ x", area="area", variance="v").fit(logits)
    assert_allclose(fit.params["beta"], plain.params["beta"], rtol=1e-6)
    centres, sds = plain.predict(**POINTS).to_frame()["estimate"], plain.effects["u"]["sd"]
    wanted = [stats.norm(*pair).expect(special.expit) for pair in zip(centres[:3], sds[:3], strict=True)]
    found = fit.predict(replicates=50, seed=1).to_frame()
    assert_allclose(found["estimate"][:3], wanted, rtol=1e-5)
    assert found["lower"].min() > 0 and found["upper"].max() < 1


def test_a_logit_benchmark_meets_its_figure_and_keeps_rates_below_one():
    table = rates()
    fit = sp.FayHerriot("y ~ x", area="area", effective_size="n", transform="logit").fit(table)
    areas = sp.Population(table, weights="n")
    plain, ratio, logit = (
        fit.predict(
            areas, benchmark=method and sp.Benchmark({"theta": 0.9}, method=method), replicates=50, seed=1
        ).to_frame()
        for method in (None, "ratio", "logit")
    )
    assert ratio["estimate"].max() > 1 > logit["estimate"].max() and logit["upper"].max() <= 1
    assert logit["estimate"].mean() == pytest.approx(0.9)
    assert np.ptp(special.logit(logit["estimate"]) - special.logit(plain["estimate"])) < 1e-8


def test_a_robust_fit_with_no_solution_does_not_advise_a_likelihood():
    table = units(areas=10, size=30)
    fit = MODEL.fit(table.assign(y=table["y"] + 1e4 * (table.index == 3)), method="robust")
    (note,) = (note for note in fit.notes if "did not converge" in note)
    assert "outlier" in note and "penalised" not in note


def test_an_outlier_that_inflates_the_area_variance_is_reported():
    table = units(areas=100, size=60)
    assert not MODEL.fit(table, method="robust").notes
    spoilt = MODEL.fit(table.assign(y=table["y"] + 70 * (table.index == 3)), method="robust")
    assert spoilt.params["sigma2_u"] > 0.5 and "inflate the area variance" in spoilt.notes[0]
