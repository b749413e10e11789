"""Deal a file's rows out to their portions in compact packets, which wait in a scratch file or on a cluster."""

from __future__ import annotations

import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from saeppl.core.arrays import Array
from saeppl.data.files.evidence import is_text
from saeppl.data.files.file import File, plain, positions_in
from saeppl.data.files.format import Piece
from saeppl.errors import InputError

CHANGED = "The population changed while it was being read. Run again."


@dataclass(frozen=True)
class Dealer:
    """Sorts a file's rows into packets, each for one portion. A portion's packets keep the file's order of rows."""

    file: File  # with its `readings`
    cells: pa.Table  # the distinct raw cells of the columns that decide a row's portion
    portion_of: Array  # for each of those
    batch_rows: int  # how many rows are sorted at once; fewer would make many tiny packets

    def deal(self, chunks: Iterable[pa.Table], receive: Callable[[int, pa.Buffer], None]) -> None:
        """Give `receive` each packet of these raw chunks, after the number of its portion."""
        portion_of = self.portion_of.astype(np.min_scalar_type(self.portion_of.max()))
        tables, portions = [], []
        for chunk in chunks:
            positions = positions_in(self.cells, chunk)
            if positions.null_count:
                raise InputError(CHANGED)
            portions.append(portion_of[positions.to_numpy()])
            values = self.file.values(chunk)
            tables.append(pa.table(list(map(_narrowed, values.columns)), values.column_names))
            if sum(map(len, portions)) >= self.batch_rows:
                _deal_batch(tables, portions, receive)
                tables, portions = [], []
        if tables:
            _deal_batch(tables, portions, receive)

    def deal_piece(self, piece: Piece) -> list[bytes]:
        """Read a piece of the file, and return each portion's packets, joined end to end."""
        packets: list[list[pa.Buffer]] = [[] for _ in range(self.portion_of.max() + 1)]
        self.deal(self.file.chunks(piece), lambda portion, packet: packets[portion].append(packet))
        return list(map(b"".join, packets))


def gather(file: File, packets: Any) -> pd.DataFrame:
    """Return the frame of one portion, from an iterable of its packets, which may be joined end to end."""
    tables = [table for joined in packets for table in _unpacked(joined)]
    if not tables:
        raise InputError(CHANGED)
    return file.frame_of(_joined(tables))


class Scratch:
    """A temporary file of packets. It has no name, so a crash leaves nothing behind."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._file = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._places: dict[int, list[tuple[int, int]]] = defaultdict(list)

    def write(self, portion: int, packet: pa.Buffer) -> None:
        """Add a packet to a portion."""
        self._places[portion].append((self._file.seek(0, os.SEEK_END), len(packet)))
        self._file.write(packet)

    def load(self, file: File, portion: int) -> pd.DataFrame:
        """Return the frame of one portion."""
        return gather(file, self._read(portion))

    def keep(self, table: pa.Table) -> None:
        """Store a table for `tables` to return."""
        self.write(0, _packed(table))

    def tables(self) -> Iterator[pa.Table]:
        """Yield the tables that were kept, in order."""
        for packet in self._read(0):
            yield from _unpacked(packet)

    def _read(self, portion: int) -> Iterator[bytes]:
        for start, size in self._places[portion]:
            self._file.seek(start)
            yield self._file.read(size)


def _deal_batch(tables: list[pa.Table], portions: list[Array], receive: Callable[[int, pa.Buffer], None]) -> None:
    portion = np.concatenate(portions)
    ordered = _joined(tables).take(np.argsort(portion, kind="stable"))
    sizes = np.bincount(portion)
    ends = sizes.cumsum()
    for number in np.flatnonzero(sizes).tolist():
        receive(number, _packed(ordered[ends[number] - sizes[number] : ends[number]]))


def _narrowed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Store whole numbers in the smallest signed type that holds them."""
    if not pa.types.is_signed_integer(column.type) or column.null_count:
        return column
    lowest, highest = pc.min_max(column).as_py().values()
    return column.cast(pa.from_numpy_dtype(np.min_scalar_type(min(lowest, -highest - 1))), safe=False)


def _joined(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="permissive")


def _packed(table: pa.Table) -> pa.Buffer:
    has_text = False
    for place, field in enumerate(table.schema):
        has_text |= is_text(field.type)
        if pa.types.is_dictionary(field.type):  # or every packet would carry the whole file's categories
            table = table.set_column(place, field.name, plain(table[place]).combine_chunks().dictionary_encode())
    sink = pa.BufferOutputStream()
    # Numbers shrink too little to repay the time.
    options = pa.ipc.IpcWriteOptions(compression="lz4" if has_text else None, use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue()


def _unpacked(packets: bytes) -> Iterator[pa.Table]:
    stream = pa.BufferReader(packets)
    while stream.tell() < len(packets):
        yield pa.ipc.open_stream(stream).read_all()
