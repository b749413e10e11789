"""The exact solver against dense linear algebra and a general optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import saeppl as sp
from tests.solvers.dense import Dense, unbalanced_survey

METHODS = ["reml", "ml", "adjusted-reml", "adjusted-ml"]


def fit(survey, method="reml", weighted=True, **model):
    weights = "v" if weighted else None
    return sp.NestedError("y ~ x + z", area="area", error_weights=weights, **model).fit(survey, method=method)


def variances(fitted):
    return np.array([fitted.params["sigma2_u"], fitted.params["sigma2_e"]])


def in_solver_order(survey):
    return survey.sort_values(["area", "y"], ignore_index=True)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_estimates_likelihood_and_standard_errors(method, weighted):
    survey = unbalanced_survey()
    fitted, dense, y = fit(survey, method, weighted), Dense.of(survey, weighted), survey["y"].to_numpy()
    best, _ = dense.maximise(y, method)
    beta, information = dense.gls(y, best)
    assert fitted.converged and not fitted.boundary
    assert_allclose(variances(fitted), best, rtol=1e-5)
    assert_allclose(fitted.params["beta"], beta, rtol=1e-5)
    assert fitted.loglik == pytest.approx(dense.loglik(y, variances(fitted), method), abs=1e-9)

    slopes = [np.linalg.solve(dense.covariance(best), part) for part in (dense.same_area, dense.errors)]
    fisher = [[np.trace(one @ other) / 2 for other in slopes] for one in slopes]
    errors = np.sqrt(np.r_[np.diag(np.linalg.inv(information)), np.diag(np.linalg.inv(fisher))])
    assert_allclose(fitted.summary()["std_error"], errors, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_no_variances_beat_the_estimate_when_the_area_effect_is_faint(method):
    survey = in_solver_order(unbalanced_survey())
    dense, solver = Dense.of(survey, True), fit(survey)._state.binding.solver
    y = np.random.default_rng(1).multivariate_normal(dense.x.sum(axis=1), dense.covariance([0.02, 1]), 8)
    psi = solver.estimate({"y": y}, method)
    adjusted = method.startswith("adjusted")
    assert psi.converged.all()
    assert psi.boundary.any() != adjusted
    for index, found in enumerate(zip(psi["sigma2_u"], psi["sigma2_e"], strict=True)):
        value = dense.loglik(y[index], found, method) + (np.log(found[0]) if adjusted else 0)
        assert value > dense.maximise(y[index], method)[1] - 1e-8


@pytest.mark.parametrize(
    ("method", "transform"),
    [*((method, None) for method in METHODS), ("ml", "log"), ("adjusted-reml", "log-shift"), ("reml", "box-cox")],
)
def test_a_batch_is_fitted_as_its_members_are_one_at_a_time(method, transform):
    fitted = fit(unbalanced_survey(), transform=transform)
    solver = fitted._state.binding.solver
    observed = solver.simulate(fitted._state.psi, 3, np.random.default_rng(0)).observed
    batch = solver.estimate(observed, method)
    # A batch searches for a transformation's parameter to 1e-4 only.
    tolerance = {"rtol": 1e-3, "atol": 2e-4} if transform in ("log-shift", "box-cox") else {"rtol": 1e-9}
    for index in range(3):
        alone = solver.estimate({name: values[index : index + 1] for name, values in observed.items()}, method)
        for name, values in alone.values.items():
            assert_allclose(batch[name][index], values[0], err_msg=name, **tolerance)


def test_the_effects_law_is_that_of_a_conditioned_normal_vector():
    survey = unbalanced_survey()
    fitted, dense = fit(survey), Dense.of(survey, True)
    solver, sigma2_u, areas = fitted._state.binding.solver, fitted.params["sigma2_u"], np.array([8, -1, 0, 3])
    with_y = sigma2_u * (areas[:, None] == survey["area"].to_numpy())
    gain = with_y @ np.linalg.inv(dense.covariance(variances(fitted)))
    mean = gain @ (survey["y"].to_numpy() - dense.x @ fitted.params["beta"].to_numpy())
    variance = sigma2_u - np.diag(gain @ with_y.T)

    law = solver.law_given(fitted._state.psi, solver.sample.select(areas))
    nodes, weights = (part[:, 0] for part in law.nodes())
    assert_allclose((nodes * weights).sum(axis=1), mean, atol=1e-10)
    assert_allclose(((nodes - mean[:, None]) ** 2 * weights).sum(axis=1), variance)
    upper = law.quantile(np.full((4, 1, 1), stats.norm.ppf(0.9)))
    assert_allclose(upper.ravel(), stats.norm.ppf(0.9, mean, np.sqrt(variance)))


def test_simulated_surveys_have_the_models_mean_and_covariance():
    survey = in_solver_order(unbalanced_survey())
    fitted, dense, count = fit(survey), Dense.of(survey, True), 20_000
    simulated = fitted._state.binding.solver.simulate(fitted._state.psi, count, np.random.default_rng(0))
    residuals = simulated.observed["y"] - dense.x @ fitted.params["beta"].to_numpy()
    errors = residuals - simulated.scalar_effects[:, survey["area"]]
    for values, parts in ((residuals, variances(fitted)), (errors, variances(fitted) * [0, 1])):
        white = np.linalg.solve(np.linalg.cholesky(dense.covariance(parts)), values.T)
        # Five standard errors, since some 1,700 moments are compared.
        assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(count)
        identity = np.eye(len(white))
        assert (np.abs(white @ white.T / count - identity) < 5 * np.sqrt((1 + identity) / count)).all()


def box_cox(y, power):
    return (y**power - 1) / power, y ** (power - 1)


def log_shift(y, shift):
    return np.log(y + shift), 1 / (y + shift)


SEARCHES = {"box-cox": ("lambda", box_cox, (-1, 2)), "log-shift": ("shift", log_shift, (-1, 30))}


def best_parameter(dense, y, transform, method):
    _, curve, bounds = SEARCHES[transform]

    def loss(value):
        t, slope = curve(y, value)
        return -dense.maximise(t / stats.gmean(slope), method)[1]

    return optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-5}).x


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("transform", SEARCHES)
def test_a_fitted_transformation_maximises_the_profile_likelihood(transform, method):
    survey, (name, curve, _) = unbalanced_survey(), SEARCHES[transform]
    fitted, dense, y = fit(survey, method, transform=transform), Dense.of(survey, True), survey["y"].to_numpy()
    assert fitted.params[name] == pytest.approx(best_parameter(dense, y, transform, method), abs=1e-4)
    t = curve(y, fitted.params[name])[0]
    best, _ = dense.maximise(t, method)
    assert_allclose(variances(fitted), best, rtol=1e-5)
    assert_allclose(fitted.params["beta"], dense.gls(t, best)[0], rtol=1e-5)
    assert fitted.loglik == pytest.approx(dense.loglik(t, best, method), abs=1e-8)


@pytest.mark.parametrize("transform", SEARCHES)
def test_a_replicate_refits_the_transformation_and_conditions_on_the_survey_under_it(transform):
    survey, (name, curve, _) = in_solver_order(unbalanced_survey()), SEARCHES[transform]
    fitted = fit(survey, transform=transform)
    solver, dense = fitted._state.binding.solver, Dense.of(survey, True)
    observed = solver.simulate(fitted._state.psi, 2, np.random.default_rng(0)).observed
    psi, y = solver.estimate(observed, "reml").one(0), observed["y"][0]
    value = psi[name][0]
    assert value != pytest.approx(fitted.params[name], abs=0.01)
    assert value == pytest.approx(best_parameter(dense, y, transform, "reml"), abs=1e-3)

    # The refit may use any linear rescaling of the curve, so compare predictions on the curve's own scale.
    t = curve(y, value)[0]
    best, _ = dense.maximise(t, "reml")
    linear = dense.x @ dense.gls(t, best)[0]
    residuals = curve(survey["y"].to_numpy(), value)[0] - linear
    expected = linear + best[0] * dense.same_area @ np.linalg.solve(dense.covariance(best), residuals)
    effects = solver.law_given(psi, solver.sample).quantile(np.zeros((9, 1, 1))).ravel()
    medians = solver.scales.at(psi).inverse((dense.x @ psi["beta"][0] + effects[survey["area"]])[None])[0]
    assert_allclose(curve(medians, value)[0], expected, rtol=1e-5)
