"""Moran's I, and the other diagnostics where areas depend on each other."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import saeppl as sp
from saeppl.diagnostics.moran import morans_i

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
PAIRS = [(at, at + 1) for at in range(36) if at % 6 < 5] + [(at, at + 6) for at in range(30)]
MATRIX = np.zeros((36, 36))
MATRIX[tuple(np.transpose(PAIRS))] = 1
MATRIX += MATRIX.T
WAVE = np.sin(np.arange(36) // 6)


def by_definition(values, matrix):
    weights, centred = matrix / matrix.sum(axis=1, keepdims=True), np.array(values) - np.mean(values)
    products = sum(weights[i, j] * centred[i] * centred[j] for i, j in np.ndindex(weights.shape))
    return len(values) / weights.sum() * products / (centred**2).sum()


def areas(effects, seed=0):
    rng = np.random.default_rng(seed)
    variance = rng.uniform(0.02, 0.2, 36)
    return pd.DataFrame({"area": range(36), "y": rng.normal(effects, variance**0.5), "v": variance})


def fay_herriot(table, **options):
    return sp.FayHerriot("y ~ 1", area="area", variance="v", **options).fit(table)


def test_the_p_value_is_that_of_every_permutation():
    values, matrix = np.array([0.3, 1.0, 0.8, -1.2, 0.1, -0.4]), MATRIX[:6, :6]
    statistic, p_value = morans_i(values, sparse.csr_array(matrix))
    every = np.array([by_definition(order, matrix) for order in permutations(values)])
    assert statistic == pytest.approx(every[0])
    assert p_value == pytest.approx((every >= every[0] - 1e-12).mean(), abs=0.05)


def test_independent_effects_show_a_pattern_among_the_sampled_areas():
    table = areas(WAVE).drop([1, 6, 20])  # which leaves area 0 without a sampled neighbour
    fit = fay_herriot(table)
    found, kept = fit.diagnostics(neighbours=PAIRS), table.index[1:]
    residuals = (table["y"] - fit.params["beta"].iloc[0]) / np.sqrt(fit.params["sigma2_u"] + table["v"])
    assert found.moran.statistic == pytest.approx(by_definition(residuals[kept], MATRIX[np.ix_(kept, kept)]))
    assert found.moran.areas == 32 and "would probably improve" in repr(found)
    assert fay_herriot(table[::-1]).diagnostics(neighbours=PAIRS[::-1]).moran.p_value == found.moran.p_value
    assert fit.diagnostics().moran is None


def test_no_pattern_is_found_in_noise_or_in_effects_that_vanish():
    noise = np.random.default_rng(2).normal(size=36)
    assert "no sign that neighbours are alike" in repr(fay_herriot(areas(noise)).diagnostics(neighbours=PAIRS))
    assert "undefined" in repr(fay_herriot(areas(0).assign(v=5.0)).diagnostics(neighbours=PAIRS).moran)


def test_effects_are_averaged_over_times():
    panel = pd.concat([areas(WAVE + year * WAVE[::-1] / 3, year).assign(year=year) for year in range(3)])
    found = fay_herriot(panel, time="year").diagnostics(neighbours=PAIRS)
    assert found.moran.statistic == pytest.approx(by_definition(found.areas["effect"].groupby("area").mean(), MATRIX))


def test_a_spatial_fit_on_the_boundary_keeps_its_effects():
    fit = fay_herriot(areas(WAVE), effect=sp.effects.BYM2(PAIRS))
    found = fit.diagnostics()
    assert fit.boundary and "with phi on the boundary" in repr(found)
    assert found.areas["effect"].corr(pd.Series(WAVE)) > 0.9 and found.areas["shrinkage"].isna().all()
    assert "by construction" in repr(found.moran) and "would probably improve" not in repr(found)


@pytest.fixture(scope="module")
def units():
    rng, area = np.random.default_rng(1), np.arange(36).repeat(12)
    x = rng.normal(size=len(area))
    y = x + WAVE[area] + rng.normal(size=len(area))
    return pd.DataFrame({"area": area, "psu": np.arange(len(area)) % 3, "x": x, "y": y, "yes": 1 * (y > 0)})


def test_r_squared_leaves_out_the_shift_that_all_areas_share(units):
    fit = sp.NestedError("y ~ x", area="area", effect=sp.effects.SAR(PAIRS)).fit(units)
    root = np.linalg.inv(np.eye(36) - fit.params["rho"] * MATRIX / MATRIX.sum(axis=1, keepdims=True))
    covariance = fit.params["sigma2_u"] * root @ root.T
    fixed, between = (
        (fit.params["beta"]["x"] * units["x"]).var(ddof=0),
        covariance.diagonal().mean() - covariance.mean(),
    )
    expected = np.array([fixed, fixed + between]) / (fixed + between + fit.params["sigma2_e"])
    np.testing.assert_allclose(fit.diagnostics().r_squared, expected)


@pytest.mark.parametrize(
    ("kind", "formula", "options"), [(sp.NestedError, "y ~ x", {"cluster": "psu"}), (sp.Logit, "yes ~ x", {})]
)
def test_simulated_r_squared_is_near_that_of_independent_effects(units, kind, formula, options):
    plain, spatial = (
        kind(formula, area="area", **options, **effect).fit(units).diagnostics()
        for effect in ({}, {"effect": sp.effects.ICAR(PAIRS)})
    )
    np.testing.assert_allclose(spatial.r_squared, plain.r_squared, atol=0.06)
    assert spatial.residuals.std() == pytest.approx(1, abs=0.1)
