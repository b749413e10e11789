"""Mosaferi, Ghosh and Sugasawa: the predictors of Tables 2 and 3, and the coverage of Table 4, with k = 50%.

The paper's fixed x, ψ and C are not published, so these are new draws from the same distributions.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import saeppl as sp
from benchmarks.replications.harness import lines, main

MODEL = sp.MeasurementError("y ~ w", area="area", variance="psi", covariate_variance={"w": "c"})
PREDICTORS = {"No-ME": "no-error", "A": "best", "B": "unbiased"}


def population(rng, areas):
    fixed = np.random.default_rng(0)
    x, psi, c = fixed.normal(5, 3, areas), fixed.gamma(4.5, 2, areas), 2.0 * (np.arange(areas) % 2)
    effect = rng.normal(3 * x, 2**0.5)
    y, w = rng.normal(effect, psi**0.5), rng.normal(x, c**0.5)
    return pd.DataFrame({"area": range(areas), "y": y, "x": x, "w": w, "psi": psi, "c": c, "theta": np.exp(effect)})


def knowing_x(params, run):
    """The no-error predictor at the true covariate, which no user has. Without `params`, the fit's are taken."""
    params, areas = params or run.fit(MODEL).params, run.survey
    shrinkage = params["sigma2_u"] / (params["sigma2_u"] + areas["psi"])
    line = np.polynomial.polynomial.polyval(areas["x"], params["beta"])
    estimate = np.exp(line + shrinkage * (areas["y"] - line + areas["psi"] / 2))
    return areas[["area"]].assign(indicator="theta", estimate=estimate)


def resampled_areas(level, run):
    """Their (6.1), at the fitted parameters: percentiles of whichever area's predictor lands in each position."""
    table = run.fit(MODEL).predict(mse=None, interval=None, draws=20, seed=0, n_jobs=1).to_frame()
    draws = run.rng.choice(table["estimate"], (2000, len(table)))
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return table.assign(lower=lower, upper=upper)


def predictors(**options):
    models = {name: (MODEL, {"predictor": predictor}) for name, predictor in PREDICTORS.items()}
    models["No-ME at x"] = partial(knowing_x, None)
    models["At x and the true parameters"] = partial(knowing_x, {"beta": [0, 3], "sigma2_u": 2})
    results = sp.study(models, partial(population, areas=20), mse=None, interval=None, draws=20, **options).results
    results["loss"] = np.log((results["estimate"] - results["truth"]) ** 2)
    losses = {
        name: rows.pivot(index="run", columns="area", values="loss")
        for name, rows in results.groupby("procedure", observed=True)
    }
    logs = np.array([one.reindex(losses["B"].index) for one in losses.values()])
    names, count = [name.replace("direct", "Direct") for name in losses], logs.shape[1]

    def figures(runs, areas):
        by_area = special.logsumexp(logs[:, runs][..., areas], axis=1) - np.log(count)
        pooled = special.logsumexp(by_area, axis=1)
        return np.array([by_area.mean(axis=1) - by_area[-1].mean(), pooled - pooled[-1]])[:, :-1]

    for c, areas in ((0, slice(0, None, 2)), (2, slice(1, None, 2))):
        errors = np.std(
            [figures(runs, areas) for runs in np.random.default_rng(0).integers(count, size=(200, count))], axis=0
        )
        titles = ["Table 2: mean log MSE, less the direct one's", "Table 3: log of the mean MSE over the direct one's"]
        for title, *parts in zip(titles, figures(slice(None), areas), errors, strict=True):
            yield (title, f"C {c}", *(pd.Series(part, names[:-1]) for part in parts))


def intervals(areas, **options):
    methods = {
        "Direct": {"mse": None, "interval": "direct"},
        "Estimated MSE": {"mse": sp.mse.Conditional("none"), "interval": "normal"},
        "Jackknife": {"mse": "jackknife", "interval": "normal"},
        "Default": {"mse": None},
    }
    levels = (0.9, 0.95, 0.99)
    models = {f"{name}|{level}": (MODEL, {**own, "level": level}) for name, own in methods.items() for level in levels}
    models |= {f"(6.1)|{level}": partial(resampled_areas, level) for level in levels}
    found = sp.study(models, partial(population, areas=areas), replicates=199, draws=20, **options)
    table = found.to_frame(None).query("procedure != 'direct'")
    table[["method", "level"]] = table["procedure"].str.split("|", expand=True)
    yield from lines("Table 4: coverage, %", table, f"m {areas}, {{level}}", "{method}", "coverage")


if __name__ == "__main__":
    parts = {"predictors": predictors} | {f"intervals-{areas}": partial(intervals, areas) for areas in (20, 50)}
    main(__file__, __doc__, parts, quick=["predictors", "intervals-20"])
