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
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import saeppl as sp
from benchmarks.machine import seconds, setting
from benchmarks.prediction.country import DRAWS, FORMULA, THRESHOLD, tables

ADDITIVE = ["mean", "headcount", "gap", "severity"]
EVERYTHING = [*ADDITIVE, "gini", "median", "quintile_share"]
ALONE, REPLICATES = {"mse": None, "interval": None}, {"replicates": 100}
LOG_NORMAL = sp.NestedError(FORMULA, area="area", transform="log")
FLEXIBLE = sp.FlexibleNestedError(FORMULA, area="area")
# Each job's model and options, and the peer's job that it is held against.
JOBS: dict[str, tuple[Any, dict[str, Any], str]] = {
    "Mean, headcount, gap, severity": (LOG_NORMAL, {"indicators": ADDITIVE, **ALONE}, "additive"),
    "Those with Gini, median, quintile share": (LOG_NORMAL, {"indicators": EVERYTHING, **ALONE}, "everything"),
    "The first, with MSEs and intervals": (LOG_NORMAL, {"indicators": ADDITIVE, **REPLICATES}, "additive"),
    "The second, with MSEs and intervals": (LOG_NORMAL, {"indicators": EVERYTHING, **REPLICATES}, "everything"),
    "The first, with the bootstrap MSE": (
        LOG_NORMAL,
        {"indicators": ADDITIVE, "mse": "bootstrap", "interval": None, **REPLICATES},
        "bootstrap",
    ),
    "The second, under the flexible model": (FLEXIBLE, {"indicators": EVERYTHING, **ALONE}, "everything"),
    "That with MSEs and intervals": (FLEXIBLE, {"indicators": EVERYTHING}, "everything"),
}


@sp.model(level="unit")
def own_log_normal(data: Any) -> None:
    import pymc as pm

    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    line = data.x @ pm.Normal("beta", 0, 10, dims="term") + u[data.area]
    pm.LogNormal("y", line, pm.HalfNormal("sigma_e"), observed=data.y)


INFORMATIVE = sp.NestedError(FORMULA, area="area", transform="log", informative=sp.Informative(weights="w"))
# Each variant's model, and the arguments of its population.
VARIANTS: dict[str, tuple[Any, dict[str, Any]]] = {
    "The same as a user's graph": (own_log_normal(FORMULA, area="area"), {}),
    "Household weights": (LOG_NORMAL, {"weights": "size"}),
    "Box-Cox": (sp.NestedError(FORMULA, area="area", transform="box-cox"), {}),
    "Gamma-gamma": (sp.GammaGamma(FORMULA, area="area"), {}),
    "t9 effect": (sp.NestedError(FORMULA, area="area", transform="log", effect=sp.effects.StudentT(9)), {}),
    "Informative sampling": (INFORMATIVE, {}),
    "That with the sampled units kept": (INFORMATIVE, {"excludes_sample": True}),
}


def predict(fit: sp.Fit, census: Any, options: dict[str, Any]) -> sp.Estimates:
    return fit.predict(census, threshold=THRESHOLD, draws=DRAWS, seed=1, progress=False, **options)


def run(model: Any, survey: Any, census: Any, options: dict[str, Any]) -> sp.Estimates:
    return predict(model.fit(survey), census, options)


def timed(job: Callable[[Any], object], census: Any, patience: float = 8) -> tuple[float, float]:
    """After a warm-up on a few areas, return the least seconds and CPU seconds of the runs that start in time."""
    job(census.query("area < 3"))
    walls: list[float] = []
    cpus = []
    while sum(walls) < patience and len(walls) < 5:
        start = time.process_time()
        walls.append(seconds(lambda: job(census), 1))
        cpus.append(time.process_time() - start)
    return min(walls), min(cpus)


