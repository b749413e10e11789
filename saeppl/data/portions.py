"""Split a population into portions that fit in memory, each with all the rows of some areas."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from saeppl.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.columns import missing_cells, require_complete
from saeppl.data.tables import File, Table, is_path, open_file, plain, read_table
from saeppl.errors import InputError, count
from saeppl.workers import Workers

_ROLE = "population"


@dataclass(frozen=True)
class Portion:
    part: slice  # of the codes
    load: Callable[[], pd.DataFrame]


@dataclass(frozen=True)
class Split:
    labels: pd.Index  # the distinct codes, in natural order
    counts: Array  # of each one's rows
    portions: Sequence[Portion]


@dataclass(frozen=True)
class Placement:
    """Where the rows will be worked on."""

    cleanup: ExitStack  # closes the scratch files when the work is done
    threads: Workers
    workers: int = 0  # of a cluster, which read a file for themselves
    run: Callable[[Callable[[], Any]], Any] = lambda job: job()


def split_population(
    table: Table, used: Sequence[str], codes: Collection[str], key: str, most_rows: int, placement: Placement
) -> Split:
    if not is_path(table):
        return _split_frame(read_table(table, _ROLE, used), key, most_rows, placement.workers)
    file = open_file(table, _ROLE, used, codes=codes)
    if not file.is_streamed:
        return _split_frame(file.frame(file.chunks()), key, most_rows, placement.workers)
    if not placement.workers and (frame := _read_if_small(file, most_rows)) is not None:
        return _split_frame(frame, key, most_rows, 0)
    values, rows = placement.run(partial(_tally, file, key))
    distinct = file.frame([pa.table({key: values})])[key]
    if (gaps := missing_cells(distinct)).any():
        raise InputError(
            f"The population has missing values: {key!r} in {count(rows[gaps].sum(), 'row')}. Dropping those rows "
            "would change the estimates, so impute or remove them yourself."
        )
    index, labels = index_codes(distinct)
    counts = np.bincount(index, rows).astype(int)
    parts = _runs(counts, most_rows, placement.workers)
    portion_of = np.searchsorted([part.stop for part in parts], index, side="right")
    if placement.workers:
        loaders = [partial(_scan, file, (key, values.filter(portion_of == at))) for at in range(len(parts))]
    else:
        loaders = [
            partial(_read_back, file, spilt) for spilt in _spill(file, key, values, portion_of, placement.cleanup)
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
    parts = _runs(counts, most_rows if workers else 2 * most_rows, workers)
    frame[key] = pd.Categorical.from_codes(index, labels, validate=False)  # spares finding the codes again

    def rows_of(part: slice) -> pd.DataFrame:
        return frame if len(parts) == 1 else frame[(part.start <= index) & (index < part.stop)].reset_index(drop=True)

    loaders = [partial(pd.DataFrame, rows_of(part)) if workers else partial(rows_of, part) for part in parts]
    return Split(labels, counts, list(map(Portion, parts, loaders)))


def _runs(counts: Array, most_rows: int, workers: int) -> list[slice]:
    """Consecutive codes with at most so many rows, unless one has more by itself."""
    if workers:  # two each, so that none waits long for the last
        most_rows = min(most_rows, int(counts.sum() / (2 * workers)) + 1)
    ends, starts = counts.cumsum(), [0]
    while starts[-1] < len(counts):
        start = starts[-1]
        starts.append(max(int(np.searchsorted(ends, ends[start] - counts[start] + most_rows, side="right")), start + 1))
    return list(map(slice, starts[:-1], starts[1:]))


def _read_if_small(file: File, most_rows: int) -> pd.DataFrame | None:
    chunks, rows = [], 0
    for chunk in file.chunks():
        chunks.append(chunk)
        if (rows := rows + len(chunk)) > most_rows:
            return None
    return file.frame(chunks)


def _tally(file: File, key: str) -> tuple[pa.Array, Array]:
    """The column's distinct values, and the number of rows with each."""
    rows: Counter[Any] = Counter()
    kind = pa.null()
    for chunk in file.chunks(wanted=[key]):
        found = pc.value_counts(plain(chunk[key]))
        rows.update(dict(zip(found.field("values").to_pylist(), found.field("counts").to_pylist(), strict=True)))
        kind = found.field("values").type
    return pa.array(list(rows), kind), np.array(list(rows.values()))


def _scan(file: File, only: tuple[str, pa.Array]) -> pd.DataFrame:
    return file.frame(file.chunks(only))


def _spill(file: File, key: str, values: pa.Array, portion_of: Array, cleanup: ExitStack) -> list[IO[bytes]]:
    """Deal the rows out in one pass. The files have no names, so nothing is left behind even after a crash."""
    files: list[IO[bytes]] = [cleanup.enter_context(tempfile.TemporaryFile()) for _ in range(portion_of.max() + 1)]  # noqa: SIM115
    writers: list[pa.ipc.RecordBatchStreamWriter] = []
    for chunk in file.chunks():
        writers = writers or [pa.ipc.new_stream(spilt, chunk.schema) for spilt in files]
        portions = portion_of.astype(np.uint16)[pc.index_in(plain(chunk[key]), values).to_numpy()]
        ordered, sizes = chunk.take(np.argsort(portions, kind="stable")), np.bincount(portions)
        for writer, size, end in zip(writers, sizes, sizes.cumsum(), strict=False):
            if size:
                writer.write_table(ordered[end - size : end])
    for writer in writers:
        writer.close()
    return files


def _read_back(file: File, spilt: IO[bytes]) -> pd.DataFrame:
    spilt.seek(0)
    return file.frame([pa.ipc.open_stream(spilt).read_all()])
