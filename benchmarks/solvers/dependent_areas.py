"""Time the sparse solver: against R's recorded time, as the map grows, and for a bootstrap.

Run `python -m benchmarks.solvers.dependent_areas`. It reads the maps in ../shared/reference.
"""

from __future__ import annotations

import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

import saeppl as sp
from benchmarks.machine import setting

DATA = Path(__file__).resolve().parents[3] / "shared" / "reference" / "data"
R_SECONDS = 8.7  # CPU time of sae's mseSFH on sfh_1000, recorded with the reference results


def cpu_seconds(job: Callable[[], object], repeats: int = 3) -> float:
    job()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def lattice(rows: int, columns: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Counts with a smooth and a rough effect, and the pairs of a grid."""
    rng, area = np.random.default_rng(0), np.arange(rows * columns).reshape(rows, columns)
    smooth = ndimage.gaussian_filter(rng.normal(size=area.shape), 3).ravel()
    x = rng.normal(size=area.size)
    cases = rng.poisson(20 * np.exp(0.2 * x + 0.3 * smooth / smooth.std() + rng.normal(0, 0.2, area.size)))
    pairs = {"from": np.r_[area[1:].ravel(), area[:, 1:].ravel()], "to": np.r_[area[:-1].ravel(), area[:, :-1].ravel()]}
    return pd.DataFrame({"area": area.ravel(), "x": x, "cases": cases, "expected": 20.0}), pd.DataFrame(pairs)


def spatial_fay_herriot() -> None:
    table, pairs = pd.read_csv(DATA / "sfh_1000.csv"), pd.read_csv(DATA / "sfh_1000_edges.csv")

    def job() -> object:
        model = sp.FayHerriot("y ~ x", area="area", variance="var", effect=sp.effects.SAR(pairs))
        return model.fit(table).predict(mse="analytic", interval=None)

    ours = cpu_seconds(job)
    print(f"Spatial Fay-Herriot with analytic MSEs, 1,000 areas: {ours:.2f} s, {ours / R_SECONDS:.3f} of R's")


def growing_map() -> None:
    times = []
    for shape in ((25, 40), (100, 100)):
        table, pairs = lattice(*shape)

        def job(table: pd.DataFrame = table, pairs: pd.DataFrame = pairs) -> object:
            return sp.PoissonLog("cases ~ x", area="area", exposure="expected", effect=sp.effects.BYM2(pairs)).fit(
                table
            )

        times.append(cpu_seconds(job, 2))
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"BYM2 fit, {len(table):,} areas: {times[-1]:.2f} s, {times[-1] / times[0]:.1f} times the first; "
            f"{peak / 1e6:.0f} MB, where one dense matrix would take {8 * len(table) ** 2 / 1e6:.0f}"
        )


def bootstrap() -> None:
    table, effect = pd.read_csv(DATA / "glasgow.csv"), sp.effects.BYM2(DATA / "glasgow_edges.csv")
    for name, rows, column in (("2011", table[table["year"] == 2011], None), ("five years", table, "year")):
        model = sp.PoissonLog(
            "observed ~ pm10 + jsa + price", area="area", exposure="expected", effect=effect, time=column
        )
        fit = model.fit(rows)
        one = cpu_seconds(lambda model=model, rows=rows: model.fit(rows))
        many = cpu_seconds(lambda fit=fit: fit.predict(mse="bootstrap", interval=None, replicates=200, seed=1), 2)
        print(f"Glasgow, {name}: a fit takes {one:.2f} s, and 200 replicates {many:.2f} s, {many / one:.1f} times that")


if __name__ == "__main__":
    print(setting("numba"), "\nTimes are CPU seconds, warm.")
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        spatial_fay_herriot()
        growing_map()
        bootstrap()
