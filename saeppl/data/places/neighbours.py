"""Read which areas are neighbours, from pairs, a labelled matrix or boundaries."""

from __future__ import annotations

import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeppl.data.files.table import Table as DescribedFile
from saeppl.data.places.boundaries import check_key, codes_of, read_shapes
from saeppl.data.places.link_tables import links_from_table
from saeppl.data.places.links import Links
from saeppl.data.tables import is_path
from saeppl.errors import InputError

_BOUNDARY_FILES = (".geojson", ".json", ".topojson", ".shp", ".gpkg", ".fgb", ".gml", ".kml")
_GAP = 1e-7  # boundaries touch if they are nearer than this share of the map's width, as rounding may part them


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
            if is_path(given) and not Path(given).exists():
                raise InputError(f"The file of neighbours {str(given)!r} does not exist.")
            self._shapes = read_shapes(given)
            check_key(self._shapes, key)
        elif key is not None:
            raise InputError(f"{key_name} names the column of area codes in boundaries. Pairs and matrices need none.")
        else:
            self._links = links_from_table(given)

    def __repr__(self) -> str:
        return self._text + ("" if self._key is None else f", key={self._key!r}")

    def links(self, areas: pd.Index, area_column: str) -> Links:
        """Return the links. The survey's areas and the name of their column show which codes boundaries have."""
        if self._shapes is None:
            return self._links
        codes = codes_of(self._shapes, areas, self._key, [str(area_column)], self._key_name)[0]
        shapes = self._shapes.geometry
        # An area without a shape counts as absent, since nothing says that it is an island.
        is_kept = codes.notna().to_numpy() & ~(shapes.isna() | shapes.is_empty).to_numpy()
        shapes = shapes[is_kept]
        width = np.ptp(shapes.total_bounds.reshape(2, 2), axis=0).max()
        first, second = shapes.sindex.query(shapes.make_valid(), predicate="dwithin", distance=_GAP * width)
        both = np.r_[first, second], np.r_[second, first]
        return Links.between(codes[is_kept], *both, np.ones(2 * len(first)), "boundaries")


def is_boundaries(given: Any) -> bool:
    """Return whether the neighbours are given as boundaries, in a GeoDataFrame or a file."""
    if not is_path(given) or isinstance(given, DescribedFile):
        return hasattr(type(given), "sindex")  # importing geopandas gives `set_geometry` to every frame
    path = Path(given)
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(".shp") for name in archive.namelist())
    if path.suffix.lower() == ".parquet":
        import pyarrow.parquet

        with suppress(OSError, ValueError):  # the reader of tables explains a faulty file
            return b"geo" in (pyarrow.parquet.read_schema(path).metadata or {})
    return path.suffix.lower() in _BOUNDARY_FILES
