"""Several lines, counts of the poor, entropy indices, the national row and tables of areas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeppl as sp

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
SURVEY, CENSUS = sp.datasets.income()
CENSUS = CENSUS.groupby("district").head(120)
MODEL = sp.NestedError("income ~ age + urban", area="district", transform="log")
FIT = MODEL.fit(SURVEY)
POINTS, QUICK = {"mse": None, "interval": None, "seed": 1}, {"draws": 100, "replicates": 20, "seed": 1}


def wide(estimates, column="estimate"):
    return estimates.to_frame().pivot(index="area", columns="indicator", values=column)


def test_several_lines_give_what_each_gives_alone():
    lines = {"food": 4000, "upper": "60%median"}
    both = FIT.predict(CENSUS, indicators=["mean", "headcount", "gap"], threshold=lines, **POINTS)
    assert both.settings["threshold"]["upper"] == pytest.approx(0.6 * SURVEY["income"].median())
    for name, line in lines.items():
        alone = wide(FIT.predict(CENSUS, indicators=["headcount", "gap"], threshold=line, **POINTS))
        assert_allclose(wide(both)[[f"gap_{name}", f"headcount_{name}"]], alone, rtol=1e-9)


def test_the_poor_are_the_rate_times_the_people_and_add_up_to_the_nation():
    people, asked = sp.Population(CENSUS, weights="size"), {"indicators": ["headcount", "poor"], "threshold": 6000}
    areas, nation = (FIT.predict(people, by=by, **asked, **QUICK) for by in (None, "all"))
    sizes = CENSUS.groupby("district")["size"].sum()
    assert_allclose(wide(areas)["poor"], wide(areas)["headcount"] * sizes)
    assert_allclose(wide(areas, "mse")["poor"], wide(areas, "mse")["headcount"] * sizes**2, rtol=0.02)
    assert wide(nation)["poor"].item() == pytest.approx(wide(areas)["poor"].sum())


@pytest.mark.parametrize("size", [300, 30_000])
def test_both_entropy_indices_of_a_log_normal_are_half_its_variance(size):
    fit = sp.NestedError("income ~ 1", area="district", transform="log").fit(SURVEY)
    result = fit.predict(
        pd.DataFrame({"district": ["D01"] * size}), indicators=["theil", "mean_log_deviation"], **POINTS
    )
    errors = result.draws.std("draw").to_numpy().ravel() / result.draws.sizes["draw"] ** 0.5
    # A finite area's own mean takes up a share of about 1 / size of each.
    wanted = fit.params["sigma2_e"] / 2
    assert (np.abs(result.to_frame()["estimate"] - wanted) < 4 * errors + 3 * wanted / size).all()


def test_direct_estimates_count_people():
    names = ["mean", "poor", "theil", "mean_log_deviation"]
    found = wide(
        sp.direct(SURVEY.assign(w=2.0), "income", weights="w", people="size", indicators=names, threshold="50%mean")
    )
    y = SURVEY["income"].repeat(SURVEY["size"])
    shares = y / y.mean()
    wanted = [y.mean(), 2 * (shares < 0.5).sum(), (shares * np.log(shares)).mean(), -np.log(shares).mean()]
    assert_allclose(found[names].iloc[0], wanted)


def test_an_estimated_line_has_its_known_error_and_passes_it_on():
    y = stats.lognorm(0.5).ppf((np.random.default_rng(0).permutation(2000) + 0.5) / 2000)
    survey = pd.DataFrame({"area": np.arange(2000) % 20, "y": y})
    fit, census = sp.NestedError("y ~ 1", area="area", transform="log").fit(survey), pd.concat([survey] * 10)
    relative = fit.predict(census, indicators="headcount", threshold="60%mean", by="all", **QUICK)
    # 400 replicates leave a standard error uncertain by 3.5%.
    assert relative.settings["threshold_error"] == pytest.approx(0.6 * y.std() / 2000**0.5, rel=4 * 0.035)
    known = fit.predict(census, indicators="headcount", threshold=relative.settings["threshold"], by="all", **QUICK)
    assert_allclose(wide(relative), wide(known))
    # A line that moves with the survey's incomes cancels the error in their level.
    assert wide(relative, "mse").iloc[0, 0] < 0.8 * wide(known, "mse").iloc[0, 0]


def test_a_table_of_areas_gives_what_joining_it_by_hand_does(tmp_path):
    areas = CENSUS.groupby("district", as_index=False).agg(urbanity=("urban", "mean"))
    model = sp.NestedError("income ~ age + urbanity", area="district", transform="log")
    wanted = model.fit(SURVEY.merge(areas)).predict(CENSUS.merge(areas), **QUICK).to_frame()
    model.fit(SURVEY, area_covariates=areas[::-1]).save(tmp_path / "fit.saeppl")
    pd.testing.assert_frame_equal(sp.load(tmp_path / "fit.saeppl").predict(CENSUS, **QUICK).to_frame(), wanted)
    with pytest.raises(sp.InputError, match="lacks 1 area of the survey: 'D01'"):
        model.fit(SURVEY, area_covariates=areas[1:])


@pytest.mark.parametrize("method", ["jackknife", "brr", "fay", "successive-difference", "bootstrap"])
def test_replicate_weights_give_the_variance_of_their_formula(method):
    rng = np.random.default_rng(0)
    survey = pd.DataFrame({"y": rng.lognormal(size=64), "w": rng.uniform(1, 3, 64)})
    signs = rng.choice([-1, 1], (64, 40))
    factors, scale = {
        "jackknife": ((1 - np.eye(64)) * 64 / 63, 63 / 64),
        "brr": (1 + signs, 1 / 40),
        "fay": (1 + signs / 2, 4 / 40),
        "successive-difference": (1 + signs / 2, 4 / 40),
        "bootstrap": (rng.poisson(1, (64, 40)), 1 / 40),
    }[method]
    weights = pd.DataFrame(factors * survey[["w"]].to_numpy()).add_prefix("rep")
    design = sp.Design(weights="w", replicates="rep*", replicate_method=method.replace("fay", "brr"))
    found = sp.direct(survey.join(weights), "y", weights=design).to_frame()
    means = survey["y"] @ weights / weights.sum()
    assert found["mse"].item() == pytest.approx(
        scale * ((means - np.average(survey["y"], weights=survey["w"])) ** 2).sum()
    )
