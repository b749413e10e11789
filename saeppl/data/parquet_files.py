"""Read a Parquet file or folder in chunks."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

CHUNK_ROWS = 1 << 18


@dataclass(frozen=True)
class ParquetFile:
    path: Path

    def names(self) -> list[str]:
        return list(self._open().schema.names)

    def chunks(self, wanted: Sequence[str], hint: tuple[str, pa.Array] | None = None) -> Iterator[pa.Table]:
        dataset = self._open()
        fragments = list(dataset.get_fragments())
        schemas = [dataset.schema, *(fragment.physical_schema for fragment in fragments)]
        schema = pa.schema([(name, _common_type(name, schemas)) for name in dataset.schema.names])
        wanted_rows = None if hint is None else ds.field(hint[0]).isin(hint[1])
        unbuffered = ds.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True)
        for fragment in fragments:
            # One row group at a time, since a scan of them all reads ahead of a slow consumer.
            for group in fragment.split_by_row_group():
                batches = group.to_batches(
                    schema, list(wanted), wanted_rows, CHUNK_ROWS, batch_readahead=1, fragment_scan_options=unbuffered
                )
                yield from (pa.Table.from_batches([batch]) for batch in batches if len(batch))

    def frame(self, table: pa.Table, codes: Collection[str]) -> pd.DataFrame:
        return table.to_pandas(ignore_metadata=True, split_blocks=True)

    def _open(self) -> ds.Dataset:
        # A folder's name, such as district=01001, stays as typed.
        names = ds.dataset(self.path, partitioning="hive").partitioning.schema.names if self.path.is_dir() else []
        folders = [name for name in names if any(self.path.rglob(f"{name}=*"))]
        texts = {part.name.partition("=")[2] for name in folders for part in self.path.rglob(f"{name}=*")}
        if not any(len(text) > 1 and text.startswith("0") for text in texts):
            return ds.dataset(self.path, partitioning="hive")
        as_text = ds.partitioning(pa.schema([(name, pa.string()) for name in folders]), flavor="hive")
        return ds.dataset(self.path, partitioning=as_text)


def _common_type(name: str, schemas: Sequence[pa.Schema]) -> pa.DataType:
    """The files of a folder may give one column different types."""
    types = {schema.field(name).type for schema in schemas if name in schema.names} - {pa.null()}
    types = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types} if len(types) > 1 else types
    if len(types) <= 1:
        return types.pop() if types else pa.null()
    if all(pa.types.is_integer(kind) or pa.types.is_boolean(kind) for kind in types):
        return pa.int64()
    is_number = (pa.types.is_integer, pa.types.is_boolean, pa.types.is_floating)
    return pa.float64() if all(any(test(kind) for test in is_number) for kind in types) else pa.string()
