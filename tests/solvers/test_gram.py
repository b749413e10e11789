"""Weighted cross-products, by each route."""

import numpy as np
import pytest

from saeppl.solvers.gram import weighted_gram
from saeppl.solvers.nested_error.variance_search import CovariateMeans


@pytest.mark.parametrize(("terms", "units"), [(1, 3), (4, 512), (5, 1300), (40, 700)])
def test_cross_products_match_the_definition(terms, units):
    rng = np.random.default_rng(1)
    columns, weights = rng.normal(size=(terms, units)), rng.random(units)
    expected = np.einsum("pn,n,qn->pq", columns, weights, columns)
    np.testing.assert_allclose(weighted_gram(columns, weights), expected, atol=1e-10)
    np.testing.assert_allclose(CovariateMeans(columns.T).gram(weights[None])[0], expected, atol=1e-10)
