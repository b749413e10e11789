"""Sample real populations whose true figures are known, and score models' estimates and intervals against them.

    python -m benchmarks.real_populations --models flexible --runs 40

A model is one of the names below, or `module:function` for a function that takes a formula and the cluster column (None
under the simple design) and returns any unit-level model. The log-normal model is always run, as the baseline.
"""

from __future__ import annotations

import argparse
import importlib
import json
import re
import time
import warnings
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import saeppl as sp
from benchmarks.machine import setting

FOLDER = Path("../shared/populations")
INDICATORS = ["mean", "headcount", "gap", "median", "gini"]
CELL = ["design", "population", "indicator"]
BASELINE = "log-normal"
SIMULATED = "simulated"  # stands for a population in which the baseline is true
MODELS: dict[str, Callable[[str, str | None], Any]] = {
    BASELINE: lambda formula, cluster: sp.NestedError(formula, area="area", transform="log"),
    "two-fold": lambda formula, cluster: sp.NestedError(formula, area="area", transform="log", cluster=cluster),
    "flexible": lambda formula, cluster: sp.FlexibleNestedError(formula, area="area", cluster=cluster),
}


@cache
def population(folder: Path, name: str) -> tuple[pd.DataFrame, str, float]:
    """Return a population's table, its formula and its poverty line."""
    table = pd.read_csv(folder / f"{name}.csv.gz")
    formula = json.loads((folder / "index.json").read_text(encoding="utf-8"))[name.removesuffix("_with_zeros")][
        "formula"
    ]
    return table.assign(unit=np.arange(len(table))), formula, 1.0001 * 0.6 * table["y"].median()


def log_normal_population(run: int) -> tuple[pd.DataFrame, str, float]:
    """Return a new population of 50 areas of 400 units, in which the baseline model is true."""
    rng, area = np.random.default_rng(run), np.repeat(np.arange(50), 400)
    x, g = rng.normal(size=len(area)) + rng.normal(0, 0.3, 50)[area], rng.integers(0, 2, len(area))
    y = np.exp(0.35 * x + 0.3 * g + rng.normal(0, 0.2, 50)[area] + rng.normal(0, 0.6, len(area)))
    return (
        pd.DataFrame({"area": area, "unit": np.arange(len(y)), "x": x, "g": g, "y": y}),
        "y ~ x + g",
        0.6 * np.median(y),
    )


def true_figures(table: pd.DataFrame, line: float) -> pd.Series:
    """Return each area's indicators from their definitions, sharing no code with the package."""

    def figures(values: pd.Series) -> pd.Series:
        y, ranks = np.sort(values), np.arange(1, len(values) + 1)
        gini = (2 * y @ ranks / y.sum() - len(y) - 1) / len(y)
        return pd.Series(
            [y.mean(), (y < line).mean(), np.maximum(1 - y / line, 0).mean(), np.median(y), gini], INDICATORS
        )

    return table.groupby("area")["y"].apply(figures).rename_axis(["area", "indicator"]).rename("truth")


def sample(table: pd.DataFrame, name: str, design: str, run: int) -> pd.DataFrame:
    """Draw one run's survey: rows at random, or whole clusters in random order."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), design == "cluster", run])
    size = min(max(1500, 15 * table["area"].nunique()), len(table) // 6)
    if design == "simple":
        return table.iloc[rng.choice(len(table), size, replace=False)]
    cluster = table.groupby(["area", "cluster"]).ngroup().to_numpy()
    order = rng.permutation(cluster.max() + 1)
    enough = np.searchsorted(np.bincount(cluster)[order].cumsum(), size) + 1
    return table[np.isin(cluster, order[:enough])]


def scores(estimates: sp.Estimates, truth: pd.Series) -> pd.DataFrame:
    """Return one run's averages over the areas, by indicator."""
    rows = estimates.to_frame().join(truth, on=["area", "indicator"])
    miss = np.maximum(np.maximum(rows["lower"] - rows["truth"], rows["truth"] - rows["upper"]), 0)
    found = pd.DataFrame(
        {
            "coverage": miss <= 1e-9 * rows["truth"].abs(),
            "squared_error": (rows["estimate"] - rows["truth"]) ** 2,
            "mse": rows["mse"],
            "score": rows["upper"] - rows["lower"] + 40 * miss,
            "estimate": rows["estimate"],
            "truth": rows["truth"],
        }
    )
    return found.groupby(rows["indicator"], sort=False).agg(lambda values: values.mean(skipna=False)).reset_index()


