"""The same graph under NUTS."""

import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeppl as sp
from saeppl.api.posterior import sampler_notes
from saeppl.engine.nuts import group

pytestmark = pytest.mark.slow

AREAS, UNSAMPLED = 150, 5


def sampled(fit, **options):
    # Short chains put some of 150 R-hats above 1.01 by chance.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains disagree", sp.SaepplWarning)
        return fit.posterior(**{"chains": 2, "draws": 500, "tune": 400, "seed": 1} | options)


@pytest.fixture(scope="module")
def census():
    """The covariate is in awkward units, as real ones are."""
    rng = np.random.default_rng(0)
    area, unit = np.divmod(np.arange((AREAS + UNSAMPLED) * 60), 60)
    x = rng.normal(5e4, 1e4, len(area))
    income = np.exp(7 + 3e-5 * x + rng.normal(0, 0.3, AREAS + UNSAMPLED)[area] + rng.normal(0, 0.5, len(area)))
    return pd.DataFrame({"area": [f"A{number}" for number in area], "unit": unit, "x": x, "income": income})


@pytest.fixture(scope="module")
def fit(census):
    survey = census[: AREAS * 60].query("unit < 6")
    return sp.NestedError("income ~ x", area="area", transform="log").fit(survey)


@pytest.fixture(scope="module")
def posterior(fit):
    return sampled(fit)


@pytest.fixture(scope="module")
def comparison(census, fit, posterior):
    options = {"indicators": ["mean", "headcount", "gini"], "threshold": 4000, "replicates": 60, "seed": 1}
    return fit.compare_intervals(sp.Population(census, unit="unit"), posterior=posterior, **options)


def assert_near_estimates(fit, posterior):
    """With many areas and weak priors, the posterior is close to the estimate's sampling distribution."""
    import arviz as az

    summary = az.summary(posterior, var_names=list(fit.params), round_to="none").loc[fit.summary().index]
    assert (np.abs(summary["mean"] - fit.summary()["estimate"]) < 0.5 * fit.summary()["std_error"]).all()
    assert_allclose(summary["sd"], fit.summary()["std_error"], rtol=0.2)


@pytest.mark.graph
def test_arviz_reads_the_result(census, fit, posterior):
    draws = group(posterior, "posterior")
    assert draws["u"].dims == ("chain", "draw", "area")
    assert list(draws["area"]) == list(census["area"].unique()[:AREAS])
    assert draws.attrs["divergences"] == 0 and 1 < draws.attrs["max_r_hat"] < 1.05
    assert_near_estimates(fit, posterior)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_bayesian_and_calibrated_intervals_agree_with_many_areas(comparison):
    table = comparison.to_frame()
    groups = table.groupby(["indicator", table["n_sample"] > 0])
    assert_allclose(groups["length_ratio"].mean(), 1, atol=0.1)
    assert (np.abs(table["bayes_estimate"] - table["estimate"]) < 0.3 * np.sqrt(table["mse"])).all()
    assert list(comparison.bayesian.to_frame().columns) == list(comparison.frequentist.to_frame().columns)
    assert comparison.bayesian.settings["interval"] == "posterior"
    assert comparison.bayesian.draws.shape == (3, AREAS + UNSAMPLED, 500)

    (axes,) = comparison.plot("headcount").axes
    drawn = [np.sort(line.get_xdata()) for line in axes.lines]
    rows = table[table["indicator"] == "headcount"]
    assert_allclose(drawn, [np.sort(rows["estimate"]), np.sort(rows["bayes_estimate"])])


