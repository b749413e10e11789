"""Coverage of the headcount under the population's own relative line, when the survey has to estimate that line.

python benchmarks/uncertainty/relative_line.py [RUNS] [METHOD ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import saeppl as sp

AREAS, SAMPLED_AREAS, UNITS, SAMPLED_UNITS = 40, 32, 600, 20
MODELS = {
    "default": (sp.NestedError("y ~ x", area="area", transform="log"), {"replicates": 50}),
    "bootstrap": (
        sp.NestedError("y ~ x", area="area", transform="log"),
        {"replicates": 50, "mse": "bootstrap", "interval": "normal"},
    ),
    "flexible": (sp.FlexibleNestedError("y ~ x", area="area"), {}),
}


def country(rng):
    """Return a log-normal population, with each unit's true poverty, and a survey of some of its areas."""
    area = np.arange(AREAS).repeat(UNITS)
    x = rng.normal(size=len(area))
    y = np.exp(9 + 0.4 * x + rng.normal(0, 0.15, AREAS)[area] + rng.normal(0, 0.4, len(area)))
    census = pd.DataFrame({"area": area, "region": area % 4, "x": x, "y": y, "poor": y < 0.6 * np.median(y)})
    return census, census[area < SAMPLED_AREAS].groupby("area").head(SAMPLED_UNITS)


def one_run(method, seed):
    """Return each level's errors, MSEs and coverage, with the line's error counted and with the line as a number."""
    census, survey = country(np.random.default_rng(seed))
    for level in ("area", "all"):
        truth = census.groupby("area")["poor"].mean().to_numpy() if level == "area" else census["poor"].mean()
        for line, threshold in (("estimated", "60%median"), ("as known", 0.6 * survey["y"].median())):
            chosen = {"indicators": "headcount", "threshold": threshold, "seed": seed}
            if method == "direct" and level == "area":
                table = sp.direct(survey, "y", area="area", **chosen).to_frame()
            elif method == "direct":
                table = sp.direct(survey, "y", weights=sp.Design(clusters="area"), **chosen).to_frame()
            else:
                model, options = MODELS[method]
                by = None if level == "area" else level
                table = model.fit(survey).predict(census, by=by, draws=200, n_jobs=1, **chosen, **options).to_frame()
            own = truth[table["area"]] if level == "area" else truth
            covered = (table["lower"] <= own) & (own <= table["upper"])
            figures = covered.mean(), table["mse"].mean(), ((table["estimate"] - own) ** 2).mean()
            yield method, level, line, *figures


def main(runs=200, *methods):
    warnings.simplefilter("ignore", sp.SaepplWarning)
    print("| Method | Level | Line | Coverage, % | MSE's bias, % |\n|---|---|---|---|---|")
    for method in methods or [*MODELS, "direct"]:
        rows = [row for seed in range(int(runs)) for row in one_run(method, seed)]
        table = pd.DataFrame(rows, columns=["method", "level", "line", "covered", "mse", "square"])
        for key, own in table.groupby(["method", "level", "line"], sort=False):
            ratio = own["mse"].mean() / own["square"].mean()
            error = (own["mse"] - ratio * own["square"]).sem() / own["square"].mean()
            coverage = f"{100 * own['covered'].mean():.1f} ({100 * own['covered'].sem():.1f})"
            print(f"| {' | '.join(key)} | {coverage} | {100 * (ratio - 1):+.0f} ({100 * error:.0f}) |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
