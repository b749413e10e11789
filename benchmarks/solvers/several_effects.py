"""Time two-fold fits beside R's lme4 and glmmTMB, and a two-fold poverty map beside the one-fold one.

Times are CPU seconds on one thread. docs/performance.md has the figures.
"""

from __future__ import annotations

import argparse
import statistics
import subprocess
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import saeppl as sp
from benchmarks.machine import setting
from benchmarks.prediction import country
from benchmarks.prediction.national_census import JOBS

IN_R = """
survey <- read.csv(commandArgs(TRUE)[1])
suppressMessages({library(lme4); library(glmmTMB)})
cpu <- function(job, times) median(replicate(times, sum(system.time(job())[1:2])))
cat(
  cpu(function() lmer(y ~ x1 + x2 + x3 + (1 | area) + (1 | cluster), survey), 5),
  cpu(function() glmmTMB(z ~ x1 + x2 + x3 + (1 | area) + (1 | cluster), survey, family = binomial), 1)
)
"""


def cpu(job: Callable[[], object], times: int) -> float:
    def once() -> float:
        start = time.process_time()
        job()
        return time.process_time() - start

    return statistics.median(once() for _ in range(times))


def binary(data: Any) -> None:
    import pymc as pm

    beta = pm.Normal("beta", 0, 10, dims="term")
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    v = pm.Normal("v", 0, pm.HalfNormal("sigma_v"), dims="cluster")
    pm.Bernoulli("y", logit_p=data.x @ beta + u[data.area] + v[data.groups["cluster"]], observed=data.y)


def fits(path: Path) -> None:
    survey = pd.read_csv(path)
    theirs = subprocess.run(["Rscript", "-e", IN_R, path], capture_output=True, check=True, text=True).stdout.split()
    models = {
        "Normal, beside lmer": (sp.NestedError("y ~ x1 + x2 + x3", area="area", cluster="cluster"), 9),
        "Binary, as a user's graph, beside glmmTMB": (
            sp.model(binary, groups=["cluster"])("z ~ x1 + x2 + x3", area="area", cluster="cluster"),
            1,
        ),
    }
    print("| Fit | Seconds | R | Times as fast |\n|---|--:|--:|--:|")
    for (name, (model, times)), peer in zip(models.items(), map(float, theirs), strict=True):
        model.fit(survey[:2000])
        ours = cpu(partial(model.fit, survey), times)
        print(f"| {name} | {ours:.3f} | {peer:.2f} | {peer / ours:.1f} |", flush=True)


def national_map(jobs: list[int]) -> None:
    """Clusters have about 100 households, and the survey takes 10 from each of about 2,000."""
    rng, census = np.random.default_rng(3), country.households(2_500_000, seed=2)
    position = census.groupby("area").cumcount()
    census["cluster"] = position // 100
    cluster = census.groupby(["area", "cluster"]).ngroup()
    census["income"] *= np.exp(rng.normal(0, 0.15, cluster.max() + 1)[cluster])
    survey = census[(rng.random(cluster.max() + 1) < 0.08)[cluster] & (position % 10 == 0)]
    census = census.drop(columns="income")

    def run(cluster: str | None, census: pd.DataFrame, options: dict[str, Any]) -> None:
        fit = sp.NestedError(country.FORMULA, area="area", transform="log", cluster=cluster).fit(survey)
        fit.predict(census, threshold=country.THRESHOLD, draws=country.DRAWS, seed=1, n_jobs=1, **options)

    print("\n| Job | One-fold | Two-fold | Ratio |\n|---|--:|--:|--:|")
    for name, (_, options, _) in (list(JOBS.items())[job - 1] for job in jobs):
        times = []
        for column in (None, "cluster"):
            run(column, census.query("area < 4"), options | {"replicates": 2})
            times.append(cpu(partial(run, column, census, options), 1))
        print(f"| {name} | {times[0]:.1f} | {times[1]:.1f} | {times[1] / times[0]:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("survey", type=Path, nargs="?", help="twofold_50000.csv.gz; without it, only the map is timed")
    parser.add_argument("--jobs", type=int, nargs="*", default=[1, 2, 3], help="of the national census, from 1 to 5")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SaepplWarning)
    print(setting())
    with threadpool_limits(1):
        if arguments.survey:
            fits(arguments.survey)
        if arguments.jobs:
            national_map(arguments.jobs)


if __name__ == "__main__":
    main()
