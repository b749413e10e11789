"""Turn the arguments of `predict` into methods, and refuse what cannot be done."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from saeppl.cluster import Cluster
from saeppl.data.portions import Placement
from saeppl.errors import InputError, check_choice, check_limit, listing
from saeppl.front.targets import Request
from saeppl.interval import _BY_NAME as INTERVAL_METHODS
from saeppl.mse import _BY_NAME as MSE_METHODS
from saeppl.prediction.block import Targets
from saeppl.uncertainty.method import IntervalMethod, Method, MseMethod
from saeppl.workers import Workers, available_cores

Kind = TypeVar("Kind", bound=Method)

DRAWS = 500
MOST_REPLICATES = 1_000_000
MOST_POSTERIOR_NUMBERS = 2_000_000_000
MOST_THREADS = 1024
MOST_STORED_DRAWS = 500_000_000  # indicators × areas × draws
MOST_KEPT_RESPONSES = 250_000_000  # replicates × survey rows, for a method that replays its surveys
MOST_REPLICATE_DRAWS = 25_000_000  # indicators × replicates × draws, for one area


@dataclass(frozen=True)
class Choices:
    mse: MseMethod | None
    interval: IntervalMethod | None
    level: float
    draws: int
    replicates: int
    seed: int
    workers: Workers
    cluster: Cluster | None

    def record(self) -> dict[str, Any]:
        """What was done, in the words that `predict` takes."""
        return {
            "mse": _name(self.mse, MSE_METHODS),
            "mse_options": {} if self.mse is None else dict(vars(self.mse)),
            "interval": _name(self.interval, INTERVAL_METHODS),
            "interval_options": {} if self.interval is None else dict(vars(self.interval)),
            "level": self.level,
            "draws": self.draws,
            "replicates": self.replicates,
            "seed": self.seed,
        }

    def check_size(self, n_indicators: int, n_areas: int, n_rows: int) -> None:
        resamples = self.mse is not None or self.interval is not None
        keeps_surveys = any(method._keeps_surveys for method in (self.mse, self.interval) if method)
        for what, size, limit, copies in (
            ("replicates × survey rows", self.replicates * n_rows * keeps_surveys, MOST_KEPT_RESPONSES, 4),
            ("indicators × areas × draws", n_indicators * n_areas * self.draws, MOST_STORED_DRAWS, 2),
            (
                "indicators × replicates × draws",
                n_indicators * self.replicates * self.draws * resamples,
                MOST_REPLICATE_DRAWS,
                16,
            ),
            ("replicates", self.replicates * resamples, MOST_REPLICATES, n_rows),
        ):
            check_limit(what, size, limit, copies)


def _name(method: object, methods: Mapping[str, object]) -> str | None:
    return next((name for name, known in methods.items() if type(known) is type(method)), None)


def _method(argument: str, value: Any, methods: Mapping[str, Kind], automatic: str, targets: Targets) -> Kind | None:
    if value is None:
        return None
    method: Kind = methods[automatic if value == "auto" else value] if isinstance(value, str) else value
    if obstacle := method._obstacle(targets):
        others = [name for name, other in methods.items() if not other._obstacle(targets)]
        raise InputError(
            f"{argument}={_name(method, methods)!r} does not apply here: {obstacle}. "
            f"These do: {listing(others, most=20)}."
        )
    return method


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return float(level)


def whole_number(argument: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def chosen_seed(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**32)) if seed is None else whole_number("seed", seed, 0)


def chosen_threads(n_jobs: int | None) -> int:
    if n_jobs in (None, -1):
        return available_cores()
    threads = whole_number("n_jobs", n_jobs, 1)
    check_limit("n_jobs", threads, MOST_THREADS, 10_000_000)
    return threads


@dataclass(frozen=True)
class Wishes:
    """The arguments of `predict`, checked before any table is read."""

    mse: str | MseMethod | None
    interval: str | IntervalMethod | None
    level: float
    draws: int
    replicates: int | None
    seed: int
    workers: Workers
    cluster: Cluster | None

    def placement(self, cleanup: ExitStack) -> Placement:
        if self.cluster is None:
            return Placement(cleanup, self.workers)
        return Placement(cleanup, self.workers, self.cluster.threads, self.cluster.run)

    def for_request(self, request: Request) -> Choices:
        automatic, targets = request.automatic, request.targets
        mse = _method("mse", self.mse, MSE_METHODS, automatic.mse, targets)
        interval = _method("interval", self.interval, INTERVAL_METHODS, automatic.interval, targets)
        if mse is None and interval is not None and interval._needs_mse:
            raise InputError(f"interval={self.interval!r} is built from the MSE, so it cannot go with mse=None.")
        replicates = self.replicates or automatic.replicates
        choices = Choices(mse, interval, self.level, self.draws, replicates, self.seed, self.workers, self.cluster)
        choices.check_size(len(request.indicators), len(request.areas), len(targets.solver.sample.y))
        return choices


def wishes(
    mse: str | MseMethod | None,
    interval: str | IntervalMethod | None,
    level: float,
    draws: int | None,
    replicates: int | None,
    seed: int | None,
    n_jobs: int | None,
    progress: bool | None,
    client: Any,
) -> Wishes:
    for argument, value, methods in (("mse", mse, MSE_METHODS), ("interval", interval, INTERVAL_METHODS)):
        if value is not None and not _name(value, methods):
            check_choice(argument, value, ["auto", *methods])
    return Wishes(
        mse=mse,
        interval=interval,
        level=check_level(level),
        draws=whole_number("draws", DRAWS if draws is None else draws, 20),
        replicates=None if replicates is None else whole_number("replicates", replicates, 2),
        seed=chosen_seed(seed),
        workers=Workers(chosen_threads(n_jobs), progress),
        cluster=None if client is None else Cluster(client, progress),
    )