@pytest.mark.graph
def test_a_prior_can_be_replaced(fit):
    priors = {"sigma2_u": pm.Gamma.dist(mu=0.5, sigma=0.005), "beta": pm.Normal.dist([7, 3e-5], [1, 1e-8])}
    draws = group(sampled(fit, chains=1, draws=100, tune=500, priors=priors), "posterior").mean(["chain", "draw"])
    assert draws["sigma2_u"] == pytest.approx(0.5, abs=0.01)
    assert draws["beta"][1] == pytest.approx(3e-5, abs=1e-8)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_an_area_level_graph_predicts_what_nuts_sampled():
    @sp.model(level="area")
    def rates(data):
        line = data.x @ pm.Normal("beta", 0, 5, dims="term")
        effect = pm.HalfNormal("sigma") * pm.Normal("z", dims="area")
        theta = pm.Deterministic("theta", pm.math.invlogit(line + effect), dims="area")
        pm.Binomial("y", data["n"], theta, observed=data.y)

    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(30), "n": 25, "y": rng.binomial(25, rng.beta(2, 5, 30))})
    fit = rates("y ~ 1", area="area").fit(table)
    posterior = sampled(fit)
    theta, found = group(posterior, "posterior")["theta"], fit.predict(posterior=posterior, seed=1).to_frame()
    sd = theta.std(["chain", "draw"]).to_numpy()
    # Allow four standard errors, for an effective sample of 400 draws.
    assert (np.abs(found["estimate"] - theta.mean(["chain", "draw"])) < 4 * sd / np.sqrt(400)).all()
    assert_allclose(np.sqrt(found["mse"]), sd, rtol=4 / np.sqrt(2 * 400))


@pytest.mark.graph
def test_poor_sampling_is_reported(fit):
    with pytest.warns(sp.SaepplWarning, match=r"divergence.*R-hat") as caught:
        result = fit.posterior(chains=2, draws=40, tune=20, target_accept=0.01, seed=1)
    assert sampler_notes(result["posterior"].attrs)[0] in str(caught[0].message)
    assert result["posterior"].attrs["divergences"] == group(result, "sample_stats")["diverging"].sum()


@pytest.mark.graph
def test_bad_input(census, fit, posterior):
    with pytest.raises(sp.InputError, match="Did you mean 'sigma2_u'"):
        fit.posterior(priors={"sigma_u": pm.HalfNormal.dist()})
    with pytest.raises(sp.InputError, match="must be a PyMC distribution"):
        fit.posterior(priors={"beta": 3})
    with pytest.raises(sp.InputError, match="leave out mse"):
        fit.predict(census, posterior=posterior, mse="bootstrap")
    other = sp.NestedError("income ~ x", area="area").fit(census)
    with pytest.raises(sp.InputError, match="this same model and survey"):
        other.predict(census, posterior=posterior)


