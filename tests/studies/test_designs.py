"""Each design selects units as often as its weights say."""

import numpy as np
import pandas as pd
import pytest

import saeppl as sp

CLUSTER = np.repeat(np.arange(6), [3, 4, 5, 6, 4, 18])
POPULATION = pd.DataFrame({"cluster": CLUSTER, "stratum": CLUSTER // 3, "size": 1.0 + np.arange(40) % 5 * 3})
POPULATION = POPULATION.assign(n=1 + CLUSTER % 2).sample(frac=1, random_state=0)
BY_SIZE = sp.designs.TwoStage("cluster", 2, "n", strata="stratum", unit_measure="size")


@pytest.mark.parametrize(
    "design", [sp.designs.SimpleRandom(9), sp.designs.Stratified("stratum", {0: 6, 1: 5}), BY_SIZE]
)
def test_weights_are_one_over_the_chance_of_selection(design):
    rng, runs = np.random.default_rng(0), 300
    samples = [design(POPULATION, rng) for _ in range(runs)]
    assert all(sample.index.is_unique for sample in samples)
    weights = pd.concat(samples)["weight"].groupby(level=0)
    chance = 1 / weights.first()
    assert len(chance) == 40 and np.allclose(weights.min(), weights.max())
    assert (np.abs(weights.size() / runs - chance) <= 4 * np.sqrt(chance * (1 - chance) / runs)).all()


def test_two_stages_are_proportional_to_size_and_the_largest_is_certain():
    sample = BY_SIZE(POPULATION, np.random.default_rng(0))
    assert sample.groupby("stratum")["cluster"].nunique().tolist() == [2, 2]
    chances = {0: 6 / 12, 1: 8 / 12, 2: 10 / 12, 3: 6 / 10, 4: 4 / 10, 5: 1}
    np.testing.assert_allclose(1 / sample["cluster_weight"], sample["cluster"].map(chances))
    totals = sample["cluster"].map(POPULATION.groupby("cluster")["size"].sum())
    np.testing.assert_allclose(1 / sample["unit_weight"], sample["n"] * sample["size"] / totals)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (sp.designs.SimpleRandom(41), "from 0 to the 40 available, not 41"),
        (sp.designs.Stratified("stratum", {0: 2}), "no sample size for 1"),
        (sp.designs.Stratified("stratum", "n"), "must be one value in each"),
        (sp.designs.TwoStage("clustre", 2, 2), "Did you mean 'cluster'"),
    ],
)
def test_refusals(design, message):
    with pytest.raises(sp.InputError, match=message):
        design(POPULATION, np.random.default_rng(0))
