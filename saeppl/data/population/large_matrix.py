"""Build the design matrix of a large table, grouped by area, while holding it only once."""

from __future__ import annotations

import threading
from dataclasses import replace

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel
from saeppl.data.formulas.coding import Coding, conform, evaluate, factor_columns, term_names
from saeppl.data.labels import shown
from saeppl.errors import InputError
from saeppl.runtime.workers import Workers

_COPIED_CELLS = 1 << 16  # a chunk that stays in the processor's cache
_COMPUTED_CELLS = 1 << 19  # each call of formulaic has a fixed cost
_FORMULAIC_LOCK = threading.Lock()  # formulaic runs under a warnings filter, which all threads share


def grouped_positions(group: Array, starts: Array) -> Array:
    """Return each row's position (n,) after a stable sort by `group` (n,), given where each group starts."""
    positions = np.empty(len(group), dtype=np.int64)
    _take_places(group, starts.copy(), positions)
    return positions


@kernel
def _take_places(group: Array, next_free: Array, positions: Array) -> None:
    for row in range(len(group)):
        positions[row] = next_free[group[row]]
        next_free[group[row]] += 1


@kernel
def _scatter(columns: Array, positions: Array, x: Array) -> None:
    for row in range(len(positions)):
        for term in range(len(columns)):
            x[positions[row], term] = columns[term, row]


def matrix_at(design: Coding, frame: pd.DataFrame, positions: Array, role: str, workers: Workers) -> Array:
    """Return the design matrix (n, p) of `frame`, with row i moved to `positions[i]`."""
    frame = conform(frame, design.columns, design.levels, role)
    spec = design.spec
    x = np.empty((len(frame), len(design.terms)))
    # formulaic is ten times slower than copying, so it evaluates only terms that cannot be copied or looked up.
    copied_columns = {}
    level_tables = []
    computed_terms = []
    for term, indices in spec.term_indices.items():
        names = {name for factor in term.factors for name, _ in factor_columns(factor)}
        if len(names) <= 1 and names <= set(design.levels):
            level_tables.append((indices, *_by_level(design, frame, names, indices, role)))
        elif len(term.factors) == 1 and term.factors[0].eval_method.value == "lookup":
            copied_columns[indices[0]] = frame[names.pop()].to_numpy()
        else:
            computed_terms.append(term)
    computed_spec = spec.subset(computed_terms) if computed_terms else None
    chunk_rows = max((_COMPUTED_CELLS if computed_terms else _COPIED_CELLS) // len(design.terms), 1000)

    def fill(start: int) -> None:
        part = slice(start, start + chunk_rows)
        columns = np.empty((len(design.terms), len(positions[part])))
        for index, values in copied_columns.items():
            columns[index] = values[part]
        for indices, table, codes in level_tables:
            columns[indices] = table if codes is None else table[:, codes[part]]
        if computed_spec is not None:
            with _FORMULAIC_LOCK:
                computed = evaluate(computed_spec, frame.iloc[part].reset_index(drop=True), role)[0]
            columns[[design.terms.index(name) for name in term_names(computed_spec)]] = computed.T
        _scatter(columns, positions[part], x)

    try:
        replace(workers, progress=False).map(fill, range(0, len(frame), chunk_rows), "")
    except InputError:
        evaluate(computed_spec, frame, role)  # raises the same error, but counts bad rows over the whole table
        raise
    return x


def _by_level(
    design: Coding, frame: pd.DataFrame, names: set[str], indices: list[int], role: str
) -> tuple[Array, Array | None]:
    """Tabulate the intercept, or a term that depends on a single categorical column.

    Return the term's values (columns, levels) and each row's level (n,), which is None for the intercept.
    """
    if not names:
        return np.ones((1, 1)), None
    (name,) = names
    levels = design.levels[name]
    examples = design.example.iloc[[0] * len(levels)].reset_index(drop=True)
    examples[name] = pd.Categorical(shown(levels), shown(levels))
    return evaluate(design.spec, examples, role)[0][:, indices].T, frame[name].cat.codes.to_numpy()
