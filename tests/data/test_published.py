"""Published estimates and margins of error, turned into logs and their variances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from tests.nan_guard import expecting_nan


@pytest.mark.parametrize(("level", "z"), [(0.90, 1.644854), (0.95, 1.959964)])
def test_the_variance_is_that_of_the_log_of_a_simulated_estimate(level, z):
    draws = np.log(np.random.default_rng(0).normal(5000, 100, 200_000))
    log_y, variance = sp.log_estimates([5000], [100 * z], level=level)
    assert_allclose([log_y[0], variance[0]], [np.log(5000), 0.02**2], rtol=1e-6)
    assert variance[0] == pytest.approx(draws.var(), rel=4 * (2 / len(draws)) ** 0.5)


def test_the_authors_inputs(reference_data):
    table = pd.read_csv(reference_data("saipe.csv"))
    found = sp.log_estimates(table["y"], 1.644854 * table["var_y"] ** 0.5, level=0.9)
    assert_allclose(found, table[["log_y", "psi"]].T, rtol=1e-5)


def test_gaps_stay_and_a_margin_may_be_zero():
    table = pd.DataFrame({"y": ["10", None, "30"], "moe": pd.array([0, 1, None], dtype="Int64")}, index=[7, 3, 5])
    table["log_y"], table["psi"] = sp.log_estimates(table["y"], table["moe"], level=0.9)
    with expecting_nan():
        assert_allclose(table[["log_y", "psi"]], [[np.log(10), 0], [np.nan, np.nan], [np.log(30), np.nan]])


@pytest.mark.parametrize(
    ("estimates", "margins", "level", "message"),
    [
        ([1, 0], [1, 1], 0.9, "above zero, but found 0.0 in row 1"),
        ([1, 2], [1, -555555555], 0.9, "cannot be negative"),
        ([1, 2], ["1", "*****"], 0.9, "margins must be numbers"),
        ([1, np.inf], [1, 1], 0.9, "estimates must be numbers"),
        ([1, 2], [1], 0.9, "2 estimates but 1 margin"),
        ("y", "moe", 0.9, "one column of numbers"),
        (pd.Series([1, 2]), pd.Series([1, 2], index=[1, 0]), 0.9, "different indexes"),
        ([1], [1], 90, "between 0 and 1"),
    ],
)
def test_refusals(estimates, margins, level, message):
    with pytest.raises(sp.InputError, match=message):
        sp.log_estimates(estimates, margins, level=level)
