"""Decide whether a labelled column of a Stata or SPSS file is a set of categories or a number."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from saeppl.data.files.reading import Use
from saeppl.data.files.table import advice
from saeppl.data.labels import code_text, labelled
from saeppl.errors import Remark, count


def with_labels(column: pd.Series, book: Mapping[Any, str], use: Use, role: str) -> tuple[pd.Series, list[str]]:
    """Apply the value labels in `book` to a column, and return it with notes for the user.

    The result holds labelled codes, or numbers if a number is wanted or at most half the distinct values have a label.
    """
    index, values = pd.factorize(column)
    codes = [int(code) if isinstance(code, float) and code.is_integer() else code for code in values.tolist()]
    used = sorted(code for code in codes if code in book)
    if not used:
        return column, []
    is_numeric = pd.api.types.is_numeric_dtype(column)
    if use in ("code", "category") or not is_numeric or (use != "number" and len(used) > len(codes) / 2):
        categories = pd.Index(labelled(codes, book), dtype=object)
        coded = pd.Categorical.from_codes(index, categories).reorder_categories(sorted(categories))
        return pd.Series(coded, name=column.name), []
    about = f"Column {column.name!r} of the {role}"
    pairs = ", ".join(f"{code_text(code)} for {book[code]!r}" for code in used[-6:])
    in_labels = pd.to_numeric(pd.Series([book.get(code) for code in codes], dtype=object), errors="coerce")
    if in_labels.notna().all():  # as Stata's encode leaves a column of numerals
        note = f"{about} has numbers as its labels ({pairs}), and those were used. For the codes, give "
        numbers = np.append(in_labels.to_numpy(dtype=float), np.nan)[index]
        return pd.Series(numbers, name=column.name), [f"{note}{advice(role, 'labels=False')}."]
    note = f"{about} was read as numbers, with {pairs} ({count(column.isin(used).sum(), 'row')})."
    if set(codes) <= {0, 1}:
        return column, [Remark(note)]
    return column, [f"{note} If such a code stands for no figure, give {advice(role, f'missing={used[-1:]!r}')}."]
