"""Every solver is run through all that it declares, and a method refuses a solver that lacks what it needs."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from saeppl.core.arrays import Effects, Parameters
from saeppl.core.contract import LOG_VARIANCE
from saeppl.prediction.effect_draws import scores_around, true_effects
from saeppl.solvers.fay_herriot.exact import NormalFayHerriot

RNG = np.random.default_rng(0)
AREA = np.repeat(np.arange(14), 12)
UNITS = pd.DataFrame({"area": AREA, "x": RNG.normal(size=len(AREA)), "psu": np.arange(len(AREA)) // 4})
UNITS["y"] = np.exp(1 + 0.3 * UNITS["x"] + RNG.normal(0, 0.5, 14)[AREA] + RNG.normal(0, 0.4, len(AREA)))
UNITS["w"] = np.exp(2 + 0.05 * UNITS["y"] + RNG.normal(0, 0.1, len(AREA)))
UNITS["area_w"] = 2.0 + AREA % 3
UNITS["high"] = np.random.default_rng(1).logistic(1 + np.cos(AREA) * 2) > 0
TABLE = pd.DataFrame({"area": range(20), "x": RNG.normal(size=20), "v": 0.1, "c": 0.02, "n": 30})
TABLE["y"] = 3 + 0.5 * TABLE["x"] + RNG.normal(0, 0.7, 20)
TABLE["k"] = RNG.binomial(30, 1 / (1 + np.exp(3 - TABLE["y"])))


def unit(kind=sp.NestedError, **options):
    return kind("y ~ x", area="area", **options)


def area(kind=sp.FayHerriot, **options):
    return kind("y ~ x", area="area", variance="v", **options)


EXACT = {
    "nested error": (unit(transform="log"), {}),
    "fitted transformation": (unit(transform="box-cox"), {}),
    "pseudo-EBP": (unit(transform="log"), {"weights": "w"}),
    "informative": (unit(transform="log", informative=sp.Informative("w", area_weights="area_w")), {}),
    "two-fold with a slope": (unit(transform="log", cluster="psu", slopes="x"), {"method": "adjusted-reml"}),
    "weighted variance model": (unit(transform="log", error_variance="x"), {"weights": "w"}),
    "logit": (sp.Logit("high ~ x", area="area"), {}),
    "two-part": (sp.TwoPart("I(y * high) ~ x", area="area"), {}),
    "gamma-gamma": (unit(sp.GammaGamma), {}),
    "Fay-Herriot": (area(), {}),
    "measurement error": (area(sp.MeasurementError, covariate_variance={"x": "c"}), {}),
}
GRAPHS = {
    "several effects": (unit(transform="log", cluster="psu", slopes="x"), {"engine": "graph"}),
    "several effects, one not normal": (unit(transform="log", cluster="psu", effect=sp.effects.Logistic()), {}),
    "graph": (unit(transform="log"), {"engine": "graph"}),
    "compressed": (unit(transform="log", effect=sp.effects.Logistic()), {}),
    "gamma GLMM": (unit(sp.GammaGLMM), {}),
    "general Fay-Herriot": (area(effect=sp.effects.Logistic()), {}),
    "binomial": (sp.BinomialLogit("k ~ x", area="area", trials="n"), {}),
}
each = pytest.mark.parametrize("name", [*EXACT, *GRAPHS])


@cache
def fitted(name):
    """The solver, its fit and its method."""
    model, options = (EXACT | GRAPHS)[name]
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        fit = model.fit(TABLE if model._is_area_level else UNITS, **options)
    return fit._state.binding.solver, fit._state.psi, fit.method


def selection(solver, chosen, sampled=True):
    """Some of the survey's areas, or unsampled twins of them."""
    sample, chosen = solver.sample, np.array(chosen)
    rows = sample.area_rows and sample.area_rows.take(chosen)
    return sample.choose(chosen if sampled else np.full(len(chosen), -1), chosen.astype(str).tolist(), rows)


def draws(solver, conditioned, areas, count=400):
    leading = np.tile(np.random.default_rng(1).standard_normal(count), (len(areas), 1))
    return conditioned.select(areas).draw(scores_around(solver, areas, leading, 1))


def assert_close(found, wanted, tolerance=1e-6):
    assert np.isfinite(found).all() and np.abs(found - wanted).max() <= tolerance * (1 + np.abs(wanted).max())


@each
def test_draws_have_the_declared_terms_and_do_not_depend_on_what_else_is_selected(name):
    solver, psi, _ = fitted(name)
    some, other = selection(solver, [5, 0, 9]), selection(solver, [9, 2])
    found = draws(solver, solver.condition(psi), some)
    shapes = {term: (some.level_counts(term).sum(), 1, 400, size) for term, size in solver.capabilities.terms.items()}
    assert {term: values.shape for term, values in found.terms.items()} == shapes
    assert (solver.capabilities.level == "area") == (solver.sample.area_rows is not None)
    for term, values in draws(solver, solver.condition(psi), other).by_area(other)[0].terms.items():
        assert_close(found.by_area(some)[2].terms[term], values)


@each
def test_an_independent_area_without_data_has_the_prior_and_data_narrow_it(name):
    solver, psi, _ = fitted(name)
    assert solver.capabilities.independent_areas
    sampled, twins = selection(solver, [1, 4]), selection(solver, [1, 4], sampled=False)
    prior = draws(solver, solver.prior(psi), sampled).terms["area"]
    assert_close(draws(solver, solver.condition(psi), twins).terms["area"], prior)
    assert (draws(solver, solver.condition(psi), sampled).terms["area"][..., 0].std(-1) < prior[..., 0].std(-1)).all()


