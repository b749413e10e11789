"""The graph solver and the exact solver describe the same nested-error model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from saeppl.engine.linker.program import Program

SEGMENTS, _ = sp.datasets.corn()
CORN = "corn ~ corn_pixels + soybean_pixels"


@pytest.fixture(scope="module")
def income():
    """The survey, and the first 300 households of each district as a small census."""
    survey, census = sp.datasets.income(seed=3)
    return survey, census.groupby("district").head(300)


def assert_same_fit(model, data, method="ml"):
    exact, graph = (model.fit(data, method=method, engine=engine) for engine in ("auto", "graph"))
    assert (exact.engine, graph.engine) == ("exact", "graph")
    assert graph.converged
    assert list(graph.params) == list(exact.params)
    for name, value in exact.params.items():
        assert_allclose(graph.params[name], value, rtol=1e-5)
    assert graph.loglik == pytest.approx(exact.loglik, abs=1e-5)
    return exact, graph


@pytest.mark.parametrize("method", ["ml", "adjusted-ml"])
def test_corn(method):
    assert_same_fit(sp.NestedError(CORN, area="county"), SEGMENTS, method)


@pytest.mark.parametrize("options", [{"transform": "log"}, {"transform": "box-cox"}, {"error_weights": "size"}])
def test_transformations_and_error_weights(income, options):
    assert_same_fit(sp.NestedError("income ~ age + education", area="district", **options), income[0])


@pytest.mark.parametrize(("y_unit", "x_unit"), [(1e6, 1), (1e-6, 1), (1, 1e9), (1e6, 1e-6)])
def test_the_units_of_the_data_do_not_matter(y_unit, x_unit):
    data = SEGMENTS.assign(corn=SEGMENTS["corn"] * y_unit, corn_pixels=SEGMENTS["corn_pixels"] * x_unit)
    assert_same_fit(sp.NestedError(CORN, area="county"), data)


def test_a_variance_of_zero_is_flagged():
    flat = SEGMENTS.assign(corn=SEGMENTS["corn"] - SEGMENTS.groupby("county")["corn"].transform("mean"))
    model = sp.NestedError("corn ~ 1", area="county")
    with pytest.warns(sp.SaepplWarning, match="boundary"):
        exact, graph = (model.fit(flat, method="ml", engine=engine) for engine in ("auto", "graph"))
    assert graph.boundary and graph.converged
    assert graph.params["sigma2_u"] < 1e-5 * graph.params["sigma2_e"]
    assert graph.loglik == pytest.approx(exact.loglik, abs=1e-5)


@pytest.mark.parametrize("method", ["ml", "adjusted-ml"])
def test_replicates_reach_the_exact_maximum(income, method):
    model = sp.NestedError("income ~ age + education", area="district", transform="log")
    exact, graph = assert_same_fit(model, income[0], method)
    observed = graph._state.binding.solver.simulate(graph._state.psi, 40, np.random.default_rng(0)).observed
    truth, refits = (fit._state.binding.solver.estimate(observed, method, fit._state.psi) for fit in (exact, graph))
    assert refits.converged.all()
    for name in ("beta", "sigma2_u", "sigma2_e"):
        assert (np.abs(refits[name] - truth[name]) < 0.03 * truth[name].std(axis=0)).all()


def test_predictions_and_mses_agree(income):
    survey, census = income
    model = sp.NestedError("income ~ age + education", area="district", transform="log")
    draws, replicates = 400, 100
    options = {"indicators": ["mean", "headcount", "gini"], "threshold": 6000, "draws": draws, "replicates": replicates}
    fits = assert_same_fit(model, survey)
    results = [fit.predict(census, seed=seed, **options) for seed, fit in enumerate(fits)]
    exact, graph = (result.to_frame() for result in results)
    variance = results[0].draws.var("draw").T.to_numpy().ravel()
    assert (np.abs(graph["estimate"] - exact["estimate"]) < 4 * np.sqrt(2 * variance / draws)).all()
    # M1 is a variance over the draws, and the rest a mean of squares over the replicates.
    rest = np.maximum(exact["mse"] - variance, 0.2 * variance)
    mse_error = np.sqrt(2 * (3 * variance**2 / draws + 3 * rest**2 / replicates))
    assert (np.abs(graph["mse"] - exact["mse"]) < 4 * mse_error).all()


def test_replicates_compile_nothing(income, monkeypatch):
    import pytensor

    survey, census = income
    model = sp.NestedError("income ~ age", area="district", transform="log")
    model.fit(survey, engine="graph")
    in_pytensor, function = [], pytensor.function
    monkeypatch.setattr(pytensor, "function", lambda *args, **kw: in_pytensor.append(1) or function(*args, **kw))

    def compilations(replicates):
        before = Program.compiled + len(in_pytensor)
        fit = model.fit(survey, engine="graph")
        fit.predict(census.groupby("district").head(60), replicates=replicates, draws=20, interval=None, seed=1)
        return Program.compiled + len(in_pytensor) - before

    assert compilations(200) == compilations(2) > 0


def test_the_seed_fixes_the_table_for_any_n_jobs(income):
    survey, census = income
    fit = sp.NestedError("income ~ age", area="district", transform="log").fit(survey, engine="graph")
    one, three = (fit.predict(census, draws=30, replicates=60, seed=5, n_jobs=n).to_frame() for n in (1, 3))
    assert one.equals(three) and np.isfinite(one[["estimate", "mse", "lower", "upper"]]).all(axis=None)


def test_the_graph_is_an_ordinary_pymc_model():
    fit = sp.NestedError(CORN, area="county").fit(SEGMENTS)
    model = fit.pymc_model
    assert {"beta", "sigma2_u", "sigma2_e", "u", "y"} <= set(model.named_vars)
    assert list(model.coords["area"]) == sorted(SEGMENTS["county"].unique())
    assert list(model.coords["term"]) == list(fit.params["beta"].index)
