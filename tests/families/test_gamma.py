"""The gamma models against their graphs, Cho and Berg's theorems, SciPy and glmmTMB."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import saeppl as sp
from saeppl.api.fit import Fit
from tests.designs import gamma_design

MODEL = sp.GammaGamma("y ~ x", area="area")
ALONE = {"mse": None, "interval": None, "seed": 1}


@pytest.fixture(scope="module")
def tables():
    census, survey = gamma_design(np.random.default_rng(1), b=0, shape=2.5, areas=30)
    return census[census["area"].isin([0, 1, 20, 29])], survey[survey["area"] != 29]


@pytest.fixture(scope="module")
def exact(tables):
    return MODEL.fit(tables[1])


@pytest.fixture(scope="module")
def glmm(tables):
    return sp.GammaGLMM("y ~ x", area="area").fit(tables[1])


pytestmark = pytest.mark.filterwarnings("ignore:The population lacks")


def posterior_of_u(fit, rows):
    gamma, shape, delta = fit.params.values()
    rate = np.exp(gamma["Intercept"] + gamma["x"] * rows["x"]) @ rows["y"] + delta
    return stats.gamma(len(rows) * shape + delta, scale=1 / rate)


@pytest.mark.parametrize("method", ["ml", "adjusted-ml"])
@pytest.mark.graph
def test_the_exact_and_graph_solvers_agree(tables, method):
    exact, graph = (MODEL.fit(tables[1], engine=engine, method=method) for engine in ("auto", "graph"))
    assert (exact.engine, graph.engine) == ("exact", "graph")
    pd.testing.assert_frame_equal(exact.summary(), graph.summary().loc[exact.summary().index], rtol=1e-3)
    np.testing.assert_allclose(graph.summary()["estimate"], exact.summary()["estimate"], rtol=1e-5)
    assert graph.loglik == pytest.approx(exact.loglik, abs=1e-5)
    options = {"indicators": ["mean", "headcount", "median", "gini"], "threshold": 0.3, "draws": 2000, **ALONE}
    first, second = (fit.predict(tables[0], **options) for fit in (exact, graph))
    error = np.sqrt(2 / 2000) * first.draws.std("draw").T.to_numpy().ravel()
    assert (abs(first.to_frame()["estimate"] - second.to_frame()["estimate"]) < 4 * error).all()


def test_the_likelihood_is_the_integral(tables, exact):
    gamma, shape, delta = exact.params.values()

    def area(rows):
        rates, law = np.exp(gamma["Intercept"] + gamma["x"] * rows["x"].to_numpy()), posterior_of_u(exact, rows)

        def joint(u):
            return stats.gamma.pdf(rows["y"], shape, scale=1 / (rates * u)).prod() * stats.gamma.pdf(
                u, delta, scale=1 / delta
            )

        return np.log(integrate.fixed_quad(np.vectorize(joint), *law.ppf([1e-10, 1 - 1e-10]), n=40)[0])

    assert exact.loglik == pytest.approx(sum(area(rows) for _, rows in tables[1].groupby("area")), abs=1e-6)


def test_additive_indicators_have_their_closed_forms(tables, exact):
    """Theorem 1 for the mean. Given the data, a unit is beta-prime, which gives the poverty measures."""
    census, survey = tables
    found = exact.predict(
        sp.Population(census, unit="unit"), indicators=["mean", "headcount", "gap"], threshold=0.3, **ALONE
    )
    gamma, shape, _ = exact.params.values()
    for area, rows in census.groupby("area"):
        seen = survey[survey["area"] == area]
        law, rest = posterior_of_u(exact, seen), rows[~rows["unit"].isin(seen["unit"])]
        scale = np.exp(-gamma["Intercept"] - gamma["x"] * rest["x"].to_numpy()) / law.kwds["scale"]
        unit, line = stats.betaprime(shape, law.args[0], scale=scale[:, None]), (np.arange(2000) + 0.5) * 0.3 / 2000
        wanted = [
            seen["y"].sum() + (shape * scale / (law.args[0] - 1)).sum(),
            (seen["y"] < 0.3).sum() + unit.cdf(0.3).sum(),
            np.maximum(1 - seen["y"] / 0.3, 0).sum() + unit.cdf(line).mean(axis=1).sum(),
        ]
        np.testing.assert_allclose(
            found.to_frame().query("area == @area")["estimate"], np.array(wanted) / 100, rtol=3e-5
        )


@pytest.mark.parametrize(("delta", "problem"), [(0.9, "no finite mean"), (1.8, "no finite variance"), (2.2, None)])
def test_a_missing_moment_is_reported(tables, delta, problem):
    state = MODEL.fit(tables[1])._state
    fit = Fit(replace(state, psi=state.psi.adding(delta=np.array([delta]))))
    with pytest.warns(sp.SaepplWarning):
        found = fit.predict(tables[0], indicators=["mean", "headcount"], threshold=0.3, replicates=20, seed=1)
    flags = found.flags[found.flags["problem"].str.contains("finite")]
    assert flags[["area", "indicator"]].to_numpy().tolist() == [[29, "mean"]] * bool(problem)
    assert flags["problem"].str.contains(problem or "").all()


def test_areas_that_are_alike_put_the_variance_on_the_boundary(tables):
    first = tables[1].query("area == 20")
    with pytest.warns(sp.SaepplWarning, match="on the boundary"):
        fit = MODEL.fit(pd.concat([first.assign(area=area) for area in range(30)]))
    found = fit.predict(tables[0], replicates=40, seed=1).to_frame()
    assert (found["mse"] > 0).all() and (found["lower"] < found["estimate"]).all()


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_results_scale_and_ignore_row_order(tables, exact, factor):
    other = MODEL.fit(tables[1].assign(y=tables[1]["y"] * factor).iloc[::-1])
    first, second = (
        fit.predict(tables[0], indicators=["mean", "median"], replicates=30, seed=1).to_frame()
        for fit in (exact, other)
    )
    np.testing.assert_allclose(
        second[["estimate", "lower", "upper"]], factor * first[["estimate", "lower", "upper"]], rtol=1e-3
    )
    np.testing.assert_allclose(second["mse"], factor**2 * first["mse"], rtol=1e-3)


@pytest.mark.parametrize("model", [sp.GammaGamma, sp.GammaGLMM])
def test_a_response_of_zero_is_refused(tables, model):
    with pytest.raises(sp.InputError, match=r"zero or negative in 2 rows.*log-shift"):
        model("y ~ x", area="area").fit(tables[1].assign(y=np.r_[0, -1, tables[1]["y"].iloc[2:]]))


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
@pytest.mark.parametrize("name", ["exact", "glmm"])
def test_every_method_tells_the_same_story(tables, name, request):
    fit, options = (
        request.getfixturevalue(name),
        {"indicators": "headcount", "threshold": 0.3, "replicates": 60, "seed": 1},
    )
    usual = fit.predict(tables[0], **options).to_frame()
    for mse, interval in (("bootstrap", "naive"), ("double-bootstrap", "normal"), ("sumca", "calibrated")):
        found = fit.predict(tables[0], mse=mse, interval=interval, **options).to_frame()
        assert (found["estimate"] == usual["estimate"]).all()
        # The bootstraps average over surveys, where the default holds this one fixed.
        assert (found["mse"] / usual["mse"]).between(1 / 4, 4).all()
        assert found["estimate"].between(found["lower"], found["upper"], inclusive="neither").all()


def test_the_glmm_matches_glmmtmb(reference_data, expected):
    theirs = expected("eusilc_gamma_glmm")
    survey = pd.read_csv(reference_data("eusilcA_smp.csv")).query(theirs["query"])
    fit, params = sp.GammaGLMM(theirs["formula"], area="district").fit(survey), theirs["params"]
    errors = np.array(list(params["beta_se"].values()))
    assert (abs(fit.params["beta"].to_numpy() - list(params["beta"].values())) < 0.01 * errors).all()
    np.testing.assert_allclose(fit.summary()["std_error"][:6], errors, rtol=2e-3)
    for name in ("sigma2_u", "shape"):
        assert fit.params[name] == pytest.approx(params[name], rel=2e-3)
    # Their estimates maximise the Laplace approximation, so ours can only do slightly better.
    assert -1e-5 < fit.loglik - params["loglik_quadrature"] < 1e-3


def test_the_glmm_shortcuts_match_its_graph(tables, glmm):
    graph = sp.GammaGLMM("y ~ x", area="area").fit(tables[1], engine="graph")
    options = {"indicators": ["mean", "gap", "q25"], "threshold": 0.3, "draws": 2000, **ALONE}
    first, second = (fit.predict(tables[0], **options) for fit in (glmm, graph))
    error = np.sqrt(2 / 2000) * first.draws.std("draw").T.to_numpy().ravel()
    assert (abs(first.to_frame()["estimate"] - second.to_frame()["estimate"]) < 4 * error).all()


def test_a_t_effect_leaves_an_unsampled_area_no_mean(tables):
    fit = sp.GammaGLMM("y ~ x", area="area", effect=sp.effects.StudentT(df=5)).fit(tables[1])
    with pytest.warns(sp.SaepplWarning, match="no finite mean"):
        found = fit.predict(tables[0], indicators=["mean", "headcount"], threshold=0.3, **ALONE)
    assert found.flags[["area", "indicator"]].to_numpy().tolist() == [[29, "mean"]]


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
@pytest.mark.parametrize("name", ["exact", "glmm"])
@pytest.mark.slow
def test_the_posterior_sits_on_the_fit(tables, name, request):
    fit = request.getfixturevalue(name)
    posterior = fit.posterior(draws=200, tune=200, chains=1, seed=1)
    assert (
        abs(float(posterior["posterior"]["shape"].mean()) - fit.params["shape"])
        < fit.summary().loc["shape", "std_error"]
    )
    bayes, usual = (
        fit.predict(tables[0], seed=1, **more).to_frame()[:3] for more in ({"posterior": posterior}, {"replicates": 20})
    )
    assert (abs(bayes["estimate"] - usual["estimate"]) < 0.3 * usual["mse"] ** 0.5).all()
