"""The steps from the national figure to an area's estimate."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import saeppl as sp

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
SURVEY, CENSUS = sp.datasets.income()
CENSUS = CENSUS.groupby("district").head(150)
POINTS = {"mse": None, "interval": None, "seed": 1}


def test_a_linear_model_has_the_textbook_steps():
    fit = sp.NestedError("income ~ age + urban", area="district").fit(SURVEY)
    steps = fit.explain(CENSUS, "D01", seed=1).to_frame().set_index("step")
    gaps = CENSUS.query("district == 'D01'")[["age", "urban"]].mean() - CENSUS[["age", "urban"]].mean()
    # A draw of 10,000 units stands for the nation.
    errors = steps.loc[gaps.index, "change"] / fit.params["beta"][gaps.index] - gaps
    assert (errors.abs() < 4 * CENSUS[gaps.index].std() / 100).all()
    assert steps.loc["Its own sample", "change"] == pytest.approx(fit.effects["u"].loc["D01", "mean"])
    assert steps["figure"].iloc[0] == pytest.approx(
        fit.predict(CENSUS, by="all", **POINTS).to_frame()["estimate"].item()
    )


@pytest.mark.parametrize(
    "options",
    [
        {"indicator": "headcount", "threshold": "60%median"},
        {"indicator": "poor", "threshold": {"food": 5000}},
        {"indicator": "gini"},
        {"indicator": "mean", "benchmark": sp.Benchmark({"mean": 15000})},
    ],
)
def test_the_steps_end_at_the_published_estimate(options):
    fit = sp.NestedError("income ~ age + C(education)", area="district", transform="log").fit(SURVEY)
    explanation = fit.explain(CENSUS, "D02", seed=1, **options)
    asked = {name.replace("indicator", "indicators"): value for name, value in options.items()}
    wanted = fit.predict(CENSUS, **asked, **POINTS).to_frame().set_index("area").loc["D02", "estimate"]
    steps = explanation.to_frame()
    assert steps["figure"].iloc[0] + steps["change"].sum() == pytest.approx(wanted, rel=1e-9)
    figure = explanation.plot()
    assert "in D02 is" in figure.get_suptitle()
    plt.close(figure)


def test_an_unsampled_area_owes_to_its_neighbours_what_the_model_says():
    table = pd.DataFrame({"area": range(24), "x": np.cos(np.arange(24.0) ** 2), "v": 0.05})
    table["y"] = table["x"] + np.sin(table["area"] / 3)
    effect = sp.effects.SAR(pd.DataFrame({"from": range(23), "to": range(1, 24)}))
    fit = sp.FayHerriot("y ~ x", area="area", variance="v", effect=effect).fit(table.drop(index=5))
    steps = fit.explain(table, 5, seed=1).to_frame().set_index("kind")["change"]
    estimate = fit.predict(table, **POINTS).to_frame().set_index("area").loc[5, "estimate"]
    assert steps["neighbours"] == pytest.approx(estimate - fit.params["beta"] @ [1, table.loc[5, "x"]])
    assert steps["sample"] == 0 and steps["neighbours"] > 0.5


def test_refusals():
    fit = sp.NestedError("income ~ age", area="district").fit(SURVEY)
    with pytest.raises(sp.InputError, match="no area 'D1x'"):
        fit.explain(CENSUS, "D1x")
    with pytest.raises(sp.InputError, match="One figure is explained at a time"):
        fit.explain(CENSUS, "D01", indicator="headcount", threshold={"a": 4000, "b": 6000})
