"""Spatial and space-time models against R's sae, sae2 and glmmTMB."""

import warnings

import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from saeppl.effects import BYM2, CAR, ICAR, SAR

GRAPES = "grapes.csv", "grapesprox.csv", {"area": "municipality", "variance": "var"}
SPACETIME = "spacetime.csv", "spacetimeprox.csv", {"area": "Area", "time": "Time", "variance": "Var"}
PANEL = "panel.csv", None, {"area": "area", "time": "time", "variance": "var"}
STATES = {"area": "state", "time": "year", "variance": "var"}
LINEAR = {
    "grapes_sfh_reml": GRAPES,
    "grapes_sfh_ml": GRAPES,
    "spacetime_stfh_st": SPACETIME,
    "spacetime_stfh_s": (*SPACETIME[:2], SPACETIME[2] | {"rho_time": 0}),
    "states_stfh_st": ("states_panel.csv", "states_edges.csv", STATES),
    "states_raoyu_reml": ("states_panel.csv", None, STATES),
    "panel_raoyu_reml": PANEL,
    "panel_raoyu_ml": PANEL,
}


def quietly(model, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        return model.fit(*arguments, **options)


@pytest.mark.parametrize("name", LINEAR)
def test_linear_models_match_r(name, reference_data, expected):
    (file, neighbours, options), r = LINEAR[name], expected(name)
    effect = SAR(reference_data(neighbours)) if neighbours else sp.effects.Normal()
    model = sp.FayHerriot(r["formula"], effect=effect, **options)
    fit = quietly(model, reference_data(file), method="ml" if name.endswith("_ml") else "reml")
    is_on_boundary = name == "states_raoyu_reml"  # where R reports a floor in place of zero, and a doubtful g3
    assert fit.converged and fit.boundary == is_on_boundary
    for parameter, value in fit.params.items():
        wanted = pd.Series(r["params"][parameter]) if parameter == "beta" else r["params"][parameter]
        np.testing.assert_allclose(value, wanted, rtol=1e-5, atol=3e-5 * is_on_boundary)
    errors = fit.summary()["std_error"][: len(fit.params["beta"])]
    np.testing.assert_allclose(errors, list(r["params"]["beta_se"].values()), rtol=1e-4)
    if fit.method == "ml" or "loglik_restricted" in r["params"]:
        assert fit.loglik == pytest.approx(
            r["params"]["loglik" if fit.method == "ml" else "loglik_restricted"], abs=1e-4
        )
    table, wanted = fit.predict(interval=None).to_frame(), pd.DataFrame(r["per_area"])
    assert list(table["area"]) == list(wanted["area"].astype(str))
    assert list(table.get("time", ())) == list(wanted.get("time", ()))
    np.testing.assert_allclose(table["estimate"], wanted["eblup"], rtol=1e-5)
    if "mse" in wanted:
        np.testing.assert_allclose(table["mse"], wanted["mse"], rtol=0.06 if is_on_boundary else 1e-5)


@pytest.mark.parametrize(
    ("name", "effect"), [("scotlip_icar", ICAR), ("scotlip_car", CAR), ("scotlip_bym", BYM2), ("auckland_bym", BYM2)]
)
def test_poisson_models_match_glmmtmb(name, effect, reference_data, expected):
    r, data = expected(name), name.split("_")[0]
    area = "district" if data == "scotlip" else "area"
    model = sp.PoissonLog(
        r["formula"], area=area, exposure="expected", effect=effect(reference_data(f"{data}_edges.csv"))
    )
    fit = quietly(model, reference_data(f"{data}.csv"))
    wanted = r["params"]
    if effect is BYM2:
        wanted = wanted | {"sigma2_u": wanted["bym2_sigma2"], "phi": wanted["bym2_phi"]}
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-6)
    for parameter, value in fit.params.items():
        np.testing.assert_allclose(value, pd.Series(wanted[parameter]), rtol=1e-4)
    errors = fit.summary()["std_error"][: len(wanted["beta"])]
    # R's standard errors take the proper CAR's correlation as known, and ours do not.
    np.testing.assert_allclose(errors, pd.Series(wanted["beta_se"]), rtol=5e-3 if effect is CAR else 1e-3)
    # R gives the mode, from which the mean differs by a small part of a standard deviation.
    effects, modes = fit.effects["u"], np.add(r["per_area"]["u"], r["per_area"].get("v", 0))
    assert (np.abs(effects["mean"] - modes) < 0.2 * effects["sd"]).all()
