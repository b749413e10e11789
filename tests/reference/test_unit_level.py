"""Fits and predictions against R's sae and emdi."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp


def figures(*rows):
    return np.array(" ".join(rows).split(), dtype=float)


# From R's sae 1.3 (lme4 1.1-31): eblupBHF and pbmseBHF on all 37 segments. "infinite" is X̄'β + u
# at the same fit, and "mse_error" is the Monte Carlo standard error of R's bootstrap MSE.
CORN = {
    "reml": {
        "beta": [17.963979, 0.36633523, -0.030363796],
        "beta_se": [30.974505, 0.064958685, 0.067576158],
        "variances": [63.314895, 297.71285],
        "loglik": -161.0057592,
        "eblup": figures(
            "122.5825 123.5274 113.0343 114.9901 137.266 108.9807",
            "116.4839 122.7711 111.5648 124.1565 112.4626 131.2515",
        ),
        "infinite": figures(
            "122.5637 123.5152 113.0907 115.0207 137.1962 108.9454",
            "116.5155 122.7615 111.5303 124.1803 112.5047 131.2579",
        ),
        "mse": figures("75.61 77.93 73.96 68.15 56.9 55.52", "53.56 59.1 46.09 42.41 41.38 37.67"),
        "mse_error": figures("2.23 3.25 2.05 1.84 1.95 1.44", "1.85 1.88 1.29 1.11 1.3 1.39"),
    },
    "ml": {
        "beta": [18.088884, 0.3656566, -0.030168665],
        "beta_se": [29.819597, 0.062492523, 0.065045792],
        "variances": [47.795588, 280.23113],
        "loglik": -159.1981326,
        "eblup": figures(
            "122.1926 123.234 113.8007 115.3978 136.1457 108.4139",
            "116.8129 122.6107 110.9733 124.4229 113.368 131.2767",
        ),
        "infinite": figures(
            "122.1729 123.2213 113.8592 115.4299 136.0698 108.3757", "116.847 122.6 110.9354 124.4493 113.4148 131.2837"
        ),
        "mse": figures("56.52 66.72 58.77 57.34 50.5 49.12", "46.96 48.99 40.33 38.4 38.2 31.97"),
        "mse_error": figures("2.25 4.48 2.3 2.3 2.79 1.73", "1.98 2.3 1.85 1.4 1.71 1.69"),
    },
}
EMDI_NAMES = {
    "mean": "Mean",
    "headcount": "Head_Count",
    "gap": "Poverty_Gap",
    "gini": "Gini",
    "quintile_share": "Quintile_Share",
    "q10": "Quantile_10",
    "q25": "Quantile_25",
    "median": "Median",
    "q75": "Quantile_75",
    "q90": "Quantile_90",
}
SAE_NAMES = {"mean": "mean", "headcount": "poverty_incidence", "gap": "poverty_gap"}


def fit_corn(method):
    segments, counties = sp.datasets.corn()
    return sp.NestedError("corn ~ corn_pixels + soybean_pixels", area="county").fit(segments, method=method), counties


@pytest.mark.parametrize("method", CORN)
def test_corn_parameters_and_eblup(method):
    (fit, counties), r = fit_corn(method), CORN[method]
    assert_allclose(fit.params["beta"], r["beta"], rtol=1e-4)
    assert_allclose(fit.summary()["std_error"].iloc[:3], r["beta_se"], rtol=1e-4)
    assert_allclose([fit.params["sigma2_u"], fit.params["sigma2_e"]], r["variances"], rtol=1e-4)
    assert fit.loglik == pytest.approx(r["loglik"], abs=1e-6)
    for size, name in (("segments", "eblup"), (None, "infinite")):
        found = fit.predict(sp.AreaMeans(counties, size=size), mse=None, interval=None).to_frame()
        assert_allclose(found["estimate"], r[name], rtol=1e-6)


@pytest.mark.parametrize("method", CORN)
def test_corn_bootstrap_mse(method):
    (fit, counties), r = fit_corn(method), CORN[method]
    options = {"mse": "bootstrap", "interval": None, "draws": 20, "replicates": 2000, "seed": 1}
    mse = fit.predict(sp.AreaMeans(counties, size="segments"), **options).to_frame()["mse"]
    # The replicates' errors are close to normal, and a squared normal has variance 2σ⁴.
    error = np.hypot(mse * np.sqrt(2 / options["replicates"]), r["mse_error"])
    assert (np.abs(mse - r["mse"]) < 4 * error).all()


def check_parameters(fit, r):
    terms = list(r["beta"])
    assert sorted(fit.params["beta"].index) == sorted(terms)
    assert_allclose(fit.params["beta"][terms], list(r["beta"].values()), rtol=1e-4)
    errors = fit.summary()["std_error"][[f"beta[{term}]" for term in terms]]
    assert_allclose(errors, [r["beta_se"][term] for term in terms], rtol=1e-4)
    assert_allclose([fit.params["sigma2_u"], fit.params["sigma2_e"]], [r["sigma2_u"], r["sigma2_e"]], rtol=1e-4)
    assert fit.loglik == pytest.approx(r["loglik"], abs=1e-4)


def check_predictions(result, per_area, names):
    r = pd.DataFrame(per_area).set_index("area")
    table = result.to_frame().pivot(index="area", columns="indicator").loc[r.index]
    assert list(table["n_sample", "mean"]) == list(r["n"])
    assert list(table["n_population", "mean"]) == list(r["N"])
    for ours, theirs in names.items():
        found = table["estimate", ours]
        draws = result.draws.sel(indicator=ours, area=list(r.index))
        error = np.hypot(draws.std("draw").to_numpy() / np.sqrt(draws.sizes["draw"]), r[f"{theirs}_mcse"])
        assert (np.abs(found - r[theirs]) <= 4 * error).all(), ours
        if f"{theirs}_exact" in r:
            assert_allclose(found, r[f"{theirs}_exact"], rtol=1e-5, atol=2e-6, err_msg=ours)


def test_income_under_a_shifted_log(reference_data, expected):
    r = expected("income_ebp_log")
    model = sp.NestedError(r["formula"], area="prov", transform=sp.transforms.Log(shift=r["shift"]))
    fit = model.fit(pd.read_csv(reference_data("incomedata.csv")))
    check_parameters(fit, r["params"])
    remainder = sp.Population(pd.read_csv(reference_data("Xoutsamp.csv.gz")), area="domain", excludes_sample=True)
    with pytest.warns(sp.SaepplWarning, match="lacks 47 survey areas"):
        result = fit.predict(
            remainder, indicators=list(SAE_NAMES), threshold=r["threshold"], mse=None, interval=None, seed=1
        )
    check_predictions(result, r["per_area"], SAE_NAMES)


@pytest.mark.filterwarnings("ignore:In 1 row of the population")
@pytest.mark.parametrize("name", ["eusilc_ebp_log", "eusilc_ebp_boxcox"])
def test_eusilc_census_eb(reference_data, expected, name):
    r = expected(name)
    transform = sp.transforms.BoxCox(r["params"]["lambda"]) if "lambda" in r["params"] else "log"
    fit = sp.NestedError(r["formula"], area="district", transform=transform).fit(reference_data("eusilcA_smp.csv"))
    check_parameters(fit, r["params"])
    options = {"indicators": list(EMDI_NAMES), "threshold": r["threshold"], "draws": 500, "seed": 1}
    result = fit.predict(reference_data("eusilcA_pop.csv.gz"), mse=None, interval=None, **options)
    check_predictions(result, r["per_area"], EMDI_NAMES)


def test_eusilc_fitted_box_cox(reference_data, expected):
    r = expected("eusilc_ebp_boxcox")
    fit = sp.NestedError(r["formula"], area="district", transform="box-cox").fit(reference_data("eusilcA_smp.csv"))
    # emdi finds the power to about 1e-4, and the variances move some twenty times as far as it does.
    assert fit.params["lambda"] == pytest.approx(r["params"]["lambda"], abs=1e-4)
    for name in ("sigma2_u", "sigma2_e"):
        assert fit.params[name] == pytest.approx(r["params"][name], rel=2e-3)
    options = {"indicators": "headcount", "threshold": r["threshold"], "draws": 20}
    table = fit.predict(reference_data("eusilcA_pop.csv.gz"), mse=None, interval=None, **options).to_frame()
    found = table.set_index("area")["estimate"][r["per_area"]["area"]]
    assert_allclose(found, r["per_area"]["Head_Count_exact"], atol=5e-5)
