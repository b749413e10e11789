"""Run independent tasks in other processes: on this machine, or on a Dask cluster."""

from __future__ import annotations

import io
import operator
import pickle
import queue
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle

from saeppl.errors import InputError, warn
from saeppl.runtime.workers import Result, Task, Workers, progress_bar

_PATIENCE_SECONDS = 5


@dataclass(frozen=True)
class Held:
    """Stands for a value that a cluster holds. In a task of `Cluster.map`, the value itself takes its place."""

    future: Any


def _pickled(task: Any) -> list[Any]:
    """Return the task as bytes, followed by the futures of the values in it that the cluster holds."""
    futures = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, Held):
                return None
            futures.append(value.future)
            return len(futures) - 1

    Pickler(stream := io.BytesIO()).dump(task)
    return [stream.getvalue(), *futures]


def _run(function: bytes, task: bytes, *held: Any) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return held[position]

    return pickle.loads(function)(Unpickler(io.BytesIO(task)).load())


@contextmanager
def _sending() -> Iterator[None]:
    with warnings.catch_warnings():
        # Dask's advice is to scatter, but it cannot recompute scattered data when a worker is lost.
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


@dataclass(frozen=True)
class Processes:
    """Runs tasks in several processes on this machine."""

    threads: int  # one in each process
    progress: bool | None = False

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str) -> list[Result]:
        """Apply the function to each task, and return the results in order. `label` names the progress bar."""
        from joblib import Parallel, delayed

        if self.threads == 1:
            return Workers(1, self.progress).map(function, tasks, label)
        shared = cloudpickle.dumps(function)  # joblib's own pickler fails on a PyMC model
        jobs = (delayed(_run)(shared, cloudpickle.dumps(task)) for task in tasks)
        with progress_bar(self.progress, label, len(tasks)) as advance:
            return [advance(result) for result in Parallel(self.threads, return_as="generator")(jobs)]


@dataclass(frozen=True)
class Cluster:
    """Runs tasks on a Dask cluster, through a `dask.distributed.Client`."""

    client: Any
    progress: bool | None = False

    def __post_init__(self) -> None:
        if not all(hasattr(self.client, name) for name in ("submit", "nthreads")):
            raise InputError(f"client must be a dask.distributed.Client, not {type(self.client).__name__}.")
        if getattr(self.client, "status", "running") in ("closing", "closed"):
            raise InputError("The Dask client is closed. Open a new one, or leave out client= to run on this machine.")

    @property
    def threads(self) -> int:
        """The number of threads of all the cluster's workers, and at least one."""
        return max(sum(self.client.nthreads().values()), 1)

    def run(self, job: Callable[[], Result]) -> Result:
        """Run one job on the cluster, without a progress bar, and return its result."""
        return Cluster(self.client).map(lambda job: job(), [job], "")[0]

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str) -> list[Result]:
        """Apply the function to each task, and return the results in order. `label` names the progress bar."""
        from distributed import KilledWorker

        with _sending():
            shared = self.client.submit(bytes, cloudpickle.dumps(function), pure=False)
            futures = [self.client.submit(_run, shared, *_pickled(task), pure=False) for task in tasks]
        try:
            results = {}
            with progress_bar(self.progress, label, len(tasks)) as advance:
                for future in self._as_completed(futures):
                    results[future.key] = advance(future.result())
            return [results[future.key] for future in futures]
        except KilledWorker as error:
            raise InputError(
                "Several workers died on the same task, most likely for lack of memory. Allow about 1.5 GB for each "
                "of a worker's threads."
            ) from error
        finally:
            self.client.cancel([shared, *futures])

    def deal(
        self, function: Callable[[Task], Sequence[Any]], tasks: Sequence[Task], n_hands: int, cleanup: ExitStack
    ) -> list[Held]:
        """Apply a function that returns one item for each hand, and list each hand's items in the tasks' order.

        The hands stay on the workers until `cleanup` closes. Dask moves them to disk when memory is short, and makes
        them again if a worker is lost.
        """
        call = uuid.uuid4().hex
        shared, dealt, item, hand = (f"{step}-{call}" for step in ("dealer", "deal", "item", "hand"))
        graph: dict[Any, Any] = {shared: (bytes, cloudpickle.dumps(function))}
        for number, task in enumerate(tasks):
            graph[dealt, number] = (_run, shared, cloudpickle.dumps(task))
            graph |= {(item, number, place): (operator.getitem, (dealt, number), place) for place in range(n_hands)}
        for place in range(n_hands):
            graph[hand, place] = (list, [(item, number, place) for number in range(len(tasks))])
        with _sending():
            futures = self.client.get(graph, [(hand, place) for place in range(n_hands)], sync=False)
        cleanup.callback(self.client.cancel, futures)
        return list(map(Held, futures))

    def _as_completed(self, futures: Sequence[Any]) -> Iterator[Any]:
        """Yield the futures as they finish.

        A cluster that scales up on demand starts with no workers, so their absence gives a warning, not an error.
        """
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        waiting = len(futures)
        has_warned = False
        while waiting:
            try:
                yield finished.get(timeout=_PATIENCE_SECONDS)
                waiting -= 1
            except queue.Empty:
                if self.client.status != "running":
                    raise InputError("The connection to the Dask cluster was lost before the work was done.") from None
                if not has_warned and not self.client.nthreads():
                    has_warned = True
                    warn("The Dask cluster has no workers, so nothing is running. The work waits until one joins.")
