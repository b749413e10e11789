"""The Fay-Herriot model against brute force, its own graph, and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import saeppl as sp
from saeppl.solvers.fay_herriot.exact import LIKELIHOODS, METHODS, linear_law
from saeppl.solvers.fay_herriot.mse import SecondOrder

POINT = {"mse": None, "interval": None}


def areas(count=30, between=0.5, seed=0, unit=1.0):
    rng = np.random.default_rng(seed)
    x, v = rng.normal(size=count), rng.uniform(0.1, 1.0, count)
    y = 1 + x + rng.normal(0, np.sqrt(between + v))
    return pd.DataFrame({"area": [f"A{n}" for n in range(count)], "x": x, "v": v * unit**2, "y": y * unit})


def model(formula="y ~ x", **options):
    return sp.FayHerriot(formula, area="area", **{"variance": "v"} | options)


def plain_fit(data, method):
    """The variance and coefficients from each method's definition, with dense matrices."""
    x, y, v = np.c_[np.ones(len(data)), data["x"]], data["y"].to_numpy(), data["v"].to_numpy()

    def beta(a):
        return np.linalg.solve(x.T / (a + v) @ x, x.T @ (y / (a + v)))

    def objective(a):
        value = stats.multivariate_normal(x @ beta(a), np.diag(a + v)).logpdf(y)
        value -= np.linalg.slogdet(x.T / (a + v) @ x)[1] / 2 * ("reml" in method)
        if method.endswith("-yl"):
            return value + np.log(np.arctan((a / (a + v)).sum())) / len(y)
        return value + np.log(a) * ("adjusted" in method)

    if method in LIKELIHOODS:
        grid = np.geomspace(1e-5, 1e3, 100)
        best = np.argmax([objective(a) for a in grid])
        a = optimize.minimize_scalar(lambda a: -objective(a), grid[best - 1 : best + 2].tolist(), tol=1e-10).x
    elif method == "fay-herriot":
        a = optimize.brentq(lambda a: ((y - x @ beta(a)) ** 2 / (a + v)).sum() - len(y) + 2, 0, 1e3)
    else:
        remainder = np.eye(len(y)) - x @ np.linalg.pinv(x)
        a = (y @ remainder @ y - v @ np.diag(remainder)) / (len(y) - 2)
    return [a, *beta(a)]


@pytest.mark.parametrize("method", METHODS)
def test_each_method_and_its_leave_one_out_fits_match_their_definitions(method):
    data = areas()
    fit = model().fit(data, method=method)
    assert_allclose([fit.params["sigma2_u"], *fit.params["beta"]], plain_fit(data, method), rtol=1e-6)
    short = fit._state.binding.solver.leave_out(np.array([4, 29]), method, fit._state.psi)
    for row, area in enumerate([4, 29]):
        assert_allclose([short["sigma2_u"][row], *short["beta"][row]], plain_fit(data.drop(area), method), rtol=1e-6)


def test_the_higher_of_two_maxima_is_found():
    """Precise areas ask for a small variance, and one wild area for a large one."""
    for wild, is_large in ((25, False), (60, True)):
        data = areas(12, seed=1).assign(v=[*[0.01] * 11, 10.0])
        data["y"] = data["x"] + np.r_[0.3 * np.cos(np.arange(11)), wild]
        found = model().fit(data, method="ml").params["sigma2_u"]
        assert found == pytest.approx(plain_fit(data, "ml")[0], rel=1e-5)
        assert (found > 1) == is_large


