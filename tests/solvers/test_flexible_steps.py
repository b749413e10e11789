"""The flexible sampler's loops, against their definitions."""

import numpy as np
from scipy import special, stats

from saeppl.solvers.flexible import steps


def test_components_are_drawn_with_their_conditional_chances():
    rng, mixture = np.random.default_rng(1), np.array([[0.6, 0.3, 0.1], [0, 0.5, -1], [0.9, 1.3, 0.2]])
    errors, chance = np.r_[rng.normal(0, 2, 999), 300], rng.random(1000)
    expected = special.softmax(np.log(mixture[0]) + stats.norm.logpdf(errors[:, None], *mixture[1:]), axis=1).T
    densities, components = np.empty((3, 1000), dtype=np.float32), np.empty(1000, dtype=np.int64)
    steps.log_densities(errors, mixture, densities)
    densities = np.exp(densities)
    np.testing.assert_allclose(densities / densities.sum(axis=0, dtype=float), expected, rtol=0, atol=1e-7)
    steps.choose_components(densities, chance, components)
    np.testing.assert_array_equal(components, (expected.cumsum(axis=0) < chance).sum(axis=0))


def test_cluster_sums_join_a_clusters_separate_runs():
    rng, cluster = np.random.default_rng(1), np.array([1, 1, 0, 1, 2, 2, 0])
    columns, precision, sums = np.vstack([np.ones(7), rng.normal(size=(3, 7))]), rng.random(7), np.zeros((3, 2, 4))
    steps.add_cluster_sums(columns, precision, cluster, np.array([0, 2, 3, 4, 6, 7]), sums)
    np.testing.assert_allclose(sums, np.einsum("nc,n,kn,qn->ckq", np.eye(3)[cluster], precision, columns[:2], columns))
