"""Make NumPy's and pandas' assertions fail where they would take two NaNs for an agreement.

`conftest.py` installs the guard before any test module is imported. A comparison that is meant to match NaNs goes
inside ``with expecting_nan():``.
"""

from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps

import numpy as np
import pandas as pd

_is_expected = ContextVar("is_expected", default=False)


@contextmanager
def expecting_nan():
    token = _is_expected.set(True)
    try:
        yield
    finally:
        _is_expected.reset(token)


def _has_nan(values):
    return np.asarray(pd.isna(np.asarray(values))).any()


def _lacks_results(frame):
    """Other columns have gaps by right: `direct` in an unsampled area, or `mse` when none was asked for."""
    if "estimate" in frame.columns:
        return _has_nan(frame["estimate"])
    numbers = frame.select_dtypes("floating")
    return numbers.size > 0 and numbers.isna().all(axis=None)


def _guarded(assertion, is_hollow):
    @wraps(assertion)
    def guarded(first, *others, **options):
        __tracebackhide__ = True
        assertion(first, *others, **options)
        # The assertion passed, so the other side has its NaNs in the same places.
        if not _is_expected.get() and is_hollow(first):
            raise AssertionError(f"Both sides hold NaN. If that is meant, use `with expecting_nan():`.\n{first}")

    return guarded


def install():
    for name in ("allclose", "array_equal", "array_less", "array_almost_equal", "almost_equal"):
        setattr(np.testing, f"assert_{name}", _guarded(getattr(np.testing, f"assert_{name}"), _has_nan))
    pd.testing.assert_series_equal = _guarded(pd.testing.assert_series_equal, _has_nan)
    pd.testing.assert_frame_equal = _guarded(pd.testing.assert_frame_equal, _lacks_results)
