"""Split a population into portions that fit in memory, each with all the rows of some areas."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.columns import missing_cells, require_complete, require_complete_tally
from saeppl.data.files.file import File, positions_in
from saeppl.data.files.notes import Record
from saeppl.data.tables import Table, is_path, open_file, read_table
from saeppl.runtime.workers import Workers

_ROLE = "population"


@dataclass(frozen=True)
class Portion:
    """The population rows that belong to a consecutive range of codes, loaded on demand."""

    part: slice  # its range within `Split.labels`
    load: Callable[[], pd.DataFrame]


@dataclass(frozen=True)
class Split:
    """A population divided into portions by the codes in one column."""

    labels: pd.Index  # the distinct codes, in natural order
    counts: Array  # the number of rows with each code
    portions: Sequence[Portion]


@dataclass(frozen=True)
class Placement:
    """Where the population is processed: on local threads or on the workers of a cluster."""

    cleanup: ExitStack  # closes the scratch files when the work is done
    threads: Workers
    workers: int = 0  # the number of cluster workers, each of which reads the file itself
    run: Callable[[Callable[[], Any]], Any] = lambda job: job()


def split_population(
    table: Table,
    used: Sequence[str],
    uses: Mapping[str, Any],
    key: str,
    most_rows: int,
    placement: Placement,
    record: Record,
) -> Split:
    """Split the population by the codes in column `key`, aiming at `most_rows` rows in each portion.

    `used` lists the columns to read, and `uses` holds the keywords of `read_table` that say how to read them.
    """
    if not is_path(table):
        return _split_frame(read_table(table, _ROLE, used, record=record, **uses), key, most_rows, placement.workers)
    file = open_file(table, _ROLE, used, **uses)
    if not file.format.is_streamed:
        return _split_frame(file.whole(record), key, most_rows, placement.workers)
    if not placement.workers and (frame := file.whole(record, most_rows)) is not None:
        return _split_frame(frame, key, most_rows, 0)
    file, cells, rows = placement.run(partial(file.tally, [key]))
    file.write_to(record)
    distinct = file.frame([cells])[[key]]
    require_complete_tally(distinct, rows)
    index, labels = index_codes(distinct[key])
    counts = np.bincount(index, rows).astype(int)
    parts = _portion_slices(counts, most_rows, placement.workers)
    portion_of = np.searchsorted([part.stop for part in parts], index, side="right")
    if placement.workers:
        loaders = [partial(_scan, file, cells.filter(portion_of == portion)) for portion in range(len(parts))]
    else:
        loaders = [
            partial(_read_back, file, scratch_file)
            for scratch_file in _spill(file, cells, portion_of, placement.cleanup)
        ]
    return Split(labels, counts, list(map(Portion, parts, loaders)))


def _split_frame(frame: pd.DataFrame, key: str, most_rows: int, workers: int) -> Split:
    if frame[key].isna().any():
        require_complete(frame)
    index, labels = index_codes(frame[key])
    if missing_cells(pd.Series(labels)).any():
        require_complete(frame)
    counts = np.bincount(index)
    # A frame in memory gains little from small portions, and a whole one needs no copying.
    parts = _portion_slices(counts, most_rows if workers else 2 * most_rows, workers)
    frame[key] = pd.Categorical.from_codes(index, labels, validate=False)  # avoids indexing the codes again

    def rows_of(part: slice) -> pd.DataFrame:
        return frame if len(parts) == 1 else frame[(part.start <= index) & (index < part.stop)].reset_index(drop=True)

    loaders = [partial(pd.DataFrame, rows_of(part)) if workers else partial(rows_of, part) for part in parts]
    return Split(labels, counts, list(map(Portion, parts, loaders)))


def _portion_slices(counts: Array, most_rows: int, workers: int) -> list[slice]:
    """Group consecutive codes into slices of at most `most_rows` rows. A code with more rows gets its own slice."""
    if workers:  # aim for two portions per worker, to balance the load
        most_rows = min(most_rows, int(counts.sum() / (2 * workers)) + 1)
    ends = counts.cumsum()
    starts = [0]
    while starts[-1] < len(counts):
        start = starts[-1]
        starts.append(max(int(np.searchsorted(ends, ends[start] - counts[start] + most_rows, side="right")), start + 1))
    return list(map(slice, starts[:-1], starts[1:]))


def _scan(file: File, only: pa.Table) -> pd.DataFrame:
    return file.frame(file.chunks(only))


def _spill(file: File, cells: pa.Table, portion_of: Array, cleanup: ExitStack) -> list[IO[bytes]]:
    """Write each portion's rows to a temporary file in one pass. The files are unnamed, so a crash leaves none."""
    files: list[IO[bytes]] = [cleanup.enter_context(tempfile.TemporaryFile()) for _ in range(portion_of.max() + 1)]  # noqa: SIM115
    writers: list[pa.ipc.RecordBatchStreamWriter] = []
    for chunk in file.chunks():
        writers = writers or [pa.ipc.new_stream(scratch_file, chunk.schema) for scratch_file in files]
        portions = portion_of.astype(np.uint16)[positions_in(cells, chunk).to_numpy()]
        ordered = chunk.take(np.argsort(portions, kind="stable"))
        sizes = np.bincount(portions)
        for writer, size, end in zip(writers, sizes, sizes.cumsum(), strict=False):
            if size:
                writer.write_table(ordered[end - size : end])
    for writer in writers:
        writer.close()
    return files


def _read_back(file: File, scratch_file: IO[bytes]) -> pd.DataFrame:
    scratch_file.seek(0)
    return file.frame([pa.ipc.open_stream(scratch_file).read_all()])
