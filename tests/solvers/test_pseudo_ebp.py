"""The survey-weighted fit of the nested-error model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from tests.data.samples import table, tables

MODEL = sp.NestedError("y ~ x", area="area")


def test_it_follows_you_and_raos_formulas():
    survey, census = tables()
    fitted, plain = MODEL.fit(survey, weights="people"), MODEL.fit(survey)
    sigma2_u, sigma2_e = plain.params["sigma2_u"], plain.params["sigma2_e"]
    member, w, y = pd.get_dummies(survey["area"]).to_numpy(float), survey["people"].to_numpy(), survey["y"].to_numpy()
    shares, x = member * w[:, None] / (w @ member), np.c_[np.ones(len(w)), survey["x"]]
    gamma = sigma2_u / (sigma2_u + sigma2_e * (shares**2).sum(axis=0))
    z = w[:, None] * (x - member @ (gamma[:, None] * (shares.T @ x)))
    beta = np.linalg.solve(z.T @ x, z.T @ y)
    assert_allclose(fitted.params["beta"], beta)
    means = beta[0] + beta[1] * census.groupby("area")["x"].mean() + np.r_[gamma * (shares.T @ (y - x @ beta)), 0]
    assert_allclose(table(fitted, census)["estimate"], means)
    solution = np.linalg.solve(z.T @ x, z.T)
    covariance = solution @ (sigma2_u * member @ member.T + sigma2_e * np.eye(len(w))) @ solution.T
    assert_allclose(fitted.summary()["std_error"][:2], np.diag(covariance) ** 0.5)


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
@pytest.mark.parametrize("transform", [None, "box-cox"])
def test_equal_weights_change_nothing(transform):
    (survey, census), model = tables(), sp.NestedError("y ~ x", area="area", transform=transform)
    weighted, plain = (
        table(model.fit(survey.assign(w=7.0), weights=weights), census, mse="auto", interval="auto")
        for weights in ("w", None)
    )
    pd.testing.assert_frame_equal(weighted, plain, rtol=1e-3)


def test_it_removes_most_of_the_bias_of_an_informative_design():
    def population(rng):
        area, x = np.arange(4000) // 200, rng.normal(size=4000)
        errors = rng.normal(size=4000)
        return pd.DataFrame(
            {"area": area, "x": x, "y": x + rng.normal(size=20)[area] + errors, "size": np.exp(errors / 3)}
        )

    design, models = (
        sp.designs.TwoStage("area", None, 25, unit_measure="size"),
        {"plain": MODEL, "weighted": (MODEL, {"weights": "weight"})},
    )
    found = sp.study(models, population, design=design, mse=None, interval=None, draws=20, runs=20, seed=1, n_jobs=1)
    bias, error = found.to_frame()[["bias", "bias_se"]].to_numpy().T
    assert bias[0] == pytest.approx(1 / 3, abs=4 * error[0])
    assert abs(bias[1]) < 1 / 3 / 25 + 4 * error[1]  # a ratio of 25 units keeps about this much


def test_a_model_that_cannot_use_the_weights_says_so():
    survey, _ = tables()
    with pytest.warns(sp.SaepplWarning, match="fitted without the survey weights"):
        sp.GammaGamma("y ~ x", area="area").fit(survey, weights="people")
    with pytest.raises(sp.InputError, match="has no posterior"):
        MODEL.fit(survey, weights="people").posterior()
