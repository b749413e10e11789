"""Measure the coverage of changes and ranks, and the calibration of the chance of exceeding a value.

Run `python -m benchmarks.uncertainty.comparisons`. Each run draws two surveys, and predicts both with the same seed.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import saeppl as sp

AREAS, UNSAMPLED = 40, 8
BANDS = [0, 0.1, 0.5, 0.9, 1]


def area_level(rng: np.random.Generator, u: np.ndarray, seed: int) -> tuple[sp.Estimates, np.ndarray]:
    table = pd.DataFrame(
        {"area": range(AREAS), "x": np.linspace(-1, 1, AREAS), "variance": rng.uniform(0.3, 1.5, AREAS)}
    )
    theta = table["x"].to_numpy() + u
    survey = table.assign(y=theta + rng.normal(0, table["variance"] ** 0.5)).sample(AREAS - UNSAMPLED, random_state=rng)
    return sp.FayHerriot("y ~ x", area="area", variance="variance").fit(survey).predict(
        table, seed=seed, n_jobs=1
    ), theta


def unit_level(rng: np.random.Generator, u: np.ndarray, seed: int) -> tuple[sp.Estimates, np.ndarray]:
    area = np.arange(AREAS).repeat(400)
    census = pd.DataFrame({"id": range(len(area)), "area": area, "x": rng.normal(np.linspace(-0.5, 0.5, AREAS)[area])})
    y = np.exp(census["x"] / 2 + 0.25 * u[area] + rng.normal(0, 0.6, len(area)))
    is_sampled = (rng.permutation(AREAS) >= UNSAMPLED)[area] & (census["id"] % 400 < 12)
    fit = sp.NestedError("y ~ x", area="area", transform="log").fit(census.assign(y=y)[is_sampled])
    estimates = fit.predict(
        sp.Population(census, unit="id"), indicators="headcount", threshold=0.6, replicates=100, seed=seed, n_jobs=1
    )
    return estimates, np.bincount(area, y < 0.6) / 400


MODELS = {"Fay-Herriot": (area_level, 0.5), "headcount": (unit_level, 0.35)}


def one_run(name: str, seed: int, persistence: float = 0.0) -> tuple[dict[str, float], pd.DataFrame]:
    """Return a run's coverages, and each area's chance of exceeding a value beside whether it does."""
    (draw, value), rng = MODELS[name], np.random.default_rng(seed)
    u = rng.normal(size=AREAS)
    earlier, before = draw(rng, u, seed)
    later, after = draw(rng, persistence * u + (1 - persistence**2) ** 0.5 * rng.normal(size=AREAS), seed)
    change, ranks = sp.change(earlier, later).to_frame(), later.ranks()
    coverage = {
        "change": pd.Series(after - before).between(change["lower"], change["upper"]).mean(),
        "rank": pd.Series(stats.rankdata(after, "ordinal")).between(ranks["lower"], ranks["upper"]).mean(),
    }
    return coverage, pd.DataFrame({"chance": later.exceeds(value).to_numpy(), "happened": after > value})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=150)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", sp.SaepplWarning)
    for name in MODELS:
        coverages, chances = zip(*(one_run(name, seed) for seed in range(runs)), strict=True)
        lasting = pd.DataFrame([one_run(name, seed, 0.8)[0] for seed in range(runs // 3)])["change"]
        table = pd.DataFrame(coverages).assign(**{"change, effects correlated at 0.8": lasting})
        print(name, (100 * table.agg(["mean", "sem"])).round(1), sep="\n")
        pooled = pd.concat(chances, ignore_index=True)
        print(
            pooled.groupby(pd.cut(pooled["chance"], BANDS, include_lowest=True), observed=True).mean().round(3),
            flush=True,
        )
