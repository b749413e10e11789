"""The core results against textbook formulas with dense matrices. These need no files, so they run anywhere."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import saeppl as sp
from tests.solvers.dense import Dense

both = pytest.mark.parametrize("method", ["reml", "ml"])
LINE, ADDITIVE = 6000, ["mean", "headcount", "gap"]


def summands(income):
    return pd.DataFrame({"mean": income, "headcount": 1.0 * (income < LINE), "gap": np.maximum(1 - income / LINE, 0)})


def wide(estimates, column):
    return estimates.to_frame().pivot(index="area", columns="indicator", values=column)[ADDITIVE]


@both
def test_fay_herriot_eblups_and_analytic_mses(method):
    """The MSE is Datta and Lahiri's g1 + g2 + 2 g3, corrected under ML for the bias of the variance."""
    milk = sp.datasets.milk()
    x, y, d = pd.get_dummies(milk["region"]).to_numpy(float), milk["expenditure"].to_numpy(), milk["std_error"] ** 2
    d = d.to_numpy()

    def matrices(a):
        inverse = np.diag(1 / (a + d))
        covariance = np.linalg.inv(x.T @ inverse @ x)
        return inverse, covariance, inverse - inverse @ x @ covariance @ x.T @ inverse

    def score(a):
        inverse, _, projection = matrices(a)
        return y @ projection @ projection @ y - np.trace(projection if method == "reml" else inverse)

    a = optimize.brentq(score, 1e-6, 1, xtol=1e-14)
    (inverse, covariance, projection), shrinkage = matrices(a), d / (a + d)
    information = np.trace(inverse @ inverse) / 2
    g1, g2, g3 = a * shrinkage, shrinkage**2 * np.diag(x @ covariance @ x.T), shrinkage**2 / (a + d) / information
    bias = np.trace(projection - inverse) / (2 * information) if method == "ml" else 0

    fit = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2").fit(milk, method=method)
    found = fit.predict(mse="analytic", interval=None).to_frame()
    assert fit.params["sigma2_u"] == pytest.approx(a, rel=1e-6)
    assert_allclose(found["estimate"], y - d * (projection @ y), rtol=1e-6)
    assert_allclose(found["mse"], g1 + g2 + 2 * g3 - bias * shrinkage**2, rtol=1e-6)


def conditioned(x, y, area, areas, method):
    """β, σe², and the mean and variance given y of the effects of `areas`."""
    dense = Dense(x, 1.0 * (area[:, None] == area), np.eye(len(y)))
    variances, _ = dense.maximise(y, method)
    beta, with_y = dense.gls(y, variances)[0], variances[0] * (areas[:, None] == area)
    gain = np.linalg.solve(dense.covariance(variances), with_y.T).T
    return beta, variances[1], gain @ (y - x @ beta), variances[0] - (gain * with_y).sum(axis=1)


@both
def test_nested_error_eblups_of_finite_and_infinite_counties(method):
    (segments, counties), terms = sp.datasets.corn(), ["corn_pixels", "soybean_pixels"]
    x, means = (np.c_[np.ones(len(table)), table[terms]] for table in (segments, counties))
    y, area, areas = segments["corn"].to_numpy(), segments["county"].to_numpy(), counties["county"].to_numpy()
    beta, _, effects, _ = conditioned(x, y, area, areas, method)
    infinite, member = means @ beta + effects, areas[:, None] == area
    finite = infinite + (member @ (y - x @ beta) - member.sum(axis=1) * effects) / counties["segments"]

    fit = sp.NestedError("corn ~ corn_pixels + soybean_pixels", area="county").fit(segments, method=method)
    for size, wanted in (("segments", finite), (None, infinite)):
        found = fit.predict(sp.AreaMeans(counties, size=size), mse=None, interval=None).to_frame()
        assert_allclose(found["estimate"], wanted, rtol=1e-6)


@both
@pytest.mark.parametrize("linked", [False, True])
def test_empirical_best_poverty_under_the_log(method, linked):
    """Given the survey each income is log-normal, so the indicators have closed forms. Five districts are unsampled."""
    survey, census = sp.datasets.income()
    survey = survey.groupby("district").head(5)
    census = census[(census.groupby("district").cumcount() < 40) | census["household"].isin(survey["household"])]
    x, units = (np.c_[np.ones(len(table)), table[["age", "urban"]]] for table in (survey, census))
    areas = (table["district"].to_numpy(str) for table in (survey, census))
    beta, sigma2_e, effects, variance = conditioned(x, np.log(survey["income"].to_numpy()), *areas, method)
    centre, sd = units @ beta + effects, np.sqrt(sigma2_e + variance)
    mean, score = np.exp(centre + sd**2 / 2), (np.log(LINE) - centre) / sd
    gap = stats.norm.cdf(score) - mean * stats.norm.cdf(score - sd) / LINE
    wanted = pd.DataFrame({"mean": mean, "headcount": stats.norm.cdf(score), "gap": gap}, index=census.index)
    if linked:
        seen = census["household"].isin(survey["household"])
        wanted.loc[seen] = summands(census["income"][seen])

    fit = sp.NestedError("income ~ age + urban", area="district", transform="log").fit(survey, method=method)
    population = sp.Population(census.drop(columns="income"), unit="household" if linked else None)
    found = fit.predict(population, indicators=ADDITIVE, threshold=LINE, mse=None, interval=None, seed=1)
    assert_allclose(wide(found, "estimate"), wanted.groupby(census["district"]).mean(), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("estimator", ["hajek", "horvitz-thompson"])
def test_direct_estimates_and_their_variances(estimator):
    """Hájek's variance takes each district as a stratum, and Horvitz and Thompson's takes units as independent."""
    survey, census = sp.datasets.income()
    area = survey["district"]
    sizes = census.groupby("district").size()[area.unique()].rename("N")
    weights = (sizes / area.value_counts())[area].to_numpy() * np.random.default_rng(0).uniform(0.5, 1.5, len(area))
    values = summands(survey["income"])

    def total(table, by):
        return table.mul(by, axis=0).groupby(area).sum()

    if estimator == "hajek":
        shares = weights / pd.Series(weights).groupby(area).transform("sum")
        estimates = total(values, shares)
        n = area.map(area.value_counts())
        variances = total((values - estimates.loc[area].to_numpy()) ** 2, shares**2 * n / (n - 1))
    else:
        estimates = total(values, weights).div(sizes, axis=0)
        variances = total(values**2, weights * (weights - 1)).div(sizes**2, axis=0)

    options = {"indicators": ADDITIVE, "threshold": LINE, "areas": sizes.reset_index(), "size": "N"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*estimated at zero", sp.SaepplWarning)  # some samples have no poor
        found = sp.direct(
            survey.assign(w=weights), "income", area="district", weights="w", estimator=estimator, **options
        )
    assert_allclose(wide(found, "estimate"), estimates, rtol=1e-9)
    assert_allclose(wide(found, "mse"), variances, rtol=1e-9)
