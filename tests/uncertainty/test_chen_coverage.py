"""Coverage and length on Chen, Hirose and Lahiri's hardest design."""

import numpy as np
import pytest

from tests.uncertainty.chen import study

pytestmark = pytest.mark.simulation

# The lengths of SB.FH at 95%, from the paper's Tables 3 and 6.
PUBLISHED = {"t9": [5.46, 3.41, 3.18, 2.90, 2.11], "exponential": [6.02, 3.64, 3.38, 3.09, 2.22]}


@pytest.mark.parametrize("effect", PUBLISHED)
def test_the_default_covers_and_is_a_fifth_shorter_than_the_papers(effect):
    found = study(effect, "default", runs=500)
    print(found.round(3).to_string())
    assert (found["coverage_se"] < 0.375).all()  # so the band is four standard errors either side
    assert found["coverage"].between(93.5, 96.5).all()
    assert (found["length"] <= 0.8 * np.array(PUBLISHED[effect])).all()


def test_the_papers_own_interval_is_reproduced():
    """Against 1,500 runs of a separate implementation, and the 1,000 of Table 3."""
    # This level turns our order statistics at p (B + 1) into plain percentiles of the 400 replicates.
    found = study("t9", "SB.FH", runs=500, level=0.95 * 399 / 401)
    print(found.round(3).to_string())
    for runs, coverage, length in (
        (1500, [97.3, 97.5, 97.0, 97.2, 97.0], [5.50, 3.44, 3.22, 2.93, 2.12]),
        (1000, [97.13, 96.33, 96.60, 97.23, 96.30], PUBLISHED["t9"]),
    ):
        # They counted hits in three areas a run, which adds binomial noise.
        theirs = (found["coverage_sd"] ** 2 + found["coverage"] * (100 - found["coverage"]) / 3) / runs
        assert (abs(found["coverage"] - coverage) < 3.5 * np.sqrt(found["coverage_se"] ** 2 + theirs)).all()
        length_error = np.sqrt(found["length_se"] ** 2 + found["length_sd"] ** 2 / runs)
        assert (abs(found["length"] - length) < 3.5 * length_error).all()
