"""Time and peak memory for a census on disk, in no order, as its rows grow. Each run has its own process."""

from __future__ import annotations

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import saeppl as sp
from benchmarks.machine import setting
from benchmarks.prediction.country import DRAWS, FORMULA, THRESHOLD, households

CHUNK = 500_000
DISTINCT_CHUNKS = 10  # a larger file repeats these, since drawing rows takes longer than writing them
# Millions of rows, the file's ending, and whether they all lie in one area.
CASES = [
    (2.5, "parquet", False),
    (10, "parquet", False),
    (25, "parquet", False),
    (25, "csv", False),
    (5, "parquet", True),
    (300, "parquet", False),
]


def write(path: Path, rows: int, one_area: bool) -> None:
    @cache
    def chunk(seed: int) -> pa.Table:
        frame = households(CHUNK, seed).drop(columns="income").round(4)
        return pa.Table.from_pandas(frame.assign(area=0) if one_area else frame, preserve_index=False)

    kind = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    unfinished = path.with_suffix(".part")  # so that an interrupted file is never reused
    with kind(unfinished, chunk(10).schema) as writer:
        for number in range(max(rows // CHUNK, 1)):
            writer.write_table(chunk(10 + number % DISTINCT_CHUNKS))
    unfinished.rename(path)


def peak_bytes() -> int:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Linux's getrusage counts the peak of the parent too, which wrote the file.
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def once(path: Path, with_gini: bool) -> None:
    warnings.simplefilter("ignore", sp.SaepplWarning)
    fit = sp.NestedError(FORMULA, area="area", transform="log").fit(households(20_000, seed=2))
    indicators = ["mean", "headcount", "gap", "severity", *["gini"] * with_gini]
    start, start_cpu = time.perf_counter(), time.process_time()
    fit.predict(path, indicators=indicators, threshold=THRESHOLD, draws=DRAWS, replicates=100, seed=1, progress=False)
    peak = peak_bytes()
    print(time.perf_counter() - start, time.process_time() - start_cpu, peak / 1e9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--once", type=Path, help="predict from this file, print the figures and exit")
    parser.add_argument("--gini", action="store_true", help="add the Gini coefficient")
    parser.add_argument("--millions", type=float, nargs="+", help="run only Parquet files of these sizes")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the files here, and reuse those it has")
    arguments = parser.parse_args()
    if arguments.once:
        return once(arguments.once, arguments.gini)
    print(f"{setting('pyarrow')}\n")
    print("| Census | Seconds | Per million rows | CPU seconds per million | Peak memory, GB |\n|---|--:|--:|--:|--:|")
    chosen = [(millions, "parquet", False) for millions in arguments.millions or ()]
    for millions, ending, one_area in chosen or CASES:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(arguments.keep or folder) / f"census-{millions:g}m{'-one-area' * one_area}.{ending}"
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                write(path, int(millions * 1e6), one_area)
            command = [sys.executable, "-m", __spec__.name, "--once", path, *["--gini"] * arguments.gini]
            taken, cpu, peak = map(float, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split())
        label = f"{millions:g} million rows, {ending}{', one area' * one_area}"
        print(f"| {label} | {taken:.1f} | {taken / millions:.2f} | {cpu / millions:.2f} | {peak:.2f} |", flush=True)
    return None


if __name__ == "__main__":
    main()