def one_run(
    folder: Path, model: str, name: str, design: str, run: int, store: Path | None, replicates: int | None
) -> pd.DataFrame:
    """Fit and predict one sample with the defaults. A run that `store` already holds is not repeated."""
    kept = store and store / (re.sub(r"[^\w-]", "_", f"{model}-{name}-{design}-{run}") + ".csv")
    if kept and kept.exists():
        return pd.read_csv(kept)
    table, formula, line = log_normal_population(run) if name == SIMULATED else population(folder, name)
    module, _, function = model.partition(":")
    make = getattr(importlib.import_module(module), function) if function else MODELS[model]
    survey, census = sample(table, name, design, run), sp.Population(table.drop(columns="y"), unit="unit")
    options = {"n_jobs": 1, "progress": False, "replicates": replicates if model == BASELINE else None}
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        fit = make(formula, "cluster" if design == "cluster" else None).fit(survey)
        estimates = fit.predict(census, indicators=INDICATORS, threshold=line, seed=run, **options)
    seconds = time.process_time() - start
    found = scores(estimates, true_figures(table, line))
    found = found.assign(model=model, design=design, population=name, run=run, seconds=seconds)
    if kept:
        found.to_csv(kept, index=False)
    return found


def cells(runs: pd.DataFrame, model: str) -> pd.DataFrame:
    """Return a model's figures in each cell, with its errors as ratios to the baseline's on the same samples."""
    figures = [name for name in runs if name not in (*CELL, "model", "run")]
    own, base = (runs[runs["model"] == name].groupby(CELL, sort=False)[figures] for name in (model, BASELINE))
    mean, base = own.mean(), base.mean()
    return pd.DataFrame(
        {
            "coverage": 100 * mean["coverage"],
            "coverage_se": 100 * own.sem()["coverage"],
            "rmse": np.sqrt(mean["squared_error"] / base["squared_error"]),
            "score": mean["score"] / base["score"],
            "mse_ratio": mean["mse"] / mean["squared_error"],
            "bias": 100 * (mean["estimate"] / mean["truth"] - 1),
            "time": mean["seconds"] / base["seconds"],
        }
    ).loc[mean.index]


def report(runs: pd.DataFrame) -> None:
    """Print a table for each model. An entry lists the mean, headcount, gap, median and Gini."""
    columns = {
        "coverage": ("Coverage, %", "{:.0f}"),
        "rmse": ("RMSE ratio", "{:.2f}"),
        "score": ("Interval score ratio", "{:.2f}"),
        "mse_ratio": ("MSE over squared error", "{:.1f}"),
        "bias": ("Bias, %", "{:.0f}"),
    }
    for model in runs["model"].unique():
        found = cells(runs, model)
        shown = {name: how for name, how in columns.items() if model != BASELINE or name not in ("rmse", "score")}
        print(f"\n{model}\n\n| Design | Population | {' | '.join(title for title, _ in shown.values())} | Time ratio |")
        print("|---" * (len(shown) + 3) + "|")
        for (design, name), rows in found.groupby(CELL[:2], sort=False):
            entries = [" ".join(map(form.format, rows[column])) for column, (_, form) in shown.items()]
            print(f"| {design} | {name} | {' | '.join(entries)} | {rows['time'].iloc[0]:.1f} |")
        for design, rows in found.groupby("design", sort=False):
            rmse, score = np.exp(np.log(rows[["rmse", "score"]]).mean())
            print(
                f"{design}: coverage {rows['coverage'].mean():.1f}% (lowest {rows['coverage'].min():.1f}%, "
                f"largest standard error {rows['coverage_se'].max():.1f}); RMSE ratio {rmse:.3f} "
                f"(highest {rows['rmse'].max():.2f}); interval score ratio {score:.3f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", nargs="*", default=[], help=f"any of {', '.join(MODELS)}, or module:function")
    parser.add_argument("--folder", type=Path, default=FOLDER, help="holds index.json and each population's .csv.gz")
    parser.add_argument("--populations", nargs="*", help=f"by default all that index.json lists; or {SIMULATED}")
    parser.add_argument("--designs", nargs="*", default=["simple", "cluster"], choices=["simple", "cluster"])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--baseline-replicates", type=int, help="fewer than the default of 200 save most of the time")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--store", type=Path, help="a folder that keeps each run's scores, so that a study can resume")
    arguments = parser.parse_args()
    index = json.loads((arguments.folder / "index.json").read_text(encoding="utf-8"))
    if arguments.store:
        arguments.store.mkdir(parents=True, exist_ok=True)
    tasks = [
        delayed(one_run)(arguments.folder, model, name, design, run, arguments.store, arguments.baseline_replicates)
        for run in range(arguments.runs)
        for design in arguments.designs
        for name in arguments.populations or index
        if design == "simple" or index.get(name, {}).get("clusters")
        for model in dict.fromkeys([BASELINE, *arguments.models])
    ]
    print(setting())
    report(pd.concat(Parallel(arguments.jobs)(tasks)))


if __name__ == "__main__":
    # Workers find a cached function only under its module's own name.
    importlib.import_module(__spec__.name).main()
