"""Run independent tasks in other processes: on this machine, or on a Dask cluster."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle

from saeppl.errors import InputError
from saeppl.workers import Result, Task, Workers, progress_bar


def _run(function: bytes, task: bytes) -> Any:
    return pickle.loads(function)(pickle.loads(task))


@dataclass(frozen=True)
class Processes:
    threads: int  # one in each process
    progress: bool | None = False

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str) -> list[Result]:
        from joblib import Parallel, delayed

        if self.threads == 1:
            return Workers(1, self.progress).map(function, tasks, label)
        shared = cloudpickle.dumps(function)  # joblib's own pickler fails on a PyMC model
        jobs = (delayed(_run)(shared, cloudpickle.dumps(task)) for task in tasks)
        with progress_bar(self.progress, label, len(tasks)) as advance:
            return [advance(result) for result in Parallel(self.threads, return_as="generator")(jobs)]


@dataclass(frozen=True)
class Cluster:
    client: Any
    progress: bool | None = False

    def __post_init__(self) -> None:
        if not all(hasattr(self.client, name) for name in ("submit", "nthreads")):
            raise InputError(f"client must be a dask.distributed.Client, not {type(self.client).__name__}.")

    @property
    def threads(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def run(self, job: Callable[[], Result]) -> Result:
        return Cluster(self.client).map(lambda job: job(), [job], "")[0]

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str) -> list[Result]:
        from distributed import KilledWorker, as_completed

        with warnings.catch_warnings():
            # Dask's advice is to scatter, but it cannot recompute scattered data when a worker is lost.
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = self.client.submit(bytes, cloudpickle.dumps(function), pure=False)
            futures = [self.client.submit(_run, shared, cloudpickle.dumps(task), pure=False) for task in tasks]
        try:
            results = {}
            with progress_bar(self.progress, label, len(tasks)) as advance:
                for future in as_completed(futures, loop=self.client.loop):
                    results[future.key] = advance(future.result())
            return [results[future.key] for future in futures]
        except KilledWorker as error:
            raise InputError(
                "Several workers died on the same task, most likely for lack of memory. Allow about 1.5 GB for each "
                "of a worker's threads."
            ) from error
        finally:
            self.client.cancel([shared, *futures])
