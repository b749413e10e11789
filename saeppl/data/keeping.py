"""Take from a survey the columns that a saved fit may hold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeppl.data.kept import KeptColumns
from saeppl.data.labels import code_texts, source_columns
from saeppl.data.survey import Survey
from saeppl.data.tables import column_names, is_path, read_table
from saeppl.errors import InputError


def kept_columns(survey: Survey, keep: str | Sequence[str] | None) -> KeptColumns:
    """Read the model's columns and those in `keep` again, in each way that a fit or a prediction may ask for them."""
    named = [] if keep is None else [keep] if isinstance(keep, str) else keep
    if not isinstance(named, Sequence | pd.Index) or not all(isinstance(name, str) for name in named):
        raise InputError(f"keep= takes the name of a column of the survey, or a list of them, not {keep!r}.")
    table, uses = survey._table, survey._uses
    plain = [name for name in _used(survey) if name not in uses["codes"]]
    further = [name for name in dict.fromkeys(named) if name not in plain]
    is_reopened = isinstance(table, KeptColumns)
    for name in further if is_reopened else ():
        table.refuse_if_left_out(name)

    def read(names: Sequence[str], **how: Any) -> pd.DataFrame:
        return read_table(table, "survey", names, **how)

    def those_readable(names: Sequence[str], use: str) -> dict[str, pd.Series]:
        with suppress(InputError):
            return dict(read(names, **{use: names}).items()) if names else {}
        return {} if len(names) == 1 else {name: one for name in names for one in those_readable([name], use).values()}

    values = read(plain, **uses)
    coded = source_columns([*uses["codes"], *further])
    codes = read(coded, codes=coded)
    # A prediction may group by any covariate, and may take a further column either as codes or as numbers.
    codes = _with(
        codes, those_readable([name for name in plain if name in survey.covariates and name not in coded], "codes")
    )
    values = _with(values, those_readable(further, "numbers"))
    codes = codes[[name for name in codes if name not in values or not codes[name].equals(values[name])]]
    held = [*values, *codes]
    left_out = [name for name in column_names(table, "survey", held) if name not in held and isinstance(name, str)]
    if is_reopened:
        return KeptColumns(values, codes, [*left_out, *table.left_out], table.from_file)
    return KeptColumns(values, codes, left_out, is_path(table))


def _used(survey: Survey) -> list[str]:
    names = [*survey.covariates, *(name for names in survey._uses.values() for name in names)]
    return survey.area_covariates.others(list(dict.fromkeys(names)))


def columns_left_out(survey: Survey, keep: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return those of `names` that the survey has, and that a fit saved with `keep` does not."""
    held = source_columns([*_used(survey), *keep])
    present = column_names(survey._table, "survey", [*held, *names]) if names else []
    return [name for name in dict.fromkeys(names) if name in present and name not in held]


def _with(frame: pd.DataFrame, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    return pd.DataFrame({**dict(frame.items()), **columns})


def has_same_units(one: Survey, other: Survey) -> bool:
    """Return whether two surveys have the same areas, and the same numbers for every unit."""
    return code_texts(one.areas) == code_texts(other.areas) and all(
        _is_same(getattr(one, name), getattr(other, name)) for name in ("sample", "selection", "_table_rows")
    )


def _is_same(one: Any, other: Any) -> bool:
    if is_dataclass(one):
        return all(_is_same(getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    if isinstance(one, Mapping):
        return one.keys() == other.keys() and all(_is_same(one[name], other[name]) for name in one)
    if isinstance(one, np.ndarray):
        return one.shape == other.shape and np.allclose(one, other, rtol=1e-12, atol=0, equal_nan=True)
    return bool(one == other)