def compare_variants(survey: Any, census: Any) -> None:
    """Print each variant's CPU time over the log-normal's in the first four jobs, without the fit."""
    noise = np.random.default_rng(3).lognormal(0, 0.1, len(survey))
    survey = survey.assign(w=125 * noise * (survey["income"] / survey["income"].median()) ** -0.2)

    def times(model: Any, described: dict[str, Any]) -> np.ndarray:
        fit = model.fit(survey)

        def job(options: dict[str, Any], rows: Any) -> None:
            predict(fit, sp.Population(rows, **described), options)

        return np.array([timed(partial(job, options), census, 2)[1] for _, options, _ in list(JOBS.values())[:4]])

    baseline = times(LOG_NORMAL, {})
    print("\n| CPU time over the log-normal's | Job 1 | 2 | 3 | 4 |\n|---|--:|--:|--:|--:|")
    for label, variant in VARIANTS.items():
        print(f"| {label} | {' | '.join(f'{ratio:.1f}' for ratio in times(*variant) / baseline)} |", flush=True)


def compare_few_areas(survey: Any, census: Any) -> None:
    """Time the same rows in five areas, which leaves only the fit and the work on each row."""
    print("\n| The same rows in five areas | Seconds | CPU seconds |\n|---|--:|--:|")
    merged = census.assign(area=census["area"] % 5)
    for number, (name, (model, options, _)) in enumerate(list(JOBS.items())[:4], 1):
        wall, cpu = timed(partial(run, model, survey, options=options), merged)
        print(f"| {number}. {name} | {wall:.2f} | {cpu:.2f} |", flush=True)


def cold_starts() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for label in ("an empty", "a warm"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            output = subprocess.run(
                [sys.executable, "-m", __spec__.name, "--once"], env=environment, capture_output=True, check=True
            )
            print(f"The first job in a new process, with {label} Numba cache: {float(output.stdout):.1f} s.")


def peer_times(python: str | None, kept: Path | None) -> dict[str, Any]:
    """Run the peer, which takes about ten minutes, unless the file already holds its times."""
    if kept and kept.exists():
        print(f"The peer's times are those of an earlier run, from {kept}.\n")
        return json.loads(kept.read_text(encoding="utf-8"))
    if not python:
        return {}
    command = [python, "-m", "benchmarks.prediction.national_census_peer"]
    found = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1]
    if kept:
        kept.write_bytes(found)
    return json.loads(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", metavar="PYTHON", help="an interpreter that has svy-sae 0.4.1")
    parser.add_argument("--peer-times", type=Path, metavar="FILE", help="keep the peer's times here, or reuse them")
    parser.add_argument("--jobs", default="1234567", help="which rows to run (default: all)")
    parser.add_argument("--variants", action="store_true", help="time the other models too")
    parser.add_argument("--five-areas", action="store_true", help="time the same rows in five areas too")
    parser.add_argument("--once", action="store_true", help="print the seconds of the first job, cold, and exit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SaepplWarning)
    survey, census = tables()
    if arguments.once:
        start = time.perf_counter()
        run(LOG_NORMAL, survey, census, {"indicators": ADDITIVE, **ALONE})
        return print(time.perf_counter() - start)

    print(setting("numba"), end="\n\n")
    peer = peer_times(arguments.peer, arguments.peer_times)
    print("| Job | Seconds | CPU seconds | svy-sae | Ratio |\n|---|--:|--:|--:|--:|")
    for number, (name, (model, options, against)) in enumerate(JOBS.items(), 1):
        if str(number) in arguments.jobs:
            ours, cpu = timed(partial(run, model, survey, options=options), census)
            theirs = peer.get(against, float("nan"))
            print(f"| {number}. {name} | {ours:.2f} | {cpu:.2f} | {theirs:,.1f} | {theirs / ours:.0f} |", flush=True)
    if peer:
        means = run(LOG_NORMAL, survey, census, {"indicators": "mean", **ALONE}).to_frame()["estimate"]
        print(f"\nThe area means differ from the peer's by {(means / peer['means'] - 1).abs().mean():.2%} on average.")
        print(f"The peer's first job in a new process: {peer['cold']:.1f} s.")
        cold_starts()
    if arguments.five_areas:
        compare_few_areas(survey, census)
    if arguments.variants:
        compare_variants(survey, census)
    return None


if __name__ == "__main__":
    main()
