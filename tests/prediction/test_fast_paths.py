"""What makes a national census fast, against the plain algorithm written out with NumPy's own tools."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import saeppl as sp
from saeppl.core.normals import normal_errors
from saeppl.families import nested_error
from saeppl.indicators.draws import Draws, Roster
from tests.prediction.cases import LINE, SAMPLED, census, effect_given, few_areas, fitted, survey
from tests.simulation import plain_indicators

pytestmark = few_areas


def test_normal_errors_are_the_quantiles_of_their_bits():
    seed = np.random.SeedSequence(1)
    found = normal_errors(seed, 1001, 999).ravel()
    bits = np.random.SFC64(seed).random_raw(500_000).view(np.uint32)[:-1]
    assert np.abs(found - special.ndtri((bits + 0.5) / 2**32)).max() < 2e-4
    assert stats.kstest(found, "norm").pvalue > 1e-3


@pytest.mark.parametrize("offset", [0, -3, 1e13, np.inf])
def test_a_tagged_sort_is_an_argsort(offset):
    rng = np.random.default_rng(1)
    y, weights = rng.lognormal(size=(3, 1024)), rng.uniform(1, 6, 1024)
    y += np.where(np.isfinite(offset) | (np.arange(1024) == 5), offset, 0)
    ranked, order = Draws(y, Roster(1024, weights, None)).ranked, np.argsort(y)
    np.testing.assert_array_equal(ranked.y, np.sort(y))
    np.testing.assert_allclose(ranked.cumulative, weights[order].cumsum(axis=1))


@pytest.mark.parametrize("units", [12, 60, 700, 3000])
@pytest.mark.parametrize("weights", [None, "people"])
def test_estimates_and_variances_are_within_the_plain_algorithms_error(units, weights):
    fit, table, rng, count = fitted(), census(units, [SAMPLED]), np.random.default_rng(3), 2000
    seen, beta = survey().query("area == @SAMPLED"), fitted().params["beta"]
    mean, sd = effect_given(fit.params, seen["x"], np.log(seen["income"]), np.ones(len(seen)))
    errors = rng.normal(mean, sd, (count, 1)) + rng.normal(0, fit.params["sigma2_e"] ** 0.5, (count, units))
    y = np.exp(beta["Intercept"] + beta["x"] * table["x"].to_numpy() + errors)
    plain = pd.DataFrame(plain_indicators(y.repeat(table[weights] if weights else 1, axis=1), LINE))
    found = fit.predict(
        sp.Population(table, weights=weights),
        indicators=list(plain),
        threshold=LINE,
        draws=count,
        mse=None,
        interval=None,
        seed=1,
    )
    assert (abs(found.to_frame()["estimate"].to_numpy() - plain.mean()) < 4 * np.sqrt(2) * plain.sem()).all()
    squares = (plain - plain.mean()) ** 2
    assert (abs(found.draws[:, 0].var("draw").to_numpy() - squares.mean()) < 4 * np.sqrt(2) * squares.sem()).all()


@pytest.mark.parametrize(
    ("effect", "error_weights", "method"),
    [(sp.effects.StudentT(5), None, "ml"), (sp.effects.ShiftedExponential(), "v", "adjusted-ml")],
)
def test_sufficient_statistics_give_the_whole_graphs_results(effect, error_weights, method, monkeypatch):
    table = survey().assign(z=lambda rows: np.sin(rows["area"]))
    model = sp.NestedError("income ~ x + z", area="area", transform="log", effect=effect, error_weights=error_weights)
    quick = model.fit(table, method=method)
    monkeypatch.setattr(nested_error, "is_worth_compressing", lambda sample: False)
    whole = model.fit(table, method=method)
    assert type(quick._state.binding.solver.inner) is not type(whole._state.binding.solver.inner)
    pd.testing.assert_frame_equal(quick.summary(), whole.summary(), rtol=2e-3)
    assert (quick.loglik, quick.aic) == pytest.approx((whole.loglik, whole.aic), abs=1e-4)
    population, options = (
        census(50).assign(z=0.3),
        {"indicators": "headcount", "threshold": LINE, "replicates": 200, "seed": 1},
    )
    first, second = (fit.predict(population, **options).to_frame() for fit in (quick, whole))
    np.testing.assert_allclose(first["estimate"], second["estimate"], rtol=1e-4)
    # The replicates differ, and what they supply is under a fifth of the MSE.
    np.testing.assert_allclose(first["mse"], second["mse"], rtol=4 * np.sqrt(2 * 2 / 200) / 5)
