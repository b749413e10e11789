"""Time a 400 × 100 double bootstrap interval on 50 areas, in a warm process.

The design is Chen, Hirose and Lahiri's pattern (i). docs/performance.md has the figures.
"""

from __future__ import annotations

import argparse
import statistics
import time

import numpy as np
import pandas as pd

import saeppl as sp
from benchmarks.machine import setting

AREAS, OUTER, INNER = 50, 400, 100


def survey() -> pd.DataFrame:
    rng, variance = np.random.default_rng(0), np.repeat([4.0, 0.6, 0.5, 0.4, 0.2], AREAS // 5)
    table = pd.DataFrame(rng.normal(size=(AREAS, 3)), columns=["x1", "x2", "x3"])
    return table.assign(area=range(AREAS), v=variance, y=rng.normal(0, np.sqrt(1 + variance)))


def report(label: str, fit: sp.Fit, repeats: int, adjusted: bool = True, predictor: str = "best") -> None:
    interval, times = sp.interval.DoubleBootstrap(inner=INNER, adjusted=adjusted), []
    fit.predict(interval=interval, mse=None, predictor=predictor, replicates=40, seed=1)  # compiles
    for seed in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        fit.predict(interval=interval, mse=None, predictor=predictor, replicates=OUTER, seed=seed, progress=False)
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    wall, cpu = map(statistics.median, zip(*times, strict=True))
    print(f"| {label} | {wall:.2f} | {cpu:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="runs behind each median (default: 5)")
    repeats = parser.parse_args().repeats

    def fit(formula: str = "y ~ 1", method: str | None = None, **options: sp.effects.Effect) -> sp.Fit:
        return sp.FayHerriot(formula, area="area", variance="v", **options).fit(survey(), method=method)

    print(f"{setting('numba')}\n\n| Job | Seconds | CPU seconds |\n|---|--:|--:|")
    report("Normal effect, defaults", fit(), repeats)
    report("The same with three covariates", fit("y ~ x1 + x2 + x3"), repeats)
    skewed = fit(method="fay-herriot", effect=sp.effects.ShiftedExponential())
    report("Shifted exponential, the paper's DB.FH", skewed, repeats, adjusted=False, predictor="eblup")
    report("Shifted exponential, best predictor", skewed, repeats)


if __name__ == "__main__":
    main()
