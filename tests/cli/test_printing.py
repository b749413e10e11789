import math

import pytest

from saeppl.cli.printing import layout
from saeppl.results.wording import cells, number_format


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ([12879.47, 9001.2], ["12,879", "9,001"]),
        ([0.21948, 0.0, math.nan], ["0.2195", "0.0000", "-"]),
        ([1.23456e-9, math.inf], ["1.235e-09", "inf"]),
        ([0.0], ["0.000"]),
    ],
)
def test_figures_keep_their_digits_at_any_scale(values, shown):
    assert cells(values, number_format(values)) == shown


def test_columns_line_up_beside_wide_characters():
    assert layout({"area": ["東京都", "a"], "n": ["1", "20"]}).splitlines() == [
        "area     n",
        "------  --",
        "東京都   1",
        "a       20",
    ]
