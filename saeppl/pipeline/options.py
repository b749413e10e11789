"""Turn the arguments of `predict` into methods, and refuse what cannot be done."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from saeppl.data.population.portions import Placement
from saeppl.errors import InputError, check_choice, check_limit, listing
from saeppl.interval import _BY_NAME as INTERVAL_METHODS
from saeppl.mse import _BY_NAME as MSE_METHODS
from saeppl.prediction.block import Targets
from saeppl.runtime.cluster import Cluster
from saeppl.runtime.workers import Workers, available_cores
from saeppl.uncertainty.method import IntervalMethod, Method, MseMethod

DRAWS = 500
MOST_REPLICATES = 1_000_000
MOST_POSTERIOR_NUMBERS = 2_000_000_000
MOST_THREADS = 1024
MOST_STORED_DRAWS = 500_000_000  # indicators × areas × draws
MOST_KEPT_RESPONSES = 250_000_000  # replicates × survey rows, for a method that replays its surveys
MOST_REPLICATE_DRAWS = 25_000_000  # indicators × replicates × draws, for one area


class Automatic(NamedTuple):
    """The methods and the number of replicates to use where the user has not chosen."""

    mse: str = "conditional"
    interval: str = "calibrated"
    replicates: int = 200


@dataclass(frozen=True)
class PredictOptions:
    """The arguments of `predict` that say how the work is done. They are checked before any table is read."""

    mse: MseMethod | None
    interval: IntervalMethod | None
    left_open: frozenset[str]  # which of "mse", "interval" and "replicates" are still to be chosen for the model
    level: float
    draws: int
    replicates: int
    seed: int
    workers: Workers
    cluster: Cluster | None

    def record(self) -> dict[str, Any]:
        """Return the options for the result's settings, with methods named as `predict` takes them."""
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

    def placement(self, cleanup: ExitStack) -> Placement:
        """Return where the population's rows will be processed: in local threads, or on the cluster."""
        return Placement(cleanup, self.workers, self.cluster)

    def settled(self, automatic: Automatic, targets: Targets) -> PredictOptions:
        """Fill in the automatic choices, and refuse a method that does not apply to these targets."""
        if not targets.solver.capabilities.conditional_law:
            automatic = self._by_simulation(automatic, targets)
        mse = MSE_METHODS[automatic.mse] if "mse" in self.left_open else self.mse
        interval = INTERVAL_METHODS[automatic.interval] if "interval" in self.left_open else self.interval
        _check_applies("mse", mse, MSE_METHODS, targets)
        _check_applies("interval", interval, INTERVAL_METHODS, targets)
        if mse is None and interval is not None and interval._needs_mse:
            name = _name(interval, INTERVAL_METHODS)
            raise InputError(f"interval={name!r} is built from the MSE, so it cannot go with mse=None.")
        replicates = automatic.replicates if "replicates" in self.left_open else self.replicates
        return replace(self, mse=mse, interval=interval, left_open=frozenset(), replicates=replicates)

    def _by_simulation(self, automatic: Automatic, targets: Targets) -> Automatic:
        """Return automatic choices that judge a predictor only by its errors in simulated surveys."""
        mse = "bootstrap" if MSE_METHODS["wild-bootstrap"]._refusal(targets) else "wild-bootstrap"
        if automatic.interval == "bootstrap":
            return automatic._replace(mse=mse)
        return automatic._replace(mse=mse, interval="normal" if self.mse or "mse" in self.left_open else "naive")

    def check_size(self, n_indicators: int, n_areas: int, n_rows: int) -> None:
        """Refuse a run that would need too much memory."""
        resamples = any(method and method._reads_posterior is False for method in (self.mse, self.interval))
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


def _check_applies(argument: str, method: Method | None, methods: Mapping[str, Method], targets: Targets) -> None:
    if method and (obstacle := method._refusal(targets)):
        others = [name for name, other in methods.items() if not other._refusal(targets)]
        raise InputError(
            f"{argument}={_name(method, methods)!r} does not apply here: {obstacle}. "
            f"These do: {listing(others, most=20)}."
        )


def check_level(level: Any) -> float:
    """Return the interval's level as a float, or raise an `InputError` unless it lies between 0 and 1."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return float(level)


def whole_number(argument: str, value: Any, least: int) -> int:
    """Return `value` as an int, or raise an `InputError` unless it is a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def chosen_seed(seed: int | None) -> int:
    """Return the user's seed, or a random one if it is None."""
    return int(np.random.default_rng().integers(2**32)) if seed is None else whole_number("seed", seed, 0)


def chosen_threads(n_jobs: int | None) -> int:
    """Return the number of threads for `n_jobs`. None and -1 mean every available core."""
    if n_jobs in (None, -1):
        return available_cores()
    threads = whole_number("n_jobs", n_jobs, 1)
    check_limit("n_jobs", threads, MOST_THREADS, 10_000_000)
    return threads


def predict_options(
    mse: str | MseMethod | None,
    interval: str | IntervalMethod | None,
    level: float,
    draws: int | None,
    replicates: int | None,
    seed: int | None,
    n_jobs: int | None,
    progress: bool | None,
    client: Any,
) -> PredictOptions:
    """Check the arguments of `predict`, and turn names into methods."""
    for argument, value, methods in (("mse", mse, MSE_METHODS), ("interval", interval, INTERVAL_METHODS)):
        if value is not None and not _name(value, methods):
            check_choice(argument, value, ["auto", *methods])
    is_open = {"mse": mse == "auto", "interval": interval == "auto", "replicates": replicates is None}
    return PredictOptions(
        mse=MSE_METHODS.get(mse) if isinstance(mse, str) else mse,
        interval=INTERVAL_METHODS.get(interval) if isinstance(interval, str) else interval,
        left_open=frozenset(name for name in is_open if is_open[name]),
        level=check_level(level),
        draws=whole_number("draws", DRAWS if draws is None else draws, 20),
        replicates=0 if replicates is None else whole_number("replicates", replicates, 2),
        seed=chosen_seed(seed),
        workers=Workers(chosen_threads(n_jobs), progress),
        cluster=None if client is None else Cluster(client, progress),
    )
