"""The estimating equations of NormalLognormal and BinomialLogit, against brute force and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import saeppl as sp

METHOD = "estimating-equations"
TRUTH = np.array([0.2, 0.5, 0.3])
MODELS = {
    "lognormal": sp.NormalLognormal("y ~ x", area="area", variance="known"),
    "binomial": sp.BinomialLogit("y ~ x", area="area", trials="known"),
}
both = pytest.mark.parametrize("kind", MODELS)


def draw(kind, areas, count=1, sigma2=TRUTH[2]):
    rng = np.random.default_rng(0)
    x = rng.normal(size=areas)
    link = TRUTH[0] + TRUTH[1] * x + sigma2**0.5 * rng.normal(size=(count, areas))
    known = np.resize([0.1, 0.3] if kind == "lognormal" else [8, 30], areas)
    y = rng.normal(np.exp(link), known**0.5) if kind == "lognormal" else rng.binomial(known, special.expit(link))
    return pd.DataFrame({"area": range(areas), "x": x, "known": known, "y": y[0]}), y.astype(float)


def flat(fit):
    return np.r_[fit.params["beta"], fit.params["sigma2_u"]]


def equations(values, kind, table, power):
    """The manual's equations, with the counts' moments summed over their whole distribution."""
    scores, weights = special.roots_hermitenorm(60)
    weights /= weights.sum()
    y, known, x = (table[name].to_numpy() for name in ("y", "known", "x"))
    link = (values[0] + values[1] * x)[:, None] + values[2] ** 0.5 * scores
    if kind == "lognormal":
        mean = slope = np.exp(link) @ weights
        variance, growth = known + np.exp(2 * link) @ weights - mean**2, np.exp(2 * link) @ weights
    else:
        counts, theta = np.arange(31)[:, None], special.expit(link)
        chances = stats.binom.pmf(counts[..., None], known[:, None], theta) @ weights
        mean, slope = (chances * counts).sum(axis=0), known * (theta * (1 - theta) @ weights)
        variance, growth = (chances * (counts - mean) ** 2).sum(axis=0), (1 - 1 / known) * slope**2
    first = slope * (y - mean) / variance
    return [first.sum(), first @ x, growth / (2 * variance**2) @ ((y - mean) ** 2 - variance) + power / values[2]]


@both
@pytest.mark.parametrize("power", [0, 1])
def test_the_estimates_solve_the_equations(kind, power):
    table, _ = draw(kind, 40)
    fit = MODELS[kind].fit(table, method="adjusted-" * power + METHOD)
    assert_allclose(flat(fit), optimize.fsolve(equations, TRUTH, (kind, table, power)), rtol=1e-6)
    without = fit._state.solver.leave_out(np.array([3]), fit.method, fit._state.psi)
    wanted = optimize.fsolve(equations, TRUTH, (kind, table.drop(3), power))
    assert_allclose(np.r_[without["beta"][0], without["sigma2_u"]], wanted, rtol=1e-6)


@both
def test_the_estimates_centre_on_the_truth_and_vary_as_the_sandwich_says(kind):
    table, y = draw(kind, 600, count=200)
    solver = MODELS[kind].fit(table, method=METHOD)._state.solver
    psi = solver.estimate({"y": y}, METHOD)
    found = np.column_stack([psi["beta"], psi["sigma2_u"]])
    assert psi.converged.all()
    assert (np.abs(found.mean(axis=0) - TRUTH) < 4 * found.std(axis=0) / 200**0.5).all()
    errors = solver.assess(psi.one(0).adding(beta=TRUTH[None, :2], sigma2_u=TRUTH[2:]), METHOD).standard_errors
    assert_allclose(np.r_[errors["beta"], errors["sigma2_u"]], found.std(axis=0), rtol=4 / 400**0.5)


def test_units_and_the_order_of_rows_change_nothing():
    table, _ = draw("lognormal", 40)
    other = table.assign(y=table["y"] * 1e6, known=table["known"] * 1e12, x=table["x"] * 1e9)[::-1]
    first, second = (flat(MODELS["lognormal"].fit(one, method=METHOD)) for one in (table, other))
    assert_allclose(second * [1, 1e9, 1] - [np.log(1e6), 0, 0], first, rtol=1e-6)


def test_a_variance_of_zero_is_reported_and_its_mse_is_adjusted():
    table = pd.DataFrame({"area": range(12), "x": np.arange(12) % 2, "known": 20, "y": [8, 12] * 6})
    with pytest.warns(sp.SaepplWarning, match="estimated at zero"):
        fit = MODELS["binomial"].fit(table, method=METHOD)
    assert_allclose(flat(fit), [special.logit(0.4), 2 * special.logit(0.6), 0], atol=1e-8)
    assert_allclose(fit.summary()["std_error"].iloc[0], (120 * 0.24) ** -0.5, rtol=1e-5)
    estimates = fit.predict(seed=1, replicates=400, interval=None)
    # The MSE is at least the error of a group's mean, which 400 squared errors estimate.
    assert estimates.settings["adjusted"]
    assert (estimates.to_frame()["mse"] > 0.24 / 120 * (1 - 4 * np.sqrt(2 / 400))).all()


def test_equations_with_no_root_are_never_passed_off_as_solved():
    # Only the last area is above zero, so an ever steeper line fits ever better.
    table = pd.DataFrame({"area": range(8), "x": [0, 1, 2, 3, 4, 5, 6.5, 6], "known": 1.0, "y": [-1.0] * 7 + [0.1]})
    with pytest.warns(sp.SaepplWarning, match="did not converge.*penalised-ml"):
        assert not MODELS["lognormal"].fit(table, method=METHOD).converged


def test_other_effects_are_refused():
    model = sp.BinomialLogit("y ~ x", area="area", trials="known", effect=sp.effects.Laplace())
    with pytest.raises(sp.InputError, match="derived for a normal effect"):
        model.fit(draw("binomial", 20)[0], method=METHOD)
