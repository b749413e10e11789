"""Define the interface that the reader of each file format implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import pyarrow as pa

from saeppl.data.files.notes import Findings
from saeppl.data.files.source import Source
from saeppl.data.files.table import Table

# A run of rows, between two of the bookmarks that a streamed reader leaves. An end of None is the end of the file.
Piece: TypeAlias = tuple[int, int | None]
WHOLE: Piece = (0, None)


class Format(ABC):
    """One table in a file. It supplies the raw cells, and `reading.Column` decides what they mean."""

    is_streamed: ClassVar[bool] = False  # it gives its rows a chunk at a time, and holds none itself
    is_typed: ClassVar[bool] = True  # it tells numbers from text
    options: ClassVar[Collection[str]] = ()  # the options of `Table` that apply, besides `missing` and `sheet`

    @staticmethod
    @abstractmethod
    def tables(source: Source, table: Table, expected: Collection[str], role: str) -> dict[str, Format]:
        """Return the file's tables by name: a workbook's sheets, or else one table whose name is empty."""

    @property
    @abstractmethod
    def names(self) -> Sequence[str]:
        """Return the names of the columns."""

    @abstractmethod
    def chunks(self, wanted: Sequence[str], findings: Findings, piece: Piece = WHOLE) -> Iterator[pa.Table]:
        """Yield the raw cells of the wanted columns in chunks, in row order.

        A streamed format sets `findings.bookmark` wherever a later reading could start, and reads only the `piece`.
        """

    @property
    def n_rows(self) -> int | None:
        """Return the number of rows, if the file states it."""
        return None

    def stored_as_numbers(self, wanted: Sequence[str]) -> Collection[str]:
        """Return the wanted columns that are known to hold no text, without reading them."""
        return ()

    @property
    def usual_mark(self) -> str | None:
        """Return the decimal mark that such files usually have, or None if there is no convention."""
        return None

    @property
    def settings(self) -> dict[str, Any]:
        """Return what was detected about the file, for the result's settings."""
        return {}

    def labels(self, name: str) -> Mapping[Any, str]:
        """Return a column's value labels, by code."""
        return {}
