"""An MSE that a few wild refits dominate is flagged, under every method that refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from saeppl.solvers.fay_herriot.exact import NormalFayHerriot
from saeppl.solvers.nested_error.exact import NormalNestedError
from saeppl.uncertainty.mse.wild_refits import WILD, calm_mean


def spoil(monkeypatch, solver, name):
    """Send the first refit of each batch far away."""
    plain = getattr(solver, name)

    def spoilt(*arguments):
        psi = plain(*arguments)
        return psi.adding(beta=psi["beta"] * np.where(np.arange(len(psi)), 1, 1e3)[:, None]) if len(psi) > 1 else psi

    monkeypatch.setattr(solver, name, spoilt)


@pytest.mark.parametrize("mse", ["conditional", "bootstrap", "double-bootstrap", "sumca", "jackknife", "tilted"])
def test_each_method_flags_a_wild_refit_and_only_then(mse, monkeypatch):
    # Area 11 is an outlier, and its own deletion does triple its jackknife MSE.
    milk = sp.datasets.milk().query("area != 11")
    fit = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2").fit(milk)
    options = {"mse": mse, "interval": None, "seed": 1} | ({} if mse == "jackknife" else {"replicates": 100})
    assert fit.predict(**options).flags.empty
    spoil(monkeypatch, NormalFayHerriot, "leave_out" if mse == "jackknife" else "estimate")
    with pytest.warns(sp.SaepplWarning, match=WILD):
        flags = fit.predict(**options).flags
    assert (flags["problem"] == WILD).sum() == 42


def test_a_unit_level_model_is_flagged_too(monkeypatch):
    survey, census = sp.datasets.income()
    fit = sp.NestedError("income ~ age + urban", area="district").fit(survey)
    spoil(monkeypatch, NormalNestedError, "estimate")
    with pytest.warns(sp.SaepplWarning, match=WILD):
        fit.predict(census, indicators=["mean"], interval=None, replicates=50, seed=1)


@pytest.mark.parametrize("count", [1, 2, 8, 20, 400])
def test_normal_errors_are_not_wild_however_few(count):
    squares = np.random.default_rng(0).normal(size=(2000, count)) ** 2
    assert_allclose(calm_mean(squares), squares.mean(axis=-1))
    if count > 1:
        squares[:, 0] = 1e60
        assert (calm_mean(squares) < 100).all()
