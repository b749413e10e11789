"""Turn the arguments of `predict` into methods, and refuse what cannot be done."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from saeppl.errors import InputError, check_choice
from saeppl.uncertainty.bootstrap_mse import Bootstrap
from saeppl.uncertainty.calibrated import Calibrated
from saeppl.uncertainty.conditional import Conditional
from saeppl.uncertainty.method import IntervalMethod, MseMethod
from saeppl.uncertainty.plain_intervals import Naive, Normal
from saeppl.uncertainty.sumca import Sumca
from saeppl.workers import Workers, available_cores

Method = TypeVar("Method")

MSE_METHODS: Mapping[str, MseMethod] = {"conditional": Conditional(), "bootstrap": Bootstrap(), "sumca": Sumca()}
INTERVAL_METHODS: Mapping[str, IntervalMethod] = {"calibrated": Calibrated(), "naive": Naive(), "normal": Normal()}

DRAWS, REPLICATES = 500, 200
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

    def record(self) -> dict[str, Any]:
        """What was done, in the words that `predict` takes."""
        return {
            "mse": _name(self.mse, MSE_METHODS),
            "mse_options": {} if self.mse is None else dict(vars(self.mse)),
            "interval": _name(self.interval, INTERVAL_METHODS),
            "level": self.level,
            "draws": self.draws,
            "replicates": self.replicates,
            "seed": self.seed,
        }

    def check_size(self, n_indicators: int, n_areas: int, n_rows: int) -> None:
        resamples = self.mse is not None or self.interval is not None
        keeps_surveys = self.mse is not None and self.mse._keeps_surveys
        for what, size, limit, copies in (
            ("replicates × survey rows", self.replicates * n_rows * keeps_surveys, MOST_KEPT_RESPONSES, 4),
            ("indicators × areas × draws", n_indicators * n_areas * self.draws, MOST_STORED_DRAWS, 2),
            (
                "indicators × replicates × draws",
                n_indicators * self.replicates * self.draws * resamples,
                MOST_REPLICATE_DRAWS,
                16,
            ),
        ):
            if size > limit:
                raise InputError(
                    f"{what} is {size:,}, past the limit of {limit:,}; it would need about "
                    f"{size * 8 * copies / 1e9:,.0f} GB of memory. Ask for fewer of them."
                )


def _name(method: object, methods: Mapping[str, object]) -> str | None:
    return next((name for name, known in methods.items() if type(known) is type(method)), None)


def _method(argument: str, value: Any, methods: Mapping[str, Method], automatic: Method) -> Method | None:
    if value is None or _name(value, methods):
        return value
    check_choice(argument, value, ["auto", *methods])
    return automatic if value == "auto" else methods[value]


def whole_number(argument: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def choose(
    mse: str | MseMethod | None,
    interval: str | None,
    level: float,
    draws: int | None,
    replicates: int | None,
    seed: int | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Choices:
    mse_method = _method("mse", mse, MSE_METHODS, MSE_METHODS["conditional"])
    interval_method = _method("interval", interval, INTERVAL_METHODS, INTERVAL_METHODS["calibrated"])
    if mse_method is None and interval_method is not None and interval_method._needs_mse:
        raise InputError(f"interval={interval!r} is built from the MSE, so it cannot go with mse=None.")
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return Choices(
        mse=mse_method,
        interval=interval_method,
        level=float(level),
        draws=whole_number("draws", DRAWS if draws is None else draws, 20),
        replicates=whole_number("replicates", REPLICATES if replicates is None else replicates, 2),
        seed=int(np.random.default_rng().integers(2**32)) if seed is None else whole_number("seed", seed, 0),
        workers=Workers(available_cores() if n_jobs in (None, -1) else whole_number("n_jobs", n_jobs, 1), progress),
    )
