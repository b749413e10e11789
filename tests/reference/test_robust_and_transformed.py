"""Robust fits and further transformations, against saeRobust, rsae, emdi and povmap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp

POINTS = {"mse": None, "interval": None, "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")


def check_parameters(fit, wanted, rtol):
    assert_allclose(fit.params["beta"][list(wanted["beta"])], list(wanted["beta"].values()), rtol=rtol)
    for name in wanted.keys() & {"sigma2_u", "sigma2_e"}:
        assert fit.params[name] == pytest.approx(wanted[name], rel=rtol)


def test_robust_fay_herriot(reference_data, expected):
    r = expected("milk_robust_fh")
    model = sp.FayHerriot(r["formula"], area=r["area"], variance="SD**2")
    fit = model.fit(reference_data("milk.csv"), method="robust")
    check_parameters(fit, r["params"], 1e-6)
    assert_allclose(fit.effects["u"]["mean"], r["per_area"]["u"], atol=1e-7)
    for predictor, name in ((None, "reblup"), ("bias-corrected", "reblup_bc")):
        assert_allclose(fit.predict(predictor=predictor, **POINTS).to_frame()["estimate"], r["per_area"][name], 1e-6)
    assert fit.predict(replicates=50, seed=1).settings["mse"] == "bootstrap"


def test_robust_nested_error(reference_data, expected):
    r, schools = expected("api_robust_bhf"), pd.read_csv(reference_data("api_schools.csv"))
    fit = sp.NestedError(r["formula"], area="county").fit(schools.query(r["query"]), method="robust")
    check_parameters(fit, r["params"], 1e-6)
    areas = r["per_area"]["area"]
    assert_allclose(fit.effects["u"]["mean"][areas], r["per_area"]["u"], atol=1e-4)
    means = fit.predict(schools, **POINTS).to_frame().set_index("area")["estimate"]
    assert_allclose(means[areas], r["per_area"]["mean"], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "transform"), [("dual", "dual"), ("logshift", "log-shift"), ("ordernorm", "ordered-quantile")]
)
def test_transformations(reference_data, expected, name, transform):
    r = expected(f"eusilc_ebp_{name}")
    fit = sp.NestedError(r["formula"], area="district", transform=transform).fit(reference_data("eusilcA_smp.csv"))
    # emdi finds a transformation's parameter to about 1e-4, and the others move further than it does.
    check_parameters(fit, r["params"], 1e-4 if name == "ordernorm" else 2e-3)
    names = ["headcount", "mean", "gap", "gini", "median"]
    result = fit.predict(reference_data("eusilcA_pop.csv.gz"), indicators=names, threshold=r["threshold"], **POINTS)
    wanted = pd.DataFrame(r["per_area"]).set_index("area")
    found = result.to_frame().pivot(index="area", columns="indicator", values="estimate").loc[wanted.index]
    assert_allclose(found["headcount"], wanted["headcount_exact"], atol=2e-3 if name == "ordernorm" else 1e-4)
    # Beyond the survey's range the ordered quantile is a guess, and ours is not povmap's.
    for indicator in ["median"] if name == "ordernorm" else names:
        draws = result.draws.sel(indicator=indicator, area=list(wanted.index))
        error = draws.std("draw").to_numpy() * np.sqrt(1 / draws.sizes["draw"] + 1 / r["mc_size"])
        assert (np.abs(found[indicator] - wanted[indicator]) <= 4 * error + 1e-5).all(), indicator
    tails = result.flags[result.flags["problem"].str.contains("depends on the tails")]
    assert set(tails["indicator"]) == ({"mean", "gap", "gini"} if name == "ordernorm" else set())
