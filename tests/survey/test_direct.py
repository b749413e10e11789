"""Design-based estimates, against R's sae and survey packages and the textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from tests.data.samples import fit, table, tables

NAMES = {"mean": "mean", "headcount": "poverty_incidence", "gap": "poverty_gap"}


@pytest.mark.parametrize(("estimator", "short"), [("hajek", "hajek"), ("horvitz-thompson", "ht")])
def test_the_spanish_provinces_match_r(reference_data, expected, estimator, short):
    reference = expected("income_direct")
    found = sp.direct(
        pd.read_csv(reference_data("incomedata.csv")),
        "income",
        area="prov",
        weights="weight",
        indicators=list(NAMES),
        threshold=reference["threshold"],
        estimator=estimator,
        areas=reference_data("sizeprov.csv"),
        size="Nd",
    ).to_frame()
    for ours, theirs in NAMES.items():
        rows = found[found["indicator"] == ours]
        assert list(rows["area"]) == reference["per_area"]["area"]
        assert_allclose(rows["estimate"], reference["per_area"][f"{theirs}_{short}"], rtol=1e-9)
        assert_allclose(rows["mse"] ** 0.5, reference["per_area"][f"{theirs}_{short}_se"], rtol=1e-9)


@pytest.fixture
def clustered():
    """Areas cut across three strata of eight clusters, whose codes repeat between strata."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(24), 15)
    y = np.exp(rng.normal(2, 0.5, 24)[cluster] + rng.normal(0, 0.3, 360))
    columns = {"stratum": cluster // 8, "psu": cluster % 8, "area": (cluster + rng.integers(2, size=360)) % 3}
    return pd.DataFrame({**columns, "y": y, "w": rng.uniform(1, 9, 360)})


DESIGN = sp.Design("w", strata="stratum", clusters="psu")


def test_strata_and_clusters_enter_by_linearisation(clustered):
    found = sp.direct(clustered, "y", area="area", weights=DESIGN, indicators=["mean", "total"]).to_frame()
    for area in range(3):
        weights = clustered["w"] * (clustered["area"] == area)
        mean, variances = np.average(clustered["y"], weights=weights), []
        for terms in (weights * (clustered["y"] - mean) / weights.sum(), weights * clustered["y"]):
            variances.append(
                8 * terms.groupby([clustered["stratum"], clustered["psu"]]).sum().groupby("stratum").var().sum()
            )
        rows = found[found["area"] == area]
        assert_allclose(rows["estimate"], [mean, weights @ clustered["y"]])
        assert_allclose(rows["mse"], variances)


def test_the_bootstrap_agrees_with_linearisation_where_both_apply(clustered):
    indicators, replicates = ["mean", {"resampled": lambda y, weights: np.average(y, weights=weights)}], 3000
    found = sp.direct(clustered, "y", weights=DESIGN, indicators=indicators, replicates=replicates).to_frame()
    assert found["mse"][1] == pytest.approx(found["mse"][0], rel=4 * np.sqrt(2 / replicates))
    unclustered = sp.direct(clustered, "y", weights="w").to_frame()
    assert found["mse"][0] > 3 * unclustered["mse"][0]


def test_whole_weights_count_as_repeated_rows_and_their_order_does_not_matter():
    survey, _ = tables()
    options = {"area": "area", "indicators": ["mean", "gini", "severity"], "threshold": 30}
    weighted = sp.direct(survey, "y", weights="people", **options).to_frame()
    repeated = sp.direct(survey.loc[survey.index.repeat(survey["people"])], "y", **options).to_frame()
    assert_allclose(weighted["estimate"], repeated["estimate"])
    pd.testing.assert_frame_equal(sp.direct(survey[::-1], "y", weights="people", **options).to_frame(), weighted)


def test_smoothing_fills_in_what_is_missing_and_feeds_fay_herriot():
    rng, sizes = np.random.default_rng(0), np.resize([1, 3, 10, 40], 200)
    area = np.repeat(np.arange(200), sizes)
    areas = pd.DataFrame({"area": range(200), "x": rng.normal(size=200)})
    survey = pd.DataFrame(
        {"area": area, "y": (areas["x"] + rng.normal(size=200)).to_numpy()[area] + rng.normal(0, 2, len(area))}
    )
    with pytest.warns(sp.SaepplWarning, match="cannot give a variance.*50 areas"):
        sp.direct(survey, "y", area="area")
    smooth = sp.direct(survey, "y", area="area", areas=areas, smooth=True)
    # The mean ratio rests on 150 variances, whose relative errors have a root mean square of 0.65.
    assert (smooth.to_frame()["mse"] * sizes / 4)[sizes == 10].mean() == pytest.approx(1, abs=4 * 0.65 / 150**0.5)
    summary = sp.FayHerriot("estimate ~ x", area="area", variance="mse").fit(smooth).summary()
    assert (np.abs(summary["estimate"] - [0, 1, 1]) < 4 * summary["std_error"]).all()


def test_fay_herriot_smooths_a_zero_variance_on_request():
    milk = sp.datasets.milk().assign(v=lambda milk: milk["std_error"].mask(milk["area"] == 7, 0) ** 2)
    with pytest.raises(sp.InputError, match=r"in area 7\..*smooth="):
        sp.FayHerriot("expenditure ~ 1", area="area", variance="v").fit(milk)
    fitted = sp.FayHerriot("expenditure ~ 1", area="area", variance="v", smooth="n").fit(milk)
    assert (fitted.predict(interval=None).to_frame()["mse"] > 1e-3).all()


def test_the_direct_column_of_a_prediction_uses_the_survey_weights():
    survey, census = tables()
    options = {"indicators": ["mean", "headcount", "gini", "median"], "threshold": 9}
    fitted = sp.NestedError("y ~ x", area="area").fit(survey, weights="people")
    with pytest.warns(sp.SaepplWarning, match="estimated at zero"):
        wanted = sp.direct(survey, "y", area="area", weights="people", **options).to_frame()["estimate"]
    assert_allclose(table(fitted, census, **options)["direct"][: len(wanted)], wanted)
    assert np.abs(table(fit(survey), census, **options)["direct"][: len(wanted)] - wanted).max() > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "x"}, "must be positive.*in area 'A'"),
        ({"estimator": "horvitz-thompson", "weights": "people"}, "Give areas= and size="),
        ({"indicators": "total"}, "one over the probabilities"),
        ({"indicators": "gap"}, "poverty line is needed"),
        ({"areas": pd.DataFrame({"area": ["A"], "N": 5}), "size": "N"}, "lacks 6 areas"),
        ({"weights": sp.Design(strata="grop")}, "Did you mean 'group'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.direct(tables()[0], "y", area="area", **options)


def test_smoothed_variances_are_right_for_areas_with_few_clusters():
    rng, clusters = np.random.default_rng(0), np.resize([1, 2, 2, 3, 8], 1000)
    area = np.repeat(np.arange(1000), 5 * clusters)
    psu = np.arange(len(area)) // 5
    survey = pd.DataFrame(
        {"area": area, "psu": psu, "y": rng.normal(size=psu.max() + 1)[psu] + rng.normal(size=len(psu))}
    )
    found = sp.direct(survey, "y", area="area", weights=sp.Design(clusters="psu"), smooth=True).to_frame()
    # The curve rests on 800 variances whose relative errors are at most √2. A cluster's mean has variance 1.2.
    assert (found["mse"] * clusters / 1.2)[clusters > 1].mean() == pytest.approx(1, abs=4 * (2 / 800) ** 0.5)
    assert found["mse"][0] > 2.8 * found["mse"][4]
