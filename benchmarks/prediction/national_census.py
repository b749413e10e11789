"""Time a national poverty map beside svy-sae: 2.5 million households in 500 areas, and a survey of 20,000.

docs/performance.md explains the rows.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from typing import Any

import saeppl as sp
from benchmarks.machine import seconds, setting
from benchmarks.prediction.country import DRAWS, FORMULA, THRESHOLD, tables

ADDITIVE = ["mean", "headcount", "gap", "severity"]
EVERYTHING = [*ADDITIVE, "gini", "median", "quintile_share"]
ALONE, REPLICATES = {"mse": None, "interval": None}, {"replicates": 100}
# Each job's options, the peer's job that it is held against, and the aim for the ratio of their times.
JOBS: dict[str, tuple[dict[str, Any], str, int]] = {
    "Mean, headcount, gap, severity": ({"indicators": ADDITIVE, **ALONE}, "additive", 30),
    "Those with Gini, median, quintile share": ({"indicators": EVERYTHING, **ALONE}, "everything", 30),
    "The first, with MSEs and intervals": ({"indicators": ADDITIVE, **REPLICATES}, "additive", 4),
    "The second, with MSEs and intervals": ({"indicators": EVERYTHING, **REPLICATES}, "everything", 4),
    "The first, with the bootstrap MSE": (
        {"indicators": ADDITIVE, "mse": "bootstrap", "interval": None, **REPLICATES},
        "bootstrap",
        100,
    ),
}
LOG_NORMAL = sp.NestedError(FORMULA, area="area", transform="log")
VARIANTS = {
    "Household weights": (LOG_NORMAL, "size"),
    "Box-Cox": (sp.NestedError(FORMULA, area="area", transform="box-cox"), None),
    "Gamma-gamma": (sp.GammaGamma(FORMULA, area="area"), None),
    "t9 effect": (sp.NestedError(FORMULA, area="area", transform="log", effect=sp.effects.StudentT(9)), None),
}


def run(model: Any, weights: str | None, survey: Any, census: Any, options: dict[str, Any]) -> sp.Estimates:
    population = sp.Population(census, weights=weights)
    return model.fit(survey).predict(population, threshold=THRESHOLD, draws=DRAWS, seed=1, progress=False, **options)


def timed(model: Any, weights: str | None, data: tuple, options: dict[str, Any]) -> float:
    """One run if it is long, and otherwise the median of three."""
    run(model, weights, data[0], data[1].query("area < 2"), options | {"replicates": 2})
    times = [seconds(lambda: run(model, weights, *data, options), 1)]
    if times[0] < 2:
        times += [seconds(lambda: run(model, weights, *data, options), 1) for _ in range(2)]
    return sorted(times)[len(times) // 2]


def cold_starts() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for label in ("an empty", "a warm"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            output = subprocess.run(
                [sys.executable, "-m", __spec__.name, "--once"], env=environment, capture_output=True, check=True
            )
            print(f"The first job in a new process, with {label} Numba cache: {float(output.stdout):.1f} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", metavar="PYTHON", help="an interpreter that has svy-sae 0.4.1")
    parser.add_argument("--jobs", default="12345", help="which rows to run (default: 12345)")
    parser.add_argument("--variants", action="store_true", help="time the other models too")
    parser.add_argument("--once", action="store_true", help="print the seconds of the first job, cold, and exit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SaepplWarning)
    data, jobs = tables(), {name: job for at, (name, job) in enumerate(JOBS.items(), 1) if str(at) in arguments.jobs}
    if arguments.once:
        start = time.perf_counter()
        run(LOG_NORMAL, None, *data, next(iter(jobs.values()))[0])
        return print(time.perf_counter() - start)

    print(setting("numba"), end="\n\n")
    peer: dict[str, Any] = {}
    if arguments.peer:
        script = ["-m", "benchmarks.prediction.national_census_peer"]
        peer = json.loads(
            subprocess.run([arguments.peer, *script], stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1]
        )
    print("| Job | Seconds | svy-sae | Ratio | Aim |\n|---|--:|--:|--:|--:|")
    ours = {}
    for name, (options, against, aim) in jobs.items():
        ours[name], theirs = timed(LOG_NORMAL, None, data, options), peer.get(against, float("nan"))
        print(f"| {name} | {ours[name]:.2f} | {theirs:,.1f} | {theirs / ours[name]:.1f} | {aim} |", flush=True)
    if peer:
        means = run(LOG_NORMAL, None, *data, {"indicators": "mean", **ALONE}).to_frame()["estimate"]
        print(f"\nThe area means differ from the peer's by {(means / peer['means'] - 1).abs().mean():.2%} on average.")
        print(f"The peer's first job in a new process: {peer['cold']:.1f} s.")
        cold_starts()
    if arguments.variants:
        print(f"\n| Time over the log-normal's | {' | '.join(jobs)} |\n|---|{'--:|' * len(jobs)}")
        for label, variant in VARIANTS.items():
            ratios = [timed(*variant, data, options) / ours[name] for name, (options, *_) in jobs.items()]
            print(f"| {label} | {' | '.join(f'{ratio:.1f}' for ratio in ratios)} |", flush=True)
    return None


if __name__ == "__main__":
    main()
