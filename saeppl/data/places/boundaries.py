"""Read the user's boundaries, and find the area that each shape belongs to."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeppl.data.codes import match_codes
from saeppl.data.labels import area_name, join_columns
from saeppl.errors import InputError, listing, optional_module, suggestion, warn


def read_shapes(shapes: Any) -> Any:
    """Return the boundaries as a GeoDataFrame, reading them from a file if given a path."""
    geopandas = optional_module("geopandas", "maps", "Reading boundaries")
    if isinstance(shapes, geopandas.GeoSeries):
        shapes = geopandas.GeoDataFrame(geometry=shapes)
    if isinstance(shapes, geopandas.GeoDataFrame):
        return _with_index_columns(shapes)
    if not isinstance(shapes, str | os.PathLike) or not Path(shapes).exists():
        shown = str(shapes) if isinstance(shapes, os.PathLike) else shapes
        raise InputError(f"shapes must be a GeoDataFrame, or a GeoJSON file or shapefile that exists, not {shown!r}.")
    try:
        found = (geopandas.read_parquet if Path(shapes).suffix.lower() == ".parquet" else geopandas.read_file)(shapes)
    except (RuntimeError, OSError, ValueError) as error:
        raise InputError(f"The boundaries in {Path(shapes).name!r} cannot be read: {error}") from error
    if not isinstance(found, geopandas.GeoDataFrame):
        raise InputError(f"The file {Path(shapes).name!r} has no boundaries.")
    return _with_index_columns(found)


def _with_index_columns(shapes: Any) -> Any:
    """Turn a named index into columns, since `dissolve` leaves the area codes there."""
    named = [name for name in shapes.index.names if name is not None and name not in shapes.columns]
    return shapes.reset_index(named) if named else shapes


def check_key(shapes: Any, key: str | None) -> None:
    """Raise an error if `key` is not a column of the boundaries."""
    names = [name for name in shapes.columns if name != shapes.geometry.name]
    if key is not None and key not in names:
        raise InputError(
            f"The boundaries have no column {key!r}.{suggestion(key, names)} They have {listing(names, 12)}."
        )


def positions_of(shapes: Any, areas: pd.Index, key: str | None, area_names: Sequence[str] = ()) -> np.ndarray:
    """Return each shape's position in `areas`, or -1 if it matches none."""
    return codes_of(shapes, areas, key, area_names)[1]


def codes_of(
    shapes: Any, areas: pd.Index, key: str | None, area_names: Sequence[str], key_name: str = "key="
) -> tuple[pd.Series, np.ndarray]:
    """Return each shape's area code, and its position in `areas`.

    `key` names the boundaries' column of area codes. If it is None, use a column named in `area_names`, or else the one
    that holds the areas' codes. `key_name` is what messages call `key`.
    """
    parts = getattr(areas[0], "names", ())
    if key is None and parts and set(parts) <= set(shapes.columns):  # an area code of several columns
        key = area_name(list(parts))
        shapes = shapes.assign(**{key: join_columns([shapes[name] for name in parts], parts).astype(object)})

    def positions_by(column: str) -> np.ndarray:
        index, codes = pd.factorize(shapes[column].map(lambda code: None if pd.api.types.is_list_like(code) else code))
        return np.append(match_codes(list(areas), list(codes)).position, -1)[index]

    names = [name for name in shapes.columns if name != shapes.geometry.name]
    check_key(shapes, key)
    by_column = {name: positions_by(name) for name in (names if key is None else [key])}
    matched = {name: len(set(positions) - {-1}) for name, positions in by_column.items()}
    if not (most_matched := max(matched.values(), default=0)):
        raise InputError(
            f"No column of the boundaries ({listing(by_column)}) holds area codes such as {listing(areas)}."
        )
    # Any column of small numbers matches numeric codes by chance, so the count of matches cannot settle it.
    candidates = sorted(
        (name for name in by_column if matched[name] >= most_matched / 2), key=lambda name: -matched[name]
    )
    namesakes = [name for name in by_column if matched[name] and str(name).casefold() in map(str.casefold, area_names)]
    best, *rivals = namesakes or candidates
    if any(
        ((by_column[name] != by_column[best]) & (by_column[name] >= 0) & (by_column[best] >= 0)).any()
        for name in rivals
    ):
        raise InputError(
            f"Columns {listing([best, *rivals])} of the boundaries all look like area codes. Name one with {key_name}."
        )
    is_row_number = pd.api.types.is_numeric_dtype(shapes[best]) and (shapes[best].diff()[1:] == 1).all()
    if key is None and not namesakes and is_row_number:
        warn(
            f"The boundaries are joined on their column {best!r}, which only numbers their rows. If that is not "
            f"the area code, name the right column with {key_name}."
        )
    return shapes[best], by_column[best]
