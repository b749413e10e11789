"""The same graph under NUTS."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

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
    assert sampler_notes(result)[0] in str(caught[0].message)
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
