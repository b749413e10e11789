"""Cho and Berg, MSEs and intervals for nonlinear parameters: section 3.1, and Tables 1, 2, 5 and 6 of section 3.2.

The paper gives no N, L or B. Here areas have 100 units, with 100 draws and 40 replicates.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import saeppl as sp
from benchmarks.replications.harness import lines, main

UNITS, LEVELS = 100, (0.9, 0.95, 0.99)
CORRECTIONS = {"noBC": "none", "Add": "additive", "Mult": "multiplicative", "Comp": "compromise", "HM": "hall-maiti"}
# Three targets are of y, and three of exp(y).
TARGETS = [
    ("y", None, {"mean": "Mean", "q25": "Q25", "q75": "Q75"}),
    ("z", "log", {"mean": "Exp", "gap": "PG", "gini": "Gini"}),
]
TWO_STAGE = sp.designs.TwoStage("area", 30, "n", strata="n", cluster_measure="area_size", unit_measure="unit_size")
INFORMATIVE = sp.Informative("unit_weight", "cluster_weight")


def population(rng, areas=150, ratio=1.0, strength=1.0):
    """Model (17), with section 3.2's measures of size. A `strength` of 0 makes those unrelated to y."""
    area, unit = np.divmod(np.arange(areas * UNITS), UNITS)
    x, edge = np.random.default_rng(0).uniform(0, 1, len(area)), special.ndtr(-2.5)
    u, e = (special.ndtri(rng.uniform(edge, 1 - edge, size)) for size in (areas, len(area)))
    y = 5 + x / 10 + 0.3 * (ratio * u[area] + e)
    table = {"area": area, "unit": unit, "n": 5 * (1 + 3 * area // areas), "x": x, "y": y, "z": np.exp(y)}
    table["area_size"] = np.round(1000 * np.exp(-(strength * u + (1 - strength) * rng.normal(size=areas)) / 8))[area]
    table["unit_size"] = np.exp((-strength * (ratio * u[area] + e) + rng.normal(size=len(area)) / 5) / 3)
    return sp.Population(pd.DataFrame(table), unit="unit")


def scenario(truth, design, informative, areas, **options):
    """The summaries of every MSE and interval, for all six targets."""
    for response, transform, names in TARGETS:
        plain = sp.NestedError(f"{response} ~ x", area="area", transform=transform)
        model = replace(plain, informative=informative)
        mses = {name: (model, {"mse": sp.mse.Conditional(one, adjusted=False)}) for name, one in CORRECTIONS.items()}
        intervals = {
            f"{name} {level}": (model, {"interval": interval, "level": level})
            for name, interval in (("Cal", "calibrated"), ("Naive", "naive"))
            for level in LEVELS
        }
        found = sp.study(
            intervals | mses | {"S": (plain, {"mse": "bootstrap"})},
            truth,
            design=design,
            indicators=list(names),
            threshold=155,
            areas=areas,
            **{"mse": None, "interval": None, "draws": 100, "replicates": 40} | options,
        )
        table = replace(found, results=with_normal_intervals(found.results)).to_frame()
        table[["method", "level"]] = table["procedure"].str.split(expand=True)
        yield table.assign(target=table["indicator"].map(names))


def with_normal_intervals(results):
    """No survey can be simulated under an informative design, so S there is the plain model's bootstrap MSE."""
    keys = ["run", "area", "indicator"]
    standard = results.loc[results["procedure"] == "S", [*keys, "mse"]]
    standard = results[results["procedure"] == "HM"].drop(columns="mse").merge(standard, on=keys).assign(procedure="S")
    mses = pd.concat([results[results["procedure"].isin(list(CORRECTIONS))], standard]).astype({"procedure": str})
    parts = [results[results["lower"].notna()].astype({"procedure": str})]
    for level in LEVELS:
        margin = stats.norm.ppf((1 + level) / 2) * mses["mse"] ** 0.5
        limits = {"lower": mses["estimate"] - margin, "upper": mses["estimate"] + margin}
        parts.append(mses.assign(procedure=mses["procedure"] + f" {level}", **limits))
    return pd.concat(parts, ignore_index=True)


def simple_sampling(count, ratio, **options):
    truth, areas = partial(population, areas=count, ratio=ratio), [0, count // 2, count - 1]
    for table in scenario(truth, sp.designs.Stratified("area", "n"), None, areas, **options):
        table, column = table[table["level"] == "0.95"], f"D {count}, R {ratio}"
        yield from lines("Section 3.1: MSE's bias, %", table, "{target} {method}", column, "mse_bias")
        yield from lines("Section 3.1: 95% coverage", table, "{target} {method}", column, "coverage")


def informative_sampling(ratio, **options):
    for table in scenario(partial(population, ratio=ratio), TWO_STAGE, INFORMATIVE, range(0, 150, 25), **options):
        for sampled, first, second in ((True, 1, 5), (False, 2, 6)):
            own, row, column = table[table["sampled"] == sampled], "{target} {method}", f"R {ratio}"
            yield from lines(f"Table {first}: MSE's bias, %", own[own["level"] == "0.95"], row, column, "mse_bias")
            yield from lines(f"Table {second}: coverage, %", own, row + " {level}", column, "coverage")


if __name__ == "__main__":
    parts = {
        f"simple-{count}-{ratio}": partial(simple_sampling, count, ratio) for count in (20, 100) for ratio in (1, 2)
    }
    parts |= {f"informative-{ratio}": partial(informative_sampling, ratio) for ratio in (0.5, 1, 2, 3)}
    main(__file__, __doc__, parts, quick=["simple-20-1", "informative-1"])
