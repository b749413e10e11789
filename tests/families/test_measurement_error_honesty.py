"""The measurement-error model's uncertainty, against simulation and the census."""

import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from saeppl.core.arrays import Parameters
from tests.families.mismeasured import Country, study


def many_surveys(country, count):
    """A fit, for its solver; surveys that share its true covariates; and their true log θ."""
    rng = np.random.default_rng(0)
    x, table = country.x, country.draw(rng)
    effects = rng.normal(1 + x, country.sigma2_u**0.5, (count, len(x)))
    y, w = rng.normal(effects, table["psi"] ** 0.5), rng.normal(x, table["c"] ** 0.5, effects.shape)
    return country.model.fit(table), {"y": y, "w1": w}, effects


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
@pytest.mark.parametrize("name", ["unbiased", "best", "no-error"])
def test_r1_and_the_bias_at_known_parameters(name):
    fit, observed, effects = many_surveys(Country(sampled=12, unsampled=0), 200_000)
    psi = Parameters({"beta": np.ones((1, 2)), "sigma2_u": np.array([0.1])}, np.array([True]))
    predictor, sample = (
        fit._state.binding.formulas.predictors[name],
        fit._state.binding.solver.sample.observing(observed),
    )
    errors = predictor.estimate(psi, sample) - np.exp(effects.T)

    def scores(values):
        return values.mean(axis=1) / values.std(axis=1) * values.shape[1] ** 0.5

    assert np.abs(scores(predictor.leading(psi, sample) - errors**2)).max() < 4
    is_biased = (np.resize(Country.c, 12) > 0) & (name != "unbiased")
    assert ((np.abs(scores(errors)) > 4) == is_biased).all()


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
def test_sandwich_errors_match_the_spread():
    # Half the spread of w is error here, and the paper's Theorem 2 gives about half the true figure.
    country, count = Country(sampled=1000, unsampled=0, sigma2_u=0.7, psi=(0.3,), c=(1.0,)), 1000
    fit, observed, _ = many_surveys(country, count)
    solver = fit._state.binding.solver
    refits = solver.estimate(observed, fit.method)
    found = np.column_stack([refits["beta"], refits["sigma2_u"]])
    assert refits.converged.all()
    table = country.draw(np.random.default_rng(0))
    fits = (country.model.fit(table.assign(y=observed["y"][run], w=observed["w1"][run])) for run in range(150))
    errors = np.array([one.summary()["std_error"] for one in fits])
    noise = np.sqrt(1 / (2 * count) + errors.var(axis=0) / errors.mean(axis=0) ** 2 / len(errors))
    ratio = np.sqrt((errors**2).mean(axis=0)) / found.std(axis=0)
    print("sandwich / spread:", ratio, "+-", noise)
    assert (np.abs(ratio - 1) < 4 * noise).all()
    # The estimating equations find the slope of 1, which ML misses by far.
    assert abs(np.median(found[:, 1]) - 1) < 4 * 1.25 * found[:, 1].std() / count**0.5
    assert solver.estimate({name: one[:20] for name, one in observed.items()}, "ml")["beta"][:, 1].max() < 0.7


@pytest.mark.simulation
@pytest.mark.parametrize("log_scale", [True, False])
def test_the_defaults_are_honest(log_scale):
    figures = study(Country(log_scale=log_scale), 300)
    print(figures)
    assert (figures["bias"].abs() < 3.5 * figures["bias_se"]).all()
    sampled, unsampled = figures.loc[True], figures.loc[False]
    assert 0.93 < sampled["coverage"] < 0.97 and abs(sampled["mse_bias"]) < 0.15
    assert abs(unsampled["coverage"] - 0.95) < 3.5 * unsampled["coverage_se"]
    assert abs(unsampled["mse_bias"]) < 0.15 + 2 * unsampled["mse_bias_se"]


@pytest.mark.simulation
@pytest.mark.parametrize("mse", ["jackknife", "bootstrap"])
def test_the_other_mses(mse):
    figures = study(Country(), 300, mse=mse, interval=None)
    print(figures)
    assert abs(figures.loc[True, "mse_bias"]) < 0.15
    assert abs(figures.loc[False, "mse_bias"]) < 0.15 + 2 * figures.loc[False, "mse_bias_se"]


def test_coverage_of_the_census_means(reference_data):
    states = pd.read_csv(reference_data("cog.csv")).set_index("state", drop=False)
    model = sp.MeasurementError(
        "log_y ~ log_w", area="state", variance="psi_srs", covariate_variance={"log_w": "c_srs"}
    )
    fit = model.fit(states)
    ours, direct = (
        fit.predict(interval=name, mse=None, replicates=4000, seed=1).to_frame().set_index("area")
        for name in ("auto", "direct")
    )
    covered = [states["true_y"][one.index].between(one["lower"], one["upper"]).sum() for one in (ours, direct)]
    # The states' own intervals fall short of 95% too: their estimates are skewed.
    assert covered[1] == 43 and covered[0] >= 41
    assert np.log(ours["upper"] / ours["lower"]).median() < 0.55 * np.log(direct["upper"] / direct["lower"]).median()
