"""Read which areas are neighbours, from pairs, a labelled matrix or boundaries."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes, match_codes
from saeppl.data.columns import missing_cells, parse_numbers
from saeppl.data.files.table import Table as DescribedFile
from saeppl.data.labels import shown
from saeppl.data.places.boundaries import check_key, codes_of, read_shapes
from saeppl.data.tables import column_names, is_path, read_table
from saeppl.errors import InputError, count, listing

_ROLE = "table of neighbours"
_BOUNDARY_FILES = (".geojson", ".json", ".topojson", ".shp", ".gpkg", ".fgb", ".gml", ".kml")
_PAIR_COLUMNS = (("from", "to"), ("focal", "neighbor"), ("area", "neighbour"), ("area", "neighbor"))
_GAP = 1e-7  # boundaries touch if they are nearer than this share of the map's width, as rounding may part them


@dataclass(frozen=True, eq=False)
class Links:
    """The areas of a map in natural order, and the weight that each (row) gives each neighbour (column)."""

    areas: pd.Index
    weights: sparse.csr_array
    source: str  # "pairs", "matrix" or "boundaries"
    notes: Sequence[str] = ()

    @staticmethod
    def between(codes: pd.Series, first: Array, second: Array, weights: Array, source: str) -> Links:
        """Build the record from links between positions in `codes`, which may repeat. No area neighbours itself."""
        index, areas = index_codes(codes)
        links = pd.DataFrame({"row": index[first], "column": index[second], "weight": weights})
        links = links[(links["row"] != links["column"]) & (links["weight"] > 0)].drop_duplicates()
        if links.empty:
            raise InputError(f"No two areas are neighbours in the {source}, so there is nothing for them to share.")
        if len(twice := links[links.duplicated(["row", "column"])]):
            raise InputError(f"The {source} give different weights to {_pairs(areas, twice['row'], twice['column'])}.")
        matrix = sparse.csr_array((links["weight"], (links["row"], links["column"])), (len(areas), len(areas)))
        return Links(areas, matrix, source)

    @property
    def one_way(self) -> tuple[Array, Array]:
        """The positions of each area and neighbour that does not name it in return."""
        is_link = (self.weights > 0).astype(int)
        return (is_link - is_link.T > 0).nonzero()

    def describe_one_way(self) -> str:
        """Count and quote the one-way pairs."""
        first, second = self.one_way
        return f"{count(len(first), 'pair')} in one direction only ({_pairs(self.areas, first, second)})"


def _pairs(areas: pd.Index, first: Any, second: Any) -> str:
    codes = shown(areas)
    pairs = zip(codes[np.asarray(first)[:3]], codes[np.asarray(second)[:3]], strict=True)
    return ", ".join(f"{listing([one])} to {listing([other])}" for one, other in pairs) + ", …" * (len(first) > 3)


class Neighbours:
    """Neighbours as the user gave them. They are read at once, so that a fault shows where the model is written."""

    def __init__(self, given: Any, key: str | None = None, key_name: str = "key=") -> None:
        """Read the neighbours, unless they have been read. `key_name` is what messages call `key`."""
        if isinstance(given, Neighbours):
            vars(self).update(vars(given))
            return
        self._key, self._key_name, self._shapes = key, key_name, None
        self._text = repr(str(given)) if is_path(given) and not isinstance(given, DescribedFile) else "neighbours"
        if is_boundaries(given):
            self._shapes = read_shapes(given)
            check_key(self._shapes, key)
        elif key is not None:
            raise InputError(f"{key_name} names the column of area codes in boundaries. Pairs and matrices need none.")
        else:
            self._links = _from_table(given)

    def __repr__(self) -> str:
        return self._text + ("" if self._key is None else f", key={self._key!r}")

    def links(self, areas: pd.Index, area_column: str) -> Links:
        """Return the links. The survey's areas and the name of their column show which codes boundaries have."""
        if self._shapes is None:
            return self._links
        codes = codes_of(self._shapes, areas, self._key, [str(area_column)], self._key_name)[0]
        shapes = self._shapes.geometry[codes.notna().to_numpy()]
        width = np.ptp(shapes.total_bounds.reshape(2, 2), axis=0).max()
        first, second = shapes.sindex.query(shapes.make_valid(), predicate="dwithin", distance=_GAP * width)
        both = np.r_[first, second], np.r_[second, first]
        return Links.between(codes.dropna(), *both, np.ones(2 * len(first)), "boundaries")


def is_boundaries(given: Any) -> bool:
    """Return whether the neighbours are given as boundaries, in a GeoDataFrame or a file."""
    if not is_path(given) or isinstance(given, DescribedFile):
        return isinstance(given, pd.DataFrame) and hasattr(type(given), "set_geometry")
    path = Path(given)
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(".shp") for name in archive.namelist())
    return path.suffix.lower() in _BOUNDARY_FILES


