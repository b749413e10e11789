"""Time a poverty map: 17,199 surveyed people, a census of 713,301, and 200 bootstrap replicates.

docs/performance.md explains the rows and the baseline.
"""

from __future__ import annotations

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import saeppl as sp
from benchmarks.machine import setting
from saeppl.runtime.workers import available_cores

SURVEY, CENSUS = "incomedata.csv", "Xoutsamp.csv.gz"
FORMULA = "income ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2"
SHIFT, THRESHOLD, REPLICATES = 3500, 6557.143, 200
ADDITIVE = ["headcount", "gap", "mean"]

# R's sae 1.3 on the same job, for one indicator: its point estimates, and each bootstrap replicate.
R_POINT_SECONDS, R_REPLICATE_SECONDS = 12, 10
R_SECONDS = R_POINT_SECONDS + REPLICATES * R_REPLICATE_SECONDS


def in_this_process(data: Path, n_jobs: int, indicators: list[str], uncertainty: str | None = "auto") -> None:
    fit = sp.NestedError(FORMULA, area="prov", transform=sp.transforms.Log(SHIFT)).fit(data / SURVEY)
    fit.predict(
        sp.Population(data / CENSUS, area="domain", excludes_sample=True),
        indicators=indicators,
        threshold=THRESHOLD,
        mse=uncertainty,
        interval=uncertainty,
        replicates=REPLICATES,
        seed=1,
        n_jobs=n_jobs,
        progress=False,
    )


def in_a_new_process(data: Path, n_jobs: int, cache: str) -> None:
    flags = {
        "formula": FORMULA,
        "area": "prov",
        "transform": "log",
        "shift": SHIFT,
        "population": data / CENSUS,
        "population-area": "domain",
        "indicators": ",".join(ADDITIVE),
        "threshold": THRESHOLD,
        "replicates": REPLICATES,
        "seed": 1,
        "n-jobs": n_jobs,
    }
    command = [sys.executable, "-m", "saeppl", "estimate", str(data / SURVEY), "--excludes-sample"]
    command += [f"--{name}={value}" for name, value in flags.items()]
    run = subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, capture_output=True, text=True)
    if run.returncode:
        sys.exit(run.stderr)


def report(label: str, job: Callable[[], None], repeats: int, baseline: float = R_SECONDS) -> None:
    times, cpus = [], []
    for _ in range(repeats):
        start, start_cpu = time.perf_counter(), sum(os.times()[:4])  # with that of child processes
        job()
        times.append(time.perf_counter() - start)
        cpus.append(sum(os.times()[:4]) - start_cpu)
    seconds = statistics.median(times)
    spread = f"{min(times):.1f} to {max(times):.1f}" if repeats > 1 else "one run"
    ratio = float(f"{baseline / seconds:.2g}")  # the baseline is known no better
    print(
        f"| {label} | {seconds:.1f} | {spread} | {statistics.median(cpus):.2f} | {baseline:,} | {ratio:,g}× |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"the folder that holds {SURVEY} and {CENSUS}")
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median (default: 3)")
    parser.add_argument("--n-jobs", type=int, default=available_cores(), help="threads (default: all cores)")
    arguments = parser.parse_args()
    data, repeats, n_jobs = arguments.data, arguments.repeats, arguments.n_jobs
    if not ((data / SURVEY).exists() and (data / CENSUS).exists()):
        parser.error(f"{data} must hold {SURVEY} and {CENSUS}; docs/performance.md says how to make them")
    if repeats < 1 or n_jobs < 1:
        parser.error("--repeats and --n-jobs must be at least 1")

    print(f"{setting('numba')}; {n_jobs} threads\n")
    print("| Job | Seconds | Range | CPU seconds | R's sae, seconds | Ratio |\n|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as cache:
        command = partial(in_a_new_process, data, n_jobs, cache)
        report("Command line, first run ever", command, 1)
        report("Command line, later runs", command, repeats)

    # The census covers 5 of the survey's 52 provinces, and every run would say so.
    warnings.filterwarnings("ignore", "The population lacks", sp.SaepplWarning)
    job = partial(in_this_process, data, n_jobs)
    job(ADDITIVE)
    report("Warm process", partial(job, ADDITIVE), repeats)
    report("Warm process, point estimates only", partial(job, ADDITIVE, None), repeats, R_POINT_SECONDS)
    job(["gini", *ADDITIVE], None)
    report("Warm process, with Gini", partial(job, ["gini", *ADDITIVE]), repeats)


if __name__ == "__main__":
    main()
