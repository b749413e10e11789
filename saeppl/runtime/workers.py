"""Run independent tasks on threads, with a progress bar once the work proves long."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress
from threadpoolctl import ThreadpoolController

from saeppl.runtime.waiting import has_audience

Task = TypeVar("Task")
Result = TypeVar("Result")

QUIET_SECONDS = 1.5


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """Runs tasks on `n_jobs` threads of this process."""

    n_jobs: int = 1
    progress: bool | None = False  # None: in a terminal or a notebook, once the work proves long

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str, head_start: float = 0.0
    ) -> list[Result]:
        """Apply the function to each task, and return the results in order. `label` names the progress bar.

        A task runs for `head_start` seconds, or to its end, before the next starts. Tasks that spend about that long
        in the interpreter then share the cores only if they also have array work, and do not fight over its lock.
        """
        # One BLAS thread each: more would compete with the workers, and change the last digits.
        with (
            _thread_pools().limit(limits=1, user_api="blas"),
            progress_bar(self.progress, label, len(tasks)) as advance,
        ):
            if self.n_jobs == 1 or len(tasks) == 1:
                return [advance(function(task)) for task in tasks]
            pool = ThreadPoolExecutor(self.n_jobs)
            try:
                return [advance(result) for result in _staggered(pool, function, tasks, head_start)]
            finally:
                pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the queue


def _staggered(
    pool: ThreadPoolExecutor, function: Callable[[Task], Result], tasks: Sequence[Task], head_start: float
) -> Iterator[Result]:
    started: deque[Future[Result]] = deque()
    for task in tasks:
        started.append(pool.submit(function, task))
        if head_start:
            wait([started[-1]], head_start)
            while started and started[0].done():
                yield started.popleft().result()
    while started:
        yield started.popleft().result()


@contextmanager
def progress_bar(progress: bool | None, label: str, total: int) -> Iterator[Callable[[Result], Result]]:
    """Yield a function that advances a progress bar by one task and returns its argument.

    If `progress` is None, the bar appears only in a terminal or a notebook, and only after `QUIET_SECONDS`.
    """
    if not (has_audience() if progress is None else progress):
        yield lambda result: result
        return
    bar = Progress(console=Console(stderr=True), transient=not progress)
    task = bar.add_task(label, total=total)
    show_at = time.monotonic() + (0 if progress else QUIET_SECONDS)

    def advance(result: Result) -> Result:
        if time.monotonic() >= show_at:
            bar.start()
        bar.advance(task)
        return result

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
