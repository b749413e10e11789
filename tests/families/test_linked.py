"""BinomialLogit and NormalLognormal against R's lme4, brute force and repeated sampling."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeppl as sp
from tests.families.linked import CASES, NORMAL, case, parameters_of

both = pytest.mark.parametrize("name", CASES)


def test_cbpp_matches_lme4(reference_data, expected):
    wanted = expected("cbpp_binomial")
    fit = sp.BinomialLogit("incidence ~ 1", area="herd", trials="size").fit(reference_data("cbpp_herd.csv"))
    params, by_area = wanted["params"], wanted["per_area"]
    assert_allclose(parameters_of(fit), [params["beta"]["Intercept"], params["sigma2_u"]], rtol=1e-4)
    assert_allclose(fit.loglik, params["loglik"], rtol=1e-6)
    assert_allclose(fit.summary()["std_error"].iloc[0], params["beta_se"]["Intercept"], rtol=1e-4)
    table = fit.predict(indicators=["theta", {"square": np.square}], mse=None, interval=None).to_frame()
    means = table.astype({"area": int}).pivot(index="area", columns="indicator", values="estimate")
    assert_allclose(means["theta"], by_area["p_posterior_mean"], rtol=1e-4)
    assert_allclose(means["square"] - means["theta"] ** 2, by_area["p_posterior_var"], rtol=1e-4)


@both
def test_fit_and_predictions_match_brute_force(name):
    brute, table = case(name)
    survey = table[2:]
    fit, wanted = brute.model().fit(survey), brute.fit(survey)
    assert_allclose(parameters_of(fit), wanted, rtol=1e-4)
    assert_allclose(fit.loglik, brute.loglik(wanted, survey), rtol=1e-7)
    got = fit.predict(table[["area", "x"]], indicators=["theta", {"root": np.sqrt}], mse=None, interval=None).to_frame()
    for indicator, h in (("theta", lambda theta: theta), ("root", np.sqrt)):
        unsampled = h(brute.joint(wanted, table[:2])[0]) @ NORMAL
        estimates = got.loc[got["indicator"] == indicator, "estimate"]
        assert_allclose(estimates, np.r_[unsampled, brute.moments(wanted, survey, h)[0]], rtol=1e-4)
    sampled, is_count = got[got["indicator"] == "theta"][2:], name == "binomial"
    assert_allclose(sampled["direct"], survey["y"] / (survey["known"] if is_count else 1))
    assert list(sampled["n_sample"]) == list(survey["known"]) if is_count else sampled["n_sample"].isna().all()


def test_the_default_bootstrap_takes_trials_as_integers_or_floats():
    brute, table = case("binomial")
    fits = (brute.model().fit(table.astype({"known": kind})) for kind in (int, float))
    whole, floating = (fit.predict(replicates=40, seed=1).to_frame() for fit in fits)
    figures = ["estimate", "mse", "lower", "upper"]
    assert_allclose(floating[figures], whole[figures])
    assert (whole["mse"] > 0).all() and whole["estimate"].between(whole["lower"], whole["upper"]).all()


@both
def test_another_effect_matches_brute_force(name):
    brute, table = case(name)
    z = np.linspace(-14, 14, 2001)
    density = stats.logistic.pdf(z, scale=3**0.5 / np.pi)
    effect = {"z": z, "prior": density / density.sum()}
    fit, wanted = brute.model(effect=sp.effects.Logistic()).fit(table), brute.fit(table, **effect)
    assert_allclose(parameters_of(fit), wanted, rtol=1e-4)
    got = fit.predict(mse=None, interval=None).to_frame()
    assert_allclose(got["estimate"], brute.moments(wanted, table, **effect)[0], rtol=1e-4)


def test_an_unsampled_area_has_no_mean_under_a_t_effect():
    brute, table = case("lognormal")
    fit = brute.model(effect=sp.effects.StudentT(df=5)).fit(table[1:])
    with pytest.warns(sp.SaepplWarning, match="no finite mean"):
        got = fit.predict(table, mse="tilted", interval=None, replicates=30, seed=1).to_frame()
    assert list(np.isfinite(got["mse"])) == [False] + [True] * 19


def test_direct_intervals():
    brute, table = case("binomial")
    table.loc[[0, 1], "y"] = 0, table.loc[1, "known"]
    got = brute.model().fit(table).predict(mse=None, interval="direct", level=0.9).to_frame()
    wanted = [stats.binomtest(y, n).proportion_ci(0.9) for y, n in zip(table["y"], table["known"], strict=True)]
    # Limits are kept within the reach of the fitted model, which stops just short of 0 and 1.
    assert_allclose(got[["lower", "upper"]], wanted, atol=1e-6)
    brute, table = case("lognormal")
    got = brute.model().fit(table).predict(mse=None, interval="direct").to_frame()
    wanted = np.transpose(stats.norm.interval(0.95, table["y"], np.sqrt(table["known"])))
    assert_allclose(got[["lower", "upper"]], np.maximum(wanted, 0), atol=1e-6)


@both
def test_areas_that_are_all_alike_still_get_an_mse_and_an_interval(name):
    brute, table = case(name, 12)
    with pytest.warns(sp.SaepplWarning, match="estimated at zero"):
        fit = brute.model().fit(table.assign(y=3, known=10 if name == "binomial" else 0.5))
    got = fit.predict(replicates=60, seed=1).to_frame()
    assert_allclose(got["estimate"], 0.3 if name == "binomial" else 3, rtol=1e-4)
    assert (got["mse"] > 1e-3).all() and (got["upper"] - got["lower"] > 0.1).all()


@pytest.mark.parametrize(
    ("name", "column", "value", "message"),
    [
        ("binomial", "y", 99, "exceed the trials 'known' in area 7"),
        ("binomial", "y", -1, "negative in area 7"),
        ("binomial", "y", 0.4, "not a whole number in area 7. Give counts"),
        ("binomial", "known", 8.5, "trials 'known' are not a whole number in area 7"),
        ("binomial", "known", 0, "must be positive.*area 7"),
        ("lognormal", "known", 0, "must be positive.*area 7"),
    ],
)
def test_a_bad_cell_is_named(name, column, value, message):
    brute, table = case(name)
    table = table.astype({column: float})
    table.loc[7, column] = value
    with pytest.raises(sp.InputError, match=message):
        brute.model().fit(table[::-1])


def test_data_without_a_fit_are_refused():
    brute, table = case("binomial")
    for y in (0, table["known"], table["known"] * (table["area"] % 2)):
        with pytest.raises(sp.InputError, match="No area has both"):
            brute.model().fit(table.assign(y=y))
    brute, table = case("lognormal")
    with pytest.raises(sp.InputError, match="negative in every area"):
        brute.model().fit(table.assign(y=-table["truth"]))
    with pytest.raises(sp.InputError, match="trials= must name a column"):
        sp.BinomialLogit("y ~ x", area="area", trials=20)


@both
def test_a_group_of_zeros_is_refused_unless_no_covariate_sets_it_apart(name):
    brute, table = case(name)
    table.loc[:2, "y"] = 0
    assert brute.model().fit(table).converged
    with pytest.raises(sp.InputError, match="set apart area 0, 1, 2, with no"):
        brute.model().fit(table.assign(x=table["area"] > 2))


@both
@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
def test_posterior_agrees_with_its_own_parameters(name):
    """θ's draws must average to the brute-force conditional means at the drawn parameters."""
    brute, table = case(name, 12)
    fit = brute.model().fit(table)
    result = fit.posterior(draws=400, tune=300, chains=1, seed=1, progress=False)
    draws = {key: result["posterior"][key].to_numpy()[0] for key in ("theta", "beta", "sigma2_u")}
    means = np.array([brute.moments(row, table)[0] for row in np.c_[draws["beta"], draws["sigma2_u"]]])
    batches = pd.DataFrame((draws["theta"] - means).reshape(20, 20, -1).mean(axis=1))
    assert (batches.mean().abs() < 4.5 * batches.sem()).all()
    got = fit.predict(posterior=result, draws=400, seed=1).to_frame()
    assert (np.abs(got["estimate"] - means.mean(axis=0)) < 4 * np.sqrt(got["mse"] / 400)).all()


