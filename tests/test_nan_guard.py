"""No assertion takes two NaNs for an agreement, unless the test says that it expects them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from tests.nan_guard import expecting_nan

GAP = np.array([1.0, np.nan])


@pytest.mark.parametrize(
    ("assertion", "first", "second"),
    [
        (assert_allclose, GAP, GAP),
        (assert_allclose, [np.nan, np.nan], np.nan),
        (np.testing.assert_allclose, pd.DataFrame({"lower": GAP}), GAP[:, None]),
        (np.testing.assert_array_equal, GAP, GAP),
        (np.testing.assert_array_less, GAP, GAP + 1),
        (pd.testing.assert_series_equal, pd.Series(GAP), pd.Series(GAP)),
        (assert_frame_equal, pd.DataFrame({"estimate": GAP}), pd.DataFrame({"estimate": GAP})),
        (assert_frame_equal, *[pd.DataFrame({"area": [1, 2], "lower": np.nan})] * 2),
    ],
)
def test_matching_nans_pass_only_where_they_are_expected(assertion, first, second):
    with expecting_nan():
        assertion(first, second)
    with pytest.raises(AssertionError, match="Both sides hold NaN"):
        assertion(first, second)


def test_other_comparisons_are_as_they_were():
    assert_allclose([1, np.inf], [1.05, np.inf], 0.1)
    np.testing.assert_array_equal(["a"], ["a"])
    assert_frame_equal(*[pd.DataFrame({"estimate": [1.0, 2.0], "direct": GAP})] * 2)
    with expecting_nan(), pytest.raises(AssertionError, match="Not equal"):
        assert_allclose(GAP, GAP + 1)