@each
def test_a_batch_of_parameters_gives_what_each_gives_alone(name):
    solver, psi, method = fitted(name)
    other = solver.estimate(solver.sample.observed, solver.adjusted(method))
    assert other.converged[0] and not other.boundary[0]
    names, areas = psi.values.keys() & other.values.keys(), selection(solver, [3, 7])
    batch = Parameters.join([Parameters({name: one[name] for name in names}, one.converged) for one in (psi, other)])
    for term, values in draws(solver, solver.condition(batch), areas).terms.items():
        assert_close(values[:, 1:], draws(solver, solver.condition(other), areas).terms[term], 5e-3)


@each
def test_a_scalar_laws_nodes_moments_and_quantiles_agree(name):
    solver, psi, _ = fitted(name)
    if not solver.capabilities.scalar_effect:
        pytest.skip("it declares several effects")
    for areas in (selection(solver, [0, 6]), selection(solver, [0], sampled=False)):
        law, scores = solver.condition(psi).select(areas), np.linspace(-6, 6, 2001)
        (mean, variance), (nodes, weights) = law.moments(), law.nodes()
        assert_close((nodes * weights).sum(-1), mean)
        density = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
        values = law.draw(Effects.from_scalars(scores[None, None])).scalars
        assert_close(values @ density, mean, 2e-3)
        assert_close((values - mean[..., None]) ** 2 @ density / variance, 1.0, 1e-2)


@each
def test_simulated_truths_are_covered_by_the_laws_given_their_surveys(name):
    solver, psi, method = fitted(name)
    if not solver.capabilities.can_simulate:
        spread = solver.parameter_draws(psi, method, 50, np.random.default_rng(0))
        assert len(spread) == 50 and (spread["beta"].std(axis=0) > 0).all()
        return
    simulated = solver.simulate(psi, 100, np.random.default_rng(0))
    for areas in (selection(solver, range(12)), selection(solver, range(12), sampled=False)):
        truth = true_effects(solver, psi, simulated, areas, 1).terms["area"][..., 0]
        drawn = draws(solver, solver.condition(psi, simulated.observed), areas, 200).terms["area"][..., 0]
        squares = (truth[..., 0] - drawn.mean(-1)) ** 2 / drawn.var(-1)
        # 1,200 squared scores have a standard error of 0.05, and the variance of 200 draws adds 0.1.
        assert abs(squares.mean() - 1) < 0.35
    refits = solver.estimate(simulated.take(slice(3)).observed, method, psi)
    assert len(refits) == 3 and refits.converged.all() and set(refits.at_zero) <= set(refits.values)


@each
def test_leaving_out_an_area_moves_the_fit_a_little(name):
    solver, psi, method = fitted(name)
    assert solver.capabilities.can_leave_out
    refits, errors = solver.leave_out(np.array([2, 8]), method, psi), solver.assess(psi, method).standard_errors
    coefficients = "gamma" if name == "gamma-gamma" else "beta"
    moves = np.abs(refits[coefficients] - psi[coefficients]) / errors[coefficients]
    assert refits.converged.all() and moves.min() > 1e-5 and moves.max() < 2


@each
def test_constrain_undoes_unconstrain(name):
    solver, psi, _ = fitted(name)
    free = solver.unconstrain(psi.values)
    back = solver.constrain(free)
    for parameter in (one for one in psi.values if not one.startswith("_")):
        assert_close(back[parameter], psi[parameter])
    wider = solver.constrain(free | {LOG_VARIANCE: free[LOG_VARIANCE] + 1})
    (variance,) = list(psi.at_zero)[:1]
    assert abs(np.log(wider[variance] / psi[variance])) > 0.5


@each
def test_a_unit_response_is_fixed_by_its_noise_and_a_linear_one_has_its_own_moments(name):
    solver, psi, _ = fitted(name)
    if solver.capabilities.level == "area":
        pytest.skip("it declares an area-level model")
    areas, response = selection(solver, [0]), solver.response
    rows, effects = solver.sample.rows.take(slice(12)), draws(solver, solver.condition(psi), areas, 2000)
    noise = response.noise(rows, 2000, np.random.SeedSequence(0))
    y = response.draw(psi, rows, effects, noise)
    assert (
        y.shape == (2000, 12) and np.isfinite(y).all() and np.array_equal(y, response.draw(psi, rows, effects, noise))
    )
    if response.is_linear:
        centre = rows.x @ response.coefficients(psi)[0] + effects.scalar_draws[:, None]
        mean, variance = response.errors(psi).moments(centre.reshape(1, -1), ["y"], 0.0)[0, 0]
        assert abs((y.ravel() - mean).sum()) < 4 * np.sqrt(variance.sum())


@pytest.mark.parametrize(
    ("lacking", "options", "reason"),
    [
        ({"independent_areas": False}, {"mse": "jackknife"}, "takes the areas to be independent"),
        ({"independent_areas": False}, {"mse": "tilted"}, "takes the areas to be independent"),
        ({"independent_areas": False}, {"interval": "double-bootstrap"}, "takes the areas to be independent"),
        ({"can_leave_out": False}, {"mse": "jackknife"}, "without each area in turn"),
        ({"can_simulate": False}, {"mse": "bootstrap"}, "needs simulated surveys"),
        ({"mismeasured_covariates": True}, {"interval": "synthetic"}, "known without error"),
    ],
)
def test_a_method_refuses_a_solver_without_what_it_needs(monkeypatch, lacking, options, reason):
    fit = area().fit(TABLE)
    monkeypatch.setattr(NormalFayHerriot, "capabilities", replace(fit._state.binding.solver.capabilities, **lacking))
    with pytest.raises(sp.InputError, match=reason):
        fit.predict(sp.Population(TABLE.assign(zone=TABLE["area"] % 2), weights="n"), **options)
