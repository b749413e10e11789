"""Measure what choosing covariates costs in time, and in the coverage of intervals that take the choice as given.

python -m benchmarks.uncertainty.selection [RUNS]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import saeppl as sp
from benchmarks.machine import seconds

AREAS, SAMPLED, TRUE = 60, 45, np.array([0.5, 0.3, 0.15])


def names(count):
    return [f"x{at}" for at in range(count)]


def by_area(rng, count):
    table = pd.DataFrame(rng.normal(size=(AREAS, count)), columns=names(count)).assign(area=range(AREAS), v=0.25)
    theta = table[names(3)] @ TRUE + rng.normal(0, 0.5, AREAS)
    survey = table.assign(y=theta + rng.normal(0, 0.5, AREAS))[:SAMPLED]
    return partial(sp.FayHerriot, area="area", variance="v"), survey, table, theta


def by_unit(rng, count, size=100, sampled=15, areas=AREAS):
    """Covariates vary both within areas and between them."""
    area = np.arange(areas).repeat(size)
    x = rng.normal(size=(len(area), count)) + rng.normal(0, 0.5, (areas, count))[area]
    census = pd.DataFrame(x, columns=names(count)).assign(area=area, id=range(len(area)))
    y = census[names(3)] @ TRUE + rng.normal(0, 0.3, areas)[area] + rng.normal(size=len(area))
    survey = census.assign(y=y)[(area < SAMPLED / AREAS * areas) & (census["id"] % size < sampled)]
    return partial(sp.NestedError, area="area"), survey, sp.Population(census, unit="id"), y.groupby(area).mean()


def coverage(draw, count, runs):
    """Return the coverage, with its standard error, for each way of choosing and for sampled and unsampled areas."""
    rows = []
    for run in range(runs):
        model, survey, population, truth = draw(np.random.default_rng(run), count)
        fits = {"true covariates": model(f"y ~ {'+'.join(names(3))}").fit(survey)}
        for method, criterion in (("stepwise", "bic"), ("stepwise", "aic"), ("lasso", "bic")):
            fits[f"{method}, {criterion}"] = sp.select(model("y ~ 1"), survey, names(count), method, criterion)
        for name, fit in fits.items():
            table = fit.predict(population, mse=None, draws=200, replicates=99, seed=run, n_jobs=1).to_frame()
            covered = 100 * truth.between(table["lower"], table["upper"])
            rows.append((name, covered[:SAMPLED].mean(), covered[SAMPLED:].mean()))
    found = pd.DataFrame(rows, columns=["choice", "sampled", "unsampled"])
    return found.groupby("choice", sort=False).agg(["mean", "sem"]).round(1)


def main(runs=100):
    warnings.simplefilter("ignore", sp.SaepplWarning)
    model, survey, _, _ = by_unit(np.random.default_rng(0), 100, size=50, sampled=50, areas=534)
    one_fit = seconds(lambda: model(f"y ~ {'+'.join(names(100))}").fit(survey), 5)
    small_fit = seconds(lambda: model(f"y ~ {'+'.join(names(3))}").fit(survey), 5)
    print(
        f"On {len(survey):,} rows, a fit of all 100 candidates takes {one_fit:.3f} s, and of three {small_fit:.3f} s."
    )
    for method in ("stepwise", "lasso"):
        taken = seconds(partial(sp.select, model("y ~ 1"), survey, names(100), method), 3)
        print(f"{method}: {taken:.2f} s, or {taken / one_fit:.1f} and {taken / small_fit:.0f} times those fits")
    for draw, count in ((by_unit, 30), (by_area, 10), (by_area, 30)):
        print(f"\n{draw.__name__}, {count} candidates\n{coverage(draw, count, int(runs))}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
