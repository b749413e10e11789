"""Put labels on fitted parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array, Parameters


def label_parameters(psi: Parameters, labels: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Return one parameter vector's values by name, without the solver's private ones.

    A parameter named in `by_term` becomes a Series indexed by `terms`. Other scalars become floats, and other arrays
    stay arrays.
    """
    labelled: dict[str, Any] = {}
    for name, (value,) in psi.values.items():
        if name in labels:
            labelled[name] = pd.Series(value, index=pd.Index(labels[name], name="term"), name=name, copy=True)
        elif not name.startswith("_"):
            labelled[name] = value.copy() if value.ndim else float(value)
    return labelled


def parameter_table(params: Mapping[str, Any], standard_errors: Mapping[str, Array]) -> pd.DataFrame:
    """Return a table with a row for each scalar entry of the parameters: its estimate and its standard error."""
    rows: dict[str, tuple[float, float]] = {}
    for name, value in params.items():
        if isinstance(value, pd.Series):
            labels = [f"{name}[{term}]" for term in value.index]
        else:
            labels = [f"{name}{list(index)}" if index else name for index in np.ndindex(np.shape(value))]
        errors = np.broadcast_to(standard_errors.get(name, np.nan), np.shape(value))
        rows |= dict(zip(labels, zip(np.ravel(value), errors.ravel(), strict=True), strict=True))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "std_error"]).rename_axis("parameter")
