"""The MSE methods and the intervals against closed forms, on a balanced linear model."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saeppl as sp
from saeppl.uncertainty.mse.corrections import correct
from tests.prediction.cases import few_areas
from tests.uncertainty.balanced import Balanced

N = 8


@cache
def case(areas, ratio):
    """A fit whose between-area mean square is `ratio` times the within one, and its sample means."""
    errors = np.random.default_rng(0).normal(size=(areas, N))
    errors -= errors.mean(axis=1, keepdims=True)
    errors /= np.sqrt(errors.var(axis=1, ddof=1).mean())
    scores = stats.norm.ppf((np.arange(areas) + 0.5) / areas)
    y_bars = scores / scores.std(ddof=1) * np.sqrt(ratio / N)
    survey = pd.DataFrame({"area": np.arange(areas).repeat(N), "y": (y_bars[:, None] + errors).ravel()})
    return sp.NestedError("y ~ 1", area="area").fit(survey), y_bars


def predict(areas, ratio, only=None, **options):
    """Means of infinite populations: by default every sampled area, then an unsampled one."""
    population = sp.AreaMeans(pd.DataFrame({"area": only or np.arange(areas + 1)}))
    return case(areas, ratio)[0].predict(population, **{"seed": 1, "interval": None, "n_jobs": 1, **options})


def prasad_rao(areas, ratio):
    """g1, g2 and g3 for a sampled area, with σe² = 1."""
    sigma2_u = (ratio - 1) / N
    gamma = 1 - 1 / ratio
    var_e = 2 / (areas * (N - 1))
    var_u, covariance = (2 * ratio**2 / (areas - 1) + var_e) / N**2, -var_e / N
    g3 = (var_u + sigma2_u**2 * var_e - 2 * sigma2_u * covariance) * N / ratio**3
    return gamma / N, (1 - gamma) ** 2 * ratio / (N * areas), g3


@pytest.mark.parametrize(
    ("correction", "above", "below"),
    [
        ("none", 4, 1),
        ("additive", 6, -2),
        ("multiplicative", 8, 0.25),
        ("compromise", 6, 0.25),
        ("hall-maiti", 6, np.exp(-0.75)),
    ],
)
def test_corrections_follow_equations_10_to_14(correction, above, below):
    leading, resampled = np.array([4.0, 1.0, 0.0]), np.array([2.0, 4.0, 0.0])
    assert correct(leading, resampled, correction) == pytest.approx([above, below, 0])


@pytest.mark.parametrize(
    ("method", "times_g3"),
    [
        (sp.mse.Conditional("none", adjusted=False), 1),
        *((sp.mse.Conditional(name, adjusted=False), 2) for name in ("additive", "multiplicative", "hall-maiti")),
        (sp.mse.Conditional("compromise", adjusted=False), 2),
        ("sumca", 2),
        ("bootstrap", 1),
    ],
)
def test_mses_match_prasad_and_rao(method, times_g3):
    areas, ratio, replicates = 60, 3.0, 3000
    g1, g2, g3 = prasad_rao(areas, ratio)
    mse = predict(areas, ratio, mse=method, replicates=replicates, draws=20).to_frame()["mse"][:-1].mean()
    # Squared errors are noisy; otherwise the noise is that of the mean of the refits' g1.
    noise = g1 * np.sqrt(2 / areas) if method == "bootstrap" else np.sqrt(2 / (areas - 1)) / (N * ratio)
    remainder = 2 * g3 * 8 / areas  # the next term of the expansion
    assert mse == pytest.approx(g1 + g2 + times_g3 * g3, abs=4 * noise / np.sqrt(replicates) + remainder)


@pytest.mark.parametrize(("areas", "ratio", "adjusted"), [(12, 1.5, True), (40, 6.0, False)])
@few_areas
def test_defaults_match_an_independent_implementation(areas, ratio, adjusted):
    estimates = predict(areas, ratio, [0, areas], interval="auto", replicates=1000, draws=2000)
    assert estimates.settings["adjusted"] is adjusted
    table, design = estimates.to_frame().set_index("area"), Balanced(areas, N, np.inf)
    # The oracle's own repeats, with as many replicates, give the Monte Carlo error.
    repeats = np.ones((60, 1))
    psi = design.fit(0 * repeats, ratio * (areas - 1) * repeats, areas * (N - 1) * repeats, adjusted)
    refits = design.refit(psi, adjusted, np.random.default_rng(2), 1000)
    for area, y_bar in [(0, case(areas, ratio)[1][0]), (areas, None)]:
        expected = design.uncertainty(psi, refits, y_bar)[..., 0]
        from_draws = np.array([0, 0.02, 0.02]) * np.sqrt(expected[0].mean())  # one stratum, in the tail
        error = table.loc[area, ["mse", "lower", "upper"]].to_numpy(float) - expected.mean(axis=1)
        assert (np.abs(error) < 4 * expected.std(axis=1) + from_draws).all()


def test_a_variance_near_zero_does_not_give_an_mse_or_a_width_near_zero():
    fit, _ = case(40, 1.001)
    assert not fit.boundary
    default = predict(40, 1.001, interval="auto").to_frame().iloc[-1]
    paper = predict(40, 1.001, mse=sp.mse.Conditional(adjusted=False)).to_frame().iloc[-1]
    standard_error = np.sqrt(2 / 39) / N  # of the area variance
    assert paper["mse"] < standard_error / 5 < standard_error / 2 < default["mse"]
    assert default["upper"] - default["lower"] > 2 * 1.96 * np.sqrt(standard_error / 2)


def test_adjustment_can_be_forced_and_is_checked():
    assert predict(40, 6.0, mse=sp.mse.Conditional(adjusted=True), replicates=10).settings["adjusted"]
    with pytest.raises(sp.InputError, match="adjusted must be"):
        sp.mse.Conditional(adjusted="yes")


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_naive_and_normal_intervals(level):
    z, (g1, _, _) = stats.norm.ppf((1 + level) / 2), prasad_rao(40, 6.0)
    naive = predict(40, 6.0, mse=None, interval="naive", level=level, draws=5000).to_frame()[:-1]
    normal = predict(40, 6.0, interval="normal", level=level, replicates=20).to_frame()
    for limit, sign in (("lower", -1), ("upper", 1)):
        two_strata = 2 / 5000 / stats.norm.pdf(z) * np.sqrt(g1)
        np.testing.assert_allclose(naive[limit], naive["estimate"] + sign * z * np.sqrt(g1), atol=two_strata)
        np.testing.assert_allclose(normal[limit], normal["estimate"] + sign * z * np.sqrt(normal["mse"]))


@pytest.mark.simulation
@pytest.mark.parametrize("inner", [1, 3])
def test_the_double_bootstrap_adds_what_the_bootstrap_lacks(inner):
    """The bootstrap MSE is g1 + g2 + g3 at the fit, which is short by g3."""
    areas, ratio, replicates = 40, 4.0, 1500
    g1, _, g3 = prasad_rao(areas, ratio)
    single, double = (
        predict(areas, ratio, mse=method, replicates=replicates, draws=20).to_frame()["mse"][:-1]
        for method in ("bootstrap", sp.mse.DoubleBootstrap("additive", inner=inner))
    )
    noise = np.sqrt(2 / (areas - 1)) / (N * ratio * np.sqrt(replicates))  # of the mean of the refits' g1
    assert 4 * noise + g3 * 8 / areas < 0.7 * g3
    assert (double - single).mean() == pytest.approx(g3, abs=4 * noise + g3 * 8 / areas)
    # Independent stages would put twice this much noise between them.
    assert (double - single).std() < g1 * np.sqrt(2 / replicates)
