"""Wrap some of formulaic's formula functions, and limit the number of terms in a formula."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from saeppl.errors import InputError

MOST_TERMS = 1000


def check_terms(terms: int, rows: int, qualifier: str) -> None:
    """Refuse a formula with too many terms. `rows` is 0 if the survey has not been read yet."""
    if terms > MOST_TERMS:
        memory = f"; the survey's matrix alone would need {8 * terms * rows // 10**6:,} MB of memory" if rows else ""
        raise InputError(
            f"The formula gives {qualifier} {terms:,} terms, past the limit of {MOST_TERMS:,}{memory}. "
            "Group categories or drop interactions."
        )


def _limited(name: str, **defaults: Any) -> Callable[..., Any]:
    """Wrap one of formulaic's functions so that it first checks the arguments that set its number of columns."""
    transform = TRANSFORMS[name]
    parameters = list(inspect.signature(transform).parameters)

    @functools.wraps(transform)
    def checked(*arguments: Any, **options: Any) -> Any:
        given = dict(zip(parameters, arguments, strict=False)) | options
        for size in (given.get(option) for option in ("df", "degree", "levels")):
            if isinstance(size, Real):
                check_terms(int(float(size)), len(arguments[0]), "about")
        return transform(*arguments, **{key: value for key, value in defaults.items() if key not in given}, **options)

    return checked


# A census always runs a little past the survey's range. There a spline continues its last piece, as in R.
FUNCTIONS = {"bs": _limited("bs", extrapolation="extend")} | {
    name: _limited(name) for name in ("cc", "cr", "cs", "hashed", "poly")
}


def factor_width(factor: Any, frame: pd.DataFrame) -> int:
    """Return a lower bound on the number of columns that a formulaic factor adds, without building them."""
    method = factor.eval_method.value
    if method == "literal":
        return 1
    if method == "lookup" and factor.expr in frame and pd.api.types.is_numeric_dtype(frame[factor.expr]):
        return 1
    try:
        with np.errstate(all="ignore"):
            names = {**TRANSFORMS, **FUNCTIONS, **{name: frame[name] for name in frame}}
            values = frame[factor.expr] if method == "lookup" else stateful_eval(factor.expr, names, {}, {}, None)
    except InputError:
        raise
    except Exception:  # building the matrix will hit the same error and report it
        return 1
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, Mapping):
        return max(len(values) - 1, 1)
    if np.ndim(values) != 1:
        return np.shape(values)[1] if np.ndim(values) else 1
    column = pd.Series(values)
    is_category = getattr(kind, "value", None) == "categorical" or not pd.api.types.is_numeric_dtype(column)
    return max(column.nunique() - 1, 1) if is_category else 1
