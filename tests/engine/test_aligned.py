import numpy as np
import pytest
from scipy import stats

from saeppl.engine.linker.aligned import AlignedGenerator

SIZE = 40_000
CASES = [
    ("gamma", (0.3, 2.0), stats.gamma(0.3, scale=2)),
    ("gamma", (4.0, 0.5), stats.gamma(4, scale=0.5)),
    ("student_t", (3.5, 1.0, 2.0), stats.t(3.5, 1, 2)),
    ("lognormal", (0.5, 2.0), stats.lognorm(2, scale=np.exp(0.5))),
    ("bernoulli", (0.3,), stats.bernoulli(0.3)),
    ("beta", (0.7, 5.0), stats.beta(0.7, 5)),
    ("poisson", (3.2,), stats.poisson(3.2)),
    ("poisson", (150.0,), stats.poisson(150)),
    ("binomial", (1, 0.3), stats.binom(1, 0.3)),
    ("binomial", (40, 0.9), stats.binom(40, 0.9)),
    ("negative_binomial", (2.5, 0.3), stats.nbinom(2.5, 0.3)),
]
LARGE = [("poisson", (900.0,), stats.poisson(900)), ("binomial", (5000, 0.4), stats.binom(5000, 0.4))]


def draw(name, parameters):
    return getattr(AlignedGenerator(1), name)(*parameters, size=SIZE)


@pytest.mark.parametrize(("name", "parameters", "truth"), CASES + LARGE)
def test_draws_follow_their_distribution(name, parameters, truth):
    cuts = truth.ppf([0.001, 0.02, 0.2, 0.5, 0.6, 0.9, 0.999])
    expected, found = truth.cdf(cuts), (draw(name, parameters)[:, None] <= cuts).mean(axis=0)
    assert (np.abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / SIZE)).all()


@pytest.mark.parametrize(("name", "parameters", "truth"), CASES)
def test_a_nearby_parameter_gives_nearby_draws(name, parameters, truth):
    first, *rest = parameters
    nearby = (first, rest[0] * 1.01) if name == "binomial" else (first * 1.01, *rest)
    assert stats.spearmanr(draw(name, parameters), draw(name, nearby)).statistic > 0.95


def test_certain_outcomes():
    rng = AlignedGenerator(1)
    assert rng.binomial([5, 5, 0], [0.0, 1.0, 0.5]).tolist() == [0, 5, 0]
    assert rng.poisson([0.0]).tolist() == [0]


def test_categories_follow_their_probabilities():
    p = np.array([0.2, 0.0, 0.5, 0.3])
    found = np.bincount(draw("categorical", [p])) / SIZE
    assert (np.abs(found - p) <= 4 * np.sqrt(p * (1 - p) / SIZE)).all()


def test_remembered_numbers_change_nothing():
    memory = {}
    AlignedGenerator(1, memory).gamma(2.0, 1.0, size=100)
    assert np.array_equal(AlignedGenerator(1, memory).gamma(0.5, size=100), AlignedGenerator(1).gamma(0.5, size=100))
