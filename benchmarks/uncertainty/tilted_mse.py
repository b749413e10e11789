"""Time the bootstrap tilted MSE (LM2) on Lahiri, Maiti, Katzoff and Parsons' Model II, in a warm process.

As in the paper, there are 1,000 refits, and 10,000 simulated surveys behind each value of M1.
docs/performance.md has the figures.
"""

from __future__ import annotations

import argparse
import statistics
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

import saeppl as sp
from benchmarks.machine import setting

TRIALS, REPLICATES = [36, 20, 19, 16, 17, 11, 5, 6], 1000


def survey(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    cured = rng.binomial(TRIALS, special.expit(rng.normal(size=len(TRIALS))))
    return pd.DataFrame({"clinic": range(len(TRIALS)), "cured": cured, "treated": TRIALS})


def report(label: str, repeats: int, all_directions: bool = False, predictor: str = "best") -> None:
    model, times = sp.BinomialLogit("cured ~ 1", area="clinic", trials="treated"), []
    options = {"mse": sp.mse.Tilted(all_directions=all_directions), "interval": None, "predictor": predictor}
    model.fit(survey(0)).predict(**options, replicates=20, seed=0)  # compiles
    for seed in range(repeats):
        fit = model.fit(survey(seed))
        wall, cpu = time.perf_counter(), time.process_time()
        fit.predict(**options, replicates=REPLICATES, seed=seed, progress=False)
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    wall, cpu = map(statistics.median, zip(*times, strict=True))
    print(f"| {label} | {wall:.2f} | {cpu:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="surveys behind each median (default: 5)")
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", sp.SaepplWarning)  # with eight areas, some cannot be tilted
    print(f"{setting('pymc')}\n\n| Job | Seconds | CPU seconds |\n|---|--:|--:|")
    report("LM2", repeats)
    report("LM2 with Remark 3", repeats, all_directions=True)
    report("LM2 with the discrete approximation (3.7)", repeats, predictor="kernel")


if __name__ == "__main__":
    main()
