"""The bias of the MSE and the coverage under robust fits, the wild bootstrap and the newer transformations.

    python benchmarks/uncertainty/peer_methods.py [RUNS] [PART OF A DESIGN'S NAME]

Each run draws a new population and survey. The bias compares the mean estimated MSE with the mean squared error, over
all areas, and its standard error is over runs. "Error" is that mean squared error, relative to the design's first row.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import saeppl as sp

AREAS, UNITS = 40, 100
FIT, WILD = {}, {"mse": "wild-bootstrap", "interval": "normal"}
ROBUST, PLAIN = {"method": "robust"}, {"mse": "bootstrap", "interval": "normal"}


def contaminated(rng, size, share, sd):
    return rng.normal(size=size) * np.where(rng.random(size) < share, sd, 1)


def direct_estimates(rng, wild_effects=0.0, wild_errors=0.0):
    table = pd.DataFrame({"area": range(AREAS), "x": np.linspace(0, 2, AREAS), "v": np.tile([0.5, 2], AREAS // 2)})
    theta = table["x"] + contaminated(rng, AREAS, wild_effects, 5)
    return table.assign(y=theta + table["v"] ** 0.5 * contaminated(rng, AREAS, wild_errors, 5)), None, [theta]


def rates(rng, sizes):
    table = pd.DataFrame({"area": range(AREAS), "x": np.linspace(-1, 1, AREAS), "n": np.tile(sizes, AREAS // 2)})
    theta = special.expit(-1.3 + 0.5 * table["x"] + rng.normal(0, 0.3, AREAS))
    return table.assign(y=rng.binomial(table["n"], theta).clip(0.5) / table["n"]), None, [theta]


def units(rng, errors, inverse=np.asarray, line=None, sampled=8):
    area = np.repeat(np.arange(AREAS), UNITS)
    x = rng.normal(size=len(area)) + np.linspace(-1, 1, AREAS)[area]
    y = inverse(6 + x + rng.normal(0, 0.5, AREAS)[area] + errors(rng, x))
    people = pd.DataFrame({"area": area, "x": x, "y": y})
    is_sampled = np.arange(len(area)) % UNITS < sampled
    truth = [y.reshape(AREAS, -1).mean(axis=1)] + ([(y < line).reshape(AREAS, -1).mean(axis=1)] if line else [])
    return people[is_sampled], sp.Population(people[~is_sampled], excludes_sample=True), truth


def normal(rng, x):
    return rng.normal(size=len(x))


def outliers(rng, x):
    return contaminated(rng, len(x), 0.05, 6)


def fanning(rng, x):
    return rng.standard_t(5, len(x)) * np.exp(0.35 * x) * 0.7


def dual(t):
    return np.exp(np.arcsinh(0.5 * t) / 0.5)


def area_level(**options):
    return sp.FayHerriot("y ~ x", area="area", **options)


def unit_level(transform=None):
    return sp.NestedError("y ~ x", area="area", transform=transform)


def robust_rows(model, **others):
    return {"REML": (model, FIT, {}), "robust": (model, ROBUST, {})} | {
        k: (model, ROBUST, v) for k, v in others.items()
    }


FH = robust_rows(area_level(variance="v"), limited={"predictor": "bias-corrected"})
BHF = robust_rows(unit_level(), parametric=PLAIN)
MSES = {"bootstrap": (unit_level(), FIT, PLAIN), "wild": (unit_level(), FIT, WILD)}
RATES = {name: (area_level(effective_size="n", transform=name), FIT, {}) for name in ("arcsine", "logit")}
SCALES = {name: (unit_level(name), FIT, {}) for name in ("dual", "ordered-quantile")}
DESIGNS = {
    "area, normal": (direct_estimates, FH, None),
    "area, wild direct estimates": (partial(direct_estimates, wild_errors=0.05), FH, None),
    "area, wild effects": (partial(direct_estimates, wild_effects=0.05), FH, None),
    "area, rates from 50 and 200": (partial(rates, sizes=[50, 200]), RATES, None),
    "area, rates from 15 and 40": (partial(rates, sizes=[15, 40]), RATES, None),
    "robust, normal": (partial(units, errors=normal), BHF, None),
    "robust, normal, 50 units": (partial(units, errors=normal, sampled=50), BHF, None),
    "robust, outliers": (partial(units, errors=outliers), BHF, None),
    "wild, normal": (partial(units, errors=normal, line=5), MSES, 5),
    "wild, fanning t": (partial(units, errors=fanning, line=5), MSES, 5),
    "scales, dual": (partial(units, errors=normal, inverse=dual, line=27), SCALES, 27),
}


def measure(draw, rows, line, runs):
    """Return, for each row, the squared errors, MSEs and coverage (runs, 3, indicators), averaged over areas."""
    found = {name: [] for name in rows}
    asked = {"indicators": ["mean", "headcount"], "threshold": line} if line else {}
    for run in range(runs):
        survey, population, truth = draw(np.random.default_rng(run))
        truth = np.transpose(truth)
        for name, (model, fitting, options) in rows.items():
            result = model.fit(survey, **fitting).predict(
                population, seed=run, replicates=50, draws=200, n_jobs=1, **asked, **options
            )
            columns = result.to_frame()[["estimate", "mse", "lower", "upper"]].to_numpy()
            estimate, mse, lower, upper = columns.T.reshape(4, *truth.shape)
            found[name].append(np.mean([(estimate - truth) ** 2, mse, (lower <= truth) & (truth <= upper)], axis=1))
    return {name: np.array(values) for name, values in found.items()}


def main(runs="100", part=""):
    warnings.simplefilter("ignore", sp.SaepplWarning)
    for design, (draw, rows, line) in DESIGNS.items():
        if part not in design:
            continue
        found = measure(draw, rows, line, int(runs))
        first = next(iter(found.values()))[:, 0].mean(axis=0)
        for name, values in found.items():
            for index, (errors, mses, covered) in enumerate(values.T):
                ratio = mses.mean() / errors.mean()
                error = (mses - ratio * errors).std() / errors.mean() / len(errors) ** 0.5
                print(
                    f"{design:30}{name:18}{['mean', 'headcount'][index]:10} error {errors.mean() / first[index]:.2f}  "
                    f"bias {100 * (ratio - 1):+.0f}% ({100 * error:.0f})  coverage {100 * covered.mean():.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    main(*sys.argv[1:])
