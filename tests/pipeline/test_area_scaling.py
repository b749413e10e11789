"""Where y has units, changing them changes every figure of every area-level method in step."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from saeppl.solvers.fay_herriot.exact import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")

UNITS = (1.0, 1e3, 1e-3)
# Scaling holds replicate by replicate, so a few will do, at a level that so few can reach.
OPTIONS = {"replicates": 12, "level": 0.8, "draws": 50, "seed": 1}


def areas(unit):
    rng = np.random.default_rng(0)
    x, v = rng.normal(size=16), rng.uniform(0.3, 1.5, 16)
    y = np.exp(2 + 0.3 * x + rng.normal(0, 0.3, 16)) + rng.normal(0, np.sqrt(v))
    return pd.DataFrame({"area": range(16), "x": x, "v": v * unit**2, "y": y * unit})


def assert_in_step(fits, **options):
    tables = []
    for unit, fit in zip(UNITS, fits, strict=True):
        table = fit.predict(areas(unit)[["area", "x"]], **OPTIONS | options).to_frame()
        tables.append(table[["estimate", "lower", "upper"]].div(unit).assign(mse=table["mse"] / unit**2))
    interval = options.get("interval", "auto")
    if interval is None:
        tables = [table[["estimate", "mse"]] for table in tables]
    elif interval == "direct":
        tables = [table[1:] for table in tables]  # the first area is unsampled, so it has none
    # Each of a graph's refits stops within a small share of a standard error.
    tolerance = 1e-6 if fits[0].engine == "exact" else 5e-3
    for table in tables[1:]:
        assert_allclose(table, tables[0], rtol=tolerance, err_msg=str(options))


def fitted(model, method=None):
    return [model.fit(areas(unit)[1:], method=method) for unit in UNITS]


def every_choice():
    yield from ({"mse": name, "interval": None} for name in sp.mse._BY_NAME if name != "posterior")
    yield from ({"interval": name} for name in sp.interval._BY_NAME if name != "posterior")
    yield from ({"predictor": name} for name in ("eblup", "kernel"))


MODELS = {
    "plain": lambda: sp.FayHerriot("y ~ x", area="area", variance="v"),
    "log": lambda: sp.FayHerriot("y ~ x", area="area", variance="v", transform="log"),
    "crude": lambda: sp.FayHerriot("y ~ x", area="area", variance="v", transform="log", back_transform="crude"),
    "logistic": lambda: sp.FayHerriot("y ~ x", area="area", variance="v", effect=sp.effects.Logistic()),
    "unmatched": lambda: sp.NormalLognormal("y ~ x", area="area", variance="v"),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_mse_interval_and_predictor(name):
    fits, inapplicable = fitted(MODELS[name]()), []
    for options in every_choice():
        if options.get("interval") == "double-bootstrap":
            options = {"interval": sp.interval.DoubleBootstrap(inner=5), "level": 0.5}
        try:
            assert_in_step(fits, **options)
        except sp.InputError as error:
            assert "does not apply" in str(error) or "is not available" in str(error)
            inapplicable.append(options)
    inapplicable.remove({"mse": "wild-bootstrap", "interval": None})  # it needs units
    assert len(inapplicable) <= {"logistic": 1, "unmatched": 2}.get(name, 0), inapplicable


@pytest.mark.parametrize("method", METHODS)
def test_every_fitting_method(method):
    assert_in_step(fitted(MODELS["plain"](), method))