def _from_table(given: Any) -> Links:
    if isinstance(given, Mapping):
        rows = [(area, other) for area, others in given.items() for other in (list(others) or [None])]
        return _from_pairs(pd.DataFrame(rows, columns=["from", "to"], dtype=object), None)
    if isinstance(given, list | tuple) and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in given):
        return _from_pairs(pd.DataFrame(given, columns=["from", "to"], dtype=object), None)
    if not (is_path(given) or isinstance(given, pd.DataFrame) or hasattr(given, "__arrow_c_stream__")):
        raise InputError(
            "neighbours must be a table of pairs of area codes, a square matrix whose rows and columns are labelled "
            f"by the codes, or boundaries, not {type(given).__name__}. Label an array with "
            "pd.DataFrame(array, index=codes, columns=codes)."
        )
    names = column_names(given, _ROLE)
    if isinstance(given, pd.DataFrame) and len(given) == len(names) and _in_order(given.index, names) is not None:
        if isinstance(given.index, pd.RangeIndex) and isinstance(given.columns, pd.RangeIndex) and len(names) > 2:
            raise InputError(
                "The matrix of neighbours has no labels, so its rows could be taken for the wrong areas. Give the "
                "area codes as its index and its columns."
            )
        return _from_matrix(given, given.index)
    by_name = {str(name).casefold(): name for name in names}
    weight = by_name.get("weight")
    plain = [name for name in names if name != weight and not _is_unnamed(name)]
    pair = next(([by_name[name] for name in pair] for pair in _PAIR_COLUMNS if set(pair) <= set(by_name)), plain)
    if len(pair) == 2:
        frame = read_table(given, _ROLE, pair, [weight] if weight else [], codes=pair)
        return _from_pairs(frame[pair], frame[weight] if weight else None)
    frame = read_table(given, _ROLE, names, codes=names[:1], numbers=names[1:])
    if len(frame) == len(names) - 1 and _in_order(pd.Index(frame[names[0]]), names[1:]) is not None:
        return _from_matrix(frame[names[1:]], pd.Index(frame[names[0]].tolist()))
    if len(frame) == len(names) > 2 and (not isinstance(given, pd.DataFrame) or isinstance(given.index, pd.RangeIndex)):
        return _from_matrix(frame, pd.Index(names))  # only a header, which gives the order of the rows too
    raise InputError(
        f"The {_ROLE} has {count(len(frame), 'row')} and the columns {listing(names)}. Give two columns of area "
        "codes with a pair in each row, or a square matrix whose rows and columns have the same codes."
    )


def _is_unnamed(name: object) -> bool:
    return name == "" or str(name).startswith("Unnamed: ")


def _in_order(rows: pd.Index, columns: Sequence[Any]) -> Array | None:
    """Return each column's position among the rows, or None unless the two have the same codes."""
    # R puts an X before a column's name that starts with a digit.
    for names in (list(columns), [str(name).removeprefix("X") for name in columns]):
        position = match_codes(list(rows), names).position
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
    position = _in_order(areas, list(frame.columns))
    assert position is not None
    matrix = sparse.hstack([sparse.csc_array(_weights(cells)[:, None]) for _, cells in frame.items()], format="coo")
    return Links.between(areas.to_series(), matrix.row, position[matrix.col], matrix.data, "matrix")


def _from_pairs(frame: pd.DataFrame, given_weights: pd.Series | None) -> Links:
    weights = np.ones(len(frame)) if given_weights is None else _weights(given_weights)
    first, second = (cells.astype(object).where(~missing_cells(cells)) for _, cells in frame.items())
    # An area beside an empty cell is an island.
    is_kept = (first.notna() | second.notna()).to_numpy()
    first, second = first.where(first.notna(), second)[is_kept], second.where(second.notna(), first)[is_kept]
    firsts, seconds, weights = first.tolist(), second.tolist(), weights[is_kept]
    header = [name for name in frame.columns if isinstance(name, str)]
    if len(header) == 2 and (match_codes(list(set(firsts + seconds)), header).position >= 0).any():
        firsts, seconds, weights = [*firsts, header[0]], [*seconds, header[1]], np.r_[weights, 1]  # a file without one
    rows = np.arange(len(firsts))
    codes = pd.Series(firsts + seconds, dtype=object)
    links = Links.between(_one_spelling(codes).infer_objects(), rows, rows + len(rows), weights, "pairs")
    is_one_way = sparse.csr_array((np.ones(len(links.one_way[0])), links.one_way), links.weights.shape)
    note = (
        f"The neighbours list some pairs in both directions, but {links.describe_one_way()}. Each was taken to hold "
        "both ways."
    )
    notes = [note] if 0 < is_one_way.nnz < links.weights.nnz else []
    return replace(links, weights=sparse.csr_array(links.weights + (links.weights * is_one_way).T), notes=notes)


def _one_spelling(codes: pd.Series) -> pd.Series:
    """Give the second half of the codes the first half's spelling, as one column may have lost its leading zeros."""
    first, second = (list(dict.fromkeys(half)) for half in np.split(codes.to_numpy(), 2))
    respelt = {new: known for known, new in match_codes(first, second).respelt}
    return codes.map(lambda code: respelt.get(code, code)) if respelt else codes
