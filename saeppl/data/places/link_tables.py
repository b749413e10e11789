"""Read the links between areas from a table: pairs, lists of neighbours, or a labelled matrix."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saeppl.core.arrays import Array
from saeppl.data.codes import match_codes
from saeppl.data.columns import missing_cells, parse_numbers
from saeppl.data.files.notes import Record
from saeppl.data.labels import Joined, code_text, join_columns
from saeppl.data.places.links import Links
from saeppl.data.tables import column_names, is_path, read_table
from saeppl.errors import InputError, Remark, count, listing

_ROLE = "neighbour table"
_PAIR_COLUMNS = (("from", "to"), ("focal", "neighbor"), ("area", "neighbour"), ("area", "neighbor"))
_FORMS = (
    "Give two columns of area codes with a pair in each row, and any third as 'weight', or a square matrix whose rows "
    "and columns have the same codes."
)


def links_from_table(given: Any) -> Links:
    """Return the links in a file, a frame, a list of pairs, or a mapping from each area to its neighbours."""
    if isinstance(given, Mapping):
        given = [(area, list(others) if isinstance(others, tuple) else others) for area, others in given.items()]
    if isinstance(given, np.ndarray) and given.ndim == 2 and len(given) > given.shape[1] == 2:
        given = given.tolist()
    if isinstance(given, list | tuple) and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in given):
        return _from_pairs(pd.DataFrame(given, dtype=object).reindex(columns=[0, 1]), None)
    if not (is_path(given) or isinstance(given, pd.DataFrame) or hasattr(given, "__arrow_c_stream__")):
        raise InputError(
            "neighbours must be a table of pairs of area codes, a square matrix whose rows and columns are labelled "
            f"by the codes, or boundaries, not {type(given).__name__}. Label an array with "
            "pd.DataFrame(array, index=codes, columns=codes)."
        )
    record = Record()
    links = _from_columns(given, record)
    # A matrix with decimal commas has the same note for every column.
    return replace(links, notes=[*record.notes[: 3 if links.source == "matrix" else None], *links.notes])


def _from_columns(given: Any, record: Record) -> Links:
    names, is_frame = column_names(given, _ROLE), isinstance(given, pd.DataFrame)
    if not names:
        raise InputError(f"The {_ROLE} is empty. {_FORMS}")
    unlabelled = InputError(
        "The matrix of neighbours has no labels, so its rows could be taken for the wrong areas. Give the area codes "
        "as the names of its rows and columns."
    )
    if is_frame and len(given) == len(names) > 2 and _in_order(_codes(given.index), _codes(names)) is not None:
        if isinstance(given.index, pd.RangeIndex) and isinstance(given.columns, pd.RangeIndex):
            raise unlabelled
        return _from_matrix(given, _codes(given.index))
    if len(set(names)) < len(names) > 2 and np.isfinite(parse_numbers(pd.Series(names))).all():
        raise unlabelled
    by_name = {str(name).casefold(): name for name in names}
    weight = by_name.get("weight", by_name.get("weights"))
    plain = [name for name in names if name != weight and not _is_unnamed(name)]
    pair = next(([by_name[name] for name in pair] for pair in _PAIR_COLUMNS if set(pair) <= set(by_name)), plain)

    def as_pairs() -> Links:
        frame = read_table(given, _ROLE, pair, [weight] if weight else [], codes=pair, record=record)
        weights = frame[weight] if weight else None
        if len(pair) == 2:
            return _from_pairs(frame[pair], weights)
        halves = pair[: len(pair) // 2], pair[len(pair) // 2 :]  # an area code of several columns
        joined = [join_columns([frame[name] for name in half], half) for half in halves]
        return _from_pairs(pd.DataFrame(dict(enumerate(joined))), weights)

    if len(pair) == 2:
        return as_pairs()
    cells = read_table(given, _ROLE, names, codes=names)
    if len(cells) == len(names) - 1 and _in_order(pd.Index(cells[names[0]]), names[1:]) is not None:
        frame = read_table(given, _ROLE, names, codes=names[:1], numbers=names[1:], record=record)
        return _from_matrix(frame[names[1:]], pd.Index(frame[names[0]].tolist()))
    if len(cells) == len(names) > 2 and (not is_frame or given.index.equals(pd.RangeIndex(len(names)))):
        # There is only a header, which gives the order of the rows too.
        return _from_matrix(read_table(given, _ROLE, names, numbers=names, record=record), pd.Index(names))
    if len(pair) in (4, 6) and abs(len(cells) - len(names)) > 1:
        return as_pairs()
    raise InputError(f"The {_ROLE} has {count(len(cells), 'row')} and the columns {listing(names)}. {_FORMS}")


def _is_unnamed(name: object) -> bool:
    return name == "" or str(name).startswith("Unnamed: ")


def _codes(labels: Any) -> pd.Index:
    """Return the labels as area codes. A tuple holds the parts of a code of several columns."""
    return pd.Index([Joined(one, [""] * len(one)) if isinstance(one, tuple) else one for one in labels], dtype=object)


def _in_order(rows: pd.Index, columns: Any) -> Array | None:
    """Return each column's position among the rows, or None unless the two have the same codes."""

    def in_r(code: Any) -> str:
        # R puts an X before a column's name that starts with a digit, and a point for a space or a hyphen.
        return re.sub(r"\W", ".", re.sub(r"^X(?=\d)", "", code_text(code))).rstrip(".")

    for sides in ((list(rows), list(columns)), (list(map(in_r, rows)), list(map(in_r, columns)))):
        position = match_codes(*sides).position
        if np.array_equal(np.sort(position), np.arange(len(rows))):
            return position
    return None


