"""Read a Parquet file or folder in chunks."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import ClassVar

import pyarrow as pa
import pyarrow.dataset as ds

from saeppl.data.files.format import WHOLE, Format, Piece
from saeppl.data.files.notes import Findings
from saeppl.data.files.source import Source
from saeppl.data.files.table import Table

CHUNK_ROWS = 1 << 18


@dataclass(frozen=True)
class ParquetFile(Format):
    """A Parquet file, or a folder of them."""

    source: Source

    is_streamed: ClassVar[bool] = True

    @staticmethod
    def tables(source: Source, table: Table, expected: Collection[str], role: str) -> dict[str, Format]:
        """Return the file's one table."""
        return {"": ParquetFile(source)}

    @property
    def names(self) -> Sequence[str]:
        """Return the column names in the schema."""
        with self.source.on_disk() as path:
            return list(_open(path).schema.names)

    @property
    def n_rows(self) -> int | None:
        """Return the number of rows that the footers state."""
        with self.source.on_disk() as path:
            return int(_open(path).count_rows())

    def stored_as_numbers(self, wanted: Sequence[str]) -> Collection[str]:
        """Return the wanted columns whose type is numeric or Boolean."""
        with self.source.on_disk() as path:
            return [field.name for field in _schema(_open(path), wanted) if _is_number(field.type)]

    def chunks(self, wanted: Sequence[str], findings: Findings, piece: Piece = WHOLE) -> Iterator[pa.Table]:
        """Yield the wanted columns in batches. A bookmark is the number of a row group."""
        with self.source.on_disk() as path:
            dataset = _open(path)
            schema = _schema(dataset, wanted)
            unbuffered = ds.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True)
            # One row group at a time, since a scan of them all reads ahead of a slow consumer.
            groups = (group for fragment in dataset.get_fragments() for group in fragment.split_by_row_group())
            for number, group in islice(enumerate(groups), *piece):
                findings.bookmark = number
                batches = group.to_batches(
                    schema, list(wanted), None, CHUNK_ROWS, batch_readahead=1, fragment_scan_options=unbuffered
                )
                yield from (pa.Table.from_batches([batch]) for batch in batches if len(batch))


def _open(path: Path) -> ds.Dataset:
    # Read partition values as text if any has a leading zero, as in district=01001.
    names = ds.dataset(path, partitioning="hive").partitioning.schema.names if path.is_dir() else []
    folders = [name for name in names if any(path.rglob(f"{name}=*"))]
    texts = {part.name.partition("=")[2] for name in folders for part in path.rglob(f"{name}=*")}
    if not any(len(text) > 1 and text.startswith("0") for text in texts):
        return ds.dataset(path, partitioning="hive")
    as_text = ds.partitioning(pa.schema([(name, pa.string()) for name in folders]), flavor="hive")
    return ds.dataset(path, partitioning=as_text)


def _schema(dataset: ds.Dataset, wanted: Sequence[str]) -> pa.Schema:
    schemas = [dataset.schema, *(fragment.physical_schema for fragment in dataset.get_fragments())]
    return pa.schema([(name, _common_type(name, schemas)) for name in wanted])


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_floating(kind)


def ordinary_type(kind: pa.DataType) -> pa.DataType:
    """Return an equivalent Arrow type that both pandas and Arrow's compute functions support."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), ordinary_type(kind.value_type), kind.ordered)
    if kind in (pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view()):
        return pa.large_string()
    return pa.float32() if kind == pa.float16() else kind


def _common_type(name: str, schemas: Sequence[pa.Schema]) -> pa.DataType:
    """Return one type that can hold the column, whose type may differ between the files of a folder."""
    types = {ordinary_type(schema.field(name).type) for schema in schemas if name in schema.names} - {pa.null()}
    types = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types} if len(types) > 1 else types
    if len(types) <= 1:
        return types.pop() if types else pa.null()
    if all(pa.types.is_integer(kind) or pa.types.is_boolean(kind) for kind in types):
        return pa.int64()
    return pa.float64() if all(map(_is_number, types)) else pa.string()
