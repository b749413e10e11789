"""Time and peak memory for a census on disk, in no order, as its rows grow. Each run has its own process."""

from __future__ import annotations

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import saeppl as sp
from benchmarks.machine import setting
from benchmarks.prediction.country import DRAWS, FORMULA, THRESHOLD, households

CHUNK = 500_000
# Millions of rows, the file's ending, and whether they all lie in one area.
CASES = [
    (2.5, "parquet", False),
    (10, "parquet", False),
    (25, "parquet", False),
    (25, "csv", False),
    (5, "parquet", True),
]


def write(path: Path, rows: int, one_area: bool) -> None:
    def chunk(seed: int) -> pa.Table:
        frame = households(CHUNK, seed).drop(columns="income").round(4)
        return pa.Table.from_pandas(frame.assign(area=0) if one_area else frame, preserve_index=False)

    kind = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with kind(path, chunk(0).schema) as writer:
        for seed in range(rows // CHUNK):
            writer.write_table(chunk(10 + seed))


def once(path: Path, with_gini: bool) -> None:
    warnings.simplefilter("ignore", sp.SaepplWarning)
    fit = sp.NestedError(FORMULA, area="area", transform="log").fit(households(20_000, seed=2))
    indicators = ["mean", "headcount", "gap", "severity", *["gini"] * with_gini]
    start = time.perf_counter()
    fit.predict(path, indicators=indicators, threshold=THRESHOLD, draws=DRAWS, replicates=100, seed=1, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(time.perf_counter() - start, peak / 1e9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--once", type=Path, help="predict from this file, print the figures and exit")
    parser.add_argument("--gini", action="store_true", help="add the Gini coefficient, which is simulated")
    arguments = parser.parse_args()
    if arguments.once:
        return once(arguments.once, arguments.gini)
    print(f"{setting('pyarrow')}\n\n| Census | Seconds | Per million rows | Peak memory, GB |\n|---|--:|--:|--:|")
    for millions, ending, one_area in CASES:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / f"census.{ending}", int(millions * 1e6), one_area)
            command = [sys.executable, "-m", __spec__.name, "--once", path, *["--gini"] * arguments.gini]
            taken, peak = map(float, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split())
        label = f"{millions:g} million rows, {ending}{', one area' * one_area}"
        print(f"| {label} | {taken:.1f} | {taken / millions:.2f} | {peak:.2f} |", flush=True)
    return None


if __name__ == "__main__":
    main()