@both
@pytest.mark.simulation
@pytest.mark.parametrize("interval", ["auto", "calibrated"])
def test_the_mse_is_honest_and_the_interval_covers(name, interval):
    brute, table = case(name, 24)
    *beta, sigma2_u = CASES[name][1]

    def against_truths(run):
        got = run.fit(brute.model()).predict(
            interval=interval, replicates=39, draws=200, seed=int(run.rng.integers(2**32))
        )
        # Truths drawn given the survey, at the true parameters, have the same expectations and less noise.
        theta, mass = brute.joint(CASES[name][1], run.survey)
        truths = [run.rng.choice(row, 200, p=weights / weights.sum()) for row, weights in zip(theta, mass, strict=True)]
        return got.to_frame().assign(truth=truths).explode("truth")

    truth = {"population": table, "params": {"beta": beta, "sigma2_u": sigma2_u}}
    figures = sp.study({"model": against_truths}, brute.model(), **truth, runs=20, seed=4, n_jobs=1).to_frame().iloc[0]
    # With so few areas and replicates the calibrated interval is a little cautious; 96.5% is the most we accept.
    highest, margin = 0.965 if interval == "calibrated" else 0.95, 3 * figures["coverage_se"]
    assert 0.95 - margin < figures["coverage"] < highest + margin
    assert abs(figures["mse_bias"]) < 3 * figures["mse_bias_se"]
