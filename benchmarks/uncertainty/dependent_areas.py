"""Measure coverage and MSEs on the maps of Georgia and Glasgow, with a fifth of the areas unsampled.

Run `python -m benchmarks.uncertainty.dependent_areas`. Each case is fitted to the real data in ../shared/reference, and
those parameters are the truth. Effects are drawn from dense covariance matrices, without the package's solver.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.sparse import csgraph

import saeppl as sp
from benchmarks.solvers.dependent_areas import DATA

REGIONS = 12


@dataclass
class Case:
    map: str
    kind: str
    has_time: bool = False

    def __post_init__(self) -> None:
        table = pd.read_csv(DATA / f"{self.map}.csv").sort_values("area", kind="stable")
        pairs = pd.read_csv(DATA / f"{self.map}_edges.csv")
        effect = getattr(sp.effects, self.kind)(pairs)
        if self.map == "georgia":
            self.terms, self.table = ["college"], table.assign(y=table["insurance"], size=table["population"])
            self.model: Any = sp.FayHerriot("y ~ college", area="area", variance="insurance_se**2", effect=effect)
        else:
            table = table[table["year"] >= (2009 if self.has_time else 2011)]
            self.terms, self.table = ["jsa", "price"], table.assign(y=table["observed"], size=table["expected"])
            time = "year" if self.has_time else None
            self.model = sp.PoissonLog("y ~ jsa + price", area="area", exposure="expected", effect=effect, time=time)
        self.area, codes = pd.factorize(self.table["area"])
        adjacency = np.zeros((len(codes), len(codes)))
        adjacency[codes.get_indexer(pairs["from"]), codes.get_indexer(pairs["to"])] = 1
        self.adjacency = adjacency + adjacency.T
        self.table = self.table.assign(region=regions(self.adjacency)[self.area]).reset_index(drop=True)
        self.params = self.model.fit(self.table).params
        values, vectors = np.linalg.eigh(self.covariance(self.params))
        self.root = vectors * np.sqrt(values.clip(0))

    def covariance(self, params: Mapping[str, Any]) -> np.ndarray:
        counts, identity = self.adjacency.sum(axis=1), np.eye(len(self.adjacency))
        if self.kind == "SAR":
            root = identity - params["rho"] * self.adjacency / counts[:, None]
            standard = np.linalg.inv(root.T @ root)
        else:
            intrinsic = linalg.pinvh(np.diag(counts) - self.adjacency, rtol=1e-10)
            group = csgraph.connected_components(self.adjacency)[1]
            scale = np.exp(np.bincount(group, np.log(np.diag(intrinsic))) / np.bincount(group))[group]
            standard = params["phi"] * intrinsic / scale[:, None] + (1 - params["phi"]) * identity
        total = params["sigma2_u"] * standard[np.ix_(self.area, self.area)]
        if self.has_time:
            lags, rho = np.abs(np.subtract.outer(*[self.table["year"].to_numpy()] * 2)), params["rho_time"]
            total += (self.area[:, None] == self.area) * params["sigma2_v"] * rho**lags / (1 - rho**2)
        return total

    def run(self, seed: int) -> Iterator[pd.DataFrame]:
        rng, table, beta = np.random.default_rng(seed), self.table, self.params["beta"]
        theta = beta["Intercept"] + table[self.terms] @ beta[self.terms] + self.root @ rng.normal(size=len(table))
        if self.map == "georgia":
            y = theta + rng.normal(0, table["insurance_se"])
        else:
            theta = np.exp(theta)
            y = rng.poisson(table["expected"] * theta)
        is_sampled = (rng.permutation(len(self.adjacency)) >= len(self.adjacency) // 5)[self.area]
        fit = self.model.fit(table.assign(y=y)[is_sampled])
        population, options = sp.Population(table, weights="size"), {"seed": seed, "n_jobs": 1, "progress": False}
        if self.has_time:
            by_year = theta.to_numpy().reshape(len(self.adjacency), -1)
            change = fit.predict(population, change=(2010, 2011), **options).to_frame()
            yield change.assign(truth=by_year[:, -1] - by_year[:, -2], target="changes")
            return
        areas = fit.predict(population, **options).to_frame()
        yield areas.assign(truth=theta, target=np.where(is_sampled, "sampled", "unsampled"))
        truth = np.bincount(table["region"], theta * table["size"]) / np.bincount(table["region"], table["size"])
        yield fit.predict(population, by="region", **options).to_frame().assign(truth=truth, target="regions")


def regions(adjacency: np.ndarray) -> np.ndarray:
    """Group the areas around centres that lie far apart."""
    steps, centres = np.minimum(csgraph.shortest_path(adjacency), len(adjacency)), [0]
    while len(centres) < REGIONS:
        centres.append(int(steps[centres].min(axis=0).argmax()))
    return steps[centres].argmin(axis=0)


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """Coverage and the ratio of estimated to true MSE, with standard errors from the spread between runs."""
    rows = rows.assign(
        covered=rows["truth"].between(rows["lower"], rows["upper"]), square=(rows["estimate"] - rows["truth"]) ** 2
    )
    found = {}
    for target, own in rows.groupby("target"):
        runs = own.groupby("run")[["covered", "mse", "square"]].mean()
        ratio = runs["mse"].mean() / runs["square"].mean()
        error = (runs["mse"] - ratio * runs["square"]).sem() / runs["square"].mean()
        found[target] = 100 * runs["covered"].mean(), 100 * runs["covered"].sem(), ratio, error
    return pd.DataFrame(found, index=["coverage", "its error", "MSE ratio", "its error"]).T.round(3)


CASES = {
    "georgia-sar": ("georgia", "SAR"),
    "georgia-bym2": ("georgia", "BYM2"),
    "glasgow-bym2": ("glasgow", "BYM2"),
    "glasgow-change": ("glasgow", "BYM2", True),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--runs", type=int, default=150)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SaepplWarning)
    for name in arguments.cases:
        case = Case(*CASES[name])
        print(name, {key: round(value, 3) for key, value in case.params.items() if key != "beta"})
        results = [rows.assign(run=run) for run in range(arguments.runs) for rows in case.run(run)]
        print(summary(pd.concat(results, ignore_index=True)), flush=True)
