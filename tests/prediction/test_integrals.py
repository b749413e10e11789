"""Integrated indicators against log-normal closed forms, and against plain simulation on other scales."""

import numpy as np
import pytest
from scipy import special, stats

import saeppl as sp
from saeppl.prediction.unit import integrals
from saeppl.prediction.unit.lattice import add_shifted_sums, spread_units
from tests.prediction.cases import LINE, SAMPLED, UNSAMPLED, census, effect_given, few_areas, fitted, survey

pytestmark = few_areas

ADDITIVE = ["mean", "headcount", "gap", "severity"]


@pytest.fixture
def leading_term(monkeypatch):
    """An MSE that is the conditional variance alone."""
    monkeypatch.setattr(
        sp.mse.Conditional, "_prepare", lambda _, resampler: lambda view: view.centre(resampler.psi).variance
    )


def unit_moments(centre, sd):
    """The mean and variance of each summand when log y ~ N(centre, sd²): (4, 2, ...)."""
    score = (np.log(LINE) - centre) / sd
    partial = [np.exp(-k * sd * score + (k * sd) ** 2 / 2) * special.ndtr(score - k * sd) for k in range(5)]
    fgt = [sum(special.comb(order, k) * (-1) ** k * partial[k] for k in range(order + 1)) for order in range(5)]
    mean = np.exp(centre + sd**2 / 2)
    return np.array([[mean, mean**2 * np.expm1(sd**2)], *([fgt[a], fgt[2 * a] - fgt[a] ** 2] for a in range(3))])


@pytest.mark.parametrize("units", [1, 30])
@pytest.mark.parametrize(("sigma2_u", "sigma2_e"), [(0.08, 0.25), (1.0, 0.1), (0.3, 2.0)])
def test_log_normal_means_and_variances_are_within_the_stated_bounds(units, sigma2_u, sigma2_e, leading_term):
    sample, table = survey(sigma2_u=sigma2_u, sigma2_e=sigma2_e), census(units)
    fit = sp.NestedError("income ~ x", area="area", transform="log", error_weights="v").fit(sample)
    population = sp.Population(table, weights="people", excludes_sample=True)
    results = fit.predict(population, indicators=ADDITIVE, threshold=LINE, interval=None, seed=1)
    params, scores = fit.params, np.linspace(-10, 10, 2001)
    density = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    for area, actual in results.to_frame().groupby("area"):
        rows, kept = table[table["area"] == area], sample[sample["area"] == area]
        centre, sd = effect_given(params, kept["x"], np.log(kept["income"]), kept["v"])
        line = params["beta"].iloc[0] + params["beta"].iloc[1] * rows["x"].to_numpy()
        moments = unit_moments(line + centre + sd * scores[:, None], np.sqrt(params["sigma2_e"] / rows["v"].to_numpy()))
        people = rows["people"].sum() + kept["people"].sum()
        shortfall = np.maximum(1 - kept["income"] / LINE, 0)
        observed = np.array([kept["income"], shortfall > 0, shortfall, shortfall**2]) @ kept["people"].to_numpy()
        given_effect = (moments[:, 0] @ rows["people"].to_numpy() + observed[:, None]) / people
        mean = given_effect @ density
        noise = moments[:, 1] @ rows["people"].to_numpy() ** 2 / people**2
        variance = ((given_effect - mean[:, None]) ** 2 + noise) @ density

        largest_variance = params["sigma2_e"] / 0.5
        assert actual["estimate"].iloc[0] == pytest.approx(mean[0], rel=2e-5 * largest_variance**2)
        np.testing.assert_allclose(actual["estimate"].iloc[1:], mean[1:], rtol=0, atol=1e-5)
        np.testing.assert_allclose(actual["mse"], variance, rtol=2e-4 * max(1, largest_variance**2), atol=1e-9)


@pytest.mark.parametrize("transform", [None, "box-cox", "log-shift", sp.transforms.Power(0.5)])
def test_integration_matches_simulation_on_every_scale(transform, monkeypatch):
    fit = sp.NestedError("income ~ x", area="area", transform=transform).fit(survey())
    population = sp.Population(census(40).assign(line=lambda table: LINE + table["v"]), weights="people")
    options = {"indicators": ADDITIVE, "threshold": "line", "mse": None, "interval": None, "draws": 20_000, "seed": 1}
    integrated = fit.predict(population, **options).to_frame()["estimate"]
    monkeypatch.setattr(integrals.Integrals, "sums", lambda *_: ([], None))
    draws = fit.predict(population, **options).draws.transpose("area", ...).to_numpy().reshape(8, -1)
    assert (np.abs(integrated - draws.mean(axis=1)) < 4 * stats.sem(draws, axis=1)).all()


def test_too_many_thresholds_to_tabulate_are_simulated():
    table = census(100).assign(line=LINE + np.arange(200) * 1e-9)
    options = {"indicators": "headcount", "mse": None, "interval": None, "draws": 2000, "seed": 1}
    simulated = fitted().predict(table, threshold="line", **options)
    error = simulated.to_frame()["estimate"] - fitted().predict(table, threshold=LINE, **options).to_frame()["estimate"]
    assert simulated.to_frame()["area"].tolist() == [SAMPLED, UNSAMPLED]
    assert (np.abs(error) > 1e-7).all()
    assert (np.abs(error) < 4 * stats.sem(simulated.draws[0], axis=1)).all()


def test_the_lattice_is_exact_for_cubics_however_the_units_are_chunked():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(5000, 2)) * np.linspace(1, 10, 5000)[:, None]  # later chunks outgrow the lattice
    slopes, weights, shifts = rng.normal(size=(100, 2)), rng.uniform(1, 3, 5000), rng.normal(0, 5, (100, 3))
    origin, mass = spread_units(x, slopes, weights, 4096)
    table = np.tile(np.arange(-500.0, 500) ** 3, (1, 1, 2, 1))
    cubes = ((slopes @ x.T)[:, None] + shifts[..., None]) ** 3
    add_shifted_sums(mass, table, origin + 500, shifts, totals := np.zeros((1, 2, *shifts.shape)))
    np.testing.assert_allclose(totals[0], [cubes @ weights, cubes @ weights**2])
    assert spread_units(x, slopes, weights, 20) is None
