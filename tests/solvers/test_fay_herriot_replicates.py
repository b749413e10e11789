"""The shortcuts for replicates under a non-normal effect."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import saeppl as sp
from saeppl.core.arrays import Parameters
from saeppl.solvers.fay_herriot.patches import MomentPatches

SAMPLING = np.geomspace(1e-3, 30, 12)
TABLE = pd.DataFrame({"area": range(12), "x": np.cos(np.arange(12)), "y": 9 + 3 * np.sin(np.arange(12) ** 2)})
TABLE["v"] = SAMPLING
LAWS = [
    (sp.effects.StudentT(df=3), stats.t(3, scale=3**-0.5)),
    (sp.effects.ShiftedExponential(), stats.expon(-1)),
    (sp.effects.Laplace(), stats.laplace(scale=0.5**0.5)),
]


def solver_of(effect):
    model = sp.FayHerriot("y ~ x", area="area", variance="v", effect=effect)
    return model.fit(TABLE, method="adjusted-reml")._state.binding.solver


def parameters(beta, variance):
    values = {"beta": np.array(beta, dtype=float), "sigma2_u": np.array(variance, dtype=float)}
    return Parameters(values, np.ones(len(variance), dtype=bool), {"sigma2_u": values["sigma2_u"] == 0})


@pytest.mark.parametrize(("effect", "law"), LAWS)
def test_moments_match_a_fine_grid_for_outliers_and_sharp_data(effect, law):
    solver, residuals, sds = solver_of(effect), [-4, -1.2, 0, 0.7, 3, 9, 25], [1, 0.3, 2, 1, 1, 1.5, 1]
    psi = parameters([[1, 2]] * len(sds), np.square(sds))
    line = 1 + 2 * TABLE["x"].to_numpy()
    mean, variance = solver.law_given(psi, solver.sample.observing({"y": np.add.outer(residuals, line)})).moments()
    for (area, index), found in np.ndenumerate(mean):
        prior_sd, residual, noise = sds[index], residuals[index], SAMPLING[area] ** 0.5
        lowest = max(law.support()[0] * prior_sd, min(residual, 0) - 9 * noise)
        ends = lowest + (max(residual, 0) + 9 * noise - lowest) * np.linspace(0, 1, 20_001) ** 2
        u = (ends[1:] + ends[:-1]) / 2
        weights = special.softmax(law.logpdf(u / prior_sd) - ((residual - u) / noise) ** 2 / 2 + np.log(np.diff(ends)))
        sd = (weights @ (u - weights @ u) ** 2) ** 0.5
        assert found - line[area] == pytest.approx(weights @ u, abs=1e-4 * sd)
        assert variance[area, index] ** 0.5 == pytest.approx(sd, rel=1e-4)


@pytest.mark.parametrize("effect", [effect for effect, _ in LAWS])
def test_patches_match_quadrature_and_spare_most_of_it(effect):
    exact, asked, rng = solver_of(effect)._standard.moments, [], np.random.default_rng(1)
    noise = np.exp(rng.uniform(-1.5, 1, 2000))
    residual = rng.normal(0, np.hypot(1, noise))
    patches = MomentPatches(lambda *cases: asked.append(len(cases[0])) or exact(*cases))
    (mean, variance), expected = patches.moments(residual, noise), exact(residual, noise)
    assert np.abs((mean - expected[0]) / np.sqrt(variance)).max() < 1e-5
    np.testing.assert_allclose(variance, expected[1], rtol=1e-5)
    asked.clear()
    np.testing.assert_allclose(patches.moments(residual, noise), [mean, variance], rtol=1e-12)
    assert sum(asked) < 200


def test_patches_leave_a_kink_and_far_cases_to_quadrature():
    def kinked(residual, noise):
        return np.array([np.abs(residual - 0.3), noise])

    cases = np.r_[np.linspace(-1, 1, 50), 40, 0], np.r_[np.ones(51), 1e-4]
    np.testing.assert_allclose(MomentPatches(kinked).moments(*cases), kinked(*cases), atol=1e-8)


def test_without_data_or_without_variance_the_moments_are_the_priors():
    solver = solver_of(LAWS[0][0])
    sample = solver.sample.select(np.array([-1, 0]), solver.sample.rows.take(np.array([0, 0])))
    mean, variance = solver.law_given(parameters([[1, 2], [0, 5]], [4, 0]), sample).moments()
    assert [*mean[0], mean[1, 1], *variance[0], variance[1, 1]] == [3, 5, 5, 4, 0, 0]


@pytest.mark.parametrize(("effect", "law"), LAWS)
def test_each_parameter_vector_simulates_its_own_run(effect, law):
    simulated = solver_of(effect).simulate(parameters([[0, 0], [7, 0]], [1, 9]), 2000, np.random.default_rng(1))
    first, second = simulated.scalar_effects.reshape(2, -1)
    errors = ((simulated.observed["y"] - simulated.scalar_effects) / SAMPLING**0.5).ravel()
    for values, truth in ((first, law), ((second - 7) / 3, law), (errors, stats.norm)):
        assert stats.kstest(values, truth.cdf).pvalue > 1e-4