@pytest.mark.parametrize("transform", [None, "log"])
def test_the_graph_gives_the_exact_answers(transform):
    data = areas()
    if transform:
        data = data.assign(y=np.exp(data["y"]), v=data["v"] * np.exp(2 * data["y"]))
    exact, graph = (model(transform=transform).fit(data[2:], method="ml", engine=name) for name in ("auto", "graph"))
    assert_allclose(graph.summary()["estimate"], exact.summary()["estimate"], rtol=1e-5)
    assert graph.aic == pytest.approx(exact.aic, abs=1e-5)
    tables = [fit.predict(data[["area", "x"]], interval="naive").to_frame() for fit in (exact, graph)]
    assert_allclose(*(table[["estimate", "mse"]] for table in tables), rtol=1e-5)
    assert_allclose(*(table[["lower", "upper"]] for table in tables), rtol=2e-3, atol=2e-3)
    assert "theta" in exact.pymc_model.named_vars


def test_under_a_t_effect_the_best_predictor_spares_an_outlier_and_the_eblup_does_not():
    data = areas(between=0.2)
    data.loc[0, ["y", "v"]] = [12, 1]
    fit = model(effect=sp.effects.StudentT(3)).fit(data, method="reml")
    normal = model().fit(data)
    best, eblup = (fit.predict(predictor=name, **POINT).to_frame()["estimate"] for name in ("best", "eblup"))
    assert_allclose(eblup, normal.predict(**POINT).to_frame()["estimate"])
    line = fit.params["beta"] @ [1, data["x"][0]]
    prior = stats.t(3, line, np.sqrt(fit.params["sigma2_u"] / 3))
    evidence, first = (
        prior.expect(lambda theta, power=power: theta**power * stats.norm.pdf(12 - theta), lb=2, ub=22)
        for power in (0, 1)
    )
    assert best[0] == pytest.approx(first / evidence, rel=1e-6)
    assert best[0] > eblup[0] + 1


@pytest.mark.parametrize("method", ["reml", "ml", "fay-herriot", "prasad-rao", "adjusted-reml"])
def test_the_bias_and_variance_of_the_area_variance_match_simulation(method):
    data = areas(150, between=1.0).assign(**{f"z{k}": np.cos(k * np.arange(150.0)) for k in range(1, 5)})
    fit = model("y ~ x + z1 + z2 + z3 + z4").fit(data, method=method)
    solver, runs = fit._state.binding.solver, 10_000
    found = solver.estimate(solver.simulate(fit._state.psi, runs, np.random.default_rng(0)).observed, method)[
        "sigma2_u"
    ]
    bias, variance = (part[0] for part in solver.variance_error(fit._state.psi, method))
    # The formulas leave out terms smaller by the ratio of terms to areas.
    assert found.mean() - fit.params["sigma2_u"] == pytest.approx(bias, abs=4 * stats.sem(found) + 0.1 * abs(bias))
    assert found.var() == pytest.approx(variance, rel=0.15)


@pytest.mark.parametrize("form", ["linear", "exponential"])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_analytic_mses_are_nearly_unbiased_in_sampled_and_unsampled_areas(method, form):
    data = areas(200, between=0.5, unit=0.5).assign(z=np.cos(np.arange(200.0)), w=np.sin(np.arange(200.0)))
    fit = model("y ~ x + z + w").fit(data, method=method)
    solver, truth, runs = fit._state.binding.solver, fit._state.psi, 20_000
    observed = solver.simulate(truth, runs, np.random.default_rng(0)).observed
    refits = solver.estimate(observed, method)
    for chosen in (np.arange(200), np.full(200, -1)):
        sample = solver.sample.observing(observed).select(chosen, solver.sample.area_rows)
        known, fitted = linear_law(truth, sample), linear_law(refits, sample)
        loss = known.variance + (fitted.mean - known.mean) ** 2
        if form == "exponential":
            best, estimate = (np.exp(law.mean + law.variance / 2) for law in (known, fitted))
            loss = best**2 * np.expm1(known.variance) + (estimate - best) ** 2
        reported = getattr(SecondOrder(solver, refits, method), form)(sample)[0]
        error = (reported - loss).mean(axis=0) / loss.mean()
        # The formulas leave out terms of order (terms / areas)², with a constant of up to ten under ML.
        assert error.mean() == pytest.approx(0, abs=4 * stats.sem(error) + 10 * (4 / 200) ** 2)


