"""Time Fay-Herriot REML with the analytic MSE: beside svy-sae on 3,000 areas, and alone up to 100,000.

docs/performance.md explains the rows.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import saeppl as sp
from benchmarks.machine import seconds, setting

COVARIATES = ["x1", "x2", "x3"]
SIZES = [3_000, 10_000, 30_000, 100_000]

# Run by the peer's own interpreter, with the file and the number of repeats as arguments.
PEER = f"""
import json, statistics, sys, timeit
import polars, svy_sae
table = polars.read_csv(sys.argv[1])
job = lambda: svy_sae.AreaLevel(table).fh(y="y", x={COVARIATES}, area="area", variance="v", method="reml")
result = job().to_polars("predictions").sort("area")
seconds = statistics.median(timeit.repeat(job, number=1, repeat=int(sys.argv[2])))
print(json.dumps([seconds, result["pred"].to_list(), result["mse"].to_list()]))
"""


def areas(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, v = rng.normal(size=(len(COVARIATES), count)), rng.uniform(0.2, 2, count)
    y = 10 + x.sum(axis=0) + rng.normal(0, np.sqrt(1 + v))
    return pd.DataFrame({"area": np.arange(count), "y": y, "v": v, **dict(zip(COVARIATES, x, strict=True))})


def estimate(table: pd.DataFrame) -> pd.DataFrame:
    model = sp.FayHerriot(f"y ~ {' + '.join(COVARIATES)}", area="area", variance="v")
    return model.fit(table, method="reml").predict(mse="analytic", interval=None, progress=False).to_frame()


def beside_the_peer(python: str, repeats: int) -> None:
    table = areas(SIZES[0])
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "areas.csv", index=False)
        output = subprocess.run([python, "-c", PEER, path, str(repeats)], stdout=subprocess.PIPE, check=True).stdout
    theirs, *figures = json.loads(output.splitlines()[-1])
    gap = np.abs(estimate(table)[["estimate", "mse"]].to_numpy().T / figures - 1).max()
    ours = seconds(partial(estimate, table), repeats)
    print(f"\n{len(table):,} areas: svy-sae {theirs:.3g} s, saeppl {ours:.3g} s, {theirs / ours:.0f} times as fast.")
    print(f"Their estimates and MSEs differ by at most {gap:.0e} of their size.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", metavar="PYTHON", help="an interpreter that has svy-sae 0.4.1")
    parser.add_argument("--repeats", type=int, default=7, help="runs behind each median (default: 7)")
    arguments = parser.parse_args()
    print(f"{setting('numba')}\n\n| Areas | Seconds | Microseconds per area |\n|--:|--:|--:|")
    estimate(areas(SIZES[0]))
    for count in SIZES:
        measured = seconds(partial(estimate, areas(count)), arguments.repeats)
        print(f"| {count:,} | {measured:.3f} | {1e6 * measured / count:.1f} |", flush=True)
    if arguments.peer:
        beside_the_peer(arguments.peer, arguments.repeats)


if __name__ == "__main__":
    main()
