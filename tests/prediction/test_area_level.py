"""An area-level graph, against the closed forms of the normal model that it declares."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeppl as sp

POINT = {"mse": None, "interval": None}


@sp.model(level="area")
def normal(data):
    mean = data.x @ pm.Normal("beta", 0, 10, dims="term")
    theta = pm.Normal("theta", mean, pm.HalfNormal("sigma"), dims="area")
    pm.Normal("y", theta, data["variance"] ** 0.5, observed=data.y)


@pytest.fixture(scope="module")
def areas():
    rng = np.random.default_rng(0)
    x, variance = rng.normal(size=63), rng.uniform(0.1, 0.6, 63)
    y = 1 + x + rng.normal(0, np.sqrt(0.5 + variance))
    return pd.DataFrame({"area": [f"A{number}" for number in range(63)], "x": x, "variance": variance, "y": y})


@pytest.fixture(scope="module")
def fit(areas):
    return normal("y ~ x", area="area").fit(areas[3:])


@pytest.fixture(scope="module")
def truth(areas, fit):
    """θ given the data; the first three areas are unsampled."""
    line, between = fit.params["beta"] @ np.c_[np.ones(63), areas["x"]].T, fit.params["sigma"] ** 2
    weight = np.where(np.arange(63) < 3, 0, between / (between + areas["variance"]))
    return stats.norm(line + weight * (areas["y"].to_numpy() - line), np.sqrt((1 - weight) * between))


def test_a_table_of_covariates_adds_unsampled_areas(areas, fit, truth):
    table = fit.predict(areas[["area", "x"]], mse=None, interval="naive").to_frame()
    assert list(table["area"]) == list(areas["area"]) and set(table["indicator"]) == {"theta"}
    assert_allclose(table["estimate"], truth.mean(), atol=1e-7)
    assert_allclose([table["lower"], table["upper"]], truth.interval(0.95), atol=1e-3)
    assert (table["n_sample"][:3] == 0).all() and table["direct"][:3].isna().all()
    assert_allclose(table["direct"][3:], areas["y"][3:])
    assert fit.predict(areas[:3], **POINT).to_frame()["estimate"].equals(table["estimate"])
    assert_allclose(fit.predict(**POINT).to_frame()["estimate"], table["estimate"][3:])


def test_functions_of_theta(areas, fit, truth):
    indicators = {"exp": np.exp, "high": lambda theta: theta > 1}
    table = fit.predict(areas, indicators=indicators, **POINT).to_frame().set_index("indicator")
    assert_allclose(table.loc["exp", "estimate"], np.exp(truth.mean() + truth.var() / 2), rtol=1e-6)
    assert_allclose(table.loc["high", "estimate"], truth.sf(1), atol=0.002)
    assert_allclose(table.loc["exp", "direct"][3:], np.exp(areas["y"][3:]))


def test_the_mse_is_near_the_second_order_formula(areas, fit, truth):
    """g1 + g2 + 2 g3, less the term for the bias of ML, from Datta and Lahiri."""
    sampled, between = areas[3:], fit.params["sigma"] ** 2
    x, precision = np.c_[np.ones(60), sampled["x"]], 1 / (between + sampled["variance"].to_numpy())
    shrinkage, covariance = sampled["variance"].to_numpy() * precision, np.linalg.inv(x.T * precision @ x)
    leverage, information = np.einsum("ap,pq,aq->a", x, covariance, x), (precision**2).sum()
    extra = shrinkage**2 * (leverage + (4 * precision + precision**2 @ leverage) / information)
    replicates = 1000
    found = fit.predict(interval=None, replicates=replicates, seed=1).to_frame()["mse"] - truth.var()[3:]
    # The noise is mostly that of the bootstrap's estimate of the bias in the area variance.
    noise = np.mean(shrinkage**2) * np.sqrt(2 / information / replicates)
    assert found.mean() == pytest.approx(extra.mean(), abs=4 * noise + 0.1 * extra.mean())


def test_draws_are_independent_between_areas_and_survive_a_pickle(fit, truth):
    estimates = fit.predict(seed=1, **POINT)
    draws = pickle.loads(pickle.dumps(estimates)).draws
    assert draws.equals(estimates.draws) and draws.shape == (1, 60, 500)
    assert_allclose(draws[0].mean("draw"), truth.mean()[3:], atol=1e-3)
    correlations = np.corrcoef(draws[0])[np.triu_indices(60, 1)]
    assert np.abs(correlations).max() < 5 / np.sqrt(500)


def test_row_order_and_threads_change_nothing(areas, fit):
    options = {"replicates": 30, "seed": 2}
    shuffled = normal("y ~ x", area="area").fit(areas[3:].sample(frac=1, random_state=1))
    one = fit.predict(areas, n_jobs=1, **options).to_frame()
    pd.testing.assert_frame_equal(one, shuffled.predict(areas[::-1], n_jobs=3, **options).to_frame())


def test_a_respelt_area_is_not_added_as_unsampled(areas, fit):
    with pytest.warns(sp.SaepplWarning, match="Matched 60 area codes"):
        table = fit.predict(areas.assign(area=areas["area"].str.lower()), **POINT).to_frame()
    assert len(table) == 63


def test_bad_input(areas, fit):
    with pytest.raises(sp.InputError, match="one row per area, but repeats 'A0'"):
        normal("y ~ x", area="area").fit(pd.concat([areas, areas[:1]]))
    with pytest.raises(sp.InputError, match="no column 'variance'"):
        normal("y ~ x", area="area").fit(areas.drop(columns="variance"))
    for arguments, message in [
        ({"indicators": "gini"}, "no units to compute 'gini'"),
        ({"threshold": 3}, "no units to compare"),
        ({"indicators": {"mean": np.mean}}, "entry by entry"),
        ({"population": sp.Population(areas, unit="x")}, "'unit' cannot apply"),
        ({"population": areas.assign(x=np.nan)}, "missing values: 'x' in 3 rows"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            fit.predict(**arguments, **POINT)
