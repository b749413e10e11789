"""The links between the areas of a map, however the user gave them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.labels import shown
from saeppl.errors import InputError, count, listing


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
