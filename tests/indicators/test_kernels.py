"""The built-in indicators against their definitions, and the user's own functions."""

import numpy as np
import pytest

import saeppl as sp
from saeppl.indicators.catalogue import evaluate, unit_indicators
from saeppl.indicators.draws import LineColumn, Roster


def quintile_share(y, _):
    low, high = np.quantile(y, [0.2, 0.8], method="averaged_inverted_cdf")
    return (y[y > high].mean() if (y > high).any() else y.max()) / y[y <= low].mean()


DEFINITIONS = {
    "mean": lambda y, _: y.mean(),
    "total": lambda y, _: y.sum(),
    "headcount": lambda y, z: (y < z).mean(),
    "gap": lambda y, z: ((y < z) * (z - y) / z).mean(),
    "severity": lambda y, z: ((y < z) * ((z - y) / z) ** 2).mean(),
    "gini": lambda y, _: np.abs(y - y[:, None]).mean() / (2 * y.mean()),
    "median": lambda y, _: np.median(y),
    "q10": lambda y, _: np.quantile(y, 0.1),
    "q97.5": lambda y, _: np.quantile(y, 0.975),
    "quintile_share": quintile_share,
}


def computed(request, y, weights=None, threshold=None):
    line, columns = (LineColumn(0), threshold[:, None]) if np.ndim(threshold) else (threshold, None)
    chosen = [one.at(line) if one.needs_threshold else one for one in unit_indicators(request, weights is not None)]
    return evaluate(chosen, y, Roster(y.shape[1], weights, columns))


@pytest.mark.parametrize("size", [1, 2, 5, 10, 57])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_indicators_match_their_definitions_with_weights_as_repeated_rows(size, weighted, tied):
    rng = np.random.default_rng(size)
    # Tied incomes also land exactly on the line, which is not poor.
    y = rng.integers(1, 6, (20, size)).astype(float) if tied else rng.lognormal(1, 0.7, (20, size))
    counts = rng.integers(1, 6, size) if weighted else np.ones(size, dtype=int)
    lines = rng.choice([2.0, 3.0], size)
    values = computed(list(DEFINITIONS), y, counts if weighted else None, lines)
    for (name, definition), actual in zip(DEFINITIONS.items(), values, strict=True):
        expected = [definition(draw.repeat(counts), lines.repeat(counts)) for draw in y]
        np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=1e-14, err_msg=name)


def test_weights_given_as_shares_act_like_counts():
    y, counts = np.random.default_rng(1).lognormal(size=(5, 30)), np.arange(30) % 4 + 1
    names = [name for name in DEFINITIONS if name != "total"]
    np.testing.assert_allclose(computed(names, y, counts / counts.sum(), 1.0), computed(names, y, counts, 1.0))


def test_a_users_function_gets_what_it_asks_for_and_cannot_disturb_the_others():
    def poor(y, weights, threshold):
        count = weights[y < threshold].sum()
        y[:] = 0
        return count

    values = computed([{"poor": poor}, "total"], np.array([[1.0, 5.0, 2.0]]), np.array([2, 3, 4]), 3.0)
    assert values[:, 0].tolist() == [6, 25]


def test_a_users_function_may_not_ignore_weights_or_return_an_array():
    y = np.ones((2, 3))
    with pytest.raises(sp.InputError, match="would ignore them"):
        computed({"top": lambda y: y.max()}, y, np.ones(3))
    with pytest.raises(sp.InputError, match="one number"):
        computed({"all": lambda y: y}, y)
