"""The default MSE and interval against a known truth."""

import pytest

from tests.simulation import LogNormalCountry


@pytest.mark.simulation
def test_default_intervals_cover_and_default_mses_are_nearly_unbiased():
    country = LogNormalCountry()
    one_of_each = [0, country.sampled_areas]
    figures = country.study(["mean", "headcount", "gini"], one_of_each, runs=250, replicates=50)
    print(figures[["indicator", "sampled", "coverage", "coverage_se", "mse_bias", "mse_bias_se"]].round(4).to_string())

    assert len(figures) == 6
    # Each band reaches at least four standard errors to either side of its centre.
    assert (figures["coverage_se"] < 0.015 / 4).all()
    assert (figures["mse_bias_se"] < 0.1 / 4).all()
    assert figures["coverage"].between(0.935, 0.965).all()
    assert figures["mse_bias"].between(-0.1, 0.1).all()
