"""What the reader of a format provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import pyarrow as pa

from saeppl.data.files.notes import Findings
from saeppl.data.files.source import Source
from saeppl.data.files.table import Table

# A column and some of its values. Rows that have other values may be left out.
Hint: TypeAlias = tuple[str, pa.Array] | None


class Format(ABC):
    """One table of a file. It finds the cells, and leaves their meaning to `reading.Column`."""

    is_streamed: ClassVar[bool] = False  # it gives its rows a chunk at a time, and holds none itself
    is_typed: ClassVar[bool] = True  # it tells numbers from text
    options: ClassVar[Collection[str]] = ()  # those of `Table` that apply, besides `missing` and `sheet`

    @staticmethod
    @abstractmethod
    def tables(source: Source, table: Table, expected: Collection[str], role: str) -> dict[str, Format]:
        """The file's tables by name: a workbook's sheets, or else one whose name is empty."""

    @property
    @abstractmethod
    def names(self) -> Sequence[str]:
        """The names of the columns."""

    @abstractmethod
    def chunks(self, wanted: Sequence[str], findings: Findings, hint: Hint = None) -> Iterator[pa.Table]:
        """The cells of these columns, in the order of the rows."""

    @property
    def usual_mark(self) -> str | None:
        """The decimal mark that files like this one have, if there is one."""
        return None

    @property
    def settings(self) -> dict[str, Any]:
        """What was found out about the file, for the record."""
        return {}

    def labels(self, name: str) -> Mapping[Any, str]:
        """A column's value labels, by code."""
        return {}