def test_the_log_likelihood_is_that_of_the_response_on_its_own_scale(census, posterior):
    import arviz as az

    survey = census[: AREAS * 60].query("unit < 6")
    draw = group(posterior, "posterior").isel(chain=1, draw=7)
    beta = draw["beta"].to_numpy()
    centre = beta[0] + beta[1] * survey["x"] + draw["u"].sel(area=survey["area"].to_numpy()).to_numpy()
    wanted = stats.lognorm.logpdf(survey["income"], float(draw["sigma2_e"]) ** 0.5, scale=np.exp(centre))
    assert_allclose(group(posterior, "log_likelihood")["y"][1, 7], wanted)
    with warnings.catch_warnings(action="ignore"):
        loo = az.loo(posterior)
    # Leaving a row out costs about one for each effective parameter, and there are fewer of those than areas.
    assert 0 < wanted.sum() - (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) < AREAS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random_seed": 1}, "Use seed="),
        ({"var_names": ["beta"]}, "every variable"),
        ({"nuts": {"target_accept": 0.5}}, "to posterior.. itself"),
        ({"nuts_sampler": "nutpy"}, "Did you mean 'nutpie'"),
        ({"nuts_sampler": "blackjax"}, "pip install blackjax"),
        ({"drawz": 5}, "Did you mean 'draws'"),
        ({"draws": 1_000_000, "idata_kwargs": {"log_likelihood": True}}, "survey rows is .* past the limit"),
    ],
)
def test_options_that_cannot_be_passed_on(fit, options, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(sp.InputError, match=message):
        fit.posterior(**options)


def test_options_reach_the_sampler_and_a_huge_log_likelihood_is_left_out(fit, monkeypatch):
    monkeypatch.setattr("saeppl.api.posterior._MOST_LOG_LIKELIHOODS", 100)
    with pytest.warns(sp.SaepplWarning, match="left out"):
        result = sampled(fit, chains=1, draws=20, tune=200, init="adapt_diag", discard_tuned_samples=False)
    assert group(result, "warmup_posterior").sizes["draw"] == 200 and "log_likelihood" not in result


def own_trace(model, **options):
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        options |= {"nuts_sampler": "pymc", "cores": 1, "progressbar": False, "compute_convergence_checks": False}
        return pm.sample(model=model, chains=2, random_seed=1, **options)


def areas_with(error):
    @sp.model(level="area")
    def means(data):
        effect = pm.HalfNormal("sigma") * pm.Normal("z", dims="area")
        theta = pm.Deterministic("theta", pm.Normal("mu", 0, 5) + effect, dims="area")
        error("y", theta, 0.5, observed=data.y)

    return means("y ~ 1", area="area")


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
def test_a_trace_of_the_users_own_is_taken_only_from_this_graph_and_these_data():
    table = pd.DataFrame({"area": range(20), "y": np.random.default_rng(0).normal(5, 1, 20)})
    fit = areas_with(pm.Normal).fit(table)
    trace = own_trace(fit.pymc_model, draws=400, tune=300)
    theta, found = group(trace, "posterior")["theta"], fit.predict(posterior=trace, seed=1).to_frame()
    error = theta.std(["chain", "draw"]).to_numpy() / np.sqrt(200)  # for an effective sample of 200 draws
    assert (np.abs(found["estimate"] - theta.mean(["chain", "draw"])) < 4 * error).all()
    assert "divergences" not in trace["posterior"].attrs

    trace["sample_stats"]["diverging"].values[:] = np.arange(800).reshape(2, -1) < 3
    assert "had 3 divergences" in " ".join(fit.predict(posterior=trace, seed=1).notes)
    for other, message in [
        (areas_with(pm.Logistic).fit(table), "log-density"),
        (areas_with(pm.Normal).fit(table.assign(y=table["y"] + 0.1)), "'y' differ"),
        (areas_with(pm.Normal).fit(table.assign(area=table["area"] + 1)), "coordinate 'area'"),
        (sp.FayHerriot("y ~ 1", area="area", variance="v").fit(table.assign(v=0.25)), "lacks 'beta'"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            other.predict(posterior=trace)
    with pytest.raises(sp.InputError, match="no log-density"):
        fit.predict(posterior={"posterior": trace["posterior"]})


def test_a_weighted_fit_takes_no_trace(census, posterior):
    weighted = sp.NestedError("income ~ x", area="area").fit(census.assign(w=2.0), weights="w")
    with pytest.raises(sp.InputError, match="has no posterior"):
        weighted.predict(census, posterior={"posterior": group(posterior, "posterior").drop_attrs()})


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
@pytest.mark.parametrize("options", [{"slopes": "x"}, {"slopes": ["x", "z"], "cluster": "psu", "error_variance": "z"}])
def test_several_effects_are_sampled_as_the_exact_solver_conditions_them(options):
    rng = np.random.default_rng(0)
    area, psu = np.arange(600) // 20, np.arange(600) // 5
    x, z = rng.normal(0.5, 1, (2, 600))
    u = rng.normal(0, 0.5, (3, 30))[:, area]
    y = x + u[0] + (u[1] + u[0] / 2) * x + u[2] * z + rng.normal(0, 0.6, 120)[psu] + rng.normal(0, np.exp(z / 5))
    table = pd.DataFrame({"area": area, "psu": psu, "x": x, "z": z, "y": y})
    fit = sp.NestedError("y ~ x + z", area="area", **options).fit(table)
    posterior = sampled(fit, chains=1, draws=300, tune=300)
    draws = group(posterior, "posterior").isel(chain=0)
    means = np.concatenate([np.ravel(draws[name].mean("draw")) for name in fit.params])
    assert (np.abs(means - fit.summary()["estimate"]) < fit.summary()["std_error"]).all()
    for name, effect in fit.effects.items():
        assert np.abs((draws[name].mean("draw").to_numpy() - effect["mean"]) / effect["sd"]).to_numpy().max() < 1
    bayes = fit.predict(table, posterior=posterior, seed=1).to_frame()
    plain = fit.predict(table, interval=None, replicates=30, seed=1).to_frame()
    assert (np.abs(bayes["estimate"] - plain["estimate"]) < 0.4 * np.sqrt(plain["mse"])).all()
    assert bayes["mse"].mean() == pytest.approx(plain["mse"].mean(), rel=0.15)
