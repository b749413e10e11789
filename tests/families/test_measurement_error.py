"""The measurement-error model against R, SciPy, the graph solver and the Fay-Herriot model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import saeppl as sp
from saeppl.solvers.measurement_error.exact import METHODS
from saeppl.solvers.wrappers.named_effect import TermSolver
from tests.families.mismeasured import Country

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")

MODEL = Country().model
SEVERAL = sp.MeasurementError(
    "y ~ w + z + v + C(group)", area="area", variance="psi", covariate_variance={"v": "d", "w": "c"}
)
QUICK = {"replicates": 40, "draws": 50, "seed": 1}
FIGURES = ["estimate", "mse", "lower", "upper"]


@pytest.fixture
def areas():
    rng = np.random.default_rng(0)
    table = Country(sampled=40, unsampled=0, sigma2_u=0.3).draw(rng)
    z, v, d = rng.normal(size=40), rng.normal(size=40), rng.uniform(0, 0.2, 40)
    return table.assign(y=table["y"] + z / 4 - v / 2, z=z, v=rng.normal(v, d**0.5), d=d, group=table["area"] % 2)


def point(fit):
    return fit.summary()["estimate"].to_numpy()


def estimates(fit, population=None, **options):
    return fit.predict(population, mse=None, interval=None, **options).to_frame().set_index("area")["estimate"]


@pytest.mark.parametrize("name", ["cog_logfh_me", "cog_logfh_me_srs", "saipe_logfh_me"])
def test_against_r(name, expected, reference_data):
    r = expected(name)
    fit = sp.MeasurementError(
        r["formula"], area=r["area"], variance=r["vardir"], covariate_variance=r["covariate_error_variance"]
    ).fit(reference_data(r["data"][0]))
    assert_allclose(point(fit), [*r["params"]["beta"].values(), r["params"]["sigma2_u"]], rtol=1e-6)
    assert fit.converged and fit.boundary == r["params"]["at_boundary"]
    for predictor, key in [(None, "pred_B"), ("unbiased", "pred_B"), ("best", "pred_A"), ("no-error", "pred_noME")]:
        assert_allclose(estimates(fit, predictor=predictor)[r["per_area"]["area"]], r["per_area"][key], rtol=1e-6)
    assert any("most of the spread" in note for note in fit.notes) == (name == "cog_logfh_me")


def test_several_covariates_solve_the_papers_equations(areas):
    fit = SEVERAL.fit(areas)
    assert list(fit.params["beta"].index) == ["Intercept", "w", "z", "v", "C(group)[T.1]"]
    w = areas.assign(one=1)[["one", "w", "z", "v", "group"]].to_numpy()
    c = areas.assign(no=0)[["no", "c", "no", "d", "no"]].to_numpy()
    y, psi = areas["y"].to_numpy(), areas["psi"].to_numpy()

    def equations(omega):
        beta = omega[:-1]
        tau, s = y - w @ beta, c @ beta**2 + omega[-1] + psi
        return [*(tau / s @ w + tau**2 / s**2 @ c * beta), (tau**2 / s**2 - 1 / s).sum()]

    root = optimize.root(equations, [1, 1, 0, -0.5, 0, 0.2], tol=1e-12).x
    assert_allclose(point(fit), root, rtol=1e-6)
    line, error = w @ root[:-1], c @ root[:-1] ** 2
    gamma = (error + root[-1]) / (error + root[-1] + psi)
    mean = gamma * y + (1 - gamma) * line
    assert_allclose(estimates(fit), np.exp(mean + gamma * psi / 2 - (1 - gamma) * error), rtol=1e-6)
    assert_allclose(estimates(replace(SEVERAL, log_scale=False).fit(areas)), mean, rtol=1e-6)
    unsampled = estimates(fit, areas.assign(area=areas["area"] + 100).drop(columns=["y", "psi"]))[40:]
    assert_allclose(unsampled, np.exp(line + (root[-1] - error) / 2), rtol=1e-6)


@pytest.mark.parametrize(("method", "plain"), list(zip(METHODS, ["ml", "adjusted-reml", "ml"], strict=True)))
def test_without_errors_it_is_fay_herriot(areas, method, plain):
    ours = replace(SEVERAL, log_scale=False).fit(areas.assign(c=0, d=0), method=method)
    theirs = sp.FayHerriot(SEVERAL.formula, area="area", variance="psi").fit(areas, method=plain)
    assert_allclose(ours.summary(), theirs.summary(), rtol=1e-5)
    assert ours.aic == pytest.approx(theirs.aic)
    options = {"mse": "jackknife", "interval": "naive"}
    assert_allclose(*(fit.predict(**options).to_frame()[FIGURES] for fit in (ours, theirs)), rtol=1e-4)


def test_of_several_roots_the_most_likely_is_taken():
    # A few precise areas on the line make zero a local maximum, and the rest decide whether it is the highest.
    rng, kinds = np.random.default_rng(0), set()
    for _ in range(30):
        w, psi = rng.normal(size=20), np.r_[np.full(4, 1e-4), np.ones(16)]
        table = pd.DataFrame({"area": range(20), "w": w, "c": 0, "psi": psi, "y": rng.normal(w, 1.9 * psi**0.5)})
        plain = sp.FayHerriot("y ~ w", area="area", variance="psi").fit(table, method="ml")
        assert MODEL.fit(table).loglik == pytest.approx(plain.loglik, abs=1e-6)
        kinds.add(plain.params["sigma2_u"] > 0.1)
    assert kinds == {True, False}


def test_the_graph_and_the_exact_solver_agree(areas):
    exact, graph = SEVERAL.fit(areas, method="ml"), SEVERAL.fit(areas, engine="graph")
    assert (graph.engine, graph.method, graph.converged, graph.boundary) == ("graph", "ml", True, False)
    assert_allclose(point(graph), point(exact), rtol=1e-4)
    assert_allclose(*(fit.predict(**QUICK).to_frame()[FIGURES] for fit in (graph, exact)), rtol=1e-3)

    general, solver, psi = (
        exact._state.binding.graph.solver("eta", "theta"),
        exact._state.binding.solver,
        exact._state.psi,
    )
    assert general.log_likelihood(psi) == pytest.approx(exact.loglik, abs=1e-5)
    chosen, rows = np.r_[-1, 1:39, -1], solver.sample.area_rows
    wanted = solver.law_given(psi, solver.sample.select(chosen, rows)).moments()
    assert_allclose(
        TermSolver(general, "eta").law_given(psi, general.sample.select(chosen, rows)).moments(), wanted, 1e-4
    )
    theta = TermSolver(general, "theta").law_given(psi, general.sample).moments()[0][:, 0]
    assert_allclose(theta, estimates(exact, predictor="best"), rtol=1e-4)


@pytest.mark.slow
def test_the_posterior_shares_the_bias_of_ml_and_says_so(areas):
    fit = MODEL.fit(areas)
    with pytest.warns(sp.SaepplWarning, match="the posterior biases the slopes"):
        posterior = fit.posterior(draws=400, tune=300, chains=2, seed=1, progress=False)
    slopes, by_ml = posterior["posterior"]["beta"].to_numpy()[..., 1], MODEL.fit(areas, method="ml").params["beta"]["w"]
    # Four Monte Carlo standard errors, if one draw in four counts.
    assert abs(slopes.mean() - by_ml) < 4 * slopes.std() / (slopes.size / 4) ** 0.5 < fit.params["beta"]["w"] - by_ml
    assert any("biases the slopes" in note for note in fit.predict(posterior=posterior, seed=1).notes)


def test_leaving_out_an_area_is_fitting_without_it(areas):
    fit = SEVERAL.fit(areas.assign(group=np.where(areas["area"] == 7, 2, areas["group"])))
    assert fit._state.binding.solver.leave_out(np.array([6, 7]), fit.method, fit._state.psi).converged.tolist() == [
        True,
        False,
    ]
    for method in METHODS:
        fit = SEVERAL.fit(areas, method=method)
        refits = fit._state.binding.solver.leave_out(np.array([0, 13]), method, fit._state.psi)
        for index, area in enumerate([0, 13]):
            wanted = point(SEVERAL.fit(areas.drop(index=area), method=method))
            assert_allclose([*refits["beta"][index], refits["sigma2_u"][index]], wanted, rtol=1e-5)


def test_a_replicate_redraws_the_covariates(areas):
    fit, count = SEVERAL.fit(areas), 20_000
    drawn = fit._state.binding.solver.simulate(fit._state.psi, count, np.random.default_rng(0))
    tolerance = 4.5 * (2 / count) ** 0.5
    assert_allclose(drawn.observed["w1"].var(axis=0), areas["c"], rtol=tolerance, atol=1e-20)
    assert_allclose(drawn.observed["w3"].var(axis=0), areas["d"], rtol=tolerance)
    assert_allclose((drawn.observed["y"] - drawn.scalar_effects).var(axis=0), areas["psi"], rtol=tolerance)
    assert_allclose(drawn.scalar_effects.var(axis=0), fit.params["sigma2_u"], rtol=tolerance)


@pytest.mark.parametrize("engine", ["auto", "graph"])
@pytest.mark.parametrize("c", [0, 0.01])
def test_a_variance_of_zero_leaves_some_uncertainty(areas, c, engine):
    table = areas.assign(y=areas["w"] + areas["z"] / 20, c=c)
    fit = MODEL.fit(table[2:], engine=engine)
    assert fit.converged and fit.boundary and "at zero" in fit.notes[-1]
    for mse, interval in [("auto", "auto"), ("jackknife", "naive"), ("bootstrap", "calibrated")]:
        found = fit.predict(table, mse=mse, interval=interval, **QUICK).to_frame()
        # Even the line is uncertain by this much.
        least = (1 / table["psi"]).sum() ** -0.5
        assert (found["cv"] > least).all() and (np.log(found["upper"] / found["lower"]) > 2 * least).all()


@pytest.mark.parametrize("log_scale", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_every_figure_scales_with_y_and_none_with_w(areas, method, log_scale):
    choices = [{"mse": name, "interval": None} for name in ("jackknife", "bootstrap")]
    choices += [{"interval": name} for name in ("auto", "calibrated", "naive", "normal", "direct")]
    choices += [{"predictor": name, "interval": None} for name in ("best", "no-error")]
    if method == METHODS[0]:
        choices += [{"interval": sp.interval.DoubleBootstrap(inner=40), "mse": None}, {"mse": "tilted"}]
    areas = areas[::3]

    def figures(unit):
        moved = (
            {"y": areas["y"] + np.log(unit)} if log_scale else {"y": areas["y"] * unit, "psi": areas["psi"] * unit**2}
        )
        table = areas.assign(**moved, w=areas["w"] / unit, c=areas["c"] / unit**2)
        fit = replace(MODEL, log_scale=log_scale).fit(table[2:], method=method)
        found = [fit.predict(table, **QUICK, **one).to_frame()[FIGURES] for one in choices]
        return np.array(found) / [unit, unit**2, unit, unit]

    wanted = figures(1.0)
    for unit in (1e3, 1e-3):
        for choice, found, one in zip(choices, figures(unit), wanted, strict=True):
            given = np.ones(one.shape, bool)
            given[:, 1] = choice.get("mse", "auto") is not None
            given[:, 2:] = choice.get("interval", "auto") is not None
            given[:2, 2:] &= choice.get("interval") != "direct"  # the first two areas are unsampled
            assert_allclose(found[given], one[given], rtol=1e-5, err_msg=str(choice))


def test_a_log_may_be_taken_in_the_formula(areas):
    model = sp.MeasurementError(
        "np.log(Y) ~ np.log(W)", area="area", variance="se**2", covariate_variance={"np.log(W)": "c"}
    )
    fit = model.fit(areas.assign(Y=np.exp(areas["y"]), W=np.exp(areas["w"]), se=areas["psi"] ** 0.5))
    assert not fit.notes
    assert_allclose(estimates(fit), estimates(MODEL.fit(areas)))
    assert_allclose(fit.predict(mse=None, interval=None).to_frame()["direct"], np.exp(areas["y"]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariate_variance": {}}, "use FayHerriot"),
        ({"covariate_variance": {"w": 0.1}}, "column of error variances"),
        ({"covariate_variance": {"z": "c"}}, "not a term of the formula"),
        ({"covariate_variance": {"Intercept": "c"}}, "only a numeric covariate"),
        ({"covariate_variance": {"w": "z"}}, "is negative in area"),
        ({"formula": "y ~ w * z"}, "would also enter 'w:z'"),
        ({"formula": "y ~ w + I(w**2)"}, "would also enter"),
        ({"formula": "y ~ w + np.exp(w)"}, "would also enter"),
        ({"formula": "I(y * 1000) ~ w"}, "not a natural log"),
        ({"formula": "np.log10(psi) ~ w"}, "not a natural log"),
        ({"variance": "c"}, "must be positive"),
        ({"log_scale": "no"}, "True or False"),
    ],
)
def test_bad_models(areas, changes, message):
    with pytest.raises(sp.InputError, match=message):
        replace(MODEL, **changes).fit(areas)


def test_what_does_not_apply_names_what_does(areas):
    fit = MODEL.fit(areas[2:])
    for options, message in [
        ({"mse": "analytic"}, "These do: .*'jackknife'"),
        ({"interval": "synthetic"}, "known without error. These do: .*'bootstrap'"),
        ({"predictor": "eblup"}, "'unbiased', 'best', 'no-error'"),
        ({"population": areas.assign(c=-1)}, "cannot be negative"),
        ({"population": areas.drop(columns="c")}, "no column 'c'"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            fit.predict(**options, **QUICK)
    with pytest.raises(sp.InputError, match="'estimating-equations'"):
        MODEL.fit(areas, method="reml")
    with pytest.warns(sp.SaepplWarning, match="biases the slopes"):
        MODEL.fit(areas, method="ml")


def test_a_slope_with_no_finite_estimate_is_reported():
    # y and w are uncorrelated, and y is the more spread out, so the best line is vertical.
    table = pd.DataFrame({"area": range(12), "y": [3, 3, -3, -3] * 3, "w": [1, -1] * 6, "psi": 0.1, "c": 4.0})
    fit = MODEL.fit(table)
    assert "most of the spread" in fit.notes[0]
    assert not fit.converged or fit.summary().loc["beta[w]", "std_error"] > 10
