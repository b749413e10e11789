"""Put labels on fitted parameters, their covariances and the predicted effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array, Parameters
from saeppl.core.contract import Assessment, EffectMoments


def label_parameters(psi: Parameters, labels: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Return one parameter vector's values by name, without the solver's private ones.

    A parameter named in `labels` becomes a Series with those labels. Other scalars become floats, and other arrays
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
        labels = _entry_labels(name, value)
        errors = np.broadcast_to(standard_errors.get(name, np.nan), np.shape(value))
        rows |= dict(zip(labels, zip(np.ravel(value), errors.ravel(), strict=True), strict=True))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "std_error"]).rename_axis("parameter")


def _entry_labels(name: str, value: Any) -> list[str]:
    if isinstance(value, pd.Series):
        return [f"{name}[{term}]" for term in value.index]
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(np.shape(value))]


def covariance_table(psi: Parameters, labels: Mapping[str, Sequence[str]], assessment: Assessment) -> pd.DataFrame:
    """Return the estimates' covariance matrix over the rows of `parameter_table`, with NaN where it is unknown."""
    params = label_parameters(psi, labels)
    errors = parameter_table(params, assessment.standard_errors)["std_error"]
    matrix = np.full((len(errors), len(errors)), np.nan)
    np.fill_diagonal(matrix, errors**2)
    covered = np.zeros(0, dtype=int)
    for names, block in assessment.covariances.items():
        # A block may also hold the solver's private parameters, which have no row.
        entries = [label for name in names for label in _entry_labels(name, params.get(name, psi[name][0]))]
        places = errors.index.get_indexer(pd.Index(entries))
        is_shown = places >= 0
        places = places[is_shown]
        matrix[np.ix_(places, covered)] = matrix[np.ix_(covered, places)] = 0
        matrix[np.ix_(places, places)] = ((block + block.T) / 2)[np.ix_(is_shown, is_shown)]
        covered = np.r_[covered, places]
    matrix[errors.isna()] = matrix[:, errors.isna()] = np.nan
    return pd.DataFrame(matrix, index=errors.index, columns=errors.index)


def effect_table(moments: EffectMoments, levels: pd.Index, entries: Sequence[Any]) -> pd.DataFrame:
    """Return an effect's mean and sd by level. A vector has a column under each of the two for every entry."""
    if moments.mean.ndim == 1:
        return pd.DataFrame({"mean": moments.mean, "sd": moments.sd}, index=levels)
    entries = list(moments.entries) or list(entries) or list(range(moments.mean.shape[1]))
    columns = pd.MultiIndex.from_product([["mean", "sd"], entries])
    return pd.DataFrame(np.hstack([moments.mean, moments.sd]), index=levels, columns=columns)
