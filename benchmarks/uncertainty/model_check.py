"""Measure how often the model check fires: when the model is true, and on real populations.

    python -m benchmarks.uncertainty.model_check --store scores

A cell's coverage comes from `benchmarks.real_populations`, whose --store this shares. The check is run on other
samples. It needs only the rough size of the MSEs, so it predicts with few draws and replicates.
"""

from __future__ import annotations

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import saeppl as sp
from benchmarks.machine import setting
from benchmarks.real_populations import BASELINE, CELL, FOLDER, INDICATORS, MODELS, one_run, population, sample

# The number of areas, the units sampled in each, and the standard deviation of the effects of clusters of five.
TRUE_MODELS = {
    "50 areas of 30": (50, 30, 0.0),
    "500 areas of 3": (500, 3, 0.0),
    "Two-fold, 50 areas of 30": (50, 30, 0.2),
}
FIRST_RUN = 1000  # far beyond the runs that measure coverage


def checked(model: sp.NestedError, survey: pd.DataFrame, census: pd.DataFrame, line: float) -> pd.DataFrame:
    """Return the check's table for one sample."""
    options = {"draws": 50, "replicates": 10, "interval": None, "seed": 0, "n_jobs": 1, "progress": False}
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        fit = model.fit(survey)
        units = sp.Population(census.drop(columns="y"), unit="unit")
        return fit.predict(units, indicators=INDICATORS, threshold=line, **options)._model_check.reset_index()


def true_run(name: str, run: int) -> pd.DataFrame:
    """Check a log-normal model on a sample from a population that follows it."""
    (areas, sampled, cluster_sd), rng = TRUE_MODELS[name], np.random.default_rng(run)
    size = 10 * sampled
    unit = np.arange(areas * size)
    census = pd.DataFrame({"unit": unit, "area": unit // size, "cluster": unit // 5, "x": rng.normal(size=len(unit))})
    effects = rng.normal(0, 0.2, areas).repeat(size) + rng.normal(0, cluster_sd, len(unit) // 5).repeat(5)
    census["y"] = np.exp(0.3 * census["x"] + effects + rng.normal(0, 0.5, len(unit)))
    model = sp.NestedError("y ~ x", area="area", transform="log", cluster="cluster" if cluster_sd else None)
    # The check reads the whole survey, and a few of these like areas give it the size of the MSEs.
    return checked(model, census[unit % size < sampled], census[census["area"] < 11], 0.6).assign(run=run)


def real_run(folder: Path, name: str, design: str, run: int) -> pd.DataFrame:
    """Check the log-normal model on a sample from a real population."""
    table, formula, line = population(folder, name)
    found = checked(MODELS[BASELINE](formula, None), sample(table, name, design, FIRST_RUN + run), table, line)
    return found.assign(design=design, population=name, run=run)


def rate(runs: pd.DataFrame, sample_columns: list[str]) -> str:
    """Return the share of rows that fired. Its standard error allows for rows that come from the same sample."""
    share = runs["misfit"].mean()
    totals = (runs["misfit"] - share).groupby([runs[name] for name in sample_columns]).sum()
    return f"{100 * share:.0f}% (standard error {100 * np.sqrt((totals**2).sum()) / len(runs):.1f})"


def report_real(runs: pd.DataFrame, coverage: pd.Series) -> None:
    """Print each cell's figures, and the rate of firing in cells of like coverage."""
    cells = pd.DataFrame({"coverage": coverage, "fired": 100 * runs.groupby(CELL)["misfit"].mean()})
    print(cells.round().unstack().reindex(columns=INDICATORS, level=1).to_string())
    runs = runs.join(coverage, on=CELL)
    for band, rows in runs.groupby(pd.cut(runs["coverage"], [0, 80, 90, 101], right=False), observed=True):
        print(f"Coverage in {band}, {len(rows.groupby(CELL))} cells: {rate(rows, ['design', 'population', 'run'])}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, default=FOLDER, help="holds index.json and each population's .csv.gz")
    parser.add_argument("--true-runs", type=int, default=100, help="samples from each true model")
    parser.add_argument("--runs", type=int, default=10, help="samples to check from each real population and design")
    parser.add_argument("--coverage-runs", type=int, default=10, help="samples that measure each cell's coverage")
    parser.add_argument("--store", type=Path, help="a folder that keeps the scores of the runs that measure coverage")
    arguments = parser.parse_args()
    print(setting())
    for name in TRUE_MODELS if arguments.true_runs else ():
        runs = pd.concat([true_run(name, run) for run in range(arguments.true_runs)])
        print(f"{name}: {rate(runs.groupby('run', as_index=False)['misfit'].any(), ['run'])}", flush=True)
    if not arguments.runs:
        return
    if arguments.store:
        arguments.store.mkdir(parents=True, exist_ok=True)
    index = json.loads((arguments.folder / "index.json").read_text(encoding="utf-8"))
    cases = [(name, design) for name in index for design in ["simple", "cluster"][: 1 + bool(index[name]["clusters"])]]
    scores = pd.concat(
        one_run(arguments.folder, BASELINE, *case, run, arguments.store, None)
        for case in cases
        for run in range(arguments.coverage_runs)
    )
    runs = [real_run(arguments.folder, *case, run) for case in cases for run in range(arguments.runs)]
    report_real(pd.concat(runs, ignore_index=True), 100 * scores.groupby(CELL)["coverage"].mean())


if __name__ == "__main__":
    main()
