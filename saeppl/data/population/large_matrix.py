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

_CHUNK_CELLS = 1 << 19
_ONE_AT_A_TIME = threading.Lock()  # formulaic is run under a filter of warnings, which the whole process shares


@kernel
def grouped_positions(group: Array, starts: Array) -> Array:
    """Where each row goes, if each group begins at its start and keeps its rows' order."""
    free, positions = starts.copy(), np.empty(len(group), dtype=np.int64)
    for row in range(len(group)):
        positions[row] = free[group[row]]
        free[group[row]] += 1
    return positions


@kernel
def _scatter(columns: Array, positions: Array, x: Array) -> None:
    for row in range(len(positions)):
        for term in range(len(columns)):
            x[positions[row], term] = columns[term, row]


def matrix_at(design: Coding, frame: pd.DataFrame, positions: Array, role: str, workers: Workers) -> Array:
    """The rows of `design.matrix(frame)`, each moved to its position."""
    frame, spec = conform(frame, design.columns, design.levels, role), design.spec
    x, size = np.empty((len(frame), len(design.terms))), max(_CHUNK_CELLS // len(design.terms), 1000)
    # formulaic takes ten times as long as a copy, so it is left only the terms that need it.
    copies, tables, others = {}, [], []
    for term, indices in spec.term_indices.items():
        names = {name for factor in term.factors for name, _ in factor_columns(factor)}
        if len(names) <= 1 and names <= set(design.levels):
            tables.append((indices, *_by_level(design, frame, names, indices, role)))
        elif len(term.factors) == 1 and term.factors[0].eval_method.value == "lookup":
            copies[indices[0]] = frame[names.pop()].to_numpy()
        else:
            others.append(term)
    rest = spec.subset(others) if others else None

    def fill(start: int) -> None:
        part = slice(start, start + size)
        columns = np.empty((len(design.terms), len(positions[part])))
        for index, values in copies.items():
            columns[index] = values[part]
        for indices, table, codes in tables:
            columns[indices] = table if codes is None else table[:, codes[part]]
        if rest is not None:
            with _ONE_AT_A_TIME:
                computed = evaluate(rest, frame.iloc[part].reset_index(drop=True), role)[0]
            columns[[design.terms.index(name) for name in term_names(rest)]] = computed.T
        _scatter(columns, positions[part], x)

    try:
        replace(workers, progress=False).map(fill, range(0, len(frame), size), "")
    except InputError:
        evaluate(rest, frame, role)  # the same error, with its count over all the rows
        raise
    return x


def _by_level(
    design: Coding, frame: pd.DataFrame, names: set[str], indices: list[int], role: str
) -> tuple[Array, Array | None]:
    """The columns of a term in one category, or of the intercept, at each level; and each row's level."""
    if not names:
        return np.ones((1, 1)), None
    (name,) = names
    levels = design.levels[name]
    examples = design.example.iloc[[0] * len(levels)].reset_index(drop=True)
    examples[name] = pd.Categorical(shown(levels), shown(levels))
    return evaluate(design.spec, examples, role)[0][:, indices].T, frame[name].cat.codes.to_numpy()