def test_areas_exactly_on_the_line_get_positive_mses_and_usable_intervals():
    data = areas().assign(y=lambda table: 1 + 2 * table["x"])
    with pytest.warns(sp.SaepplWarning, match="boundary"):
        fit = model().fit(data[1:])
    table = fit.predict(data, seed=1).to_frame()
    assert fit.boundary and fit.params["sigma2_u"] == 0
    assert_allclose(table["estimate"], data["y"])
    assert (table["mse"] > 0.01).all() and (table["upper"] - table["lower"] > 0.3).all()


@pytest.mark.parametrize("method", METHODS)
def test_many_areas_with_tiny_variances_give_a_finite_likelihood(method):
    small, plain = (model().fit(areas(400, unit=unit), method=method) for unit in (0.014, 1))
    assert np.isfinite(small.loglik)
    assert small.params["sigma2_u"] == pytest.approx(plain.params["sigma2_u"] * 0.014**2)


def test_the_variance_may_be_an_expression_or_a_column_with_an_odd_name():
    data = areas().assign(**{"std error": lambda t: t["v"] ** 0.5, "var (direct)": lambda t: t["v"]})
    for variance in ("`std error`**2", "var (direct)", "np.square(`std error`)"):
        assert model(variance=variance).fit(data).loglik == pytest.approx(model().fit(data).loglik)


def test_arcsine_limits_stay_within_zero_and_one():
    data = areas().assign(y=lambda table: stats.norm.cdf(2 * table["y"] - 2).round(1), n=8)
    table = model(transform="arcsine", effective_size="n", variance=None).fit(data).predict(seed=1).to_frame()
    assert (table["lower"].min(), table["upper"].max()) == (0, 1)
    assert (table["n_sample"] == 8).all() and (table["mse"] > 0).all()


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, {"v": 0}, "'v' of the survey must be positive.*in area 'A3'"),
        ({"variance": "v * 2"}, {"v": -1}, "'v \\* 2' takes as a size, is negative.*in area 'A3'"),
        ({"variance": "vv * 2"}, {}, "no column 'vv'"),
        ({}, {"v": np.nan}, "missing values: 'v' in 1 row"),
        ({}, {"area": "A2"}, "one row per area, but repeats 'A2'"),
        ({"transform": "log"}, {"y": 0}, "zero or negative in area 'A3'"),
        ({"transform": "arcsine"}, {"y": 1}, "0 or 1 in area 'A3'.*effective_size"),
        ({"transform": "box-cox"}, {}, "takes transform='log', 'arcsine' or 'logit'"),
        ({"variance": None}, {}, "needs the sampling variances"),
        ({"effective_size": "v"}, {}, "serves only transform='arcsine'"),
        ({"back_transform": "crude"}, {}, "back_transform='crude' is not available"),
    ],
)
def test_bad_input(options, change, message):
    data = areas().assign(y=lambda table: stats.norm.cdf(table["y"] / 2))
    for column, value in change.items():
        data.loc[3, column] = value
    with pytest.raises(sp.InputError, match=message):
        model(**options).fit(data)


def test_a_method_that_does_not_apply_names_those_that_do():
    fit = model().fit(areas())
    with pytest.raises(sp.InputError, match=r"mse='analytic' does not apply.*θ alone.*These do: 'conditional'"):
        fit.predict(indicators={"exp": np.exp}, mse="analytic")
    with pytest.raises(sp.InputError, match=r"predictor='unbiased' is not available.*'best', 'eblup'"):
        fit.predict(predictor="unbiased")
    segments, counties = sp.datasets.corn()
    unit_level = sp.NestedError("corn ~ corn_pixels", area="county").fit(segments)
    with pytest.raises(sp.InputError, match=r"interval='bootstrap' does not apply.*These do: 'calibrated', 'naive'"):
        unit_level.predict(sp.AreaMeans(counties), interval="bootstrap")
