"""Coverage and MSEs of the two-fold and two-part models: when they are true, and on real populations.

docs/several-effects.md has the figures.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd

import saeppl as sp
from benchmarks.real_populations import FOLDER, population, sample, scores, true_figures
from tests.solvers.countries import TwoFoldCountry, TwoPartCountry


def when_true(runs: int) -> None:
    for country in (TwoFoldCountry(), TwoPartCountry()):
        print(f"{type(country).__name__}\n{country.study(runs).round(3).to_string()}\n")


def mean_of_logs(runs: int) -> None:
    print("| Population | One-fold coverage, % | Two-fold coverage, % |\n|---|--:|--:|")
    for name in ("census2000", "chile_casen", "pakistan_hies", "brazil_pnadc"):
        table, formula, _ = population(FOLDER, name)
        table = table.assign(y=np.log(table["y"]))
        truth, census = true_figures(table, 1.0), sp.Population(table.drop(columns="y"), unit="unit")
        entries = []
        for cluster in (None, "cluster"):
            model = sp.NestedError(formula, area="area", cluster=cluster)
            found = (
                model.fit(sample(table, name, "cluster", run)).predict(census, seed=run, n_jobs=1)
                for run in range(runs)
            )
            covered = 100 * pd.concat(scores(estimates, truth) for estimates in found)["coverage"]
            entries.append(f"{covered.mean():.1f} ± {covered.sem():.1f}")
        print(f"| `{name}` | {' | '.join(entries)} |", flush=True)


def with_zeros(runs: int) -> None:
    name = "chile_casen_with_zeros"
    table, formula, line = population(FOLDER, name)
    truth, census = true_figures(table, line), sp.Population(table.drop(columns="y"), unit="unit")
    options = {"mse": None, "interval": None, "draws": 100, "n_jobs": 1}

    def bias(model: sp.TwoPart | sp.NestedError, rows: pd.DataFrame, census: sp.Population, truth: pd.Series) -> str:
        fits = (model.fit(sample(rows, name, "simple", run)) for run in range(runs))
        found = pd.concat(scores(fit.predict(census, seed=1, **options), truth) for fit in fits)
        errors = 100 * (found["estimate"] / found["truth"] - 1)
        return f"{errors.mean():+.1f}% ± {errors.sem():.1f}"

    for transform in ("log", "box-cox"):
        print(
            f"TwoPart, {transform}:", bias(sp.TwoPart(formula, area="area", transform=transform), table, census, truth)
        )
    positive = table[table["y"] > 0]
    known = sp.Population(positive.drop(columns="y"), unit="unit"), true_figures(positive, line)
    print(
        "The log-normal model, without the zeros:",
        bias(sp.NestedError(formula, area="area", transform="log"), positive, *known),
    )


def main() -> None:
    parts = {"true": (when_true, 200), "logs": (mean_of_logs, 20), "zeros": (with_zeros, 10)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=list(parts), default=list(parts))
    parser.add_argument("--runs", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SaepplWarning)
    for name in arguments.only:
        part, runs = parts[name]
        part(arguments.runs or runs)


if __name__ == "__main__":
    main()
