"""Split a population into portions that fit in memory, each with all the rows of some areas."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.columns import missing_cells, require_complete, require_complete_tally
from saeppl.data.files.file import File
from saeppl.data.files.notes import Record
from saeppl.data.population.dealing import Dealer, Scratch, gather
from saeppl.data.tables import Table, is_path, open_file, read_table
from saeppl.runtime.cluster import Cluster
from saeppl.runtime.workers import Result, Workers

_ROLE = "population"
_DEALT_ROWS = 1_000_000  # read at a time, where the portions have no limit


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
    cluster: Cluster | None = None

    @property
    def workers(self) -> int:
        """The number of the cluster's threads, or zero without a cluster."""
        return self.cluster.threads if self.cluster else 0

    def run(self, job: Callable[[], Result]) -> Result:
        """Run a job that reads the population, on the cluster if there is one."""
        return self.cluster.run(job) if self.cluster else job()


def split_population(
    table: Table,
    used: Sequence[str],
    uses: Mapping[str, Any],
    key: str,
    most_rows: int | None,
    placement: Placement,
    record: Record,
) -> Split:
    """Split the population by the codes in column `key`, aiming at `most_rows` rows in each portion, or one for None.

    `used` lists the columns to read, and `uses` holds the keywords of `read_table` that say how to read them.
    """
    if not is_path(table):
        return _split_frame(read_table(table, _ROLE, used, record=record, **uses), key, most_rows, placement.workers)
    file = open_file(table, _ROLE, used, **uses)
    if not file.format.is_streamed:
        return _split_frame(file.whole(record), key, most_rows, placement.workers)
    if most_rows is None and not placement.workers:
        return _split_frame(file.whole(record), key, None, 0)
    if most_rows and not placement.workers and (frame := file.whole(record, most_rows)) is not None:
        return _split_frame(frame, key, most_rows, 0)
    return _split_file(file, key, most_rows, placement, record)


def _split_file(file: File, key: str, most_rows: int | None, placement: Placement, record: Record) -> Split:
    """Count the rows of each code, and then deal the rows out to their portions."""
    cluster = placement.cluster
    with ExitStack() as until_dealt:
        # Text must be parsed in full to be counted, so its cells are kept and not parsed again.
        parsed = None if cluster or file.format.is_typed else Scratch(until_dealt)
        tally = placement.run(partial(file.tally, [key], parsed.keep if parsed else None))
        tally.file.write_to(record)
        distinct = tally.file.frame([tally.cells])[[key]]
        require_complete_tally(distinct, tally.rows)
        index, labels = index_codes(distinct[key])
        counts = np.bincount(index, tally.rows).astype(int)
        parts = _portion_slices(counts, most_rows, placement.workers)
        most_rows = most_rows or _DEALT_ROWS
        portion_of = np.searchsorted([part.stop for part in parts], index, side="right")
        dealer = Dealer(tally.file, tally.cells, portion_of, most_rows)
        if cluster:
            pieces = tally.pieces(_balanced(most_rows, counts, placement.workers))
            hands = cluster.deal(dealer.deal_piece, pieces, len(parts), placement.cleanup)
            loaders = [partial(gather, tally.file, hand) for hand in hands]
        else:
            scratch = Scratch(placement.cleanup)
            dealer.deal(parsed.tables() if parsed else file.chunks(), scratch.write)
            loaders = [partial(scratch.load, tally.file, portion) for portion in range(len(parts))]
    return Split(labels, counts, list(map(Portion, parts, loaders)))


def _split_frame(frame: pd.DataFrame, key: str, most_rows: int | None, workers: int) -> Split:
    if frame[key].isna().any():
        require_complete(frame)
    index, labels = index_codes(frame[key])
    if missing_cells(pd.Series(labels)).any():
        require_complete(frame)
    counts = np.bincount(index)
    # A frame in memory gains little from small portions, and a whole one needs no copying.
    parts = _portion_slices(counts, most_rows and (most_rows if workers else 2 * most_rows), workers)
    frame[key] = pd.Categorical.from_codes(index, labels, validate=False)  # avoids indexing the codes again

    def rows_of(part: slice) -> pd.DataFrame:
        return frame if len(parts) == 1 else frame[(part.start <= index) & (index < part.stop)].reset_index(drop=True)

    loaders = [partial(pd.DataFrame, rows_of(part)) if workers else partial(rows_of, part) for part in parts]
    return Split(labels, counts, list(map(Portion, parts, loaders)))


def _portion_slices(counts: Array, most_rows: int | None, workers: int) -> list[slice]:
    """Group consecutive codes into slices of at most `most_rows` rows. A code with more rows gets its own slice."""
    if most_rows is None:
        return [slice(0, len(counts))]
    most_rows = _balanced(most_rows, counts, workers)
    ends = counts.cumsum()
    starts = [0]
    while starts[-1] < len(counts):
        start = starts[-1]
        starts.append(max(int(np.searchsorted(ends, ends[start] - counts[start] + most_rows, side="right")), start + 1))
    return list(map(slice, starts[:-1], starts[1:]))


def _balanced(most_rows: int, counts: Array, workers: int) -> int:
    """Lower the limit on a task's rows so that each of a cluster's threads gets two tasks, which balances the load."""
    return min(most_rows, int(counts.sum() / (2 * workers)) + 1) if workers else most_rows