def _weights(cells: pd.Series) -> Array:
    values = parse_numbers(cells)
    if (is_bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(
            f"The weights of neighbours must be zero or positive numbers, but column {cells.name!r} has "
            f"{listing(cells[is_bad].unique())}."
        )
    return values


def _from_matrix(frame: pd.DataFrame, areas: pd.Index) -> Links:
    position = _in_order(areas, _codes(frame.columns))
    assert position is not None
    # People who type a matrix leave the zeros out.
    columns = [_weights(cells.astype(object).where(~missing_cells(cells), 0)) for _, cells in frame.items()]
    matrix = sparse.hstack([sparse.csc_array(column[:, None]) for column in columns], format="coo")
    return Links.between(areas.to_series().infer_objects(), matrix.row, position[matrix.col], matrix.data, "matrix")


def _from_pairs(frame: pd.DataFrame, given_weights: pd.Series | None) -> Links:
    header = [name for name in frame.columns if isinstance(name, str)]
    weights = np.ones(len(frame)) if given_weights is None else _weights(given_weights)
    areas, others = (cells.tolist() for _, cells in frame.items())
    lists = _as_lists(areas, others)
    is_one_row_each = any(len(own) > 1 for own in lists)  # an empty list may then mean that others name the area
    weights = weights.repeat([len(own) for own in lists])
    sides = [area for area, own in zip(areas, lists, strict=True) for _ in own], [one for own in lists for one in own]
    first, second = (cells.where(~missing_cells(cells)) for cells in (pd.Series(_codes(side)) for side in sides))
    # An area beside an empty cell is an island.
    is_alone = first.isna() != second.isna()
    alone, paired = first.where(first.notna(), second)[is_alone], {*first[~is_alone], *second[~is_alone]}
    is_kept = (first.notna() | second.notna()).to_numpy()
    first, second = first.where(first.notna(), second)[is_kept], second.where(second.notna(), first)[is_kept]
    firsts, seconds, weights = first.tolist(), second.tolist(), weights[is_kept]
    if notes := _header_as_pair(header, firsts + seconds):
        firsts, seconds, weights = [*firsts, header[0]], [*seconds, header[1]], np.r_[weights, 1]
    if not is_one_row_each and (doubtful := [area for area in alone.unique() if area in paired]):
        notes.append(
            f"The neighbours list {listing(doubtful)} beside an empty cell, as if an island, but also in a pair. Check "
            "that no neighbour's code was lost."
        )
    rows = np.arange(len(firsts))
    codes = pd.Series(firsts + seconds, dtype=object)
    links = Links.between(_one_spelling(codes).infer_objects(), rows, rows + len(rows), weights, "pairs")
    is_one_way = sparse.csr_array((np.ones(len(links.one_way[0])), links.one_way), links.weights.shape)
    if 0 < is_one_way.nnz < links.weights.nnz:
        notes.append(
            f"The neighbours list some pairs in both directions, but {links.describe_one_way()}. Each was taken to "
            "hold both ways."
        )
    return replace(links, weights=sparse.csr_array(links.weights + (links.weights * is_one_way).T), notes=notes)


def _as_lists(areas: list[Any], others: list[Any]) -> list[list[Any]]:
    """Return the neighbours in each row. A table with one row for each area may list several in a cell."""
    known = {str(area) for area in areas}
    if len(known) == len(areas) and any(isinstance(cell, str) for cell in others):
        texts = ["" if cell is None or cell != cell else str(cell) for cell in others]
        for mark in (",", ";", "|", None):
            lists = [[code.strip() for code in text.split(mark) if code.strip()] for text in texts]
            listed = [code for text, own in zip(texts, lists, strict=True) if text not in known for code in own]
            # A name may hold a comma or a space too, but its pieces are then not the names of areas.
            if sum(len(own) > 1 for own in lists) > 1 and sum(code in known for code in listed) > len(listed) / 2:
                return [list[Any](own) or [None] for own in lists]
    is_list = [pd.api.types.is_list_like(cell) and not isinstance(cell, tuple) for cell in others]
    return [list(cell) or [None] if several else [cell] for cell, several in zip(others, is_list, strict=True)]


def _header_as_pair(header: list[str], codes: list[Any]) -> list[str]:
    """Return a note if the columns' names are really the first pair, as in a file without a header."""
    is_code = match_codes(list(set(codes)), header).position >= 0 if len(header) == 2 else np.zeros(1, dtype=bool)
    note = f"The first row of the neighbours, {listing(header)}, was taken for a pair and not for a header."
    if header == ["0", "1"]:  # the names that pandas gives columns
        return [f"{note} If it is a header, change it to 'from' and 'to'."] * bool(is_code[0])
    return [Remark(note)] if is_code.any() else []


def _one_spelling(codes: pd.Series) -> pd.Series:
    """Give the second half of the codes the first half's spelling, as one column may have lost its leading zeros."""
    first, second = (list(dict.fromkeys(half)) for half in np.split(codes.to_numpy(), 2))
    respelt = {new: known for known, new in match_codes(first, second).respelt}
    return codes.map(lambda code: respelt.get(code, code)) if respelt else codes
